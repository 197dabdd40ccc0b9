"""What every backend offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.rays import shadow_maps
from wtv_torch.geometry.volume import Depth
from wtv_torch.kernels.layout import as_matrices, empty_packed, pack, unpack
from wtv_torch.kernels.records import Fused, Problem, State

CHUNK_ELEMENTS = 2**22
"""How many values the portable paths hold in one temporary."""


class Backend(ABC):
    """Kernels for one geometry, device and dtype. They take packed stacks (see `layout`) and check nothing.

    The constructor raises `BackendError` if the backend cannot serve.
    """

    name: str
    depth: Depth | None = None
    """If the slices are those of one volume."""
    untested: Any = None
    """Where the tests may never have met this device: the `Trial` that checks the kernels on first use."""

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        self.geometry = geometry
        self.device = device
        self.dtype = dtype
        self.constants: dict[Any, Any] = {}
        """Results that depend on the geometry alone, such as operator norms."""

    def lanes(self, count: int) -> int:
        """How many slices to put in a tile, when there are `count`."""
        tiles = -(-count // 32)
        return -(-count // tiles)

    def pack(self, slices: Tensor, *, copy: bool = False) -> Tensor:
        return pack(slices, self.lanes(len(slices)), copy=copy)

    @abstractmethod
    def project(self, image: Tensor, out: Tensor) -> None:
        """out = K image."""

    @abstractmethod
    def backproject(self, sinogram: Tensor, out: Tensor) -> None:
        """out = K^T sinogram."""

    def smear(self, sinogram: Tensor) -> Tensor:
        """FBP's back projection: each pixel sums the views at its shadow, over its depth squared.

        The detector must be flat.
        """
        return self.smear_through(sinogram, self.shadow_maps)

    def smear_through(self, sinogram: Tensor, shadow_maps: Tensor) -> Tensor:
        """The portable `smear` of slices, which is differentiable in both."""
        rows, columns = self.geometry.image_shape
        views, cells = self.geometry.sinogram_shape
        row = torch.arange(rows, dtype=self.dtype, device=self.device)[:, None]
        column = torch.arange(columns, dtype=self.dtype, device=self.device)
        padded = torch.nn.functional.pad(sinogram, (1, 2))
        table = padded.permute(2, 3, 0, 1).reshape(views * (cells + 3), -1)
        image = table.new_zeros(rows * columns, table.shape[1])
        for chunk in torch.arange(views, device=self.device).split(max(1, CHUNK_ELEMENTS // (4 * rows * columns))):
            maps = shadow_maps[chunk][..., None, None]
            scaled_cell, depth = (maps[:, :, 0] * row + maps[:, :, 1] * column + maps[:, :, 2]).flatten(2).unbind(1)
            position = (scaled_cell / depth + 1).clamp(0, cells + 1)
            left, fraction = position.long() + chunk[:, None] * (cells + 3), position.frac()
            taps = torch.cat([left, left + 1]).T
            weights = torch.cat([(1 - fraction) / depth**2, fraction / depth**2]).T
            image = image + torch.nn.functional.embedding_bag(taps, table, per_sample_weights=weights, mode="sum")
        return image.view(rows, columns, *sinogram.shape[:2]).permute(2, 3, 0, 1)

    def for_samples(self, geometries: Sequence[Geometry]) -> "Backend | None":
        """One that projects equal runs of slices through these in one launch, if this backend has such kernels."""
        return None

    def fuse(self, problem: Problem, state: State) -> Fused | None:
        """The solver's iteration on `state` in place, if this backend has kernels for it."""
        return None

    def apply(self, packed: Tensor, *, adjoint: bool) -> Tensor:
        """K or its adjoint, into a new stack."""
        out = empty_packed(packed, self.geometry.image_shape if adjoint else self.geometry.sinogram_shape)
        (self.backproject if adjoint else self.project)(packed, out)
        return out

    def apply_to_slices(self, slices: Tensor, *, adjoint: bool) -> Tensor:
        """`apply` for (slices, height, width), which are not packed."""
        return unpack(self.apply(self.pack(slices), adjoint=adjoint), len(slices))

    @cached_property
    def shadow_maps(self) -> Tensor:
        return self.table(shadow_maps(self.geometry))

    def table(self, array: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        """A table on this backend's device, fit for training even if it is first needed in inference mode."""
        with torch.inference_mode(False):
            return torch.as_tensor(np.ascontiguousarray(array), dtype=dtype or self.dtype, device=self.device)


def tile_pairs(source: Tensor, out: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    return zip(as_matrices(source), as_matrices(out), strict=True)
