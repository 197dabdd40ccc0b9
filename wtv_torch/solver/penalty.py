"""What total variation is to spare, as one value."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.validation import check_field, matching_slices


@dataclass(frozen=True)
class Penalty:
    """sum weights * |D (x - anchor)|, measured along and across `edges`. Each part is as in `solve`."""

    weights: Tensor | Callable[[Tensor], Tensor] | None = None
    anchor: Tensor | None = None
    edges: Tensor | None = None

    @property
    def follows_image(self) -> bool:
        return callable(self.weights)

    def flattened(self, shape: tuple[int, int], sinogram: Tensor) -> "Penalty":
        """The checked penalty, with one batch axis in place of the sinogram's."""

        def stack(name: str, tensor: Tensor, *, signed: bool = True) -> Tensor:
            return matching_slices(name, tensor, shape, sinogram, signed=signed).reshape(-1, *shape)

        def reweigh(images: Tensor) -> Tensor:
            assert callable(self.weights)
            return stack("weights", self.weights(images.reshape(*sinogram.shape[:-2], *shape)), signed=False)

        edges = None
        if self.edges is not None:
            check_field("edges", self.edges)
            across, down = (stack("edges", part) for part in self.edges.unbind(-3))
            # Zero across the far borders, as D is.
            edges = torch.stack([pad(across[..., :-1], (0, 1)), pad(down[..., :-1, :], (0, 0, 0, 1))], dim=1)
        fixed = None if self.weights is None or callable(self.weights) else stack("weights", self.weights, signed=False)
        anchor = None if self.anchor is None else stack("anchor", self.anchor)
        return Penalty(reweigh if self.follows_image else fixed, anchor, edges)

    def weights_at(self, images: Tensor) -> Tensor:
        weights = self.weights(images) if callable(self.weights) else self.weights
        return images.new_ones(()).expand_as(images) if weights is None else weights

    def across_edges(self, power: float = 1.0) -> Tensor | float:
        """The share of its size that a step across an edge costs, to this power."""
        return 1.0 if self.edges is None else (1 + self.edges.square().sum(-3)) ** (-power / 2)
