"""The penalty and its strength, by views that neither the network nor the solver has seen."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.operators.levels import Level, halvings
from wtv_torch.operators.smoothing import blurred
from wtv_torch.parameters.choice import NO_EDGES, USUAL_STEP, USUAL_STRENGTH, Choice
from wtv_torch.parameters.error import FEWEST_VIEWS, left_out_directions
from wtv_torch.parameters.measurement import Coarse, Measurement
from wtv_torch.parameters.sharpness import softened
from wtv_torch.reconstruction.pipeline import Pipeline
from wtv_torch.reconstruction.table import Method

CANDIDATES = (
    *((share * USUAL_STRENGTH, USUAL_STEP) for share in (1, 2, 0.5, 0.25)),
    (USUAL_STRENGTH, 1.0),
    *((strength, NO_EDGES) for strength in (1.0, 2.0, 4.0)),
)
"""lam and eta over the rule's. A larger eta spares fewer faint edges, which on a faulty scanner are often streaks."""
BRIEF: dict[str, Any] = {"tolerance": 3e-3, "max_iterations": 10}
DOUBT, SHARP_DOUBT = 2.0, 3.0
"""In standard errors over the views: what another candidate must gain on the first, and sharp weights at most."""
PLAIN_GAIN = 0.08
"""What plain TV must gain besides. It hides a little of the grid's error, which no standard error shows."""
BLUR, SHARP_BLUR = 0.7, 0.45
"""Of the residuals, in pixels. No image on the grid predicts what is finer, and the true one is not the nearest."""


def can_choose_penalty(measurement: Measurement, method: Method) -> bool:
    projector, is_open = measurement.projector, measurement.choice is None and not measurement.sinogram.is_meta
    return method.chooses and is_open and projector.geometry.views >= FEWEST_VIEWS and not projector.depth


@torch.no_grad()
def with_choice(measurement: Measurement, method: Method, *, together: bool = False) -> Measurement:
    """These slices with a choice each, or one for all. Their guess goes on from the one that was made for it."""
    projector, sinogram, weights = measurement.projector, measurement.sinogram, measurement.ray_weights
    method = method.with_strength(1.0)
    (held, kept), count = left_out_directions(projector.geometry), len(sinogram)
    fitted, unseen = (projector.for_geometry(projector.geometry.select_views(views)) for views in (kept, held))
    part = replace(
        measurement,
        projector=fitted,
        sinogram=sinogram[:, kept],
        ray_weights=weights if weights is None else weights[:, kept],
    )
    trust, pipeline = None if weights is None else weights[:, held], Pipeline(part, method)
    sharpness, cells = part.sharpness(pipeline.guess), projector.geometry.cells_a_pixel

    options = sinogram.new_tensor(CANDIDATES)
    strengths, steps = options.repeat_interleave(count, 0).T
    slices = torch.arange(count, device=sinogram.device).repeat(len(CANDIDATES))
    (lam, eta), truth = pipeline.by_rule(), softened(sinogram[:, held], trust, sharpness, cells, -1)
    at_once, residuals = max(count, len(CANDIDATES)), []
    for own, strength, step in zip(*(each.split(at_once) for each in (slices, strengths, steps)), strict=True):
        start = torch.where(step[:, None, None] < NO_EDGES, pipeline.guess[own].clamp(min=0), part.pilot[own])
        images = pipeline.run(strength * lam[own], step * eta[own], None, own, start=start, **BRIEF).image
        residuals.append(unseen(images) - truth[own])
    if method.on_sharp:
        exact = Pipeline(replace(part, error=None, coarse=Coarse(part.pilot, part.pilot)), method.on_sharp).run(
            tolerance=BRIEF["tolerance"], max_iterations=60
        )
        # It fits the data as they are. Its residual is softened instead, so that all have the same noise.
        residuals.append(softened(unseen(exact.image) - sinogram[:, held], trust, sharpness, cells, -1))
    weighed = torch.cat(residuals).unflatten(0, (-1, count)) * (1 if trust is None else trust.sqrt())
    whiteness = measurement.whiteness
    if together:
        weighed, whiteness = weighed.flatten(1, 2)[:, None], whiteness.mean()
    best = _best(_misses(blurred(weighed[: len(CANDIDATES)], BLUR * cells)))
    if method.on_sharp:
        rival = weighed.gather(0, best[None, :, None, None].expand_as(weighed[:1]))[0]
        best = best.masked_fill(_is_sharp(torch.stack([weighed[-1], rival]), whiteness, cells), len(CANDIDATES))
    best = best.expand(count)
    strength, step = options[best % len(CANDIDATES)].T
    choice = Choice(strength, step, best == len(CANDIDATES))
    return replace(measurement, choice=choice, coarse=Coarse(pipeline.guess, measurement.pilot, passes=2))


def under_ramp(one: Tensor, other: Tensor) -> Tensor:
    """Each view's product of two residuals under a ramp, by which it measures the image's own error."""
    length = 2 * one.shape[-1]
    ramp = torch.fft.rfftfreq(length, dtype=one.dtype, device=one.device)
    return (ramp * (torch.fft.rfft(one, length) * torch.fft.rfft(other, length).conj()).real).sum(-1)


def _misses(residuals: Tensor) -> Tensor:
    return under_ramp(residuals, residuals).clamp(min=1e-30).log()


def _best(misses: Tensor) -> Tensor:
    """Of (candidates, slices, views)."""
    handicaps = misses.new_tensor([PLAIN_GAIN * (step == NO_EDGES) for _, step in CANDIDATES])
    changes = misses - misses[0] + handicaps[:, None, None]
    return (changes.mean(-1) + DOUBT * changes.std(-1) / math.sqrt(misses.shape[-1])).argmin(0)


def _is_sharp(residuals: Tensor, whiteness: Tensor, cells_a_pixel: float) -> Tensor:
    """Of (2, slices, views, cells): those of sharp weights, which take the data as exact, and of their rival.

    They gain most in the finest detail. But there they also fit the grid's error, if cells that are finer than the
    pixels, or an error beyond the noise, show it. And the less of the error is noise, the more clearly they must win.
    """
    shares = (1 - whiteness / max(cells_a_pixel, 1) ** 2).reshape(-1, 1, 1)
    own, rival = _misses(_blurred_by(residuals, SHARP_BLUR * cells_a_pixel * shares))
    changes = own - rival
    return changes.mean(-1) + SHARP_DOUBT * (1 - whiteness) * changes.std(-1) / math.sqrt(changes.shape[-1]) < 0


def _blurred_by(rows: Tensor, deviations: Tensor) -> Tensor:
    length = 2 * rows.shape[-1]
    waves = 2 * math.pi * torch.fft.rfftfreq(length, dtype=rows.dtype, device=rows.device)
    return torch.fft.irfft(torch.fft.rfft(rows, length) * (-((waves * deviations) ** 2) / 2).exp())[..., : length // 2]


def shared_choice(measurement: Measurement, method: Method) -> tuple[float, float] | None:
    """The strength and the step, for a stack or a volume that has these slices; on a small grid.

    None if they cannot choose, or are drawn phantoms, which each choose for themselves.
    """
    small = measurement.on_level(
        Level(measurement.projector, 2 ** halvings(measurement.projector.geometry.image_shape))
    )
    if not can_choose_penalty(small, method):
        return None
    found = with_choice(small.informed(), method, together=True).choice
    assert found is not None
    return None if found.is_sharp[0] else (float(found.strength[0]), float(found.step[0]))
