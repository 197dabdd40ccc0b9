"""The unrolled network and its trust network, with all that is needed to use them."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from wtv_torch.core.validation import without_waiting
from wtv_torch.geometry import Geometry, Panel
from wtv_torch.geometry.coverage import has_wedge
from wtv_torch.networks import unrolled
from wtv_torch.networks.calling import on_sinogram
from wtv_torch.networks.evidence import CONDITIONS, PIXELS_AT_ONCE
from wtv_torch.networks.model import Model, ModelInfo
from wtv_torch.networks.placement import PlacedWeights
from wtv_torch.networks.trust import Trust, TrustNetwork
from wtv_torch.operators.continuation import seen_radius
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.measurement import PILOT_ITERATIONS, Measurement
from wtv_torch.parameters.sharpness import MOST_SHARPNESS, matched
from wtv_torch.solver.penalty import Penalty
from wtv_torch.solver.solve import minimise

INPUTS = "sinogram"
"""What `ModelInfo.inputs` is for such a model."""
VOLUME_PASSES = 3
"""A volume gets one more across each of its axes."""
WEDGE_STRENGTH, WEDGE_ITERATIONS = 3, 100
"""A wedge fills slowly, and sooner under a stronger penalty than the noise calls for."""
INTERIOR = 1.4
"""A grid that is so many times as wide as the field of view."""


class UnrolledModel(nn.Module):
    """From a measurement to a guess, and from any guess to the problem that is solved. It needs no first solve."""

    def __init__(self, info: ModelInfo) -> None:
        super().__init__()
        self.info = info
        self.network = nn.ModuleDict(
            {"guess": unrolled.UnrolledNetwork(info.channels), "trust": TrustNetwork(info.trust_channels or ())}
        )
        self._placed = {name: PlacedWeights() for name in self.network}

    def forward(self, projector: Projector, sinogram: Tensor | None = None) -> Tensor:
        """The guess, from (..., views, cells) to (..., rows, columns); or likewise for volumes."""

        def guess(projector: Projector, sinogram: Tensor) -> Tensor:
            scan = Measurement(projector, sinogram).on_wider_cells()
            return self.network["guess"](scan.projector, scan.sinogram, None, self._passes(scan), first_image(scan))

        return on_sinogram(guess, projector, sinogram).clamp(min=0)

    def guess(self, measurement: Measurement) -> Tensor:
        """On the measurement's device and in its dtype, wherever this is."""
        scan = measurement.on_wider_cells()
        return self._run("guess", scan, self._passes(scan), first_image(scan)).clamp_(min=0)

    def trust(self, measurement: Measurement, guess: Tensor) -> Trust:
        return self._run("trust", measurement, guess)

    @torch.no_grad()
    def rehearse(self, images: Tensor) -> None:
        """As much work as one pass over these images, to be timed."""
        unet = self.network.get_submodule("guess.unet")
        inputs = images[:, None].expand(-1, unrolled.INPUTS, -1, -1), images.new_zeros(len(images), CONDITIONS + 1)
        torch.func.functional_call(unet, PlacedWeights().like(unet, images), inputs)

    def working_bytes(self, image_shape: tuple[int, int], device: torch.device) -> int:
        """About the most memory that the activations take, however many slices there are."""
        pixels = max(math.prod(image_shape), PIXELS_AT_ONCE[device.type == "cpu"])
        return 4 * pixels * (24 + 3 * self.info.channels[0] // 2)

    def _passes(self, scan: Measurement) -> int:
        return self.info.passes + VOLUME_PASSES * bool(scan.projector.depth)

    @torch.no_grad()
    def _run(self, name: str, scan: Measurement, *rest: Any) -> Any:
        weights = self._placed[name].like(self.network[name], scan.sinogram)
        arguments = scan.projector, scan.sinogram, scan.ray_weights, *rest
        return torch.func.functional_call(self.network[name], weights, arguments)


def first_iterations(geometry: Geometry) -> int:
    """Of TV, for a panel, a limited arc or an interior scan. Only a penalty fills in what they miss."""
    is_interior = max(geometry.image_shape) * geometry.pixel_size / 2 > INTERIOR * seen_radius(geometry)
    return WEDGE_ITERATIONS if has_wedge(geometry) else PILOT_ITERATIONS * (isinstance(geometry, Panel) or is_interior)


@torch.no_grad()
def first_image(scan: Measurement) -> Tensor | None:
    """That TV, if there is one. Its data are softened, since no pass could tell its ringing from detail."""
    if not first_iterations(geometry := scan.projector.geometry):
        return None
    soft = matched(geometry, scan.sinogram, scan.ray_weights, scan.sinogram.new_full((1,), MOST_SHARPNESS))
    scan = replace(scan, error=None)
    if not has_wedge(geometry):
        return scan.quick_tv(soft)
    given: dict[str, Any] = {"ray_weights": scan.ray_weights, "scales": scan.scales, "start": scan.start}
    lam = WEDGE_STRENGTH * scan.noise_lam
    with without_waiting():
        return minimise(
            scan.projector, soft, lam, Penalty(), max_iterations=WEDGE_ITERATIONS, tolerance=0, **given
        ).image


AnyModel = Model | UnrolledModel
