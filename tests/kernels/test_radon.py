import importlib.util
from dataclasses import replace

import pytest
import torch

from tests.helpers import astra_sinogram, disc_image, disc_sinogram, distance, turn, with_beam
from wtv_torch import BackendError, FanBeamGeometry, Projector, solve
from wtv_torch.kernels import radon

GEOMETRY = FanBeamGeometry((64, 64), turn(12), 96, 0.8, 90.0, 40.0, pixel_size=0.5)
DISC = (3.0, -2.0), 9.0


def test_converted_arguments_describe_the_same_scanner():
    # torch-radon's conventions are ASTRA's, in pixels.
    given = radon.radon_arguments(GEOMETRY)
    names = "det_count", "det_spacing", "src_dist", "det_dist"
    in_pixels = astra_sinogram(disc_image(GEOMETRY, *DISC), given["angles"].tolist(), *(given[name] for name in names))
    assert distance(in_pixels * GEOMETRY.pixel_size, disc_sinogram(GEOMETRY, *DISC)) < 0.02


def test_its_projection_is_paired_with_the_exact_adjoint(monkeypatch):
    class StandIn:
        def __init__(self, given, shape, device):
            names = "angles", "det_count", "det_spacing", "src_dist", "det_dist"
            self.forward = Projector(FanBeamGeometry(shape, *(given[name] for name in names)))

        def backward(self, sinogram):
            return self.forward.adjoint(sinogram).roll(1, -1)

    monkeypatch.setattr(radon, "_beam", StandIn)
    projector, exact = Projector(GEOMETRY, "torch-radon"), Projector(GEOMETRY)
    images = torch.rand(3, 64, 64)
    assert distance(projector(images), exact(images)) < 1e-4
    assert distance(projector.adjoint(exact(images)), exact.adjoint(exact(images))) < 1e-4
    found, expected = (solve(each, exact(images), 0.1, max_iterations=20).image for each in (projector, exact))
    assert distance(found, expected) < 1e-3


@pytest.mark.parametrize(
    ("changes", "dtype", "reason"),
    [
        ({"detector_offset": 1.0}, torch.float32, "shift"),
        ({"angles": turn(5000)}, torch.float32, "4096"),
        ({}, torch.float64, "float32"),
    ],
)
def test_what_it_cannot_do_is_refused(changes, dtype, reason):
    with pytest.raises(BackendError, match=reason):
        Projector(replace(GEOMETRY, **changes), "torch-radon")(torch.ones(64, 64, dtype=dtype))


def test_asking_for_it_on_the_cpu_gives_the_real_reason():
    reason = "runs on CUDA" if importlib.util.find_spec("torch_radon") else "against this torch"
    with pytest.raises(BackendError, match=reason):
        Projector(GEOMETRY, "torch-radon")(torch.ones(64, 64))


@pytest.mark.cuda
def test_the_real_library_agrees():
    pytest.importorskip("torch_radon")
    projector, exact = Projector(GEOMETRY, "torch-radon"), Projector(GEOMETRY)
    image = disc_image(GEOMETRY, *DISC).cuda()
    assert distance(projector(image), exact(image)) < 0.02
    assert distance(projector.adjoint(exact(image)), exact.adjoint(exact(image))) < 0.05


def test_it_has_a_parallel_beam_and_no_curved_detector():
    given = radon.radon_arguments(with_beam(GEOMETRY, "parallel"))
    assert given.keys() == {"det_count", "angles", "det_spacing"}
    assert given["det_spacing"] == pytest.approx(0.8 * 90 / 130 / 0.5)
    with pytest.raises(BackendError, match="curved"):
        radon.radon_arguments(with_beam(GEOMETRY, "curved"))
