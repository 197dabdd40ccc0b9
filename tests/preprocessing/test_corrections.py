"""Each fault is put right and named, and a good scan is left alone."""

from dataclasses import replace

import pytest
import torch

from benchmarks.full_size import objects
from tests.helpers import distance, turn
from tests.scanner import DISCS, GEOMETRY, PHOTONS, counted, cupping, depths, noisy, outcome, shifted, truth
from wtv_torch import InputError, ParallelBeamGeometry, Projector, line_integrals, prepare, reconstruct
from wtv_torch.calibration.empty_views import empty_views
from wtv_torch.preprocessing.cells import dead_cells
from wtv_torch.preprocessing.corrections import Corrections
from wtv_torch.preprocessing.sinogram import Sinogram

RIGHT = 0.05


def test_a_clean_scan_is_returned_as_it_came():
    sinogram, weights = line_integrals(counted(depths()), PHOTONS)
    ready = prepare(GEOMETRY, sinogram, weights)
    assert (ready.findings, ready.geometry) == ([], GEOMETRY)
    assert torch.equal(ready.sinogram, sinogram)
    assert torch.equal(ready.ray_weights, weights)
    assert outcome(sinogram, weights)[1] < 0.8 * RIGHT


def zinger(counts):
    counts[7, 50] = 65535


def zingers_in_the_shadow(counts):
    counts[7, 50] *= 3
    counts[30, 61:63] *= 2.5


def dropout(counts):
    counts[20, 44] = 8


def stuck(counts):
    counts[:, 70] = 9000


def weak_cells(counts):
    counts[:, 40] *= 0.7
    counts[:, 80:82] *= 1.08


def weak_cells_that_mirror_each_other(counts):
    counts[:, [40, 71]] *= 0.7


def weak_cell_near_the_axis(counts):
    counts[:, 58] *= 0.7


def one_dim_view(counts):
    counts[13] *= 0.5


def flat_among_the_views(counts):
    counts[0] = PHOTONS


def views_with_no_beam(counts):
    counts[30:33] = torch.poisson(torch.ones(3, 112))


def flickering_cell(counts):
    counts[::2, 38] *= 0.7


def half_dead_cell(counts):
    counts[10:22, 45] = 0


def wrong_flat(counts):
    counts *= 0.6


def heel(counts):
    counts *= torch.linspace(0.8, 0.86, 112)


def bowed_beam(counts):
    counts *= (1 + torch.linspace(-0.45, 0.45, 112) ** 2) ** -1.5


def fading_beam(counts):
    counts *= torch.linspace(1.15, 0.85, 48)[:, None]


def flicker(counts):
    counts *= 1 + 0.05 * torch.randn(48, 1)


def collimator(counts):
    counts[:, :5] *= 0.01
    counts[:, -5:] *= 0.01


FAULTS = {
    zinger: "zingers",
    zingers_in_the_shadow: "ignored: 3",
    dropout: "zingers",
    stuck: "stuck",
    weak_cells: "by correcting 3 of",
    weak_cells_that_mirror_each_other: "by correcting 2 of",
    weak_cell_near_the_axis: "ring artefacts",
    one_dim_view: "drifted",
    flat_among_the_views: "views that show nothing",
    views_with_no_beam: "are ignored: 3 (30, 31, 32,",
    flickering_cell: "ring artefacts",
    half_dead_cell: "dead",
    wrong_flat: "air read 0.51",
    heel: "air read",
    bowed_beam: "air read 0.2",
    fading_beam: "drifted",
    flicker: "drifted",
    collimator: "collimator",
}


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.__name__)
def test_a_fault_is_corrected_and_named(fault):
    counts = counted(depths())
    fault(counts)
    findings, error = outcome(*line_integrals(counts, PHOTONS))
    assert any(FAULTS[fault] in line for line in findings), findings
    assert len(findings) == 1 or fault in (flicker, fading_beam)
    assert error < RIGHT


@pytest.fixture(scope="module")
def faulty_rows():
    """A clean one, one with few photons, and one for each fault."""
    rows = counted(depths()).repeat(len(FAULTS) + 2, 1, 1)
    rows[1] = counted(depths(), 40) * PHOTONS / 40
    for row, fault in zip(rows[2:], FAULTS, strict=True):
        fault(row)
    return dict(zip(("sinogram", "ray_weights"), line_integrals(rows, PHOTONS), strict=True))


