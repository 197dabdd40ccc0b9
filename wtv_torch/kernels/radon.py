"""torch-radon as a projector. It is GPL and needs CUDA, so it is used only when it is asked for by name."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.errors import BackendError
from wtv_torch.geometry import FanBeamGeometry, Geometry, VectorGeometry
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.selection import create_backend

MAX_VIEWS = 4096


def radon_arguments(geometry: Geometry) -> dict[str, Any]:
    """The arguments of its `FanBeam` or `ParallelBeam` but the volume, in pixels, as its back projection needs."""
    if isinstance(geometry, VectorGeometry):
        raise BackendError("torch-radon needs a scanner that turns rigidly about the axis")
    if geometry.detector_offset:
        raise BackendError("torch-radon cannot shift the detector, and detector_offset is not 0")
    if geometry.arc_radius:
        raise BackendError("torch-radon has no curved detector")
    if geometry.views > MAX_VIEWS:
        raise BackendError(f"torch-radon takes at most {MAX_VIEWS} views, and there are {geometry.views}")
    arguments = {
        "det_count": geometry.detector_count,
        "angles": torch.tensor(geometry.angles, dtype=torch.float32),
        "det_spacing": geometry.detector_spacing / geometry.pixel_size,
    }
    if isinstance(geometry, FanBeamGeometry):
        arguments["src_dist"] = geometry.source_distance / geometry.pixel_size
        arguments["det_dist"] = geometry.detector_distance / geometry.pixel_size
    return arguments


class RadonBackend(Backend):
    """Its projection, with wtv's adjoint. Its own is so far from exact that a solver ends well off the minimiser."""

    name = "torch-radon"

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(geometry, device, dtype)
        arguments = radon_arguments(geometry)
        if dtype != torch.float32:
            raise BackendError(f"torch-radon works in float32, and the data are {dtype}")
        with self._own_device():
            self._radon = _beam(arguments, geometry.image_shape, device)
        self._own = create_backend("auto", geometry, device, dtype)

    def lanes(self, count: int) -> int:
        return self._own.lanes(count)

    def project(self, image: Tensor, out: Tensor) -> None:
        with self._own_device():
            out.copy_(self._radon.forward(_plain(image)).view(out.shape) * self.geometry.pixel_size)

    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        self._own.backproject(sinogram, out)

    def smear(self, sinogram: Tensor) -> Tensor:
        return self._own.smear(sinogram)

    def _own_device(self) -> AbstractContextManager[Any]:
        """torch-radon sets the current device and leaves it so. This sets it back."""
        return torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext()


def _beam(arguments: dict[str, Any], image_shape: tuple[int, int], device: torch.device) -> Any:
    try:
        import torch_radon
        import torch_radon.volumes
    except ImportError as error:
        cure = "build github.com/carterbox/torch-radon against this torch, under a Python that has Tk"
        raise BackendError(f"{error}; {cure}") from error
    if device.type != "cuda":
        raise BackendError(f"it runs on CUDA, and the data are on {device.type}")
    volume = torch_radon.volumes.Volume2D()
    volume.set_size(*image_shape)
    beam = torch_radon.FanBeam if "src_dist" in arguments else torch_radon.ParallelBeam
    return beam(**arguments | {"angles": arguments["angles"].to(device)}, volume=volume)


def _plain(packed: Tensor) -> Tensor:
    if packed.is_cuda and torch.cuda.current_stream(packed.device) != torch.cuda.default_stream(packed.device):
        raise BackendError("torch-radon runs on the default CUDA stream only")
    return packed.contiguous().flatten(0, 1)
