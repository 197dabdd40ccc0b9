"""A scan's real error, from views that a fit did not see.

White noise is easy to measure, and is seldom what limits a measured scan. The pixel grid, blur, hardening, scatter and
rings are errors too, and a lam that ignores them fits them with speckle.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from wtv_torch.core.devices import LARGEST_BATCH
from wtv_torch.geometry import Geometry
from wtv_torch.operators.binning import binned, binned_geometry
from wtv_torch.operators.continuation import continued_fbp
from wtv_torch.operators.levels import Level, halvings
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.rules import TV_RULE, features
from wtv_torch.solver.run import early_stopped
from wtv_torch.solver.scales import LEAST_NOISE, Scales

FEWEST_VIEWS = 12
CANDIDATES = 8
FEWEST_ITERATIONS, MOST_ITERATIONS = 20, 90
"""Of the fits that all candidates start from, and then of each."""
DOUBT = 0.005
"""Predictions that differ by less than this share are about equally good."""
DEAD_ZONE = 1.2
"""Up to this many times the white noise, the estimate is within its own scatter."""
PIXELS_AT_ONCE = 2**25


@torch.no_grad()
def estimate_error(projector: Projector, sinogram: Tensor, ray_weights: Tensor | None = None) -> Tensor:
    """For each of (slices, views, cells), the error beyond its white noise, on a ray of weight 1.

    It is the further noise for which global TV's rule gives the lam that best predicts the views left out.
    """
    geometry = projector.geometry
    if geometry.views < FEWEST_VIEWS or geometry.detector_count < 3:
        return sinogram.new_zeros(len(sinogram))
    scales = Scales.of(geometry, sinogram, ray_weights)
    # The image sees the mean of the cells in a pixel's shadow, and that is also quicker.
    if 1 < (factor := int(geometry.cells_a_pixel + 0.05)) <= geometry.detector_count // 8:
        wide = projector.for_geometry(binned_geometry(geometry, factor))
        noise = _felt_noise(wide, *binned(sinogram, ray_weights, factor))
    else:
        noise = _felt_noise(projector, sinogram, ray_weights)
    return _beyond_white(noise, scales) * (sinogram.amax((-2, -1)) > 0)


def quick_error(projector: Projector, sinogram: Tensor, ray_weights: Tensor | None = None) -> Tensor:
    """`estimate_error` on a small grid. It cannot tell data that are exact on a large one."""
    if not (steps := halvings(projector.geometry.image_shape)):
        return estimate_error(projector, sinogram, ray_weights)
    level = Level(projector, 2**steps)
    coarse = level.rays(sinogram, ray_weights)
    scales = Scales.of(level.geometry, *coarse), Scales.of(projector.geometry, sinogram, ray_weights)
    return carried_error(estimate_error(level.projector, *coarse), *scales, 1 / level.factor)


def carried_error(error: Tensor, source: Scales, target: Scales, factor: float) -> Tensor:
    """One level's error on another, whose pixels are `factor` times as wide. The scales are of white noise alone.

    Noise and error together are carried over as white noise would be, which asks for about the same lam on both. The
    finer level's own white noise would ask for too little, since a detector's blur hides part of it there.
    """
    felt = torch.where(error > 0, torch.hypot(error / source.noise_unit, DEAD_ZONE * source.noise), source.noise)
    return _beyond_white(felt * factor**-1.5, target)


def _beyond_white(noise: Tensor, scales: Scales) -> Tensor:
    excess = noise**2 - (DEAD_ZONE * scales.noise.clamp(min=LEAST_NOISE)) ** 2
    return excess.clamp(min=0).sqrt() * scales.noise_unit


def _felt_noise(projector: Projector, sinogram: Tensor, ray_weights: Tensor | None) -> Tensor:
    """The `Scales.noise` that would call for the best lam."""
    geometry = projector.geometry
    scales = Scales.of(geometry, sinogram, ray_weights)
    white = scales.noise.clamp(min=LEAST_NOISE)
    lowest, highest = white / 1.3, (4 * white).clamp(min=1)
    steps = torch.linspace(0, 1, CANDIDATES, dtype=white.dtype, device=white.device)
    candidates = [replace(scales, noise=lowest * (highest / lowest) ** step) for step in steps]
    lams = torch.stack([TV_RULE(each, features(geometry, each, None))[0] for each in candidates], dim=1)

    misses, roughness = _trials(projector, sinogram, ray_weights, lams)
    best = lowest * (highest / lowest) ** _lowest_point(misses)
    # Other views share little of what is too fine for the pixels, so they understate it. The fit's own residual does
    # not: white noise leaves about two thirds of itself there, and what exceeds all of it is the grid's error.
    roughness = roughness / scales.noise_unit
    return torch.maximum(
        best * (1.5 * (roughness / white).clamp(0.25, 1.5)).sqrt(), _with_grid(geometry, white, roughness)
    )


def error_of_fit(geometry: Geometry, sinogram: Tensor, residual: Tensor, scales: Scales) -> Tensor:
    """A volume's error from the weighted residual of one fit, where no row is a slice to be solved many times."""
    roughness = _roughness(*(each.flatten(0, 1)[None] for each in (sinogram, residual))) / scales.noise_unit
    return _beyond_white(_with_grid(geometry, scales.noise.clamp(min=LEAST_NOISE), roughness), scales)


