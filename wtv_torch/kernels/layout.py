"""The memory layout that kernels work in.

A packed stack has shape (tiles, lanes, height, width) with the lanes last in memory, which is torch's
channels-last format. The slices of a tile share each ray's arithmetic, and one vector load fetches them all.
"""

import torch
from torch import Tensor


def pack(slices: Tensor, lanes: int, *, copy: bool = False) -> Tensor:
    """(slices, height, width) to a packed stack."""
    tiles = filled_tiles(slices, lanes)
    return tiles.clone(memory_format=torch.channels_last) if copy else lanes_last(tiles)


def filled_tiles(slices: Tensor, lanes: int) -> Tensor:
    """The shape of a packed stack, and not its order in memory. The last slice is repeated to fill the last tile."""
    if spare := -len(slices) % lanes:
        slices = torch.cat([slices, slices[-1:].expand(spare, -1, -1)])
    return slices.unflatten(0, (-1, lanes))


def unpack(packed: Tensor, count: int) -> Tensor:
    return packed.contiguous().flatten(0, 1)[:count]


def lanes_last(packed: Tensor) -> Tensor:
    return packed.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)


def empty_packed(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A packed stack with the tiles and lanes of `like`."""
    size = (*like.shape[:2], *shape)
    return torch.empty(size, dtype=like.dtype, device=like.device, memory_format=torch.channels_last)


def as_matrices(packed: Tensor) -> Tensor:
    """A view of shape (tiles, height * width, lanes), which a matrix can multiply."""
    return packed.permute(0, 2, 3, 1).flatten(1, 2)
