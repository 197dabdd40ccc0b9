"""Faulty scanners, of exact chords, are found again; and what is stated is obeyed."""

from dataclasses import replace
from unittest.mock import patch

import h5py
import numpy as np
import pytest
import torch
from scipy import ndimage

from benchmarks.full_size import objects
from benchmarks.scanners import draws
from benchmarks.scanners.draws import Draw, Flaws
from benchmarks.scanners.judging import outcome, quiet_job
from tests.calibration import arcs, materials
from tests.helpers import turn
from tests.scanner import depths
from wtv_torch import InputError, ParallelBeamGeometry, inspect_scan
from wtv_torch.calibration.causes import doubts
from wtv_torch.calibration.coarse import STRENGTHS, Scanner
from wtv_torch.calibration.cross_validation import tuned
from wtv_torch.calibration.downsampling import Rows
from wtv_torch.calibration.fit import Fit
from wtv_torch.calibration.search import BARS
from wtv_torch.calibration.unknowns import visible
from wtv_torch.io import open_scan
from wtv_torch.preprocessing.air import find_air
from wtv_torch.preprocessing.motion import Motion
from wtv_torch.preprocessing.sinogram import Sinogram

SLICE = Draw(1, "parallel", "short scan", "round", 60, 20_000, 4.0)
FAN = replace(SLICE, beam="fan", arc="full turn", distance=2.5)
CONE = replace(FAN, beam="cone", views=36)


def job(draw, output=None, keys=(), **settings):
    geometry = draw.description() | dict(keys)
    settings = {"geometry": geometry, "flat": draw.photons, "axes": "slices,views,cells", "method": "fbp"} | settings
    return quiet_job(draw.counts(), output=output, **settings)


def missed(result, draw):
    return visible(result.view_shifts - draw.shifts(), np.array(result.geometry.angles)).std(0).max()


@pytest.mark.parametrize("seed", [6, 12, 25, 34, 47, 60, 62])
def test_drawn_scanners_come_out_as_on_a_perfect_one(seed):
    draw = draws.faulty(seed)
    assert outcome(draw, method="tv")["error"] < 1.3 * outcome(draw.perfect, method="tv", no_corrections=True)["error"]


@pytest.mark.parametrize("seed", [1, 2, 6, 11, 19, 36, 37, 41, 71, 85, 70073])
def test_clean_scanners_are_left_alone(seed):
    found = outcome(draws.clean(seed), method="fbp")
    assert found["changes"] + found["warnings"] == []


def test_a_cones_offset_roll_row_and_shifts_are_found_together():
    draw = replace(CONE, flaws=Flaws(offset=1.7, row=11.0, roll_deg=-2.5, jitter=0.7))
    result = job(draw)
    assert result.geometry.detector_offset == pytest.approx(1.7, abs=0.15)
    assert result.geometry.row_offset == pytest.approx(11, abs=1.5)
    assert result.detector_roll_deg == pytest.approx(-2.5, abs=0.2)
    assert missed(result, draw) < 0.1


@pytest.mark.parametrize("seed", [40, 43, 125])
def test_a_drift_in_a_fan_is_found_and_the_object_stays_in_its_place(seed):
    result = job(draw := draws.faulty(seed))
    assert any("drifts" in line for line in result.findings)
    assert missed(result, draw) < 0.1
    angles = np.array(result.geometry.angles)
    moved = np.linalg.lstsq(np.stack([np.cos(angles), np.sin(angles), 1 + 0 * angles], 1), result.view_shifts[:, 0])[0]
    assert np.abs(moved[:2]).max() < 0.01


@pytest.mark.parametrize(("seed", "cells"), [(36, 0.2), (4146, 0.35)])
def test_the_views_of_a_wide_object_are_shifted_back(seed, cells):
    draw = draws.faulty(seed)
    assert missed(job(draw, dry_run=True), draw) < cells < draw.shifts()[:, 0].std() / 2


