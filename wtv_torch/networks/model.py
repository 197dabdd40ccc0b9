"""A network, with all that is needed to use it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from wtv_torch.errors import unknown_name
from wtv_torch.measurement import Measurement
from wtv_torch.networks.unet import ResidualUNet
from wtv_torch.parameters import Rule


def _fbp_input(measurement: Measurement) -> list[Tensor]:
    return [measurement.fbp()]


def _tv_input(measurement: Measurement) -> list[Tensor]:
    # The leftover is a few times smaller than the image, and the network learns faster from equal sizes.
    return [measurement.pilot, 3 * measurement.leftover(measurement.pilot)]


INPUTS: dict[str, tuple[int, Callable[[Measurement], list[Tensor]]]] = {"fbp": (1, _fbp_input), "tv": (2, _tv_input)}
"""What a network can be shown: the number of channels, and the function that makes them."""


@dataclass(frozen=True)
class ModelInfo:
    """What a model file says about its weights."""

    channels: tuple[int, ...] = (16, 32, 64, 64)
    batch_norm: bool = False
    inputs: str = "fbp"
    loss: str = "image"
    """"image" for a Net, "gradient" for a GNet, or "combined"."""
    mirrors: bool = False
    """Whether the guess is the mean over the input's four mirror images."""
    method: str = "net-wl1"
    """The method that runs when none is named."""
    rules: dict[str, Rule] = field(default_factory=dict)
    """lam and eta for each method, as tuned on validation images."""
    training: dict[str, Any] = field(default_factory=dict)
    """The data, the protocol and the length of the training, as plain values."""


class Model(nn.Module):
    """The paper's Psi: from a measurement to a guess."""

    def __init__(self, info: ModelInfo) -> None:
        super().__init__()
        if info.inputs not in INPUTS:
            raise unknown_name("network input", info.inputs, INPUTS)
        self.info = info
        self.network = ResidualUNet(info.channels, INPUTS[info.inputs][0], info.batch_norm)

    def inputs(self, measurement: Measurement) -> Tensor:
        return torch.stack(INPUTS[self.info.inputs][1](measurement), dim=1)

    def forward(self, measurement: Measurement) -> Tensor:
        return self.network(self.inputs(measurement))[:, 0]

    @torch.no_grad()
    def guess(self, measurement: Measurement) -> Tensor:
        """`forward` for inference: in eval mode, on the measurement's device and in its dtype, wherever this is."""
        inputs = self.inputs(measurement)
        weights = {
            name: tensor.to(inputs) if tensor.is_floating_point() else tensor.to(inputs.device)
            for name, tensor in self.network.state_dict().items()
        }
        flips = [[], [-1], [-2], [-2, -1]] if self.info.mirrors else [[]]

        def mirrored_mean(chunk: Tensor) -> Tensor:
            outputs = [torch.func.functional_call(self.network, weights, chunk.flip(axes)).flip(axes) for axes in flips]
            return torch.stack(outputs).mean(0)

        was_training = self.network.training
        try:
            self.network.eval()
            # A CPU is fastest on one slice at a time, whose activations stay in cache.
            chunks = inputs.split(1 if inputs.is_cpu else max(1, 2**22 // inputs[0, 0].numel()))
            return torch.cat([mirrored_mean(chunk)[:, 0] for chunk in chunks])
        finally:
            self.network.train(was_training)
