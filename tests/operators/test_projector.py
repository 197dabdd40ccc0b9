import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import astra_sinogram, disc_image, disc_sinogram, distance, turn
from wtv_torch import FanBeamGeometry, InputError, Projector, random_phantoms

SMALL = FanBeamGeometry((8, 8), [0.1, 1.0, 3.9], 12, 0.8, 9.0, 4.0, pixel_size=0.7, detector_offset=0.3)


def test_off_centre_disc_gives_its_chords():
    geometry = FanBeamGeometry((256, 256), turn(45), 300, 0.8, 400.0, 200.0, pixel_size=0.5, detector_offset=7.3)
    found = Projector(geometry)(disc_image(geometry, (15, -22), 30))
    assert distance(found, disc_sinogram(geometry, (15, -22), 30)) < 0.005


def test_the_papers_scanner_matches_astra():
    geometry, image = FanBeamGeometry.standard(), random_phantoms(1)[0]
    assert distance(Projector(geometry)(image), astra_sinogram(image, turn(45, 180), 512, 1.0, 1800, 500)) < 0.01


def test_adjoint_identity_in_float32():
    projector = Projector(FanBeamGeometry.standard())
    image, sinogram = torch.randn(256, 256), torch.randn(45, 512)
    sinogram += 0.1 * projector(image)
    left = (projector(image).double() * sinogram).sum()
    assert float((projector.adjoint(sinogram).double() * image).sum() / left) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("adjoint", [False, True])
def test_derivatives_of_first_and_second_order(adjoint):
    projector = Projector(SMALL)
    operator, shape = (projector.adjoint, SMALL.sinogram_shape) if adjoint else (projector, SMALL.image_shape)
    value = torch.rand(shape, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(operator, value, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x: operator(x) ** 2, value)


def test_vmap_equals_a_batch():
    projector, images = Projector(SMALL), torch.rand(3, 2, 8, 8)
    assert distance(torch.vmap(projector)(images), projector(images)) < 1e-6


def test_layout_dtype_and_autocast_change_nothing():
    projector, images = Projector(SMALL), torch.rand(2, 3, 8, 8)
    expected = projector(images)
    assert expected.shape == (2, 3, 3, 12)
    strided = torch.stack([images, images], -1)[..., 0]
    for variant in images.mT.contiguous().mT, strided, torch.from_numpy(np.asfortranarray(images.numpy())):
        assert torch.equal(projector(variant), expected)
    assert projector(images.double()).dtype == torch.float64
    assert distance(projector(images.double()), expected) < 1e-6
    for backend in "native", "sparse":
        with torch.autocast("cpu", torch.bfloat16):
            assert distance(Projector(SMALL, backend)(images), expected) < 1e-6
    assert projector(images[:0]).shape == (0, 3, 3, 12)


@pytest.mark.parametrize("backend", ["native", "sparse", "streaming"])
def test_copies_and_training_after_inference(backend):
    projector, image = Projector(SMALL, backend), torch.rand(8, 8)
    with torch.inference_mode():
        expected = projector(image)
    assert torch.equal(copy.deepcopy(projector)(image), expected)
    projector(image.requires_grad_()).sum().backward()
    assert distance(image.grad, projector.adjoint(torch.ones(3, 12))) < 1e-6


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (torch.ones(8, 8, dtype=torch.int64), "int64"),
        (torch.ones(8, 9), r"\(8, 9\)"),
        (np.ones((8, 8)), "ndarray"),
        (torch.ones(8), "two axes"),
    ],
)
def test_bad_images_are_named(image, cause):
    with pytest.raises(InputError, match=cause):
        Projector(SMALL)(image)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"source_distance": 3.0}, "source is inside the image"),
        ({"pixel_size": 0}, "pixel_size must be positive"),
        ({"detector_spacing": math.nan}, "detector_spacing must be a finite"),
        ({"detector_distance": -1}, "detector_distance"),
        ({"detector_count": 2.5}, "detector_count must be a whole"),
        ({"detector_count": 10**9}, "over the limit"),
        ({"image_shape": (10**6, 8)}, "over the limit"),
        ({"image_shape": 8}, "rows, columns"),
        ({"angles": []}, "at least one"),
        ({"angles": [math.inf]}, "NaN or infinite"),
    ],
)
def test_bad_geometries_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        replace(SMALL, **changes)


def test_geometry_is_a_frozen_value():
    assert {replace(SMALL, angles=kind([0.5, 1.0])) for kind in (list, np.array, torch.tensor)} == {
        replace(SMALL, angles=(0.5, 1))
    }
    with pytest.raises(AttributeError):
        SMALL.pixel_size = 2


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(1, 20), st.integers(1, 20)),
    angles=st.lists(st.floats(-10, 10), min_size=1, max_size=4),
    cells=st.integers(1, 40),
    spacing=st.floats(0.1, 5),
    clearance=st.floats(1.001, 30),
    detector=st.floats(0, 50),
    offset=st.floats(-10, 10),
    count=st.integers(1, 5),
)
def test_any_geometry_has_an_exact_adjoint(shape, angles, cells, spacing, clearance, detector, offset, count):
    geometry = FanBeamGeometry(shape, angles, cells, spacing, clearance * math.hypot(*shape) / 2, detector, 1.0, offset)
    image, sinogram = torch.rand(count, *shape).double(), torch.rand(count, len(angles), cells).double()
    projector = Projector(geometry)
    torch.testing.assert_close(projector(image), Projector(geometry, "streaming")(image))
    torch.testing.assert_close((projector(image) * sinogram).sum(), (projector.adjoint(sinogram) * image).sum())
