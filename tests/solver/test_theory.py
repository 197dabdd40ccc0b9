"""The paper's theorems, on small problems."""

from itertools import pairwise

import pytest
import torch

from tests.helpers import distance, small_scan
from wtv_torch import add_noise, fbp, gradient_magnitude, solve, weight_map

PROJECTOR, (TRUTH,), (SINOGRAM,) = small_scan(1, size=20, views=10, noise=0.02, dtype=torch.float64)


def minimiser(sinogram, guess, **options):
    result = solve(PROJECTOR, sinogram, 0.3, weight_map(guess, 0.1), tolerance=1e-6, max_iterations=20_000, **options)
    assert result.converged
    return result.image


def assert_tends_to(limit, sequence):
    gaps = [distance(image, limit) for image in sequence]
    assert all(later < earlier / 2 for earlier, later in pairwise(gaps))
    assert gaps[-1] < gaps[0] / 20


@pytest.mark.parametrize("eta", [2e-5, 0.02, 3.0])
@pytest.mark.parametrize("p", [0.0, 0.3, 0.9])
def test_weights_lie_in_the_unit_interval_and_are_one_just_on_flat_pixels(eta, p):
    weights = weight_map(TRUTH, eta, p)
    assert ((weights > 0) & (weights <= 1)).all()
    assert torch.equal(weights == 1, gradient_magnitude(TRUTH) == 0)


def test_different_starts_reach_one_minimiser():
    expected = minimiser(SINOGRAM, TRUTH)
    for start in TRUTH, 10 * torch.rand_like(TRUTH):
        assert distance(minimiser(SINOGRAM, TRUTH, start=start), expected) < 5e-4


def test_the_result_converges_as_the_noise_vanishes():
    clean = PROJECTOR(TRUTH)
    scans = [add_noise(clean, level, torch.Generator().manual_seed(0)) for level in (1e-1, 1e-2, 1e-3)]
    assert_tends_to(minimiser(clean, fbp(PROJECTOR, clean)), [minimiser(y, fbp(PROJECTOR, y)) for y in scans])


@pytest.mark.parametrize("target", [TRUTH, 5 - TRUTH], ids=["the image", "only its gradient magnitude"])
def test_the_result_converges_as_the_guess_nears_the_truth(target):
    error = torch.randn_like(TRUTH)
    results = [minimiser(SINOGRAM, target + size * error) for size in (1e-1, 1e-2, 1e-3)]
    assert_tends_to(minimiser(SINOGRAM, TRUTH), results)
