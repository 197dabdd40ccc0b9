"""A wrong description of a good scan is named, with its cure."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import turn
from tests.scanner import GEOMETRY, counted, depths, noisy, shifted
from wtv_torch import Projector, ScanWarning, prepare, reconstruct

INCLUSIVE = replace(GEOMETRY, angles=np.linspace(0, 2 * np.pi, 48))
MISTAKES = {
    "other direction; change the sign of arc_deg": lambda: noisy(replace(GEOMETRY, angles=turn(48, -360))),
    "span 180 degrees and not 360": lambda: noisy(replace(GEOMETRY, angles=turn(48, 180))),
    "first and last views are alike.*arc_deg: 367.66": lambda: noisy(INCLUSIVE),
    r"set detector_offset: 3\.[56]": lambda: noisy(shifted(3.3)),
    "the fan is wider": lambda: noisy(replace(GEOMETRY, source_distance=50.0, detector_distance=25.0)),
    "wrong sign": lambda: -noisy(),
    "logarithm is missing": lambda: counted(depths()),
    "air reads -0.5": lambda: noisy() - 0.5,
    "none of the usual mistakes": lambda: (
        noisy()[np.random.default_rng(0).permutation(48)].roll(9, -1) * torch.tensor([[1], [0.3]]).repeat(24, 1)
    ),
}


@pytest.mark.filterwarnings("ignore:the sinogram does not fall to zero")
@pytest.mark.parametrize("method", [None, "fbp"])
@pytest.mark.parametrize("cause", MISTAKES)
def test_the_cause_of_a_high_misfit_is_named(cause, method):
    with pytest.warns(ScanWarning, match=cause):
        reconstruct(Projector(GEOMETRY), MISTAKES[cause](), method, max_iterations=60)


def test_the_misfit_is_that_of_the_image():
    projector, sinogram = Projector(GEOMETRY), noisy()
    result = reconstruct(projector, sinogram)
    assert float(result.misfit) == pytest.approx(float((projector(result.image) - sinogram).norm() / sinogram.norm()))


def test_a_repeated_end_view_is_seen_before_any_work():
    with pytest.warns(ScanWarning, match="first and last views are alike"):
        prepare(GEOMETRY, noisy(INCLUSIVE))
    assert prepare(INCLUSIVE, noisy(INCLUSIVE)).findings == []


@pytest.mark.parametrize("firsts", [(0, 180), (0, 80, 180)])
def test_arcs_that_look_the_same_way_are_told(firsts):
    geometry = replace(GEOMETRY, angles=np.concatenate([turn(15, 45, first) for first in firsts]))
    with pytest.warns(ScanWarning, match=f"cover only {45 * (len(firsts) - 1)} degrees"):
        reconstruct(Projector(geometry), noisy(geometry), "fbp")