def _with_grid(geometry: Geometry, white: Tensor, roughness: Tensor) -> Tensor:
    # The grid's error is alike in all views, so more of them do not average it away.
    coherence = min(max(5 * geometry.views_a_point / max(geometry.image_shape), 1), 6) ** 0.5
    return torch.hypot(white, 2 * coherence * (roughness**2 - white**2).clamp(min=0).sqrt())


def _roughness(sinogram: Tensor, residual: Tensor) -> Tensor:
    inside = (sinogram > 0.1 * sinogram.amax((-2, -1), keepdim=True))[..., 1:-1]
    return ((residual.diff(2) ** 2 * inside).sum((-2, -1)) / (6 * inside.sum((-2, -1)).clamp(min=1))).sqrt()


def typical_weight(ray_weights: Tensor, sinogram: Tensor) -> Tensor:
    depths = sinogram.clamp(min=0) * (ray_weights > 0)
    return (ray_weights * depths).sum((-2, -1)) / depths.sum((-2, -1)).clamp(min=1e-30)


def evened_weights(ray_weights: Tensor, typical: Tensor, scales: Scales, error: Tensor) -> Tensor:
    """Weights for noise and error together. More photons lower only the noise, so a large error evens them out."""
    excess = (error / (scales.noise.clamp(min=LEAST_NOISE) * scales.noise_unit)) ** 2
    gain, damping = (value[:, None, None] for value in (1 + excess, excess / typical.masked_fill(typical == 0, 1)))
    return gain * ray_weights / (1 + damping * ray_weights)


def _trials(projector: Projector, sinogram: Tensor, weights: Tensor | None, lams: Tensor) -> tuple[Tensor, Tensor]:
    """How far each of (slices, candidates) misses the views left out; and the roughness that the first leaves."""
    geometry = projector.geometry
    step = max(5, min(geometry.views // 4, 9))
    others = [view for view in range(geometry.views) if view % step != step // 2]
    held = slice(step // 2, None, step)
    fitted, unseen = (
        projector.for_geometry(geometry.select_views(others)),
        projector.for_geometry(geometry.select_views(held)),
    )
    # The same views, counted on the device: a list would be uploaded at each use.
    kept = torch.arange(len(others), device=sinogram.device)
    kept = kept + (kept + step - 1 - step // 2) // (step - 1)
    # Sparser views converge more slowly, most of all under a large lam, which would lose for that alone.
    iterations = min(max(round(3.5 * max(geometry.image_shape) / geometry.views), FEWEST_ITERATIONS), MOST_ITERATIONS)
    roots = torch.ones_like(sinogram) if weights is None else weights.sqrt()

    def fit(slices: Tensor | slice, lam: Tensor, start: Tensor) -> Tensor:
        data = sinogram[slices][:, kept]
        trust = (
            None if weights is None else (weights if len(weights) == 1 else weights[slices])[:, kept].expand_as(data)
        )
        return early_stopped(fitted, data, lam, iterations, start, trust)

    start = continued_fbp(fitted, sinogram[:, kept], "hann").clamp(min=0)
    # Only the penalty fills in what no ray shows. A strong one does so sooner, and would win for that alone.
    for candidate in -1, CANDIDATES // 2 - 1:
        start = fit(slice(None), lams[:, candidate], start)
    at_once = max(1, min(PIXELS_AT_ONCE // start[0].numel(), LARGEST_BATCH.get(start.device.type, 16)))
    misses, closest = [], []
    for first in range(0, lams.numel(), at_once):
        trials = torch.arange(first, min(first + at_once, lams.numel()), device=lams.device)
        slices = trials // CANDIDATES
        images = fit(slices, lams.flatten()[trials], start[slices])
        misses.append(_miss((unseen(images) - sinogram[slices][:, held]) * roots[slices][:, held]))
        closest.append(images[-first % CANDIDATES :: CANDIDATES].clone())
    residual = (fitted(torch.cat(closest)) - sinogram[:, kept]) * roots[:, kept]
    return torch.cat(misses).view_as(lams), _roughness(sinogram[:, kept], residual)


def _miss(residual: Tensor) -> Tensor:
    """The log of a residual's size: in part plain, and in part with fine detail weighed as an image weighs it."""
    length = 2 * residual.shape[-1]
    half_ramp = torch.fft.rfftfreq(length, dtype=residual.dtype, device=residual.device).sqrt()
    detail = torch.fft.irfft(torch.fft.rfft(residual, length) * half_ramp, length)[..., : length // 2]
    sizes = torch.stack([detail.abs().mean((-2, -1)), torch.linalg.vector_norm(residual, dim=(-2, -1))])
    return sizes.clamp(min=1e-30).log().mean(0)


def _lowest_point(curves: Tensor) -> Tensor:
    """Where in [0, 1] each row is lowest; for a flat bottom, its middle."""
    curves = curves - curves.amin(1, keepdim=True)
    fine = interpolate(curves[None, None], (len(curves), 64), mode="bicubic", align_corners=True)[0, 0]
    return (-fine / DOUBT).softmax(1) @ torch.linspace(0, 1, 64, dtype=fine.dtype, device=fine.device)
