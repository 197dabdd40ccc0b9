"""A pool of recent training pairs, so that one simulated scan serves several steps."""

from collections import deque

import torch
from torch import Tensor


class ReplayPool:
    """Holds the last `capacity` stacks of shape (channels, rows, columns), each with a weight."""

    def __init__(self, capacity: int) -> None:
        self._pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=capacity)

    def __len__(self) -> int:
        return len(self._pairs)

    def add(self, stacks: Tensor, weights: Tensor) -> None:
        self._pairs.extend(zip(stacks, weights, strict=True))

    def draw(self, count: int, crop_size: int | None) -> tuple[Tensor, Tensor]:
        """Of two crops of each stack, the one whose first channel is further from its last: air teaches little."""
        # A large stack has more to teach.
        sides = torch.tensor([float(stack.shape[-1]) for stack, _ in self._pairs], device="cpu")
        drawn = [self._pairs[index] for index in sides.multinomial(min(count, len(self))).tolist()]
        crop_size = crop_size and min(crop_size, *(max(stack.shape[-2:]) for stack, _ in drawn))
        first, second = (torch.stack([random_crop(stack, crop_size) for stack, _ in drawn]) for _ in range(2))
        errors = [(crops[:, :1] - crops[:, -1:]).abs().mean((-2, -1), keepdim=True) for crops in (first, second)]
        return torch.where(errors[0] > errors[1], first, second), torch.stack([weight for _, weight in drawn])


def random_crop(stack: Tensor, size: int | None) -> Tensor:
    if size is None:
        return stack
    top, left = (int(torch.randint(max(side - size, 0) + 1, ())) for side in stack.shape[-2:])
    return stack[..., top : top + size, left : left + size]