def test_lone_dead_cells_leave_no_gap_in_a_coarse_scan_and_a_run_of_them_does():
    values = -np.log(SLICE.counts()[0] / SLICE.photons)
    geometry = ParallelBeamGeometry((128, 128), SLICE.angles(), 128)

    def rays(dead):
        sinogram = torch.from_numpy(np.where(np.isin(np.arange(128), dead), np.nan, values))
        return Rows.of(geometry, sinogram[None]).downsampled(128, 64).rays

    whole, (bridged, weights) = rays([])[0], rays([40, 64, 67])
    assert weights.min() > 0.99
    assert (bridged - whole).norm() < 0.003 * whole.norm()
    assert rays([64, 65])[1].min() == 0


def test_metal_places_the_views_and_moves_none_that_are_steady():
    found = materials.measure("metal", 1013)
    assert found["missed"] < 0.35 * materials.JITTER
    assert not found["touched"]


def test_a_coarse_scan_is_smoothed_more_under_noise_that_neighbouring_cells_share():
    clean = -np.log(SLICE.counts()[0] / SLICE.photons)
    blotches = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 0.4, clean.shape), 2).astype(np.float32)
    strengths = []
    for values in clean, clean + blotches:
        rows = Rows.of(objects.scanner(128, 60), torch.from_numpy(values)[None])
        coarse = replace(rows.downsampled(48, 64), strength=STRENGTHS[2])
        strengths.append(tuned(coarse, coarse.trial(Scanner(rows.geometry)))[0].strength)
    assert strengths[0] < STRENGTHS[2] < strengths[1]


@pytest.mark.parametrize("view", [8, 9], ids=["kept", "left out"])
def test_one_view_that_is_shifted_by_itself_is_found(view):
    draw = replace(SLICE, kind="hollow", views=31)
    counts = draw.counts()
    counts[:, view] = np.roll(counts[:, view], 8)
    shifts = quiet_job(counts, geometry=draw.description(), flat=draw.photons, dry_run=True).view_shifts[:, 0]
    assert shifts[view] - (shifts[view - 1] + shifts[view + 1]) / 2 == pytest.approx(8, abs=0.3)


@pytest.mark.parametrize("blemish", ["zingers", "views with no beam", "flats among the views"])
def test_a_blemish_does_not_mislead_the_fit(blemish):
    draw = replace(FAN, kind="flat", blemish=blemish, flaws=Flaws(offset=-5.4, jitter=1.5, air=-0.15))
    result = job(draw, dry_run=True)
    assert result.geometry.detector_offset == pytest.approx(-5.4, abs=0.2)
    assert np.median(np.abs(visible(result.view_shifts - draw.shifts(), np.array(result.geometry.angles))[:, 0])) < 0.1


@pytest.mark.parametrize(("cells", "count"), [(20, 0), (40, 1)])
def test_shifts_over_most_of_the_detector_are_warned_of(cells, count):
    given = Scanner(ParallelBeamGeometry((56, 56), (0.0, 1.0), 56))
    found = replace(given, motion=Motion(shifts=np.array([[0.0, 0], [cells, 0]])))
    fit = Fit(found, frozenset({"jitter"}), False, False, 0.0, 0.0, {}, frozenset())
    assert sum("may have failed" in line for line in doubts(fit)) == count


def test_known_shifts_leave_a_wide_object_as_good_as_on_a_perfect_scanner():
    draw = draws.faulty(4097)
    known = {"view_shifts": draw.shifts()[:, 0].tolist(), "detector_offset": draw.offset}
    found, perfect = job(draw, keys=known, method=None).image, job(draw.perfect, method=None).image
    assert float(found.mean() / perfect.mean()) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_wide_object_is_not_taken_for_air(seed):
    findings = job(replace(SLICE, seed=seed, kind="wide", photons=300)).findings
    assert not any("air read" in line for line in findings)
    assert any("larger than the image" in line for line in findings)


