"""Views that were not taken where they are said to be are warned of, and those that were are not."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.scanners import draws
from benchmarks.scanners.draws import Draw, Flaws
from benchmarks.scanners.judging import quiet_job
from tests.calibration.arcs import warnings_for
from tests.helpers import turn
from tests.scanner import GEOMETRY, noisy, shifted
from wtv_torch import ScanWarning, prepare
from wtv_torch.calibration.guesses import offset_guess

SLICE = Draw(1, "fan", "full turn", "round", 60, 20_000, 2.5)


@pytest.mark.parametrize("first", [0, 1])
def test_files_sorted_as_text_are_told_even_if_every_thins_them(first):
    draw = replace(SLICE, views=240, flaws=Flaws(offset=2.5))
    counts = draw.counts()[0, sorted(range(draw.views), key=lambda view: f"p{view + first}.tif")]
    settings = {"geometry": draw.description(), "flat": draw.photons, "axes": "views,cells", "every": 6}
    assert any("as text" in line for line in quiet_job(counts, **settings, method="fbp", dry_run=True).warnings)


def test_shuffled_views_are_told_unless_their_angles_are_shuffled_too():
    order = np.random.default_rng(0).permutation(GEOMETRY.views)
    with pytest.warns(ScanWarning) as caught:
        prepare(GEOMETRY, noisy()[order])
    assert "not in the order of their angles" in str(caught[0].message)
    assert prepare(replace(GEOMETRY, angles=np.array(GEOMETRY.angles)[order]), noisy()[order]).findings == []


@pytest.mark.parametrize("beam", ["parallel", "cone"])
@pytest.mark.parametrize("flaws", [Flaws(lost=0.12), Flaws(pace=1.3)])
def test_an_uneven_turn_is_told_with_about_its_size(beam, flaws):
    draw = replace(SLICE, beam=beam, views=44, flaws=flaws)
    errors = np.rad2deg(draw.angles() - draw.perfect.angles())
    told = warnings_for(draw).partition("did not turn evenly, and some views lie about ")[2]
    assert float(told.split()[0]) == pytest.approx(np.abs(errors - np.median(errors)).max(), rel=0.4)


@pytest.mark.parametrize(
    ("beam", "arc", "views", "lost", "every"),
    [
        ("parallel", "short scan", 181, -1, 1),
        ("parallel", "short scan", 98, 2, 1),
        ("parallel", "short scan", 45, 0, 1),
        ("fan", "full turn", 40, -1, 1),
        ("fan", "full turn", 178, 2, 4),
    ],
)
def test_a_repeated_or_lost_last_view_is_allowed_for(beam, arc, views, lost, every):
    draw = replace(SLICE, beam=beam, arc=arc, kind="flat", views=views, flaws=Flaws(3.3, arc=views / (views + lost)))
    result = quiet_job(draw.counts(), geometry=draw.description(), flat=draw.photons, every=every, dry_run=True)
    assert result.geometry.angles == pytest.approx(draw.angles()[::every])
    assert result.geometry.detector_offset == pytest.approx(3.3, abs=0.1)
    assert (len(result.findings), result.warnings) == (1 + bool(lost), [])


@pytest.mark.parametrize(("seed", "views", "photons"), [(701, 116, 25_000), (722, 58, 8000)])
def test_two_lost_views_are_found_on_a_half_turn_of_a_round_object(seed, views, photons):
    draw = replace(SLICE, seed=seed, kind="round", views=views, photons=photons, flaws=Flaws(arc=views / (views + 2)))
    result = quiet_job(draw.counts(), geometry=draw.description(), flat=draw.photons, dry_run=True)
    assert result.geometry.angles == pytest.approx(draw.angles())


def test_torn_views_are_not_told_as_views_out_of_order():
    draw = draws.blemished(2159)
    assert draw.blemish == "torn views"
    assert quiet_job(draw.counts(), geometry=draw.description(), flat=draw.photons, dry_run=True).warnings == []


@pytest.mark.parametrize("repeats", [2, 3])
def test_a_far_axis_is_guessed_from_frames_that_repeat(repeats):
    angles = np.repeat(turn(21), repeats)
    values = noisy(shifted(9.5, angles=angles)).numpy()
    guess = offset_guess(replace(GEOMETRY, angles=angles), values)
    assert guess / GEOMETRY.detector_spacing == pytest.approx(9.5, abs=0.6)
