"""Banded linear systems, in batches on any device."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def solve_pentadiagonal(diagonal: Tensor, first: Tensor, second: Tensor, wanted: Tensor) -> Tensor:
    """For a positive definite matrix, by parallel cyclic reduction of its 2 x 2 blocks.

    All are (..., n). Entry i of `first` is the matrix's [i + 1, i], and that of `second` its [i + 2, i].
    """
    count = diagonal.shape[-1]

    def pairs(values: Tensor, length: int, rest: float = 0.0) -> tuple[Tensor, ...]:
        return pad(values[..., :length], (0, count + count % 2 - length), value=rest).unflatten(-1, (-1, 2)).unbind(-1)

    (top, bottom), (within, across) = pairs(diagonal, count, 1.0), pairs(first, count - 1)
    evens, odds = pairs(second, count - 2)
    own, above = _blocks(top, within, within, bottom), _blocks(evens, 0 * evens, across, odds)
    wanted = torch.stack(pairs(wanted, count))[:, None]
    # A block that would lie outside the matrix is 0, so what a roll brings round from the other end does no harm.
    for step in (2**power for power in range((top.shape[-1] - 1).bit_length())):
        below = above.roll(step, -1).transpose(0, 1)
        solved = _divided(own, torch.cat([above, wanted, below], 1))
        before, after = _times(below, solved[:, :3].roll(step, -1)), _times(above, solved.roll(-step, -1))
        own, wanted, above = own - before[:, :2] - after[:, 3:], wanted - before[:, 2:] - after[:, 2:3], -after[:, :2]
    return _divided(own, wanted)[:, 0].movedim(0, -1).flatten(-2)[..., :count]


def _blocks(*entries: Tensor) -> Tensor:
    """(2, 2, ...). torch's own products and solves are slow on matrices this small."""
    return torch.stack(entries).unflatten(0, (2, 2))


def _times(left: Tensor, right: Tensor) -> Tensor:
    return left[:, :1] * right[0] + left[:, 1:] * right[1]


def _divided(blocks: Tensor, wanted: Tensor) -> Tensor:
    """By elimination. An inverse would square the rounding's growth."""
    a, b, c, d = blocks.flatten(0, 1)
    second = (wanted[1] - c / a * wanted[0]) / (d - c / a * b)
    return torch.stack([(wanted[0] - b * second) / a, second])
