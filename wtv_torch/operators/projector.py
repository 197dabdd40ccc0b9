"""The projector K and its adjoint, as a differentiable module."""

import json
from collections.abc import Sequence
from dataclasses import astuple
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from wtv_torch.core.devices import device_name
from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.core.validation import check_finite, check_slices, promote_half
from wtv_torch.geometry import Geometry, Panel, VectorGeometry
from wtv_torch.geometry.base import checked_length
from wtv_torch.geometry.beams import geometry_from
from wtv_torch.geometry.volume import Depth, own_depth
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.selection import BACKENDS, create_backend
from wtv_torch.operators.library import register
from wtv_torch.operators.linear_maps import apply_packed
from wtv_torch.operators.samples import each_sample
from wtv_torch.operators.transforms import is_transformed

NORM_TOLERANCE, MOST_POWERS = 1e-6, 200


class Projector(nn.Module):
    """Line integrals through an image, by Joseph's method, on the device of the input.

    `K(image)` takes (..., rows, columns) to (..., views, cells), and `K.adjoint` is its exact transpose. A cone beam
    takes (..., slices, rows, columns) to (..., detector_rows, views, cells), and so do vectors with a panel. Both have
    derivatives of every order in their input, and a first one in learned angles or vectors.

    Args:
        geometry: The scanner; or a list of scanners with the same shapes, one for each sample of the first axis.
        backend: "auto", for the fastest that works here; "triton", "native" or "streaming"; or for slices "sparse" or
            "torch-radon".

    >>> from wtv_torch import FanBeamGeometry
    >>> K = Projector(FanBeamGeometry.standard(size=32, views=10))
    >>> K(torch.ones(3, 32, 32)).shape
    torch.Size([3, 10, 64])
    """

    shapes: tuple[tuple[int, ...], tuple[int, ...]]
    """The last axes of what it projects, and of the result."""
    depth: Depth | None

    def __init__(self, geometry: Geometry | Sequence[Geometry], backend: str = "auto") -> None:
        super().__init__()
        if backend != "auto" and backend not in BACKENDS:
            raise unknown_name("backend", backend, ["auto", *BACKENDS])
        self.backend = backend
        self.samples: Any = None
        self._backends: dict[tuple[torch.device, torch.dtype], Backend] = {}
        self._relatives: dict[Geometry, Projector] = {}
        if isinstance(geometry, list | tuple) and geometry and all(isinstance(each, Geometry) for each in geometry):
            self._set_samples([Projector(each, backend) for each in geometry])
        elif isinstance(geometry, Geometry):
            self._geometry, self._is_learned = geometry, geometry.learned is not None
            self.poses = torch.tensor(_poses(geometry), device="cpu") if geometry.learned is None else geometry.learned
            self._set_depth(own_depth(geometry))
        else:
            kinds = "a FanBeamGeometry, a ParallelBeamGeometry, a ConeBeamGeometry, a VectorGeometry or a list of them"
            raise InputError(f"geometry must be {kinds}, got {type(geometry).__name__}")

    @property
    def geometry(self) -> Geometry:
        """With the values that its learned angles or vectors have now."""
        if self.samples is not None:
            raise InputError("this takes a projector of one geometry; call it for each sample")
        if self._is_learned and (
            self._geometry.learned is not self.poses or not np.array_equal(self.poses.tolist(), _poses(self._geometry))
        ):
            # The backends hold tables of the old ones.
            self._geometry, self._backends, self._relatives = self._geometry.with_poses(self.poses), {}, {}
        return self._geometry

    @property
    def learned(self) -> Geometry | None:
        """The geometry, if gradients are to flow to it."""
        return self.geometry if self._is_learned and self.poses.requires_grad and torch.is_grad_enabled() else None

    def forward(self, image: Tensor) -> Tensor:
        return self._linear_map("image", image, adjoint=False)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self._linear_map("sinogram", sinogram, adjoint=True)

    @torch.no_grad()
    def norm(self, device: torch.device | str = "cpu") -> float:
        """The largest singular value, by power iteration on that device. Gradient descent takes 1 / norm^2."""
        if self.samples is not None:
            return max(each.norm(device) for each in self.samples)
        # No entry of K is negative, so an even image is close to its leading direction.
        image, found = torch.ones(self.shapes[0], device=device), 0.0
        for _ in range(MOST_POWERS):
            rays = self(image / image.norm()) / self.geometry.pixel_size
            if (size := float(rays.double().norm())) <= found * (1 + NORM_TOLERANCE):
                break
            image, found = self.adjoint(rays) / self.geometry.pixel_size, size
        return found * self.geometry.pixel_size

    def fixed(self) -> "Projector":
        """With the geometry as it is now, and no gradient in it."""
        return projector_of(self.poses.detach(), self.scanner) if self._is_learned else self

    def is_traced(self, *values: Any) -> bool:
        """Whether a call with these must go through a registered operator."""
        return torch.compiler.is_compiling() or is_transformed(self.poses, *values)

    def backend_for(self, tensor: Tensor) -> Backend:
        """The backend that serves tensors like this one; its `name` tells what "auto" chose."""
        geometry, key = self.geometry, (tensor.device, tensor.dtype)
        if key not in self._backends:
            self._backends[key] = create_backend(self.backend, geometry, *key, self.depth)
        return self._backends[key]

    def for_geometry(self, geometry: Geometry) -> "Projector":
        """A projector with this one's backend. The last few are kept, since each batch of a run asks for the same."""
        if geometry == self.geometry:
            return self
        if geometry not in self._relatives:
            relative = Projector(geometry, self.backend)
            if self.depth and not (relative.depth or isinstance(self.geometry, Panel)):
                relative._set_depth(self.depth)
            self._relatives = dict(list(self._relatives.items())[-5:]) | {geometry: relative}
        return self._relatives[geometry]

    def coupled(self, slices: int, slice_spacing: float | None = None) -> "Projector":
        """For a stack of so many slices as one volume; they are a pixel apart by default. A cone's are one already."""
        if isinstance(self.geometry, Panel):
            return self
        projector, pixel = Projector(self.geometry, self.backend), self.geometry.pixel_size
        spacing = pixel if slice_spacing is None else checked_length("slice_spacing", slice_spacing)
        projector._set_depth(Depth(slices, slices, pixel / spacing))
        return projector

    def extra_repr(self) -> str:
        return "" if self.samples else f"{self.geometry}, backend={self.backend!r}"

    def __getstate__(self) -> dict[str, Any]:
        # Backends hold pointers and sparse tensors, which cannot be copied. A copy builds its own.
        return self.__dict__ | {"_backends": {}, "_relatives": {}}

    def _set_samples(self, samples: list["Projector"]) -> None:
        self.samples, self.shapes, self.depth = nn.ModuleList(samples), samples[0].shapes, samples[0].depth
        for index, each in enumerate(samples):
            if each.shapes != self.shapes:
                raise InputError(f"geometry {index} has the shapes {each.shapes}, but the first has {self.shapes}")

    def _has_joint_backend(self, tensor: Tensor) -> bool:
        """Whether one launch can serve all samples of this batch."""
        first, key = self.samples[0], (tensor.device, tensor.dtype)
        if self.depth or first.is_traced(tensor) or any(each._is_learned for each in self.samples):
            return False
        if key not in self._backends:
            if not (joint := first.backend_for(tensor).for_samples([each.geometry for each in self.samples])):
                return False
            self._backends[key] = joint
        return tensor.ndim > 2 and len(tensor) == len(self.samples)

    def _set_depth(self, depth: Depth | None) -> None:
        geometry = self._geometry
        image, sinogram = geometry.image_shape, geometry.sinogram_shape
        self.depth = depth
        self.shapes = ((depth.slices, *image), (depth.rows, *sinogram)) if depth else (image, sinogram)
        settings = geometry.as_dict() | {"beam": geometry.beam}
        poses = "vectors" if isinstance(geometry, VectorGeometry) else "angles"
        del settings[poses]
        self.scanner = json.dumps([self.shapes, settings, poses, self.backend, depth and astuple(depth)])
        """All but the `poses`, as registered operators take it."""

    def _linear_map(self, name: str, tensor: Tensor, *, adjoint: bool) -> Tensor:
        source_shape, target_shape = self.shapes[::-1] if adjoint else self.shapes
        tensor = promote_half(tensor)
        check_slices(name, tensor, source_shape)
        if self.samples is not None and not self._has_joint_backend(tensor):
            return each_sample(
                Projector.adjoint if adjoint else Projector.forward, self.samples, tensor, len(source_shape)
            )
        if self.samples is None and self.is_traced(tensor):
            return _project(tensor, self.poses, self.scanner, adjoint)[0]
        slices, shape = tensor.reshape(-1, *source_shape[-2:]), (*tensor.shape[: -len(source_shape)], *target_shape)
        if not len(slices):
            return tensor.new_zeros(shape)
        if self.samples is not None:
            return apply_packed(slices, self._backends[tensor.device, tensor.dtype], adjoint=adjoint).reshape(shape)
        backend, learned = self.backend_for(tensor), self.learned
        if learned and self.depth:
            volumes = slices.split(source_shape[0])
            return torch.cat([apply_packed(each, backend, adjoint=adjoint, learned=learned) for each in volumes]).view(
                shape
            )
        return apply_packed(slices, backend, adjoint=adjoint, learned=learned).reshape(shape)


