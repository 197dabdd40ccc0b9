from dataclasses import replace
from math import radians

import pytest
import torch

from benchmarks.scanners import draws
from tests.helpers import distance
from tests.scanner import GEOMETRY, PHOTONS, counted, depths, noisy, truth
from wtv_torch import Measurement, ParallelBeamGeometry, Projector, line_integrals, reconstruct, solve
from wtv_torch.operators.smoothing import blurred
from wtv_torch.parameters.sharpness import estimate_sharpness, softened
from wtv_torch.reconstruction.default import MIN_ITERATIONS

PROJECTOR = Projector(GEOMETRY)


def exact():
    return depths(replace(GEOMETRY, detector_count=448, detector_spacing=1.1 / 4)).unflatten(-1, (-1, 4)).mean(-1)


def white_noise():
    return exact() + 0.02 * torch.randn(48, 112)


def blurred_noise():
    return exact() + blurred(0.06 * torch.randn(48, 112), 1.0)


@pytest.mark.parametrize("make", [exact, white_noise, blurred_noise])
def test_lam_comes_close_to_the_best_on_data_that_the_projector_did_not_make(make):
    sinogram, lams = make(), 1e-3 * 1.6 ** torch.arange(16)
    errors = [distance(image, truth()) for image in solve(PROJECTOR, sinogram.expand(16, -1, -1), lams).image]
    assert 0 < errors.index(min(errors)) < 15
    assert distance(reconstruct(PROJECTOR, sinogram, "tv").image, truth()) < 1.15 * min(errors)
    assert distance(reconstruct(PROJECTOR, sinogram).image, truth()) < 1.15 * min(errors)


def test_a_missing_wedge_is_not_taken_for_an_error_of_the_data():
    draw = draws.clean(6102)
    assert (draw.beam, draw.arc) == ("parallel", "limited arc")
    geometry = ParallelBeamGeometry((128, 128), torch.arange(draw.views) * radians(draw.arc_deg) / draw.views, 128)
    rays = line_integrals(torch.from_numpy(draw.counts()), draw.photons)
    assert Measurement(Projector(geometry), *rays).with_error().whiteness > 0.35


def test_the_default_fills_a_wedge_far_better_than_tv_at_its_best():
    geometry = replace(GEOMETRY, angles=torch.deg2rad(2.5 * torch.arange(40)))
    projector, sinogram, lams = Projector(geometry), noisy(geometry), 0.03 * 1.6 ** torch.arange(8)
    images = solve(projector, sinogram.expand(8, -1, -1), lams, tolerance=1e-5).image
    errors = [distance(image, truth()) for image in images]
    assert 0 < errors.index(min(errors)) < 7
    assert distance(reconstruct(projector, sinogram, check=False).image, truth()) < 0.65 * min(errors)


@pytest.mark.parametrize("options", [{"method": "tv"}, {"method": "tv-wl1"}, {"model": "phantom"}])
def test_every_method_gains_from_the_error_under_blurred_noise(options):
    sinogram = blurred_noise()
    informed, white = (reconstruct(PROJECTOR, sinogram, error=error, **options).image for error in (None, 0.0))
    assert distance(informed, truth()) < 0.9 * distance(white, truth())


def test_stated_parameters_keep_their_method_and_their_ray_weights():
    sinogram, weights = line_integrals(counted(depths()), PHOTONS)
    tight = {"ray_weights": weights, "tolerance": 2e-5, "max_iterations": 3000}
    result = reconstruct(PROJECTOR, sinogram, lam=0.05, eta=0.01, **tight)
    assert result.p == 0.3
    assert distance(result.image, solve(PROJECTOR, sinogram, 0.05, result.weights, **tight).image) < 2e-3


@pytest.mark.parametrize("level", [0, 0.003])
def test_a_slice_of_air_stops_at_once_and_unwarned(level):
    result = reconstruct(PROJECTOR, torch.stack([noisy(), level + 0.007 * torch.randn(48, 112)]))
    assert result.converged.all()
    assert result.iterations[1] == MIN_ITERATIONS
    assert not result.image[1].any()


def test_a_faint_object_is_not_taken_for_air():
    for discs in [((2, -1), 26, 0.0003)], [((9, 4), 1.0, 0.03)]:
        image = reconstruct(PROJECTOR, noisy(discs=discs)).image
        assert float(image[truth(discs=discs) > 0].sum()) > 0.3 * float(truth(discs=discs).sum())


def test_the_sharpness_is_that_by_which_data_differ_from_the_projectors():
    def found(sinogram):
        return float(estimate_sharpness(PROJECTOR(truth()[None]), sinogram[None], None, GEOMETRY.cells_a_pixel))

    assert 0.06 < found(exact()) <= 0.11
    assert found(PROJECTOR(truth())) == found(blurred(exact(), 1.0)) == 0


def test_softening_takes_nothing_from_rays_that_are_ignored():
    sinogram, weights = torch.ones(1, 2, 9), torch.ones(1, 2, 9)
    sinogram[..., 4], weights[..., 4] = 1e6, 0
    assert torch.equal(softened(sinogram, weights, torch.tensor([0.1]), 2.0, -1), sinogram)
