"""Views that the others contradict are ignored, and those that are only hard to predict are kept."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.scanners import draws
from benchmarks.scanners.draws import Draw, Flaws
from benchmarks.scanners.judging import outcome
from tests.scanner import GEOMETRY, PHOTONS, counted, depths
from tests.scanner import outcome as prepared_outcome
from wtv_torch import line_integrals, prepare

FAN = Draw(1, "fan", "full turn", "off-centre", 60, 20_000, 2.5)
BLEMISHED = {
    "two frames change places": replace(FAN, blemish="swapped views"),
    "torn frames": replace(FAN, beam="parallel", arc="short scan", blemish="torn views"),
    "dim frames with no air to show it": replace(FAN, kind="wide", blemish="dim views"),
    "flats in a cone whose axis is in air": replace(FAN, beam="cone", views=30, blemish="flats among the views"),
    "flats in a cone": replace(FAN, beam="cone", kind="round", views=30, blemish="flats among the views"),
    "flats in a half fan whose axis is unknown": draws.blemished(12016),
    "a wrong scanner hides them": replace(draws.faulty(8007), blemish="swapped views"),
}


@pytest.mark.parametrize("name", BLEMISHED)
def test_stray_views_are_named_and_cost_little(name):
    draw = BLEMISHED[name]
    good = replace(draw, blemish=None)
    first, second = np.flatnonzero((draw.counts() != good.counts()).any((0, 2)))
    found = outcome(draw, method="tv")
    assert f"are ignored: 2 ({first}, {second}," in found["changes"][0]
    assert found["error"] < 1.15 * outcome(good, method="tv")["error"]
    assert found["warnings"] == []


def test_no_other_ray_changes():
    counts = counted(depths())
    counts[9] = counts[9].roll(30)
    sinogram, weights = line_integrals(counts, PHOTONS)
    ready = prepare(GEOMETRY, sinogram, weights)
    assert not ready.ray_weights[9].any()
    assert (ready.ray_weights != weights).any(1).nonzero().tolist() == [[9]]
    assert (ready.sinogram != sinogram).any(1).nonzero().tolist() == [[9]]
    assert prepared_outcome(sinogram, weights)[1] < 0.05
    assert torch.equal(prepare(GEOMETRY, sinogram, weights, corrections=False).ray_weights, weights)


@pytest.mark.parametrize(
    "draw",
    [
        replace(FAN, beam="parallel", arc="short scan", kind="flat", views=30),
        replace(FAN, beam="parallel", arc="short scan", kind="hollow", flaws=Flaws(offset=6.0)),
        replace(FAN, flaws=Flaws(jitter=2.5)),
    ],
    ids=["along a plate", "at the seam of a wrong offset", "shifted"],
)
def test_a_view_that_is_only_hard_to_predict_is_kept(draw):
    assert not any("contradict" in line for line in outcome(draw, method="fbp")["changes"])
