from dataclasses import replace

import pytest
import torch

from tests.helpers import turn
from tests.scanner import GEOMETRY, noisy, outcome, shifted
from wtv_torch import (
    FanBeamGeometry,
    InputError,
    Projector,
    ScanWarning,
    add_noise,
    estimate_detector_offset,
    prepare,
    random_phantoms,
)


@pytest.mark.parametrize(("arc", "offset"), [(360, 3.5), (180, -5.2)])
def test_detector_offset_is_found(arc, offset):
    geometry = FanBeamGeometry((64, 64), turn(41, arc), 140, 0.9, 200.0, 60.0, detector_offset=offset)
    sinogram = add_noise(Projector(geometry)(random_phantoms(1, 64)), 0.01)
    assert estimate_detector_offset(replace(geometry, detector_offset=0), sinogram) == pytest.approx(offset, abs=0.15)


HALF_TURN = replace(GEOMETRY, angles=turn(45, 180), source_distance=1e5, detector_distance=5e4)


@pytest.mark.parametrize(
    ("geometry", "air"),
    [
        (shifted(3.3), 0),
        (shifted(-12.6), 0.4),
        (shifted(-6.4, HALF_TURN), 0.4),
        (shifted(24.4, detector_count=66), 0),
        (shifted(-20.7, detector_count=66), 0.3),
        (shifted(4.2, detector_count=56), 0),
        (shifted(3.6, HALF_TURN, detector_count=60), 0),
    ],
    ids=["full turn", "air", "half turn", "half fan", "half fan and air", "truncated", "truncated half turn"],
)
def test_the_axis_is_found_within_a_third_of_a_cell(geometry, air):
    found = estimate_detector_offset(replace(geometry, detector_offset=0), noisy(geometry) + air)
    assert found == pytest.approx(geometry.detector_offset, abs=0.3 * geometry.detector_spacing)


def test_only_the_slices_that_hold_the_object_count():
    stack = 0.007 * torch.randn(70, 48, 112)
    stack[41:43] = noisy(shifted(3.3))
    assert prepare(GEOMETRY, stack).geometry.detector_offset == pytest.approx(3.3 * 1.1, abs=0.2)
    with pytest.raises(InputError, match="give detector_offset"):
        estimate_detector_offset(GEOMETRY, stack[:4])


def test_a_tilted_axis_is_set_straight():
    findings, error = outcome(torch.stack([noisy(shifted(cells), seed=cells) for cells in range(5)]))
    assert "tilted, by 4 cells" in findings[0]
    assert error < 0.05


def test_a_given_offset_is_obeyed_with_a_warning():
    with pytest.warns(ScanWarning, match=r"set detector_offset: 3\.[56]"):
        assert prepare(shifted(-1), noisy(shifted(3.3))).geometry == shifted(-1)
    assert prepare(GEOMETRY, noisy(shifted(3.3)), corrections=False).geometry == GEOMETRY
