"""Step sizes, derived from the problem."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wtv_torch.geometry import Geometry
from wtv_torch.geometry.coverage import scanned_arc
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.solver.norm import squared_norm
from wtv_torch.solver.scales import Scales

EDGED_SWEEPS = 6
"""A strong edge field slows the gradient's dual, and so many sweeps then about halve the iterations."""


@dataclass(frozen=True)
class Steps:
    """Steps that meet the convergence condition primal * |K^T S K + dual * D^T D| < 1.

    They have the shape (slices, 1, 1), or (1, 1, 1) for a volume.
    With sweeps, the conditions are primal * |K^T S K| < 1 and primal * dual * |D^T D| < 2.
    """

    primal: Tensor
    data: Tensor
    """The data dual's step S is at most this times the filter."""
    dual: Tensor
    filter: DetectorFilter
    relaxation: float
    slowness: Tensor
    """How many times smaller the primal step is than some term calls for. Slow is not converged."""
    sweeps: int = 0
    data_share: float = 1.0
    """How much the change in the data's dual counts in the squared residual."""

    def for_edges(self) -> "Steps":
        return replace(self, sweeps=self.sweeps and EDGED_SWEEPS)


def preconditioned_steps(backend: Backend, scales: Scales, bounds: Tensor, ray_scales: Tensor | None) -> Steps:
    """The data and the gradient get half of the step budget each, and the data's half is shaped like a ramp."""
    ramp = DetectorFilter.ramp(backend.geometry)
    primal, slowness = _balanced_step(backend.geometry, scales, bounds)
    data = 0.5 / (primal * squared_norm(backend, ramp, ray_scales))
    return Steps(primal, data, 0.5 / (primal * _squared_gradient_norm(backend)), ramp, 1.8, slowness)


def textbook_steps(backend: Backend, scales: Scales, bounds: Tensor, ray_scales: Tensor | None) -> Steps:
    """tau = sigma = 1 / |[K; D]|, with no relaxation."""
    identity = DetectorFilter.identity()
    step = (
        (squared_norm(backend, identity, ray_scales) + _squared_gradient_norm(backend))
        .rsqrt()
        .expand(len(scales.level), 1, 1)
    )
    balanced, slowness = _balanced_step(backend.geometry, scales, bounds)
    return Steps(step, step, step, identity, 1.0, slowness * (balanced / step).clamp(min=1))


def nested_steps(backend: Backend, scales: Scales, bounds: Tensor, ray_scales: Tensor | None) -> Steps:
    """Two sweeps of the gradient's dual, which need no projection, come before each step of the image.

    The gradient then takes none of the data's step budget, and has about twice the whole of it for itself. The count
    must be even: an odd one overshoots the finest ripples, and relaxation would amplify that.
    """
    geometry, ramp = backend.geometry, DetectorFilter.ramp(backend.geometry)
    primal, slowness = _balanced_step(geometry, scales, bounds)
    # With dense views most of the data's dual is what no image explains. It settles last, and moves no pixel.
    density = geometry.views_a_point / max(geometry.image_shape) if _sees_all_directions(geometry) else 0
    denseness = min(math.log(max(density / 0.35, 1), 4), 1)
    # So it is under a penalty far stronger than the noise calls for, which on a measured scan stands for its error.
    excess = _strength(scales, bounds) / (3 * scales.noise.clamp(min=0.03))
    primal = primal * 1.7 * excess.clamp(1, 6).rsqrt().clamp(max=0.3**denseness)[:, None, None]
    data_share = 1 - 0.9 * denseness
    # And so it is in a volume, whose rows check each other, and whose worst row would hold up all the rest.
    if backend.depth:
        primal, data_share = 0.6 * primal, 0.03
    data = 1 / (primal * squared_norm(backend, ramp, ray_scales))
    dual = 1.92 / (primal * _squared_gradient_norm(backend))
    return Steps(primal, data, dual, ramp, 1.8, slowness, sweeps=2, data_share=data_share)


def _squared_gradient_norm(backend: Backend) -> float:
    return 8 + (4 * backend.depth.coupling**2 if backend.depth else 0)


def _sees_all_directions(geometry: Geometry) -> bool:
    return scanned_arc(geometry).length > 0.95 * math.pi


STEP_RULES = {"nested": nested_steps, "preconditioned": preconditioned_steps, "textbook": textbook_steps}


def _balanced_step(geometry: Geometry, scales: Scales, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """The primal step that matches the size of the image to the size of the duals, and its slowness.

    The duals are about as large as the bounds, or as the back-projected noise if the bounds are far below that.
    The constants suit phantoms and chest slices alike, over four decades of lam.
    """
    strength = _strength(scales, bounds)
    # Past some strength the image is flat, and the duals grow no further.
    felt = (strength + 0.05 * scales.noise + 1e-3).clamp(max=max(bounds.shape[-2:]))
    # Under a very weak penalty the step is short for the penalty, and under a very strong one for the data.
    weak = torch.where(_by_solve(scales, bounds).amax(1) > 0, felt / strength.clamp(min=1e-12), 1).clamp(max=1000)
    slowness = torch.maximum(weak, felt**0.75)
    # Dense views settle the image by themselves, and then a long step only slows the data's dual.
    if _sees_all_directions(geometry):
        felt = felt.clamp(min=min(0.15 * (geometry.views_a_point / max(geometry.image_shape) - 0.75), 0.1))
    return (0.04 * felt**-0.75 / scales.stiffness)[:, None, None], slowness[:, None, None]


def _strength(scales: Scales, bounds: Tensor) -> Tensor:
    """The penalty's, free of units."""
    # The mean of the roots, so that a few flat pixels do not speak for an image whose weights are mostly small.
    return _by_solve(scales, bounds + 1e-30).sqrt().mean(1).square() / (scales.stiffness * scales.level)


def _by_solve(scales: Scales, images: Tensor) -> Tensor:
    """A row of pixels for each slice, or one for the volume."""
    return images.reshape(len(scales.level), -1)
