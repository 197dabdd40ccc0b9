"""The gradient, the weights, the noise, raw counts and the metrics, against their formulas."""

from dataclasses import replace

import numpy as np
import pytest
import skimage.metrics
import torch

from tests.helpers import dense, difference_matrices, disc_sinogram, distance, turn
from wtv_torch import (
    FanBeamGeometry,
    InputError,
    Projector,
    add_noise,
    add_photon_noise,
    edge_field,
    estimate_detector_offset,
    gradient,
    gradient_adjoint,
    line_integrals,
    psnr,
    random_phantoms,
    relative_error,
    ssim,
    weight_map,
)
from wtv_torch.noise import estimate_noise
from wtv_torch.weights import gaussian_weights


@pytest.mark.parametrize("shape", [(4, 5), (1, 3), (1, 1)])
def test_gradient_and_adjoint_are_the_difference_matrix_and_its_transpose(shape):
    matrix = torch.from_numpy(np.vstack(difference_matrices(*shape)))
    assert torch.equal(dense(gradient, shape), matrix)
    assert torch.equal(dense(gradient_adjoint, (2, *shape)), matrix.T)


def test_weights_follow_their_formulas():
    guess, eta = torch.rand(2, 5, 6, dtype=torch.float64), np.array([[0.02], [0.5]])
    squared = sum((guess.flatten(1).numpy() @ matrix.T) ** 2 for matrix in difference_matrices(5, 6))
    assert (
        distance(weight_map(guess, torch.tensor(eta[:, 0])).flatten(1), (eta / np.sqrt(eta**2 + squared)) ** 0.7)
        < 1e-12
    )
    assert distance(gaussian_weights(guess, torch.tensor(0.5)).flatten(1), np.exp(-squared / 0.25)) < 1e-12


@pytest.mark.parametrize("p", [0, 0.3, 1])
def test_the_edge_field_lies_along_the_gradient_and_weighs_it_as_the_weight_map_does(p):
    guess, eta = torch.rand(2, 5, 6, dtype=torch.float64), torch.tensor([0.1, 0.5])
    field, slope = edge_field(guess, eta, p), gradient(guess)
    assert distance((1 + field.square().sum(1)).rsqrt(), weight_map(guess, eta, p)) < 1e-12
    torch.testing.assert_close((field * slope).sum(1), field.norm(dim=1) * slope.norm(dim=1))


@pytest.mark.parametrize("function", [weight_map, edge_field])
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"p": 1.5}, r"p must lie in \[0, 1\]"),
        ({"eta": 0}, "eta must be finite and positive"),
        ({"eta": torch.ones(3)}, "one a slice"),
        ({"guess": torch.full((2, 2), torch.nan)}, "NaN"),
    ],
)
def test_bad_weight_arguments_are_named(function, arguments, cause):
    with pytest.raises(InputError, match=cause):
        function(**{"guess": torch.rand(2, 4, 4), "eta": 0.1} | arguments)


def test_noise_has_its_level_in_each_slice():
    clean = torch.rand(3, 20, 30) * torch.tensor([1, 100, 0.01])[:, None, None]
    levels = torch.tensor([0.01, 0.02, 0.05])
    assert distance(relative_error(add_noise(clean, levels), clean), levels) < 1e-4


def test_noise_is_estimated_from_the_data():
    clean = disc_sinogram(FanBeamGeometry.standard(), (10, 20), 80)
    deviations = torch.tensor([0.1, 3.0])
    noisy = clean + deviations[:, None, None] * torch.randn(2, *clean.shape)
    assert (estimate_noise(noisy) / deviations).tolist() == pytest.approx([1, 1], abs=0.06)


def test_photon_noise_has_poisson_variance_and_matching_weights():
    noisy, weights = add_photon_noise(torch.full((200, 200), 50.0), photons=1e4, attenuation=0.04)
    counted = 1e4 * np.exp(-2)
    assert float(noisy.mean()) == pytest.approx(50, rel=1e-3)
    assert float(noisy.std()) == pytest.approx(1 / (0.04 * np.sqrt(counted)), rel=0.03)
    assert float(weights.mean()) == pytest.approx(np.exp(-2), rel=1e-2)
    with pytest.raises(InputError, match="no photon"):
        add_photon_noise(torch.full((9, 9), 50.0), photons=1e4)


def test_counts_become_line_integrals_with_dead_cells_masked():
    depths = torch.linspace(0, 2, 12).expand(5, 12)
    flat, dark = 900 + 200 * torch.rand(12), 40 + 5 * torch.rand(12)
    flat[4] = dark[4]
    counts = dark + (flat - dark) * torch.exp(-depths)
    counts[2, 8], counts[3, 6] = 0, torch.nan
    found, weights = line_integrals(counts, flat, dark)
    assert distance(found, depths) < 1e-5
    assert (weights == 0).nonzero().tolist() == sorted([[view, 4] for view in range(5)] + [[2, 8], [3, 6]])
    with pytest.raises(InputError, match="swapped"):
        line_integrals(counts, dark, flat)


@pytest.mark.parametrize(("arc", "offset"), [(360, 3.5), (180, -5.2)])
def test_detector_offset_is_found(arc, offset):
    geometry = FanBeamGeometry((64, 64), turn(41, arc), 140, 0.9, 200.0, 60.0, detector_offset=offset)
    sinogram = add_noise(Projector(geometry)(random_phantoms(1, 64)), 0.01)
    assert estimate_detector_offset(replace(geometry, detector_offset=0), sinogram) == pytest.approx(offset, abs=0.15)


def test_metrics_match_scikit_image_slice_by_slice():
    truth = random_phantoms(2, 48)
    images = truth + torch.tensor([0.02, 0.2])[:, None, None] * torch.randn_like(truth)
    for index, (image, reference) in enumerate(zip(images.numpy(), truth.numpy(), strict=True)):
        expected = skimage.metrics.structural_similarity(
            image, reference, data_range=1, gaussian_weights=True, use_sample_covariance=False
        )
        with torch.autocast("cpu", torch.bfloat16):
            assert float(ssim(images, truth)[index]) == pytest.approx(expected, abs=1e-4)
        expected = skimage.metrics.peak_signal_noise_ratio(reference, image, data_range=1)
        assert float(psnr(images, truth)[index]) == pytest.approx(expected, abs=1e-3)
        expected = skimage.metrics.normalized_root_mse(reference, image)
        assert float(relative_error(images, truth)[index]) == pytest.approx(expected, rel=1e-4)
