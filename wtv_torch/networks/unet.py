"""The residual U-Net."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import whole_number
from wtv_torch.kernels.native.convolution import add_widened, rectified_convolution, serves
from wtv_torch.solver.scales import image_level


class ResidualUNet(nn.Module):
    """Adds a correction to the first of its input channels: (batch, inputs, rows, columns) to (batch, 1, ...).

    It takes any size, and scaling its input scales its output. `channels` has one entry a level; each level has
    two 3 x 3 convolutions on the way down, and two on the way up.

    >>> ResidualUNet(channels=[4, 8])(torch.rand(2, 1, 17, 30)).shape
    torch.Size([2, 1, 17, 30])
    """

    def __init__(self, channels: Sequence[int] = (16, 32, 64, 64), inputs: int = 1, batch_norm: bool = False) -> None:
        super().__init__()
        widths = [whole_number("channels", width) for width in channels]
        if not widths:
            raise InputError("channels needs at least one level")
        self.inputs = inputs
        self.down = nn.ModuleList(_block(before, after, batch_norm) for before, after in pairwise([inputs, *widths]))
        self.widen = nn.ModuleList(nn.ConvTranspose2d(deep, width, 2, stride=2) for width, deep in pairwise(widths))
        self.up = nn.ModuleList(_block(width, width, batch_norm) for width in widths[:-1])
        self.head = nn.Conv2d(widths[0], 1, 1)
        # Training starts from the identity.
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, images: Tensor, level: Tensor | float | None = None) -> Tensor:
        """`level` is the intensity that counts as 1. Give it for crops, which cannot tell their image's level."""
        if images.ndim != 4 or images.shape[1] != self.inputs:
            raise InputError(f"the network needs (batch, {self.inputs}, rows, columns), got {tuple(images.shape)}")
        first = images[:, :1]
        level = image_level(first) if level is None else level
        rows, columns = images.shape[-2:]
        stride = 2 ** len(self.up)
        divisor = level.masked_fill(level == 0, 1) if isinstance(level, Tensor) else level
        features = nn.functional.pad(images / divisor, (0, -columns % stride, 0, -rows % stride), mode="replicate")
        features = self.down[0](features.contiguous(memory_format=torch.channels_last))
        skips = []
        for block in self.down[1:]:
            skips.append(features)
            features = block(nn.functional.avg_pool2d(features, 2))
        for widen, block in zip(reversed(self.widen), reversed(self.up), strict=True):
            features = block(_joined(skips.pop(), features, widen))
        return first + level * self.head(features)[..., :rows, :columns].to(first.dtype)

    @property
    def reach(self) -> int:
        """At least as far as any input acts, in pixels; and a multiple of the coarsest level's stride."""
        return 7 * 2 ** len(self.up)

    def start_from(self, other: "ResidualUNet") -> None:
        """Take over from a network with as many levels, and compute what it does.

        It may have other inputs and narrower levels. What is new keeps its random weights, and starts out ignored.
        """
        theirs = other.state_dict()
        for name, own in self.state_dict().items():
            given = theirs[name]
            if name.startswith("widen") and own.ndim == 4:
                own, given = own.transpose(0, 1), given.transpose(0, 1)
            if own.ndim == 4:
                own[: len(given)] = 0
            shared = tuple(slice(min(sides)) for sides in zip(own.shape, given.shape, strict=True))
            own[shared] = given[shared]


def _joined(skip: Tensor, features: Tensor, widen: Any) -> Tensor:
    """skip + widen(features), as a matrix product, which is twice as fast on a CPU."""
    if not features.is_cpu:
        return skip + widen(features)
    if not torch.is_grad_enabled() and serves(features, widen.weight.transpose(0, 1)):
        return add_widened(skip, features, widen.weight, widen.bias)
    matrix, (batch, _, rows, columns) = widen.weight.permute(2, 3, 1, 0).flatten(0, 2), features.shape
    quads = nn.functional.linear(features.permute(0, 2, 3, 1), matrix, widen.bias.repeat(4))
    total = skip.permute(0, 2, 3, 1).reshape(batch, rows, 2, columns, -1) + quads.unflatten(3, (2, -1)).transpose(2, 3)
    return total.reshape(batch, 2 * rows, 2 * columns, -1).permute(0, 3, 1, 2)


class _Block(nn.Sequential):
    """Twice a convolution, a normalisation or none, and a ReLU."""

    def forward(self, features: Tensor) -> Tensor:
        layers: list[Any] = list(self)
        if layers[0].bias is None or not serves(features, layers[0].weight):
            return super().forward(features)
        for convolution in layers[::3]:
            features = rectified_convolution(features, convolution.weight, convolution.bias)
        return features


def _block(before: int, after: int, batch_norm: bool) -> nn.Sequential:
    layers: list[nn.Module] = []
    for width in before, after:
        convolution = nn.Conv2d(width, after, 3, padding=1, bias=not batch_norm)
        # On the meta device this would import torch's compiler, which takes seconds.
        if not convolution.weight.is_meta:
            nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")
            convolution.weight.data = convolution.weight.data.to(memory_format=torch.channels_last)
        layers += [convolution, nn.BatchNorm2d(after) if batch_norm else nn.Identity(), nn.ReLU(inplace=True)]
    return _Block(*layers)
