import math
from dataclasses import replace

import pytest
import torch

from tests.helpers import distance, small_scan
from wtv_torch import (
    METHODS,
    FanBeamGeometry,
    InputError,
    Measurement,
    Method,
    Projector,
    add_noise,
    add_photon_noise,
    edge_field,
    fbp,
    reconstruct,
    relative_error,
    solve,
    tune,
    weight_map,
)
from wtv_torch.operators.smoothing import smoothed
from wtv_torch.parameters.smooth_error import estimate_smoothness


@pytest.fixture(scope="module")
def scan():
    return small_scan(3, size=64, views=20)


def mean_error(result, truth):
    return float(relative_error(result.image, truth).mean())


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("fbp", "sirt", "cgls")])
def test_each_method_beats_fbp_with_its_defaults(scan, method):
    projector, truth, sinogram = scan
    result = reconstruct(projector, sinogram, method, "phantom", reference=truth)
    assert mean_error(result, truth) < 0.5 * mean_error(reconstruct(projector, sinogram, "fbp"), truth)


def test_one_call_equals_the_steps(scan):
    projector, _, sinogram = scan
    result = reconstruct(projector, sinogram, "fbp-wl1", lam=0.5, eta=0.1, p=0.5, tolerance=1e-5, max_iterations=5000)
    weights = weight_map(fbp(projector, sinogram).clamp(min=0), 0.1, 0.5)
    assert distance(result.weights, weights) < 1e-6
    assert (
        distance(result.image, solve(projector, sinogram, 0.5, weights, tolerance=1e-5, max_iterations=5000).image)
        < 2e-3
    )


def test_one_directional_call_equals_the_steps(scan):
    projector, _, sinogram = scan
    tight = {"tolerance": 1e-5, "max_iterations": 5000}
    result = reconstruct(projector, sinogram, "net-directional", "phantom", lam=0.5, eta=0.1, p=0.5, **tight)
    assert distance(result.weights, weight_map(result.guess, 0.1, 0.5)) < 1e-6
    steps = solve(projector, sinogram, 0.5, edges=edge_field(result.guess, 0.1, 0.5), **tight)
    assert distance(result.image, steps.image) < 2e-3


def test_a_method_of_ones_own(scan):
    projector, truth, sinogram = scan
    options = {"lam": 1.0, "eta": 0.02}
    expected = reconstruct(projector, sinogram, "gt-wl1", reference=truth, **options).image
    assert torch.equal(reconstruct(projector, sinogram, model=lambda y: truth, **options).image, expected)
    assert torch.equal(reconstruct(projector, sinogram, Method(lambda measurement: truth), **options).image, expected)


@pytest.mark.parametrize("model", [None, "phantom", "chest"])
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_units_scale_the_image_and_change_nothing_else(scan, model, scale):
    projector, _, sinogram = scan
    plain, g = reconstruct(projector, sinogram, model=model), projector.geometry
    lengths = {
        name: scale * getattr(g, name)
        for name in ("detector_spacing", "source_distance", "detector_distance", "pixel_size")
    }
    for result, factor in (
        (reconstruct(projector, scale * sinogram, model=model), scale),
        (reconstruct(Projector(replace(g, **lengths)), sinogram, model=model), 1 / scale),
    ):
        assert distance(result.image, factor * plain.image) < 1e-3
        assert distance(result.weights, plain.weights) < 1e-3
        assert torch.equal(result.iterations, plain.iterations)


@pytest.mark.parametrize("model", [None, "phantom"])
def test_slices_never_affect_one_another(scan, model):
    projector, _, sinogram = scan
    mixed = torch.stack([sinogram[0], 1e4 * add_noise(sinogram[1], 0.05), 0 * sinogram[2]])
    together, alone = reconstruct(projector, mixed, model=model), reconstruct(projector, sinogram[0], model=model)
    assert alone.image.shape == (64, 64)
    assert distance(together.image[0], alone.image) < 1e-4
    assert distance(together.lam[0], alone.lam) < 1e-4
    assert not together.image[2].any()


def test_ray_weights_help_under_photon_noise_and_mask_bad_rays(scan):
    projector, truth, sinogram = scan
    noisy, weights = add_photon_noise(projector(truth), 2000, attenuation=0.25)
    assert mean_error(reconstruct(projector, noisy, ray_weights=weights), truth) < mean_error(
        reconstruct(projector, noisy), truth
    )
    damaged, mask = sinogram.clone(), torch.ones_like(sinogram)
    damaged[..., 60], mask[..., 60] = 40, 0
    clean = mean_error(reconstruct(projector, sinogram), truth)
    assert mean_error(reconstruct(projector, damaged, ray_weights=mask), truth) < 1.3 * clean


