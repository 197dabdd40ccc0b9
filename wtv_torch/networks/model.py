"""A network, with all that is needed to use it."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.core.listening import announce
from wtv_torch.core.validation import whole_number
from wtv_torch.networks.calling import on_sinogram
from wtv_torch.networks.inputs import INPUTS, LATER_INPUTS, conditions, later_input
from wtv_torch.networks.own import OwnNetwork, class_path_of
from wtv_torch.networks.placement import PlacedWeights
from wtv_torch.networks.unet import ResidualUNet
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.parameters.rules import Rule
from wtv_torch.solver.scales import image_level

ACTIVATION_BYTES = 2**30
BAND_PIXELS = 2**20
CACHED_PIXELS = 2**16


@dataclass(frozen=True)
class ModelInfo:
    """What a model file says about its weights."""

    channels: tuple[int, ...] = (16, 32, 64, 64)
    """The width of each level of the U-Net."""
    batch_norm: bool = False
    """Whether each convolution has batch normalisation."""
    inputs: str = "fbp"
    """What the network is shown, as `TrainingModule` names it."""
    loss: str = "image"
    """"image" for a Net, "gradient" for a GNet, or "combined"."""
    mirrors: bool = False
    """Whether the guess is the mean over the four mirror images of the last pass's input."""
    method: str = "net-wl1"
    """The method that runs when none is named."""
    rules: dict[str, Rule] = field(default_factory=dict)
    """lam and eta for each method, as tuned on validation images."""
    training: dict[str, Any] = field(default_factory=dict)
    """The data, the protocol and the length of the training, as plain values."""
    passes: int = 1
    """How often the network runs. Between two passes the data correct its guess."""
    network: dict[str, Any] | None = field(default=None, repr=False)
    """The "class_path" and the "init_args" of a network that is not wtv's U-Net. Nothing is imported by them."""
    trust_channels: tuple[int, ...] | None = field(default=None, repr=False)
    """For an unrolled model, whose inputs are "sinogram": the widths of its trust network."""


