"""What total variation is to spare, as one value."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from wtv_torch.core.validation import check_field, holds, matching_slices
from wtv_torch.operators.gradient import dot


@dataclass(frozen=True)
class Penalty:
    """sum weights * |D (x - anchor)|, measured along and across `edges`. Each part is as in `solve`."""

    weights: Tensor | Callable[[Tensor], Tensor] | None = None
    anchor: Tensor | None = None
    edges: Tensor | None = None

    @property
    def follows_image(self) -> bool:
        return callable(self.weights)

    def flattened(self, shape: tuple[int, int], like: Tensor, *, is_volume: bool) -> "Penalty":
        """The checked penalty, with one batch axis in place of those of `like`."""

        def stack(name: str, tensor: Tensor, *, signed: bool = True) -> Tensor:
            return matching_slices(name, tensor, shape, like, signed=signed).reshape(-1, *shape)

        def reweigh(images: Tensor) -> Tensor:
            assert callable(self.weights)
            return stack("weights", self.weights(images.reshape(*like.shape[:-2], *shape)), signed=False)

        edges = None
        if self.edges is not None:
            check_field("edges", self.edges, [2, 3] if is_volume else [2])
            edges = _within_borders(self.edges, [stack("edges", part) for part in self.edges.unbind(-3)], is_volume)
        fixed = None if self.weights is None or callable(self.weights) else stack("weights", self.weights, signed=False)
        anchor = None if self.anchor is None else stack("anchor", self.anchor)
        return Penalty(reweigh if self.follows_image else fixed, anchor, edges)

    def weights_at(self, images: Tensor) -> Tensor:
        weights = self.weights(images) if callable(self.weights) else self.weights
        return images.new_ones(()).expand_as(images) if weights is None else weights

    def across_edges(self, power: float = 1.0) -> Tensor | float:
        """The share of its size that a step across an edge costs, to this power."""
        return 1.0 if self.edges is None else (1 + dot(*[self.edges.unbind(-3)] * 2)) ** (-power / 2)


def _within_borders(given: Tensor, parts: list[Tensor], is_volume: bool) -> Tensor:
    """A field that is zero across the far borders, as D is. A volume's is not copied if it is so already."""
    is_whole = is_volume and given.shape[:2] == (len(parts[0]), 3) and given.dtype == parts[0].dtype
    if is_whole and holds(~(given[:, 0, :, -1].any() | given[:, 1, -1].any() | given[-1, 2].any())):
        return given
    field = torch.stack(parts + [torch.zeros_like(parts[0])] * (2 + is_volume - len(parts)), dim=1)
    field[:, 0, :, -1] = field[:, 1, -1] = field[-1, 2:] = 0
    return field