def test_noisy_margins_that_may_be_a_wide_object_are_told_and_left():
    found = job(replace(SLICE, kind="flat", photons=300, flaws=Flaws(air=1.5))).findings
    assert not any("air read" in line for line in found)
    assert any("taken to be wider" in line for line in found)


@pytest.mark.parametrize("seed", [302, 304, 312])
def test_the_body_around_an_implant_is_not_taken_for_air(seed):
    assert materials.is_taken_for_air("metal", seed) is False


def test_the_air_around_a_dense_rod_in_a_faint_tube_is_taken_off():
    geometry, random = ParallelBeamGeometry((200, 200), turn(45), 200), np.random.default_rng(0)
    discs = [((18, -9), 60, 0.001), ((18, -9), 54, -0.001), ((22, -4), 6, 0.15)]
    # The flat field has aged, most at its ends.
    air = 0.2 - 0.02 * np.linspace(-1, 1, 200) ** 4 + random.normal(0, 0.02, (45, 200))
    found = quiet_job(
        depths(geometry, discs).numpy() + air, geometry=geometry, line_integrals=True, dry_run=True
    ).findings
    assert any(line.startswith(("air read 0.18", "air read 0.19")) for line in found)


def air_that_is_believed(draw):
    sinogram = -torch.from_numpy(draw.counts() / draw.photons).log()
    rows = Rows.of(ParallelBeamGeometry((1, 1), range(draw.views), draw.cells), sinogram)
    return 0 if rows.doubts_air() else float(find_air(Sinogram.of({"sinogram": sinogram}), rows.contrast).level)


@pytest.mark.parametrize(("arc", "views", "photons"), [("short scan", 9, 300), ("half fan", 60, 3000)])
def test_neither_noise_nor_its_flat_middle_makes_air_of_a_wide_object(arc, views, photons):
    wide = replace(SLICE, kind="wide", arc=arc, views=views, photons=photons)
    assert not any(air_that_is_believed(replace(wide, seed=seed)) for seed in range(30))


@pytest.mark.parametrize("seed", [20058, 20172])
def test_a_little_air_is_believed_on_narrow_and_noisy_margins(seed):
    assert air_that_is_believed(draw := draws.faulty(seed)) == pytest.approx(draw.flaws.air, abs=0.01)


@pytest.mark.parametrize(("views", "photons"), [(9, 20_000), (60, 3000)])
def test_noisy_air_is_still_found(views, photons):
    draw = replace(SLICE, views=views, photons=photons, flaws=Flaws(air=0.6))
    assert any(line.startswith(("air read 0.6", "air read 0.59")) for line in job(draw).findings)


def test_a_faint_object_is_seen_through_its_noise():
    passed = (replace(SLICE, photons=10**7).counts() / 10**7) ** 0.1
    counts = np.random.default_rng(0).poisson(200 * passed)
    result = quiet_job(counts, geometry=SLICE.description(), flat=200, axes="slices,views,cells", method="fbp")
    assert result.warnings == []


@pytest.mark.parametrize("draw", [replace(FAN, seed=0, photons=20), replace(SLICE, photons=50)])
def test_the_axis_is_found_under_heavy_noise(draw):
    result = job(replace(draw, flaws=Flaws(offset=4.0)), dry_run=True)
    assert result.geometry.detector_offset == pytest.approx(4, abs=0.7)


def test_neither_a_drift_nor_the_aliasing_of_few_views_is_blamed_on_the_arc():
    for draw in draws.faulty(60194), draws.clean(60044):
        assert job(draw, dry_run=True).geometry.angles == pytest.approx(draw.angles())


@pytest.mark.parametrize("seed", [5010, 5142])
def test_an_unknown_axis_is_not_blamed_on_the_arc(seed):
    draw = draws.faulty(seed)
    result = job(draw, dry_run=True)
    assert not any("arc_deg" in line for line in result.warnings)
    assert result.geometry.detector_offset == pytest.approx(draw.offset, abs=0.1)


