"""A U-Net that takes 2 x 2 pixels at a time, so that no wide layer runs on the full grid."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, silu

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import whole_number
from wtv_torch.kernels.native.convolution import plain_convolution, serves


class PatchUNet(nn.Module):
    """From (batch, inputs, rows, columns) and (batch, conditions) to (batch, outputs, rows, columns), at any size.

    `widths` has the channels of each level, of which the first has half the image's side. It starts out near 0.

    >>> PatchUNet(3, 2, conditions=4, widths=[8, 16])(torch.rand(5, 3, 17, 30), torch.rand(5, 4)).shape
    torch.Size([5, 2, 17, 30])
    """

    def __init__(self, inputs: int, outputs: int, conditions: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.widths = widths = [whole_number("widths", width) for width in widths]
        if not widths:
            raise InputError("widths needs at least one level")
        self.merges = nn.ModuleList(nn.Linear(4 * fine, coarse) for fine, coarse in pairwise([inputs, *widths]))
        self.splits = nn.ModuleList(nn.Linear(coarse, 4 * fine) for fine, coarse in pairwise([outputs, *widths]))
        self.down, self.up = (nn.ModuleList(_Block(width) for width in widths) for _ in range(2))
        self.told = nn.Sequential(nn.Linear(conditions, 64), nn.SiLU(), nn.Linear(64, sum(widths)))
        self.overall = nn.Linear(widths[-1], widths[-1])
        with torch.no_grad():
            # The deep levels start with inputs as large as the top one's, and with nothing to unlearn.
            for layers, gain in (self.merges, 3**0.5), (self.splits, 0.5):
                for layer in layers:
                    layer.get_parameter("weight").mul_(gain)
            for parameter in self.splits[0].parameters():
                parameter.mul_(0.1)

    def forward(self, images: Tensor, conditions: Tensor) -> Tensor:
        (rows, columns), stride = images.shape[-2:], 2 ** len(self.widths)
        # The channels are last from here on.
        features = pad(images, (0, -columns % stride, 0, -rows % stride)).permute(0, 2, 3, 1)
        biases, skips = self.told(conditions)[:, None, None].split(self.widths, -1), []
        for merge, block, bias in zip(self.merges, self.down, biases, strict=True):
            skips.append(features := block(merge(_patches(features)) + bias))
        # The whole image tells how noisy the scan is, and what kind of object it shows.
        features = self.overall(features.abs().mean((1, 2), keepdim=True))
        for split, block in zip(reversed(self.splits), reversed(self.up), strict=True):
            features = _pixels(split(block(skips.pop() + features)))
        return features.permute(0, 3, 1, 2)[..., :rows, :columns].to(images.dtype)


class _Block(nn.Module):
    """x + conv(silu(conv(x))), on (batch, rows, columns, channels)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        with torch.no_grad():
            self.first.weight.mul_(2), self.second.weight.mul_(0.1)

    def forward(self, features: Tensor) -> Tensor:
        hidden = silu(_convolved(features, self.first.weight) + self.first.bias)  # type: ignore[operator]
        return features + _convolved(hidden, self.second.weight)


def _convolved(features: Tensor, weight: Tensor) -> Tensor:
    images = features.permute(0, 3, 1, 2)
    made = plain_convolution(images, weight) if serves(images, weight) else conv2d(images, weight, padding=1)
    return made.permute(0, 2, 3, 1)


def _patches(features: Tensor) -> Tensor:
    """Each 2 x 2 pixels as one, with four times the channels."""
    return features.unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).transpose(2, 3).flatten(3)


def _pixels(patches: Tensor) -> Tensor:
    batch, rows, columns, _ = patches.shape
    return patches.unflatten(3, (2, -1)).transpose(2, 3).reshape(batch, 2 * rows, 2 * columns, -1)
