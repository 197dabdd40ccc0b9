"""Compare a backend with the portable path, on a scan small enough to do so on first use."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.distance import relative_error
from wtv_torch.core.memory import is_out_of_memory
from wtv_torch.geometry import ConeBeamGeometry, FanBeamGeometry, VectorGeometry
from wtv_torch.geometry.volume import Depth, own_depth
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.orbit import StreamingOrbitBackend
from wtv_torch.kernels.streaming import StreamingBackend
from wtv_torch.kernels.volume import StreamingVolumeBackend

GEOMETRY = FanBeamGeometry((6, 9), [0.8, 4.5], 37, 0.45, 12.0, 5.0, pixel_size=0.7, detector_offset=-3.0)
CONE = ConeBeamGeometry(**GEOMETRY.as_dict(), detector_rows=4, row_spacing=0.8, row_offset=0.6, slices=3)
_LEANS = np.array([[0, 0, 2, 0, 0, -1, 0, 0, 0.1, 0.1, 0.2, 0], [3, 0, 19, -1, 0, -9, 0, 0, 0, 0.9, -0.4, -0.7]])
ORBIT = VectorGeometry.of(CONE, CONE.to_vectors() + _LEANS)
"""Its second view looks down."""
TOLERANCE = 1e-4

Random = Callable[..., Tensor]
"""From a shape and a scale to a packed stack of random values."""
Comparisons = Callable[[Backend, Backend, Random], Iterator[tuple[str, Tensor, Tensor]]]
"""Names, each with what the candidate and the portable path computed."""


@dataclass(frozen=True)
class Trial:
    """All that decides which binaries a backend runs, but for the lanes: one slice and several are both tried."""

    backend: Callable[..., Backend]
    device: torch.device
    dtype: torch.dtype
    curved: bool = False
    options: tuple[object, ...] = ()
    """The backend's further arguments."""
    is_orbit: bool = False


def _projections(candidate: Backend, portable: Backend, random: Random) -> Iterator[tuple[str, Tensor, Tensor]]:
    image, sinogram = random(GEOMETRY.image_shape), random(GEOMETRY.sinogram_shape)
    yield "projection", candidate.apply(image, adjoint=False), portable.apply(image, adjoint=False)
    yield "adjoint", candidate.apply(sinogram, adjoint=True), portable.apply(sinogram, adjoint=True)
    if not (candidate.geometry.arc_radius or isinstance(candidate.geometry, VectorGeometry)):
        yield "FBP back projection", candidate.smear(sinogram), (smeared := portable.smear(sinogram))
        if hasattr(candidate, "smear_adjoint"):
            axes = (1, 2, 3) if candidate.depth else (2, 3)
            own = image[:, : smeared.shape[1]]
            products = (candidate.smear_adjoint(image) * sinogram).sum(axes), (smeared * own).sum(axes)
            yield "FBP gradient", *products


def check_against_portable(trial: Trial, comparisons: Comparisons = _projections) -> str | None:
    """What is wrong with the backend, or None."""
    generator = torch.Generator().manual_seed(0)
    setting = replace(GEOMETRY, detector="curved" if trial.curved else "flat"), trial.device, trial.dtype

    def random(candidate: Backend, count: int, shape: tuple[int, int], scale: float = 1.0) -> Tensor:
        values = scale * torch.rand(count, *shape, generator=generator, device="cpu")
        return candidate.pack(values.to(trial.device, trial.dtype), copy=True)

    def compared() -> Iterator[tuple[str, Tensor, Tensor]]:
        candidate, portable = trial.backend(*setting, *trial.options), StreamingBackend(*setting)
        for count in 1, 4:
            yield from comparisons(candidate, portable, partial(random, candidate, count))

    return _first_fault(compared())


def check_volumes(trial: Trial, comparisons: Comparisons = _projections) -> str | None:
    """`check_against_portable`, for a backend of volumes."""
    geometry = replace(GEOMETRY, detector="curved") if trial.curved else ORBIT if trial.is_orbit else CONE
    depth, generator = own_depth(geometry) or Depth(2, 2), torch.Generator().manual_seed(0)
    setting = geometry, trial.device, trial.dtype, depth

    def compared() -> Iterator[tuple[str, Tensor, Tensor]]:
        candidate = trial.backend(*setting)

        def random(shape: tuple[int, int], scale: float = 1.0) -> Tensor:
            count = depth.slices if shape == geometry.image_shape else depth.rows
            values = scale * torch.rand(count, *shape, generator=generator, device="cpu")
            return candidate.pack(values.to(trial.device, trial.dtype))

        portable = StreamingOrbitBackend if trial.is_orbit else StreamingVolumeBackend
        yield from comparisons(candidate, portable(*setting), random)

    return _first_fault(compared())


def _first_fault(compared: Iterator[tuple[str, Tensor, Tensor]]) -> str | None:
    try:
        for name, found, expected in compared:
            error = float(relative_error(found.reshape(1, -1), expected.reshape(1, -1)))
            if not error < TOLERANCE:
                return f"its {name} differs from the portable path's by {error:.1e}"
    except Exception as error:  # Compilers and drivers raise many kinds, and each means: use another backend.
        if is_out_of_memory(error):  # That passes, and a fault is remembered.
            raise
        return f"its kernels do not run here ({type(error).__name__}: {str(error)[:300]})"
    return None