def test_a_wide_object_on_a_short_scan_is_not_blamed_on_the_arc():
    with patch.dict(BARS, {"arc": BARS["arc"]}, clear=True):
        assert not any("arc_deg" in line for line in job(draws.faulty(2180), dry_run=True).warnings)


def test_a_half_fan_whose_offset_is_unknown_is_not_said_to_lie_on_its_side():
    draw = replace(CONE, arc="half fan", flaws=Flaws(offset=0.7))
    result = job(draw)
    assert result.geometry.detector_offset == pytest.approx(draw.offset, abs=0.1)
    assert result.warnings == []


@pytest.mark.parametrize("seed", [7026, 40040], ids=["rolled", "drifting"])
def test_the_offset_is_found_in_a_half_fan_of_a_wide_object(seed):
    draw = draws.faulty(seed)
    assert (draw.beam, draw.arc, draw.kind) == ("cone", "half fan", "wide")
    with patch.dict(BARS, {"offset": BARS["offset"]}, clear=True):  # The other unknowns take minutes here.
        result = job(draw, dry_run=True)
    assert result.geometry.detector_offset == pytest.approx(draw.offset, abs=0.2)


def test_a_stacks_rows_are_moved_too_if_they_adjoin():
    draw = replace(CONE, distance=1e4, flaws=Flaws(jitter=0.8))
    counts = draw.counts()
    result = quiet_job(counts, geometry={"beam": "parallel", "arc_deg": 360}, flat=draw.photons, method="fbp")
    assert missed(result, draw) < 0.1


def test_the_offset_is_found_on_a_limited_arc():
    result = job(replace(SLICE, arc="limited arc", flaws=Flaws(offset=4.0)))
    assert result.geometry.detector_offset == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize(("seed", "offset"), [(1005, -3.2), (1106, 1.4), (1023, 0.0), (1096, 0.0)])
def test_a_hollow_object_on_a_limited_arc_neither_hides_an_offset_nor_mimics_one(seed, offset):
    draw = replace(draws.clean(seed), flaws=Flaws(offset=offset))
    assert (draw.kind, draw.arc) == ("hollow", "limited arc")
    assert job(draw).geometry.detector_offset == pytest.approx(offset, abs=abs(offset) / 4)


def test_no_offset_is_named_beside_shifts_where_neither_an_outline_nor_an_opposite_view_shows_one():
    draw = Draw(706, "parallel", "limited arc", "wide", 50, 10_000, 4.0, Flaws(jitter=0.5))
    result = job(draw, dry_run=True)
    assert result.geometry.detector_offset == 0
    assert any("cannot tell where the axis is" in line for line in result.findings)
    assert missed(result, draw) < draw.shifts()[:, 0].std() / 2


def test_a_drift_on_a_limited_arc_neither_ends_the_job_nor_passes_for_negative_attenuation():
    assert not any("negative" in line for line in job(draws.faulty(30025), dry_run=True).findings)


def test_a_drift_on_a_limited_arc_is_no_larger_than_the_true_one():
    draw = draws.faulty(6133)
    result = job(draw, dry_run=True)
    assert (draw.beam, draw.arc) == ("cone", "limited arc")
    assert (np.ptp(result.view_shifts, axis=0) < 1.2 * np.ptp(draw.shifts(), axis=0)).all()
    assert missed(result, draw) < 0.05


@pytest.mark.parametrize("seed", [1, 3])
def test_resampling_neither_hides_a_volumes_noise_nor_counts_it_twice(tmp_path, seed):
    lams = []
    for cells in 0.0, 0.5:
        keys, path = {"view_shifts": [[cells, 0]] * CONE.views, "detector_offset": cells}, tmp_path / f"{cells}.h5"
        job(replace(CONE, seed=seed, photons=1500), path, keys, method="tv", max_iterations=1, no_corrections=True)
        with h5py.File(path) as file:
            lams.append(file["lam"][0])
    assert lams[1] == pytest.approx(lams[0], rel=0.2)


