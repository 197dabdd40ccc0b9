"""Exact chords, blurred by SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from benchmarks.full_size import objects
from tests.helpers import distance
from wtv_torch import Projector, reconstruct, reconstruct_scan
from wtv_torch.methods.deblurring import shared_blur, without_blur
from wtv_torch.parameters.blur import blur_in_air

SHAPES = objects.ellipses() * [0.5, 0.5, 0.5, 0.5, 1, 1]
PROJECTOR = Projector(objects.scanner(96, 60))
EXACT = objects.chords(SHAPES, PROJECTOR.geometry).float().reshape(1, 60, 96)
TRUTH = objects.picture(SHAPES, 96).float()


def blurred(rays, deviation=1.0):
    return torch.from_numpy(ndimage.gaussian_filter1d(rays.numpy(), deviation, mode="nearest"))


def noise(count=1):
    return 0.003 * EXACT.max() * torch.randn(count, 60, 96)


@pytest.mark.parametrize("deviation", [0.8, 1.0, 1.4])
def test_the_blur_is_found_in_air(deviation):
    found = shared_blur(PROJECTOR, blurred(EXACT + noise(3), deviation), None)
    assert float(found.deviation) == pytest.approx(deviation, abs=0.11)


def test_each_slice_is_sharpened_only_if_its_shadows_share_the_blur_of_its_noise():
    sharp = EXACT + noise()
    data = torch.cat([blurred(sharp), sharp, EXACT + blurred(noise())])
    assert (blur_in_air(data).deviation > 0).tolist() == [True, False, True]
    found = without_blur(PROJECTOR, data, None, {})[0]
    assert distance(found[0], sharp[0]) < 0.4 * distance(data[0], sharp[0])
    assert torch.equal(found[1:], data[1:])


def test_white_noise_brown_noise_and_a_smooth_pattern_are_no_blur():
    white = torch.randn(40, 60, 96)
    brown = torch.from_numpy(np.fft.irfft(np.fft.rfft(white) / np.arange(49).clip(min=6))).float()
    pattern = 0.05 * white + blurred(torch.randn(40, 1, 96))
    assert not blur_in_air(torch.cat([white, brown, pattern, 0 * white])).deviation.any()


def test_what_is_added_after_the_blur_is_raised_no_higher_than_the_rest():
    data = blurred(torch.randn(1, 2000, 96)) + 0.25 * torch.randn(1, 2000, 96)
    assert float(blur_in_air(data).floor) == pytest.approx(0.25**2, rel=0.4)


def test_the_default_undoes_the_blur_past_dead_cells_and_a_named_method_does_not():
    data, weights = blurred(EXACT + noise()), torch.ones_like(EXACT)
    data[..., 40], weights[..., 40] = 1e3, 0
    default, named = (
        distance(reconstruct(PROJECTOR, data, method, "general", ray_weights=weights, check=False).image[0], TRUTH)
        for method in ("auto", "net-robust")
    )
    assert default < 0.6 * named


def test_a_volume_is_sharpened_as_a_whole():
    sharp = EXACT + noise(3)
    found, given = without_blur(PROJECTOR.coupled(3, 1.0), blurred(sharp), None, {"error": noise().std()[None]})
    assert distance(found, sharp) < 0.4 * distance(blurred(sharp), sharp)
    assert given["error"] < 0.95 * noise().std()


def test_a_job_tells_of_the_blur_that_it_undoes():
    data, settings = blurred(EXACT + noise()), {"geometry": PROJECTOR.geometry, "line_integrals": True}
    result = reconstruct_scan(data[0], progress=False, **settings)
    assert any("blurs by 1" in line for line in result.findings)
    assert not result.warnings
    assert distance(result.image[0], TRUTH) < 0.6 * distance(reconstruct(PROJECTOR, data, "tv").image[0], TRUTH)