@pytest.mark.parametrize("method", METHODS)
def test_nothing_strays_from_the_meta_device(method):
    projector = Projector(FanBeamGeometry.standard(16, 6)).to("meta")
    truth = torch.empty(2, 16, 16, device="meta")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wtv_torch.parameters.measurement.PILOT_ITERATIONS", 2)
        patch.setattr("wtv_torch.parameters.measurement.CORRECTION_ITERATIONS", 1)
        result = reconstruct(
            projector, add_noise(projector(truth), 0.01), method, "chest", reference=truth, max_iterations=2
        )
    assert result.image.shape == truth.shape
    assert all(value.is_meta for value in vars(result).values() if torch.is_tensor(value))


def test_tuning_finds_the_best_of_a_fine_grid(scan):
    projector, truth, sinogram = scan
    grid = [mean_error(reconstruct(projector, sinogram, "tv", lam=0.01 * 1.4**step), truth) for step in range(14)]
    assert 0 < grid.index(min(grid)) < 13
    assert tune(projector, sinogram, "tv", reference=truth).best.error == pytest.approx(min(grid), rel=0.02)


def test_tuning_with_no_reference_comes_close_to_tuning_with_one():
    projector, truth, sinogram = small_scan(2, size=64, views=36, noise=0.03)
    informed, blind = tune(projector, sinogram, reference=truth), tune(projector, sinogram)
    assert not blind.against_reference
    result = reconstruct(projector, sinogram, lam=blind.best.lam, eta=blind.best.eta)
    assert mean_error(result, truth) < 1.2 * informed.best.error


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "tvwl1"}, "did you mean 'tv-wl1'"),
        ({"method": "net-wl1"}, "needs a model"),
        ({"method": "gt-wl1"}, "needs the true images"),
        ({"model": "chset"}, "chest, general, phantom"),
        ({"model": lambda y: y}, "the guess has shape"),
        ({"p": -0.1}, r"\[0, 1\]"),
        ({"eta": 0.0}, "eta must be"),
    ],
)
def test_bad_arguments_are_named(scan, arguments, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(scan[0], scan[2], **arguments)


def test_the_default_takes_over_little_of_a_faint_false_spot(scan):
    projector, line = scan[0], torch.arange(64.0) - 31.5
    radius = torch.hypot(line, line[:, None])
    truth = (radius < 28) * (1 + 0.3 * smoothed(torch.randn(4, 64, 64), 2.0))
    sinogram, spot = add_noise(projector(truth), 0.005), 0.04 * (radius < 4)

    def invented(method):
        honest, misled = (reconstruct(projector, sinogram, method, lambda _, g=g: g) for g in (truth, truth + spot))
        return ((misled.image - honest.image) * spot).sum() / (len(truth) * spot.square().sum())

    assert invented("auto").abs() < 0.1 < invented("net-anchored")


def test_the_oracle_reaches_the_result_through_its_weights_alone(scan):
    projector, truth, sinogram = scan
    early = [
        reconstruct(projector, sinogram, "gt-wl1", reference=guess, max_iterations=3).image for guess in (truth, -truth)
    ]
    assert torch.equal(*early)


def test_false_structure_that_the_data_cannot_see_lights_up_the_reliance(scan):
    projector, _, sinogram = scan
    line = torch.arange(64.0)
    spot = (-((line - 20) ** 2 + (line[:, None] - 40) ** 2) / 40).exp()
    # Stripes along a direction halfway between two views cast almost no shadow.
    stripes = 0.15 * spot * (2.4 * (line * math.cos(0.078) - line[:, None] * math.sin(0.078))).cos()
    honest, planted = (
        reconstruct(projector, sinogram, "net-anchored", lambda _, guess=guess: guess).reliance
        for guess in (reconstruct(projector, sinogram, "tv").image + added for added in (0, stripes))
    )
    assert planted[:, spot > 0.7].mean() > 3 * honest[:, spot > 0.7].mean()
    assert planted[:, spot < 0.01].mean() < 1.2 * honest[:, spot < 0.01].mean()
    assert reconstruct(projector, sinogram, "tv-contours").reliance is None


def test_a_smooth_error_is_found_and_kept_out_of_the_image(scan):
    projector, truth, sinogram = scan
    drifting = sinogram + 0.12 * sinogram.mean() * torch.randn(3, 20, 1)
    clean, found = (estimate_smoothness(Measurement(projector, each).with_error()) for each in (sinogram, drifting))
    assert clean.max() <= 1 < 1.9 < found.min()
    plain, robust = (reconstruct(projector, drifting, name, "phantom", check=False) for name in ("net-wl1", "auto"))
    assert mean_error(robust, truth) < 0.95 * mean_error(plain, truth)


def test_stated_parameters_beside_a_model_of_the_defaults_method_get_one_that_has_them():
    projector, _, sinogram = small_scan(1)
    stated = {"model": "general", "lam": 0.3, "eta": 0.02, "check": False}
    result = reconstruct(projector, sinogram, **stated)
    assert float(result.eta) == pytest.approx(0.02)
    assert torch.equal(result.image, reconstruct(projector, sinogram, "net-directional", **stated).image)