def test_an_offset_that_few_views_leave_in_doubt_is_confirmed_by_the_others():
    draw = replace(draws.clean(1047), flaws=Flaws(offset=2.5))
    assert (draw.kind, draw.arc) == ("wide", "short scan")
    assert job(draw).geometry.detector_offset == pytest.approx(2.5, abs=0.5)


@pytest.mark.parametrize(
    ("flaws", "keys", "words"),
    [
        (Flaws(arc=0.75), {}, "span 270 degrees and not 360; set arc_deg: 270"),
        (Flaws(arc=-1), {}, "other direction"),
        (Flaws(distance=0.6), {}, "the fan is wider"),
        (Flaws(jitter=1.5), {"view_shifts": [0.0] * 60}, "the views are shifted by about 1."),
    ],
)
def test_a_contradicted_value_ends_the_job_with_its_cure_unless_it_is_to_be_obeyed(flaws, keys, words, tmp_path):
    with pytest.raises(InputError, match=f"{words}.*no_corrections=True"):
        job(replace(FAN, flaws=flaws), tmp_path / "out.npy", keys=keys)
    assert not list(tmp_path.iterdir())
    result = job(replace(FAN, flaws=flaws), keys=keys, no_corrections=True)
    assert result.geometry == job(FAN).geometry
    assert not np.any(result.view_shifts)


@pytest.mark.parametrize(
    ("seed", "flaws", "words"), [(813, Flaws(arc=-1), "other direction"), (820, Flaws(distance=0.5), "fan is wider")]
)
def test_a_mistake_that_a_short_scan_shows_faintly_is_told_and_not_taken_for_a_drift(seed, flaws, words):
    told = arcs.warnings_for(replace(draws.clean(seed), flaws=flaws))
    assert words in told
    assert "view_shifts" not in told


@pytest.mark.parametrize(("seed", "factor"), [(700, 0.65), (706, 1.54)])
def test_a_source_that_is_far_from_its_stated_place_ends_the_job_on_a_short_scan_too(seed, factor):
    draw = replace(draws.clean(seed), beam="fan", arc="short scan", flaws=Flaws(distance=factor))
    with pytest.raises(InputError, match="source_distance: ") as refusal:
        job(draw, dry_run=True)
    told = float(str(refusal.value).split("source_distance: ")[1].split()[0])
    assert told == pytest.approx(factor * draw.distance * draw.side, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "arc", "factor", "offset"),
    [
        ("hollow", "short scan", 1.25, 0),
        ("off-centre", "short scan", 0.8, 0),
        ("off-centre", "full turn", 2, 0),
        ("round", "full turn", 1.67, -3),
    ],
)
def test_a_wrong_arc_is_told_and_not_taken_for_shifts(kind, arc, factor, offset):
    draw = replace(SLICE, kind=kind, arc=arc, flaws=Flaws(arc=factor, offset=offset))
    assert arcs.told_arc(draw) == pytest.approx(factor * draw.arc_deg, rel=0.02)


def test_projections_that_lie_on_their_side_are_turned_unless_their_axes_are_stated():
    draw = replace(CONE, flaws=Flaws(offset=2.2))
    turned, settings = draw.counts().T, {"geometry": draw.description(), "flat": draw.photons, "method": "fbp"}
    result = quiet_job(turned, **settings)
    assert "along the rows" in result.findings[0]
    assert result.warnings == []
    assert torch.allclose(result.image, job(draw).image, atol=1e-6)
    with pytest.raises(InputError, match="give axes='cells,views,slices'"):
        quiet_job(turned, **settings, axes="slices,views,cells")


def test_a_round_object_that_drifts_on_a_limited_arc_is_not_laid_on_its_side():
    draw = replace(draws.clean(704), beam="cone", arc="limited arc", flaws=Flaws(drift=1.2))
    with patch.dict(BARS, {"offset": BARS["offset"]}, clear=True):  # The search for the rest adds only time.
        result = job(draw, dry_run=True, axes=None)
    assert result.geometry.detector_count == draw.cells