def test_each_row_is_corrected_as_it_is_alone(faulty_rows):
    correct = Corrections(Projector(GEOMETRY), contrast=2.0)
    together, amounts = correct(faulty_rows, 0)
    for row in range(len(together.values)):
        alone, own = correct({name: each[row : row + 1] for name, each in faulty_rows.items()}, row)
        torch.testing.assert_close(alone.values[0], together.values[row])
        torch.testing.assert_close(alone.weights[0], together.weights[row])
        torch.testing.assert_close(own, {name: each[row : row + 1] for name, each in amounts.items()})


def test_the_corrections_ask_a_device_one_question(faulty_rows, monkeypatch):
    """Meta tensors refuse any other."""
    asked = []
    monkeypatch.setattr(torch.Tensor, "tolist", lambda marks: asked.append(marks) or [])
    rays, _ = Corrections(Projector(GEOMETRY), 2.0)({name: each.to("meta") for name, each in faulty_rows.items()}, 0)
    assert (len(asked), rays.values.device.type) == (1, "meta")


def test_an_end_cell_that_dips_under_a_wide_object_is_dead():
    values = depths(discs=[((0, 0), 70, 0.02)]) + 0.005 * torch.randn(48, 112)
    values[:24] = depths()[:24]
    values[:, -1] *= 0.4
    assert dead_cells(Sinogram.of({"sinogram": values[None]})).flatten().nonzero().tolist() == [[111]]


@pytest.mark.parametrize("value", [torch.inf, -torch.inf, torch.nan])
def test_a_cell_that_is_not_finite_is_dead(value):
    sinogram = noisy()
    sinogram[:, 60] = value
    findings, error = outcome(sinogram)
    assert findings == ["dead, stuck or infinite cells are ignored: 1"]
    assert error < RIGHT
    with pytest.raises(InputError, match="NaN or infinite"):
        prepare(GEOMETRY, sinogram, corrections=False)


@pytest.mark.parametrize("power", [4, 10])
def test_ends_that_darken_by_themselves_are_told_and_not_taken_off_the_object(power):
    counts = counted(depths()) * torch.exp(-0.2 * torch.linspace(-1, 1, 112) ** power)
    sinogram, weights = line_integrals(counts, PHOTONS)
    ready = prepare(GEOMETRY, sinogram, weights)
    assert any("the beam is uneven" in line for line in ready.findings)
    assert torch.equal(ready.sinogram, sinogram)


def test_a_flat_among_the_views_is_found_whatever_air_reads():
    counts = counted(depths())
    flat_among_the_views(counts)
    ready = prepare(GEOMETRY, *line_integrals(counts, 1.5 * PHOTONS))
    assert (ready.ray_weights == 0).all(1).nonzero().tolist() == [[0]]


def test_a_view_whose_shadow_just_makes_up_for_bright_air_is_no_flat():
    sinogram = noisy(discs=[((0, 0), 12, 0.04)])
    sinogram[5] -= sinogram[5].mean()
    assert not empty_views(sinogram[None])


def test_a_slab_that_darkens_as_it_tilts_loses_no_view():
    geometry = ParallelBeamGeometry((64, 64), torch.linspace(-75, 75, 16).deg2rad().tolist(), 64)
    slab = 1.5 / torch.tensor(geometry.angles).cos()[:, None] + 0.1 * depths(geometry, DISCS[1:])
    assert not empty_views(slab[None])


def test_a_shadow_that_touches_both_margins_is_no_drift():
    geometry = objects.scanner(512, 250)
    counts = objects.counted(objects.chords(objects.ellipses(1)[:1], geometry), 3000)[0]
    assert prepare(geometry, *line_integrals(counts, 3000)).findings == []


def test_a_bad_ray_loses_its_weight_and_no_other_ray_changes():
    counts = counted(depths())
    zinger(counts)
    sinogram, weights = line_integrals(counts, PHOTONS)
    ready = prepare(GEOMETRY, sinogram, weights)
    assert (
        (ready.ray_weights != weights).nonzero().tolist()
        == (ready.sinogram != sinogram).nonzero().tolist()
        == [[7, 50]]
    )
    assert ready.ray_weights[7, 50] == 0


THIN = {
    "wire on the axis": [((0, 0), 0.7, 0.5)],
    "pin near the axis": [((2.5, 1), 0.7, 0.5)],
    "pin": [((-17, 9), 0.6, 1.0)],
    "tube": [((0, 0), 31, 0.1), ((0, 0), 30.2, -0.1)],
    "tube inside": [((0, 0), 18, 0.2), ((0, 0), 17.3, -0.2)],
    "crack along a view": [((0.37, y), 0.45, -0.04) for y in torch.arange(-24, 24, 0.9).tolist()],
}
SCANNERS = {
    "full turn": GEOMETRY,
    "half turn": replace(GEOMETRY, angles=turn(45, 180), source_distance=1e5, detector_distance=5e4),
    "half fan": shifted(18.3, detector_count=76),
}


