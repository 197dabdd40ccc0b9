"""Images from one grid to another that has the same centre."""

import torch
from torch import Tensor

SHARPNESS = -0.75
"""Of Keys's cubic. A coarse pixel is a mean over its area, and this undoes about as much blur as that adds."""
PIXELS_AT_ONCE = {True: 2**18, False: 2**24}
"""On a CPU, and elsewhere."""


def enlarged(images: Tensor, factor: float, shape: tuple[int, ...]) -> Tensor:
    """(slices, rows, columns) on a grid of this shape, whose pixels are `factor` times smaller."""
    if factor == 1 and images.shape[-2:] == shape:
        return images
    out = images.new_empty(len(images), *shape)
    # A few at a time, since each takes several temporaries of its own size.
    step = max(1, PIXELS_AT_ONCE[images.is_cpu] // (shape[0] * shape[1]))
    for part, target in zip(images.split(step), out.split(step), strict=True):
        for count in shape[::-1]:
            first = (part.shape[-1] - 1) / 2 - (count - 1) / 2 / factor
            part = interpolated(part.mT.contiguous(), -2, first, 1 / factor, count)
        target.copy_(part)
    return out


def interpolated(values: Tensor, axis: int, first: float, step: float, count: int) -> Tensor:
    """The values at places `first`, `first + step`, ... along an axis. The ends go on beyond it.

    The cubic draws no blocks, and is held within the range of the four values that it reads, so it does not ring.
    """
    places = first + step * torch.arange(count, dtype=values.dtype, device=values.device)
    below = places.floor()
    shape = (count, *[1] * (values.ndim - 1 - axis % values.ndim))
    shares = [_cubic((places - below - tap).abs()).view(shape) for tap in range(-1, 3)]
    taps = (values.index_select(axis, (below.long() + tap).clamp(0, values.shape[axis] - 1)) for tap in range(-1, 3))
    lowest = next(taps)
    total, highest = lowest * shares[0], lowest.clone()
    for taken, share in zip(taps, shares[1:], strict=True):
        total.addcmul_(taken, share), lowest.clamp_(max=taken), highest.clamp_(min=taken)
    return total.clamp_(lowest, highest)


def _cubic(distance: Tensor) -> Tensor:
    near = ((SHARPNESS + 2) * distance - (SHARPNESS + 3)) * distance**2 + 1
    return torch.where(distance <= 1, near, SHARPNESS * (distance - 1) * (distance - 2) ** 2)