def test_a_slice_is_the_same_alone_as_among_all_when_the_frames_move_along_the_axis():
    counts, settings = replace(CONE, distance=1e4, flaws=Flaws(jitter=0.8)).counts(), {"flat": CONE.photons}
    settings |= {"geometry": {"beam": "parallel", "arc_deg": 360}, "method": "tv"}
    alone, some = (quiet_job(counts, **settings, slices=slices) for slices in (9, "5:14:2"))
    assert np.ptp(alone.view_shifts[:, 1]) > 2
    assert torch.allclose(alone.image[0], some.image[2], atol=1e-5)


def test_fdk_of_one_slice_claims_no_misfit():
    assert np.isnan(job(CONE, slices=20, no_corrections=True).figures["misfit"]).all()


def test_counts_that_are_no_numbers_are_not_called_metal():
    counts = SLICE.counts()
    counts[0, 20, 60:64] = np.nan
    result = quiet_job(counts, geometry=SLICE.description(), flat=SLICE.photons, method="fbp")
    assert (result.findings, result.warnings) == ([], ["some counts are NaN; those rays are ignored"])


@pytest.mark.parametrize("views", [61, 101])
def test_a_very_short_measured_arc_is_only_told_as_that(data, views):
    scan = open_scan(data / "htc2022/htc2022_tb_full.mat")
    geometry, sinogram = scan.geometry.select_views(slice(views)), scan.read()["sinogram"][:, :views]
    result = quiet_job(sinogram, geometry=geometry, method="fbp", dry_run=True)
    assert ["views cover only" in line for line in result.warnings] == [True]


def test_distances_that_are_left_out_are_fitted():
    result = job(FAN, keys={"source_distance": None, "detector_distance": None})
    assert result.geometry.source_distance == pytest.approx(2.5 * 128, rel=0.05)


def test_inspect_finds_an_arc_that_it_had_to_guess():
    draw = replace(SLICE, flaws=Flaws(arc=240 / 180))
    found = inspect_scan(draw.counts(), flat=draw.photons)
    assert np.rad2deg(found.geometry.angles[1]) * 60 == pytest.approx(240, abs=2)
    assert found.warnings == []


def test_what_was_found_is_stored_drawn_and_can_be_given_back(tmp_path):
    draw = replace(FAN, views=90, flaws=Flaws(offset=3.2, jitter=1.5))
    saved, page = tmp_path / "found.yaml", tmp_path / "report.html"
    first = job(draw, tmp_path / "out.h5", every=2, bin=2, save_geometry=saved, report=page)
    with h5py.File(tmp_path / "out.h5") as file:
        assert np.array_equal(file["view_shifts"], first.view_shifts)
    assert visible((first.view_shifts - draw.shifts())[::2], np.array(first.geometry.angles)).std() < 0.15
    assert "<polyline" in page.read_text("utf-8")
    second = job(draw, geometry=saved, every=2, bin=2)
    assert (second.findings, second.warnings) == ([], [])
    assert torch.allclose(second.image, first.image, atol=1e-6)


def test_a_stated_roll_gives_one_slice_as_it_gives_all():
    draw = replace(CONE, distance=1e4, flaws=Flaws(roll_deg=3.0))
    geometry = {"beam": "parallel", "arc_deg": 360, "detector_roll_deg": 3, "detector_offset": 0}
    whole, some = (
        quiet_job(draw.counts(), geometry=geometry, flat=draw.photons, method="fbp", slices=slices)
        for slices in (None, "10:20:4")
    )
    assert whole.warnings == []
    assert torch.allclose(some.image, whole.image[10:20:4], atol=1e-6)