@pytest.mark.parametrize("scanner", SCANNERS)
@pytest.mark.parametrize("thing", THIN)
def test_thin_structure_is_spared(thing, scanner):
    geometry = SCANNERS[scanner]
    for discs in DISCS + THIN[thing], *([THIN[thing]] * ("crack" not in thing)):
        assert prepare(geometry, noisy(geometry, discs)).findings == []


def test_an_object_wider_than_the_detector_is_not_taken_for_air():
    geometry = replace(GEOMETRY, detector_count=56)
    assert not any("air" in line for line in prepare(geometry, noisy(geometry)).findings)


@pytest.mark.parametrize("pin", [((7.5, 9.9), 3.0, 2.3), ((-3.2, -9.5), 3.1, 2.8), ((-5.6, 0.9), 2.6, 2.8)])
def test_metal_is_no_reason_to_shift_the_views(pin):
    findings = prepare(GEOMETRY, *line_integrals(counted(depths(discs=[*DISCS, pin])), PHOTONS)).findings
    assert not any("estimated" in line for line in findings)


def test_starved_rays_are_told_and_count_by_their_photons():
    counts = counted(depths(discs=[*DISCS, ((8, -4), 2.5, 2.5)]))
    sinogram, weights = line_integrals(counts, PHOTONS)
    ready = prepare(GEOMETRY, sinogram, weights)
    assert "starved" in ready.findings[0]
    assert not ready.ray_weights[counts == 0].any()
    assert 0 < ready.ray_weights[(counts > 0) & (counts < 3)].median() < 1e-3
    assert ready.ray_weights[counts > 50].all()


def test_a_row_with_no_beam_spoils_no_other():
    counts, flat = counted(depths().expand(3, -1, -1)), torch.full((3, 1, 112), float(PHOTONS))
    counts[1], flat[1] = torch.rand(48, 112), 0.5
    ready = prepare(GEOMETRY, *line_integrals(counts, flat))
    assert ready.findings == ["a detector row got no beam, so its slice is left at 0; check the flat field (slice 1)"]
    images = reconstruct(Projector(GEOMETRY), ready.sinogram, ray_weights=ready.ray_weights).image
    assert not images[1].any()
    assert distance(images[::2], truth().expand(2, -1, -1)) < RIGHT


def test_hardening_is_found_only_when_asked_for():
    two_energies = -torch.log((torch.exp(-0.55 * depths()) + torch.exp(-1.45 * depths())) / 2)
    sinogram = line_integrals(counted(two_energies), PHOTONS)[0]

    def cup(**options):
        return cupping(reconstruct(Projector(GEOMETRY), prepare(GEOMETRY, sinogram, **options).sinogram).image)

    assert cup() > 0.08
    assert abs(cup(beam_hardening="auto")) < 0.03
    assert distance(prepare(GEOMETRY, sinogram, beam_hardening=0.2).sinogram, sinogram + 0.2 * sinogram**2) < 1e-4
    assert distance(prepare(GEOMETRY, noisy(), beam_hardening="auto").sinogram, noisy()) < 0.02


def test_a_volume_shares_one_estimate_of_its_error():
    sinogram = torch.stack([noisy(seed=seed) for seed in range(10)])
    sinogram = torch.nn.functional.avg_pool1d(sinogram, 3, 1, 1)
    ready = prepare(GEOMETRY, sinogram)
    own = reconstruct(Projector(GEOMETRY), sinogram, "tv", max_iterations=1).error
    assert float(ready.error.mean()) == pytest.approx(float(own.mean()), rel=0.3)
    assert ready.error.std() < 0.05 * ready.error.mean()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"offset": "guess"}, "unknown offset"),
        ({"beam_hardening": -1}, "at least 0"),
        ({"beam_hardening": "on"}, "number"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        prepare(GEOMETRY, noisy(), **arguments)


def test_an_end_cell_that_reads_too_low_behind_the_object_is_ignored():
    narrow = replace(GEOMETRY, detector_count=60)
    sinogram = noisy(narrow)
    assert prepare(narrow, sinogram, offset="given").ray_weights is None
    sinogram[:, -1] *= 0.4
    ready = prepare(narrow, sinogram, offset="given")
    assert (ready.ray_weights == 0).all(0).nonzero().tolist() == [[59]]
