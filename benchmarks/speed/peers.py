"""Other libraries on the same scanner, and the usual Chambolle-Pock loop on top of them."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from wtv_torch import FanBeamGeometry

Operator = Callable[[np.ndarray], np.ndarray]


def astra_pair(geometry: FanBeamGeometry, device: str) -> tuple[Operator, Operator]:
    import astra

    lengths = geometry.source_distance, geometry.detector_distance
    scanner = astra.create_proj_geom(
        "fanflat", geometry.detector_spacing, geometry.detector_count, np.array(geometry.angles), *lengths
    )
    kind = "cuda" if device == "cuda" else "line_fanflat"
    operator = astra.OpTomo(astra.create_projector(kind, scanner, astra.create_vol_geom(*geometry.image_shape)))
    return operator.FP, operator.BP


def torchtomo_projector(geometry: FanBeamGeometry, device: str) -> Any:
    from torchtomo import FanBeam

    return FanBeam(
        img_size=geometry.image_shape[0],
        n_angles=geometry.views,
        n_det=geometry.detector_count,
        src_dist=geometry.source_distance,
        det_dist=geometry.detector_distance,
        det_spacing=geometry.detector_spacing,
        angles=torch.tensor(geometry.angles),
        backend="auto",
    ).to(device)


def odl_pdhg(
    geometry: FanBeamGeometry, sinogram: np.ndarray, lam: float, norm: float, device: str
) -> Callable[[int], None]:
    """That many iterations of ODL's PDHG, with D scaled to the norm of K."""
    import odl
    from odl.applications import tomo

    half, cells = geometry.image_shape[0] / 2, geometry.detector_count
    space = odl.uniform_discr([-half, -half], [half, half], geometry.image_shape, dtype="float32")
    partitions = odl.nonuniform_partition(geometry.angles), odl.uniform_partition(-cells / 2, cells / 2, cells)
    scanner = tomo.FanBeamGeometry(*partitions, geometry.source_distance, geometry.detector_distance)
    rays, gradient = (
        tomo.RayTransform(space, scanner, impl=f"astra_{device}"),
        odl.Gradient(space, pad_mode="symmetric"),
    )
    scale = norm / math.sqrt(8)
    data = 0.5 * odl.functionals.L2NormSquared(rays.range).translated(rays.range.element(sinogram))
    terms = odl.functionals.SeparableSum(data, lam / scale * odl.functionals.GroupL1Norm(gradient.range))
    stacked, positive = odl.BroadcastOperator(rays, scale * gradient), odl.functionals.IndicatorNonnegativity(space)
    step = 1 / (math.sqrt(2) * norm)
    return lambda count: odl.solvers.pdhg(space.zero(), positive, terms, stacked, count, tau=step, sigma=step)


def numpy_chambolle_pock(
    project: Operator,
    backproject: Operator,
    sinogram: np.ndarray,
    bounds: np.ndarray,
    start: np.ndarray,
    norm: float,
    balance: float,
) -> Iterator[np.ndarray]:
    """The iterates with D scaled to `norm`, that of K. `balance` is sqrt(tau / sigma)."""
    tau, sigma = balance / (math.sqrt(2) * norm), 1 / (balance * math.sqrt(2) * norm)
    image = extrapolated = start
    data_dual, across, down = np.zeros_like(sinogram), np.zeros_like(start), np.zeros_like(start)
    while True:
        data_dual = (data_dual + sigma * (project(extrapolated) - sinogram)) / (1 + sigma)
        across[..., :-1] += sigma * norm**2 / 8 * np.diff(extrapolated, axis=-1)
        down[..., :-1, :] += sigma * norm**2 / 8 * np.diff(extrapolated, axis=-2)
        shrink = bounds / np.maximum(np.sqrt(across**2 + down**2), bounds)
        across *= shrink
        down *= shrink
        force = backproject(data_dual) - across - down
        force[..., 1:] += across[..., :-1]
        force[..., 1:, :] += down[..., :-1, :]
        previous, image = image, np.maximum(image - tau * force, 0)
        extrapolated = 2 * image - previous
        yield image
