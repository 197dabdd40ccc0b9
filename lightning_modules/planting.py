"""The trust test as a loss: structures that only the guess has must go, and those that only the data have must come."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch import Measurement
from wtv_torch.core.validation import without_waiting
from wtv_torch.networks.losses import log_error
from wtv_torch.networks.unrolled_model import UnrolledModel
from wtv_torch.simulation.draws import one_of
from wtv_torch.simulation.structures import random_structures
from wtv_torch.solver.penalty import Penalty
from wtv_torch.solver.solve import minimise

INVENTED, MISSED = 0.5, 0.2
"""What a whole structure costs, in units of the error's logarithm."""
PLAIN = 6.0
"""A structure whose projections have this norm, in units of the scan's error, counts half. A fainter one is hidden."""
PIXELS_A_STRUCTURE = 80**2
BRIEF: dict[str, Any] = {"head_start": 40, "max_iterations": 10, "tolerance": 0}


def planted_loss(model: UnrolledModel, scan: Measurement) -> tuple[Tensor, dict[str, Tensor]]:
    """The scan is solved twice: as it is, and with false structures in its guess and missed ones in its data.

    Both have true structures too, in the guess and in the data, so that their looks alone do not give the false away.
    """
    assert scan.reference is not None
    projector, guess, drawn = scan.projector, model.guess(scan), _structures(scan.reference, bool(scan.projector.depth))
    true, false, missed = drawn.sum(1)
    residual, rays = scan.sinogram - projector(guess), projector(drawn)
    sinogram, guess = scan.sinogram + rays[0].sum(0), guess + true

    def solved(sinogram: Tensor, guess: Tensor, weights: Tensor | None) -> Tensor:
        trust = model.network["trust"](projector, sinogram, weights, guess := guess.clamp(min=0))
        data: dict[str, Any] = {"ray_weights": trust.ray_weights, "smooth_error": trust.smooth_error}
        penalty = Penalty(trust.weights, trust.anchor, trust.edges)
        with without_waiting():
            return minimise(projector, trust.sinogram, trust.lam, penalty, start=guess, **data, **BRIEF).image

    sinograms, guesses, weights = [sinogram, sinogram + rays[2].sum(0)], [guess, guess + false], scan.ray_weights
    if projector.depth:
        plain, marked = map(solved, sinograms, guesses, [weights] * 2)
    else:  # One batch is nearly as quick as either half.
        both = None if weights is None else weights.repeat(2, 1, 1)
        plain, marked = solved(torch.cat(sinograms), torch.cat(guesses), both).chunk(2)

    tested, own = drawn[1:], (-3, -2, -1) if projector.depth else (-2, -1)
    shares = (((marked - plain - missed) * tested).sum(own) / tested.square().sum(own).clamp(min=1e-12)).abs()
    shown = _clearness(rays[1:], residual).sum(own)
    counted = (shown / (shown + PLAIN**2)).flatten(1)
    invented, lost = (shares.flatten(1) * counted).sum(1) / (counted.sum(1) + 0.4)
    error, before = (error_of(each, replace(scan, reference=scan.reference + true)) for each in (plain, guess))
    loss = error + INVENTED * invented + MISSED * lost
    return loss, {"loss": loss - before, "log_error_ratio": error - before, "invented": invented, "missed": lost}


def error_of(image: Tensor, scan: Measurement) -> Tensor:
    """A volume counts as one image, since some slices may be air. A thin one's two cut faces would drown the rest."""
    assert scan.reference is not None
    if scan.projector.depth:
        slices, rows, columns = image.shape
        return log_error(image.flatten(0, 1), scan.reference.flatten(0, 1), ((slices - 2) * rows, columns))
    return log_error(image, scan.reference, scan.asked_shape)


def _clearness(rays: Tensor, residual: Tensor) -> Tensor:
    """Their power over the error's, at each frequency along the detector. Blurred noise hides broad structures."""
    signal, error = (torch.fft.rfft(each.float(), norm="ortho").abs().square() for each in (rays, residual))
    # The guess has fitted much of the error at low frequencies, where it is at least as large as at higher ones.
    error = error.mean(-2, keepdim=True).flip(-1).cummax(-1).values.flip(-1)
    return 2 * signal / error.clamp(min=1e-12)


def _structures(images: Tensor, is_volume: bool) -> Tensor:
    """(3, count, slices, rows, columns), each with one structure in every slice, or in a few slices of a volume."""
    count = min(max(images[0].numel() // PIXELS_A_STRUCTURE, 1), 8)
    if not is_volume:
        return torch.stack([random_structures(image, 3 * count) for image in images], 1).unflatten(0, (3, count))
    heights = torch.arange(len(images), device=images.device)[:, None, None] - len(images) // 2
    shapes = random_structures(images[len(images) // 2], 3 * count)
    tall = torch.stack([shape * (heights.abs() <= one_of(0, 1, 2, 4)) for shape in shapes])
    return tall.maximum(-images.clamp(min=0)).unflatten(0, (3, count))
