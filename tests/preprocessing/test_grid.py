from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.full_size import objects
from benchmarks.scanners.judging import quiet_job
from tests.helpers import ELLIPSOIDS, distance, noisy_chords, small_cone, turn
from tests.scanner import DISCS, GEOMETRY, noisy, truth
from wtv_torch import Measurement, ParallelBeamGeometry, Projector, ScanWarning, VectorGeometry, fbp, reconstruct
from wtv_torch.preprocessing.grid import holding_geometry

NARROW = ParallelBeamGeometry((56, 56), turn(48, 180), 56)


@pytest.mark.parametrize("shape", [(32, 32), (21, 64), (50, 50)])
def test_a_small_grid_gives_the_middle_of_the_right_image(shape):
    geometry = replace(GEOMETRY, image_shape=shape)
    result = reconstruct(Projector(geometry), noisy())
    assert result.weights.shape == shape
    assert distance(result.image, truth(geometry)) < 0.045


def test_an_object_wider_than_the_detector_keeps_its_middle():
    geometry = replace(GEOMETRY, image_shape=(28, 28), detector_count=56)
    with pytest.warns(ScanWarning, match="wider than the detector"):
        assert distance(reconstruct(Projector(geometry), noisy(geometry)).image, truth(geometry)) < 0.12


def interior(radius, seed=0):
    """A disc of so many times the field of view's radius, with others inside; and its error in that field."""
    discs = [((0, 0), 28 * radius, 0.01), *((centre, size, level / 4) for centre, size, level in DISCS[1:])]
    line = torch.arange(56) - 27.5
    inside, expected = torch.hypot(line, line[:, None]) < 26, truth(NARROW, discs)
    return noisy(NARROW, discs, seed), lambda image: distance(image[inside], expected[inside])


@pytest.mark.parametrize("radius", [1.3, 1.8, 2.4])
def test_an_interior_has_its_true_level_however_far_the_object_goes_on(radius):
    sinogram, error = interior(radius)
    assert error(reconstruct(Projector(NARROW), sinogram, "tv", check=False).image) < 0.08


@pytest.mark.parametrize(("arc", "offset"), [(180, -4.0), (180, 3.0), (360, 4.0)])
def test_an_interior_keeps_its_level_on_a_shifted_detector(arc, offset):
    geometry = ParallelBeamGeometry((56, 56), turn(48, arc), 56, detector_offset=offset)
    discs = [((0, 0), 48, 0.01), *((centre, size, level / 4) for centre, size, level in DISCS[1:])]
    image = reconstruct(Projector(geometry), noisy(geometry, discs), "tv", check=False).image
    found, true = (float(each[14:42, 14:42].mean()) for each in (image, truth(geometry, discs)))
    assert found == pytest.approx(true, rel=0.03)


def test_cells_that_are_ignored_at_the_ends_do_not_hide_that_the_object_goes_on():
    (sinogram, error), weights = interior(1.8), torch.ones(48, 56)
    weights[:, [0, -1]] = 0
    assert error(reconstruct(Projector(NARROW), sinogram, "tv", ray_weights=weights, check=False).image) < 0.08


def test_a_tall_stack_of_one_interior_has_no_steps_in_its_level():
    stack = torch.stack([interior(1.7 + 0.01 * seed, seed)[0] for seed in range(12)])
    levels = quiet_job(stack, geometry=NARROW, method="tv").image[:, 14:42, 14:42].mean((1, 2))
    assert levels.diff().abs().max() < 0.02 * levels.mean()


def test_an_interior_comes_out_alike_on_a_circle_and_on_vectors_near_it():
    cone = small_cone(24, 24)
    wide = [((0, 0, 0), (55, 55, 200), 0.5), *ELLIPSOIDS[1:]]
    vectors = cone.to_vectors() + np.random.default_rng(0).normal(0, 0.01, (24, 12)) * (np.arange(12) // 3 == 1)
    projections = noisy_chords(cone, wide)
    circle, near = (
        Measurement(Projector(replace(each, image_shape=(48, 48))), projections).start[6:-6]
        for each in (cone, VectorGeometry.of(cone, vectors))
    )
    assert distance(near, circle) < 0.15


def test_each_slice_gets_its_own_grid():
    projector = Projector(replace(GEOMETRY, image_shape=(40, 40)))
    stack = torch.stack([noisy(), noisy(discs=DISCS[1:2]), noisy(seed=1)])
    together = reconstruct(projector, stack).image
    for image, sinogram in zip(together, stack, strict=True):
        assert distance(image, reconstruct(projector, sinogram).image) < 1e-3


def test_a_callers_images_keep_the_shape_that_was_asked_for():
    geometry, seen = replace(GEOMETRY, image_shape=(32, 32)), []
    guess = truth(geometry)
    options = {"start": guess, "callback": lambda progress: seen.append(progress.image.shape)}
    result = reconstruct(Projector(geometry), noisy(), model=lambda _: guess[None], **options)
    assert set(seen) == {(32, 32)}
    assert torch.equal(result.guess, guess)


def test_pixels_much_larger_than_the_cells():
    geometry = replace(GEOMETRY, detector_count=672, detector_spacing=1.1 / 6)
    projector, sinogram = Projector(geometry), noisy(geometry)
    assert distance(reconstruct(projector, sinogram).image, truth()) < 0.045
    assert distance(fbp(projector, sinogram), truth()) < distance(fbp(Projector(GEOMETRY), noisy()), truth())


@pytest.mark.parametrize(("turn_deg", "sides"), [(45, range(64, 73)), (0, range(77, 137))])
def test_a_grid_grows_only_where_no_view_shows_air(turn_deg, sides):
    geometry, rod = objects.scanner(64, 45), np.array([[0, 0, 0.6, 0.15, np.deg2rad(turn_deg), 1]])
    assert holding_geometry(geometry, objects.chords(rod, geometry).float()[None]).image_shape[0] in sides
