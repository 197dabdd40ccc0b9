from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import dense, disc_sinogram, distance, pixel_centres, turn
from wtv_torch import FanBeamGeometry, InputError, Projector, ScanWarning, fbp
from wtv_torch.operators.fbp import FILTERS, filtered_backprojection

GEOMETRY = FanBeamGeometry((64, 64), turn(240), 160, 1.0, 128.0, 64.0)
DISCS = [((0, 0), 26, 1.0), ((11, 8), 8, 1.0), ((-12, -4), 7, -0.5)]


def asymmetric(geometry):
    return fbp(Projector(geometry), sum(level * disc_sinogram(geometry, *disc) for *disc, level in DISCS))


def within(geometry, centre, radius):
    x, y = pixel_centres(geometry)
    return torch.from_numpy(np.hypot(x - centre[0], y - centre[1]) < radius)


def assert_in_place(image, tolerance):
    for centre, level in ((11, 8), 2.0), ((-12, -4), 0.5), ((-8, 14), 1.0), ((10, -12), 1.0):
        assert (image[within(GEOMETRY, centre, 4)] - level).abs().max() < tolerance


@pytest.mark.parametrize("views", [90, 180, 360])
@pytest.mark.parametrize("magnification", [1.2, 3])
def test_unit_disc_is_flat_at_one(views, magnification):
    geometry = FanBeamGeometry((64, 64), turn(views), 192, magnification / 2, 64.0, 64 * (magnification - 1))
    image = fbp(Projector(geometry), disc_sinogram(geometry, (0, 0), 24))
    assert (image[within(geometry, (0, 0), 20)] - 1).abs().max() < 0.01


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_unit_of_length_does_not_matter(scale):
    sinogram = disc_sinogram(GEOMETRY, (5, 3), 20)
    scaled = FanBeamGeometry((64, 64), GEOMETRY.angles, 160, scale, 128 * scale, 64 * scale, scale)
    assert distance(fbp(Projector(scaled), sinogram * scale), fbp(Projector(GEOMETRY), sinogram)) < 1e-4


def test_background_is_zero_when_the_disc_nearly_fills_the_detector():
    geometry = FanBeamGeometry((64, 64), turn(180), 64, 1.25, 400.0, 100.0)
    image = fbp(Projector(geometry), disc_sinogram(geometry, (0, 0), 27))
    assert abs(image[within(geometry, (0, 0), 31) & ~within(geometry, (0, 0), 29)].mean()) < 0.01
    assert abs(image[within(geometry, (0, 0), 24)].mean() - 1) < 0.01


def test_repeated_shuffled_and_uneven_angles():
    expected, angles, random = asymmetric(GEOMETRY), turn(240), np.random.default_rng(0)
    assert distance(asymmetric(replace(GEOMETRY, angles=np.append(angles, 2 * np.pi))), expected) < 1e-4
    assert distance(asymmetric(replace(GEOMETRY, angles=random.permutation(angles))), expected) < 1e-4
    assert distance(asymmetric(replace(GEOMETRY, angles=angles + 0.5 * np.sin(angles))), expected) < 0.03
    assert_in_place(asymmetric(replace(GEOMETRY, angles=random.uniform(0, 2 * np.pi, 700))), 0.06)


@pytest.mark.parametrize("direction", [1, -1])
def test_short_scan_with_a_shifted_detector(direction):
    assert_in_place(asymmetric(replace(GEOMETRY, angles=turn(240, direction * 235, 37), detector_offset=3.5)), 0.05)


def test_half_turn_of_a_narrow_fan():
    assert_in_place(asymmetric(FanBeamGeometry.standard(64, 180)), 0.06)


@pytest.mark.parametrize("name", FILTERS)
def test_each_filter_keeps_the_level_and_windows_lower_the_noise(name):
    projector, sinogram = Projector(GEOMETRY), disc_sinogram(GEOMETRY, (0, 0), 24)
    inside = within(GEOMETRY, (0, 0), 18)
    assert (fbp(projector, sinogram, name)[inside] - 1).abs().max() < 0.01
    noisy = sinogram + torch.randn_like(sinogram)
    assert name == "ramp" or fbp(projector, noisy, name)[inside].std() < 0.9 * fbp(projector, noisy)[inside].std()


def test_missing_data_gives_a_finite_image_and_a_warning():
    with pytest.warns(ScanWarning, match="90 degrees of directions are missing"):
        assert asymmetric(replace(GEOMETRY, angles=turn(60, 90))).isfinite().all()
    with pytest.warns(ScanWarning, match="wider than the detector"):
        assert asymmetric(replace(GEOMETRY, detector_count=50)).isfinite().all()
    with pytest.warns(ScanWarning, match="directions are missing"):
        assert asymmetric(replace(GEOMETRY, angles=[0.3])).isfinite().all()


def test_it_is_differentiable():
    geometry = FanBeamGeometry((5, 6), turn(4), 12, 1.5, 20.0, 5.0)
    sinogram = disc_sinogram(geometry, (0, 0), 2).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda y: fbp(Projector(geometry), y), sinogram)


def test_bad_input_is_named():
    projector = Projector(GEOMETRY)
    with pytest.raises(InputError, match="NaN"):
        fbp(projector, torch.full((240, 160), torch.nan))
    with pytest.raises(InputError, match="swapped"):
        fbp(projector, torch.ones(160, 240))
    with pytest.raises(InputError, match="did you mean 'hann'"):
        fbp(projector, torch.ones(240, 160), "han")


@pytest.mark.parametrize("offset", [30.0, -27.0])
def test_half_fan(offset):
    geometry = replace(GEOMETRY, detector_count=80, detector_offset=offset)
    assert_in_place(asymmetric(geometry), 0.05)
    assert distance(asymmetric(geometry), asymmetric(GEOMETRY)) < 0.03


@pytest.mark.parametrize("count", [1, 5])
def test_the_fused_gradient_is_the_transpose_and_has_a_derivative_itself(count):
    projector = Projector(FanBeamGeometry((7, 70), turn(6), 40, 1.3, 90.0, 20.0, detector_offset=2.0), "native")
    sinogram = torch.rand(count, 6, 40, dtype=torch.float64, requires_grad=True)
    given = torch.rand(count, 7, 70, dtype=torch.float64, requires_grad=True)
    matrix = dense(lambda rays: filtered_backprojection(projector, rays), (6, 40))
    (found,) = torch.autograd.grad(filtered_backprojection(projector, sinogram), sinogram, given, create_graph=True)
    assert distance(found.flatten(1), given.flatten(1) @ matrix) < 1e-12
    assert distance(torch.autograd.grad(found, given, sinogram)[0].flatten(1), sinogram.flatten(1) @ matrix.T) < 1e-12
