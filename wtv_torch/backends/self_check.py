"""Compare a backend with the portable path, on a scan small enough to do so on first use."""

from collections.abc import Iterator
from dataclasses import fields, replace

import torch
from torch import Tensor

from wtv_torch.backends.base import Backend
from wtv_torch.backends.layout import lanes_last, pack
from wtv_torch.backends.streaming import StreamingBackend
from wtv_torch.geometry import FanBeamGeometry
from wtv_torch.gradient import differences
from wtv_torch.solver.iteration import Problem, State, iterate
from wtv_torch.solver.preconditioner import DetectorFilter

GEOMETRY = FanBeamGeometry((6, 9), [0.0, 0.8, 4.5], 11, 0.9, 12.0, 5.0, pixel_size=0.7, detector_offset=0.4)
TOLERANCE = 1e-4


def check_against_portable(backend_class: type[Backend], device: torch.device, dtype: torch.dtype) -> str | None:
    """What is wrong with the backend, or None."""
    try:
        candidate, portable = backend_class(GEOMETRY, device, dtype), StreamingBackend(GEOMETRY, device, dtype)
        for name, found, expected in _results(candidate, portable):
            error = float((found - expected).norm() / expected.norm())
            if not error < TOLERANCE:
                return f"its {name} differs from the portable path's by {error:.1e}"
    except Exception as error:  # Compilers and drivers raise many kinds, and each means: use another backend.
        return f"its kernels do not run here ({type(error).__name__}: {str(error)[:300]})"
    return None


def _results(candidate: Backend, portable: Backend) -> Iterator[tuple[str, Tensor, Tensor]]:
    generator = torch.Generator().manual_seed(0)

    def random(shape: tuple[int, int], scale: float = 1.0) -> Tensor:
        values = scale * torch.rand(2, *shape, generator=generator, device="cpu")
        return pack(values.to(candidate.device, candidate.dtype), candidate.lanes(2), copy=True)

    pixels, rays = GEOMETRY.image_shape, GEOMETRY.sinogram_shape
    image, sinogram = random(pixels), random(rays)
    yield "projection", candidate.apply(image, adjoint=False), portable.apply(image, adjoint=False)
    yield "adjoint", candidate.apply(sinogram, adjoint=True), portable.apply(sinogram, adjoint=True)
    yield "FBP back projection", candidate.smear(sinogram), portable.smear(sinogram)

    steps = random((1, 1), 0.1), random((1, 1)), random((1, 1))
    plain = Problem(sinogram, random(pixels, 0.3), None, None, *steps, DetectorFilter.ramp(GEOMETRY), 1.8)
    across, down = differences(random(pixels, 4.0))
    edged = replace(plain, edge_across=lanes_last(across), edge_down=lanes_last(down))
    for problem in plain, replace(edged, anchor=random(pixels), ray_scales=random(rays)):
        state = State(
            random(pixels), random(rays), random(pixels, 0), random(pixels, 0), random(pixels, 0), random(rays, 0)
        )
        expected = iterate(portable, problem, iterate(portable, problem, state))
        if advance := candidate.fuse(problem, state):
            advance(2)
            for field in fields(State):
                yield f"iteration ({field.name})", getattr(state, field.name), getattr(expected, field.name)