class Model(nn.Module):
    """The paper's Psi: from a measurement to a guess. `network` takes the place of the U-Net; see `OwnNetwork`."""

    def __init__(self, info: ModelInfo, network: nn.Module | None = None) -> None:
        super().__init__()
        if info.inputs not in INPUTS:
            raise unknown_name("network input", info.inputs, INPUTS)
        if whole_number("passes", info.passes) > 1 and (info.inputs == "fbp" or info.loss == "gradient"):
            raise InputError("more than one pass needs inputs: tv or tv+error, and the loss image or combined")
        self.info = info
        self._placed = PlacedWeights()
        self._images = LATER_INPUTS if info.passes > 1 else INPUTS[info.inputs][0]
        inputs = self._images + INPUTS[info.inputs][2]
        self.network: ResidualUNet | OwnNetwork
        if network is None:
            self.network = ResidualUNet(info.channels, inputs, info.batch_norm)
        else:
            self.network = OwnNetwork(network, inputs)
            self.info = replace(
                info, network=info.network or {"class_path": class_path_of(self.network.module), "init_args": {}}
            )

    def inputs(self, measurement: Measurement) -> Tensor:
        """What the network sees in its last pass."""
        return deque(self.inputs_by_pass(measurement), maxlen=1)[0]

    def inputs_by_pass(self, measurement: Measurement) -> Iterator[Tensor]:
        """What the network sees in each pass. No gradient flows from one pass to the next."""
        yield (inputs := self._pass_inputs(measurement))
        for _ in range(self.info.passes - 1):
            yield (inputs := self._pass_inputs(measurement, self.from_inputs(inputs)))

    def from_inputs(self, inputs: Tensor) -> Tensor:
        """The guess of one pass."""
        return self._infer(inputs, [[]])

    def forward(self, projector: Projector | Measurement, sinogram: Tensor | None = None) -> Tensor:
        """The guess, from (..., views, cells) to (..., rows, columns); or that of a `Measurement`.

        Gradients flow through the last pass. For slices alone; `reconstruct` takes volumes too.
        """
        if isinstance(projector, Measurement):
            return self.network(self.inputs(projector))[:, 0]
        return on_sinogram(self._of_slices, projector, sinogram)

    def _of_slices(self, projector: Projector, sinogram: Tensor) -> Tensor:
        if projector.depth:
            raise InputError("this model takes a volume through `reconstruct`; give it as model, with method='net'")
        scan = Measurement(projector, sinogram)
        return self(scan.with_error() if "error" in self.info.inputs else scan)

    @torch.no_grad()
    def guess(self, measurement: Measurement) -> Tensor:
        """`forward` for inference: in eval mode, on the measurement's device and in its dtype, wherever this is."""
        return self._infer(self.inputs(measurement), self._mirrors)

    def rehearse(self, images: Tensor) -> None:
        """As much work as one pass over these images, to be timed."""
        self._infer(images[:, None].expand(-1, self.network.inputs, -1, -1), self._mirrors)

    def working_bytes(self, image_shape: tuple[int, int], device: torch.device) -> int:
        """About the most memory that the network's activations take in `guess`, however many slices there are."""
        pixels = min(image_shape[0], self._band(image_shape[1]) + 2 * self.network.reach) * image_shape[1]
        return self._bytes_a_pixel * pixels * self._slices_at_once(pixels, device)

    def _pass_inputs(self, measurement: Measurement, guess: Tensor | None = None) -> Tensor:
        _, first_images, told = INPUTS[self.info.inputs]
        images = first_images(measurement) if guess is None else later_input(measurement, guess, knows_views=told > 0)
        blanks = [images[0].new_zeros(()).expand_as(images[0])] * (self._images - len(images))
        return torch.stack(images + blanks + conditions(measurement, told), dim=1)

    @property
    def _mirrors(self) -> list[list[int]]:
        return [[], [-1], [-2], [-2, -1]] if self.info.mirrors else [[]]

    @property
    def _bytes_a_pixel(self) -> int:
        """Each level keeps its skip, and the top one holds four more arrays in float32."""
        channels = self.info.channels
        return round(4 * (4 * channels[0] + sum(width / 4**level for level, width in enumerate(channels))))

    def _band(self, columns: int) -> int:
        """How many rows the network is run on at a time, so that its memory hardly grows with the image."""
        return max(BAND_PIXELS // (columns * self.network.reach), 4) * self.network.reach

    def _slices_at_once(self, pixels: int, device: torch.device) -> int:
        # A CPU is fastest on so few that their activations stay in cache.
        return max(1, (CACHED_PIXELS if device.type == "cpu" else ACTIVATION_BYTES // self._bytes_a_pixel) // pixels)

    @torch.no_grad()
    def _infer(self, inputs: Tensor, flips: list[list[int]]) -> Tensor:
        """The mean of the passes with each list of axes reversed."""
        weights = self._placed.like(self.network, inputs)
        (rows, columns), reach = inputs.shape[-2:], self.network.reach
        band = rows if rows <= self._band(columns) + 2 * reach else self._band(columns)

        def in_bands(chunk: Tensor) -> Tensor:
            level, parts = image_level(chunk[:, :1]), []
            for top in range(0, rows, band):
                announce(f"guessing on {rows} x {columns} pixels")
                seen = chunk[..., max(top - reach, 0) : top + band + reach, :]
                made = torch.func.functional_call(self.network, weights, (seen, level))
                parts.append(made[..., min(top, reach) :, :][..., :band, :])
            return torch.cat(parts, dim=-2) if len(parts) > 1 else parts[0]

        def mirrored_mean(chunk: Tensor) -> Tensor:
            return torch.stack([in_bands(chunk.flip(axes)).flip(axes) for axes in flips]).mean(0)

        was_training = self.network.training
        try:
            self.network.eval()
            chunks = inputs.split(self._slices_at_once(inputs[0, 0].numel(), inputs.device))
            return torch.cat([mirrored_mean(chunk)[:, 0] for chunk in chunks])
        finally:
            self.network.train(was_training)