def test_a_motion_is_undone_as_scipy_does_it():
    picture = ndimage.gaussian_filter(np.random.default_rng(0).random((40, 50)), 2)
    moved = ndimage.shift(ndimage.rotate(picture, -4, reshape=False), (-0.6, 1.3))
    rays = torch.from_numpy(moved)[:, None]
    motion = Motion(np.deg2rad(4), np.array([[1.3, -0.6]]), is_panel=True)
    back, weights = motion.undone((rays, torch.ones_like(rays)), 0, range(40), 40)
    assert np.abs(back[:, 0].numpy() - picture)[8:-8, 8:-8].max() < 0.02 * picture.std() + 1e-3
    assert (weights == 0).any()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0.1\n" * 59, r"shape \(59, 1\), but the scan has 60 views"),
        ("0.1 0.2 0.3\n" * 60, r"shape \(60, 3\)"),
        ("dx [mm]\n" + "0.1\n" * 60, "names the unit 'mm'"),
        ("650\n" * 60, "counted in cells and not in a length"),
        ("0.1\n" * 30 + "oops\n" + "0.1\n" * 29, "line 31"),
    ],
)
def test_a_bad_file_of_shifts_is_named(tmp_path, text, words):
    (path := tmp_path / "shifts.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        job(SLICE, keys={"view_shifts": path})


def test_shifts_are_read_from_a_table_with_a_title_and_indices(tmp_path):
    draw = replace(SLICE, flaws=Flaws(jitter=2.0))
    lines = (f"{view};{shift:.4f}".replace(".", ",") for view, shift in enumerate(draw.shifts()[:, 0]))
    (path := tmp_path / "shifts.csv").write_text("\r\n".join(["view;shift", *lines]), "utf-8-sig")
    result = job(draw, keys={"view_shifts": path})
    assert np.allclose(result.view_shifts, draw.shifts(), atol=1e-4)
    assert result.warnings == []


def test_the_default_slices_follow_a_raised_panel_and_a_missed_volume_is_refused():
    raised = replace(CONE, row=20.0)
    assert job(raised, keys={"slice_offset": None}, dry_run=True).geometry.slice_offset == 20
    for keys, words in [
        ({"slice_offset": 200}, "no ray meets"),
        ({"slices": 9999}, "of the 9999 slices"),
        ({"row_spacing": 1e-7}, "check slices, row_spacing"),
    ]:
        with pytest.raises(InputError, match=words):
            job(CONE, keys=keys)


@pytest.mark.parametrize("seed", [70, 112, 116])
def test_a_mended_scan_of_real_edges_is_not_taken_for_a_drawn_phantom(seed):
    assert job(draws.faulty(seed), method=None).method != "tv-wl1"


def test_shifts_of_a_wide_object_that_are_stated_as_none_are_not_fitted_in_silence():
    draw = Draw(3, "parallel", "full turn", "wide", 60, 30000, 4, Flaws(jitter=1.5))
    with pytest.raises(InputError, match="the views are shifted by about 1"):
        job(draw, keys={"view_shifts": np.zeros(60)})


def test_a_ray_that_is_no_number_is_told_of():
    depths = -np.log(SLICE.counts() / SLICE.photons)
    depths[0, 5, 60] = np.nan
    found = quiet_job(depths, geometry=SLICE.description(), method="fbp").findings
    assert found == ["rays that are NaN or infinite are ignored: 1"]


def test_a_slice_that_no_image_explains_is_named_and_shown(tmp_path):
    rows = np.repeat(-np.log(SLICE.counts() / SLICE.photons), 7, 0)
    rows[1] = 0.1 * np.stack([np.roll(view, 17 * place) for place, view in enumerate(rows[1])])
    result = quiet_job(rows, geometry=SLICE.description(), method="tv", report=tmp_path / "report.html")
    assert any(line.startswith("1 of 7 slices fit their data badly") and "slice 1," in line for line in result.warnings)
    assert "<h3>Slice 1:" in (tmp_path / "report.html").read_text("utf-8")
