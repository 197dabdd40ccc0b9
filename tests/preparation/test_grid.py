from dataclasses import replace

import pytest
import torch

from tests.helpers import distance
from tests.scanner import DISCS, GEOMETRY, noisy, truth
from wtv_torch import Projector, ScanWarning, fbp, reconstruct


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
