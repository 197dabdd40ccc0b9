"""Compare a backend with the portable path, on a scan small enough to do so on first use."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from wtv_torch.geometry import FanBeamGeometry
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.layout import pack
from wtv_torch.kernels.streaming import StreamingBackend

GEOMETRY = FanBeamGeometry((6, 9), [0.0, 0.8, 4.5], 11, 0.9, 12.0, 5.0, pixel_size=0.7, detector_offset=0.4)
TOLERANCE = 1e-4

Random = Callable[..., Tensor]
"""From a shape and a scale to a packed stack of random values."""
Comparisons = Callable[[Backend, Backend, Random], Iterator[tuple[str, Tensor, Tensor]]]
"""Names, each with what the candidate and the portable path computed."""


def _projections(candidate: Backend, portable: Backend, random: Random) -> Iterator[tuple[str, Tensor, Tensor]]:
    image, sinogram = random(GEOMETRY.image_shape), random(GEOMETRY.sinogram_shape)
    yield "projection", candidate.apply(image, adjoint=False), portable.apply(image, adjoint=False)
    yield "adjoint", candidate.apply(sinogram, adjoint=True), portable.apply(sinogram, adjoint=True)
    yield "FBP back projection", candidate.smear(sinogram), portable.smear(sinogram)
    curved = replace(GEOMETRY, detector="curved")
    pair = (type(backend)(curved, backend.device, backend.dtype) for backend in (candidate, portable))
    found, expected = (backend.apply(sinogram, adjoint=True) for backend in pair)
    yield "adjoint on a curved detector", found, expected


def check_against_portable(
    backend_class: type[Backend], device: torch.device, dtype: torch.dtype, comparisons: Comparisons = _projections
) -> str | None:
    """What is wrong with the backend, or None."""
    generator = torch.Generator().manual_seed(0)

    def random(shape: tuple[int, int], scale: float = 1.0) -> Tensor:
        values = scale * torch.rand(2, *shape, generator=generator, device="cpu")
        return pack(values.to(device, dtype), candidate.lanes(2), copy=True)

    try:
        candidate, portable = backend_class(GEOMETRY, device, dtype), StreamingBackend(GEOMETRY, device, dtype)
        for name, found, expected in comparisons(candidate, portable, random):
            error = float((found - expected).norm() / expected.norm())
            if not error < TOLERANCE:
                return f"its {name} differs from the portable path's by {error:.1e}"
    except Exception as error:  # Compilers and drivers raise many kinds, and each means: use another backend.
        return f"its kernels do not run here ({type(error).__name__}: {str(error)[:300]})"
    return None