def _poses(geometry: Geometry) -> np.ndarray:
    return geometry.vectors if isinstance(geometry, VectorGeometry) else np.array(geometry.angles)


def projector_of(poses: Tensor, scanner: str) -> Projector:
    """That of a registered operator's arguments."""
    if poses.requires_grad and torch.is_grad_enabled():
        return _rebuilt(poses, scanner)
    return _remembered(poses.detach().cpu().double().numpy().tobytes(), poses.shape, scanner)


@lru_cache(maxsize=64)
def _remembered(poses: bytes, shape: torch.Size, scanner: str) -> Projector:
    return _rebuilt(np.frombuffer(poses).reshape(shape), scanner)


def _rebuilt(poses: Any, scanner: str) -> Projector:
    _, settings, name, backend, depth = json.loads(scanner)
    projector = Projector(geometry_from(**settings, **{name: poses}), backend)
    projector._set_depth(depth and Depth(*depth))
    return projector


def empty_result(data: Tensor, scanner: str, *, is_image: bool) -> Tensor:
    shape = json.loads(scanner)[0][not is_image]
    return data.new_empty(*data.shape[: -len(shape)], *shape)


def own_axes(scanner: str) -> int:
    """How many a sinogram has besides its batch axes."""
    return len(json.loads(scanner)[0][0])


