"""The projector K and its adjoint, as a differentiable module."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from wtv_torch.core.devices import device_name
from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.core.validation import check_finite, check_slices, promote_half
from wtv_torch.geometry import Geometry, Panel, VectorGeometry
from wtv_torch.geometry.base import checked_length
from wtv_torch.geometry.volume import Depth, own_depth
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.layout import lanes_last
from wtv_torch.kernels.orbit import vectors_gradient
from wtv_torch.kernels.selection import BACKENDS, create_backend


class Projector(nn.Module):
    """Line integrals through an image, by Joseph's method, on the device of the input.

    `K(image)` takes (..., rows, columns) to (..., views, cells), and `K.adjoint` is its exact transpose. Both have
    derivatives of every order. `backend` is "auto", for the fastest that works here, or one of "triton", "native",
    "sparse", "streaming" and "torch-radon". A cone beam takes (..., slices, rows, columns) to
    (..., detector_rows, views, cells), by "triton", "native" or "streaming"; and so do vectors with a panel.

    >>> from wtv_torch import FanBeamGeometry
    >>> K = Projector(FanBeamGeometry.standard(size=32, views=10))
    >>> K(torch.ones(3, 32, 32)).shape
    torch.Size([3, 10, 64])
    """

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        super().__init__()
        if not isinstance(geometry, Geometry):
            kinds = "a FanBeamGeometry, a ParallelBeamGeometry, a ConeBeamGeometry or a VectorGeometry"
            raise InputError(f"geometry must be {kinds}, got {type(geometry).__name__}")
        if backend != "auto" and backend not in BACKENDS:
            raise unknown_name("backend", backend, ["auto", *BACKENDS])
        self.geometry = geometry
        self.backend = backend
        self.depth = own_depth(geometry)
        self._backends: dict[tuple[torch.device, torch.dtype], Backend] = {}
        self._relatives: dict[Geometry, Projector] = {}

    def forward(self, image: Tensor) -> Tensor:
        return self._linear_map("image", image, adjoint=False)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self._linear_map("sinogram", sinogram, adjoint=True)

    def backend_for(self, tensor: Tensor) -> Backend:
        """The backend that serves tensors like this one; its `name` tells what "auto" chose."""
        key = tensor.device, tensor.dtype
        if key not in self._backends:
            self._backends[key] = create_backend(self.backend, self.geometry, *key, self.depth)
        return self._backends[key]

    def for_geometry(self, geometry: Geometry) -> "Projector":
        """A projector with this one's backend. The last few are kept, since each batch of a run asks for the same."""
        if geometry == self.geometry:
            return self
        if geometry not in self._relatives:
            relative = Projector(geometry, self.backend)
            if not isinstance(self.geometry, Panel):
                relative.depth = relative.depth or self.depth
            self._relatives = dict(list(self._relatives.items())[-5:]) | {geometry: relative}
        return self._relatives[geometry]

    def coupled(self, slices: int, slice_spacing: float | None = None) -> "Projector":
        """For a stack of so many slices as one volume; they are a pixel apart by default. A cone's are one already."""
        if isinstance(self.geometry, Panel):
            return self
        projector, pixel = Projector(self.geometry, self.backend), self.geometry.pixel_size
        spacing = pixel if slice_spacing is None else checked_length("slice_spacing", slice_spacing)
        projector.depth = Depth(slices, slices, pixel / spacing)
        return projector

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The last axes of what it projects, and of the result."""
        image, sinogram = self.geometry.image_shape, self.geometry.sinogram_shape
        return ((self.depth.slices, *image), (self.depth.rows, *sinogram)) if self.depth else (image, sinogram)

    def extra_repr(self) -> str:
        return f"{self.geometry}, backend={self.backend!r}"

    def __getstate__(self) -> dict[str, Any]:
        # Backends hold pointers and sparse tensors, which cannot be copied. A copy builds its own.
        return self.__dict__ | {"_backends": {}, "_relatives": {}}

    def _follow_vectors(self) -> None:
        """An optimiser changes learned vectors in place, and the backends hold tables of the old ones."""
        geometry = self.geometry
        if not isinstance(geometry, VectorGeometry) or geometry.learned is None:
            return
        if not np.array_equal(geometry.learned.detach().cpu().double().numpy(), geometry.vectors):
            self.geometry, self._backends, self._relatives = VectorGeometry.of(geometry, geometry.learned), {}, {}

    def _linear_map(self, name: str, tensor: Tensor, *, adjoint: bool) -> Tensor:
        self._follow_vectors()
        source_shape, target_shape = self.shapes[::-1] if adjoint else self.shapes
        tensor = promote_half(tensor)
        check_slices(name, tensor, source_shape)
        slices, shape = tensor.reshape(-1, *source_shape[-2:]), (*tensor.shape[: -len(source_shape)], *target_shape)
        if not len(slices):
            return tensor.new_zeros(shape)
        result = _LinearMap.apply(slices, self.backend_for(tensor), adjoint).reshape(shape)
        if isinstance(self.geometry, VectorGeometry) and self.geometry.learned is not None:
            return _InVectors.apply(result, self.geometry.learned, tensor.detach(), self.geometry, adjoint)
        return result


def apply_packed(packed: Tensor, backend: Backend, *, adjoint: bool) -> Tensor:
    """K or its adjoint on a packed stack, under autograd."""
    return _LinearMap.apply(packed, backend, adjoint)


class _LinearMap(torch.autograd.Function):
    """The derivative of a linear map is its transpose, which is this function again. The stack may be packed."""

    @staticmethod
    def forward(stack: Tensor, backend: Backend, adjoint: bool) -> Tensor:
        with full_precision(stack):
            if stack.ndim == 3:
                # Detached, or autograd would take the result for a view, and forbid changing it in place.
                return backend.apply_to_slices(stack, adjoint=adjoint).detach()
            return backend.apply(lanes_last(stack), adjoint=adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Backend, bool], output: Tensor) -> None:
        _, ctx.backend, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return apply_packed(gradients[0], ctx.backend, adjoint=not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return apply_packed(tangents[0], ctx.backend, adjoint=ctx.adjoint)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        packed, backend, adjoint = inputs
        tiles = packed.movedim(in_dims[0], 0).flatten(0, 1)
        return apply_packed(tiles, backend, adjoint=adjoint).unflatten(0, (info.batch_size, -1)), 0


class _InVectors(torch.autograd.Function):
    """Hands a projection or an adjoint on, and adds its first derivative in the geometry's vectors."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, vectors: Tensor, given: Tensor, geometry: Geometry, adjoint: bool) -> Tensor:
        ctx.save_for_backward(vectors, given)
        ctx.geometry, ctx.adjoint = geometry, adjoint
        return result.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        (vectors, given), axes = ctx.saved_tensors, 3 if isinstance(ctx.geometry, Panel) else 2
        pair = [each.reshape(-1, *(1, *each.shape[-axes:])[-3:]) for each in (given, gradient)]
        return gradient, vectors_gradient(ctx.geometry, vectors, *pair[:: -1 if ctx.adjoint else 1]), None, None, None


def hardware(projector: Projector, device: torch.device) -> str:
    """The device and the backend that would serve, in words."""
    backend = projector.backend_for(torch.empty(0, dtype=torch.float32, device=device))
    return f"{device_name(device)}, {backend.name} backend"


def full_precision(tensor: Tensor) -> torch.autocast:
    """A context in which autocast leaves this tensor's device alone."""
    return torch.autocast("cpu" if tensor.is_meta else tensor.device.type, enabled=False)


def checked_sinogram(projector: Projector, sinogram: Tensor) -> Tensor:
    """The sinogram, once it is known to be finite and to fit the projector."""
    if not isinstance(projector, Projector):
        raise InputError(f"the first argument must be a Projector, got {type(projector).__name__}")
    projector._follow_vectors()
    sinogram = promote_half(sinogram)
    check_slices("sinogram", sinogram, projector.shapes[1])
    check_finite("sinogram", sinogram)
    return sinogram