_project = register(
    "project",
    "bool adjoint -> Tensor",
    lambda data, poses, scanner, adjoint: (projector_of(poses, scanner)._linear_map("data", data, adjoint=adjoint),),
    lambda data, poses, scanner, adjoint: (empty_result(data, scanner, is_image=adjoint),),
    lambda data, poses, scanner, adjoint: {0: own_axes(scanner)},
    lambda gradient, poses, scanner, adjoint: torch.ops.wtv.project(gradient, poses, scanner, not adjoint),
)


def hardware(projector: Projector, device: torch.device) -> str:
    """The device and the backend that would serve, in words."""
    backend = projector.backend_for(torch.empty(0, dtype=torch.float32, device=device))
    return f"{device_name(device)}, {backend.name} backend"


def checked_sinogram(projector: Projector, sinogram: Tensor) -> Tensor:
    """The sinogram, once it is known to be finite and to fit the projector."""
    check_finite("sinogram", sinogram := shaped_sinogram(projector, sinogram))
    return sinogram


def shaped_sinogram(projector: Projector, sinogram: Tensor) -> Tensor:
    """Likewise, with no look at its values."""
    if not isinstance(projector, Projector):
        raise InputError(f"the first argument must be a Projector, got {type(projector).__name__}")
    sinogram = promote_half(sinogram)
    check_slices("sinogram", sinogram, projector.shapes[1])
    return sinogram
