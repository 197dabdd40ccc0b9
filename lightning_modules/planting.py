"""The trust test as a loss: structures that only the guess has must go, and those that only the data have must come."""

from typing import Any

import torch
from torch import Tensor

from wtv_torch import InputError, Measurement, solve
from wtv_torch.networks.losses import log_error
from wtv_torch.networks.unrolled_model import UnrolledModel
from wtv_torch.simulation.draws import one_of
from wtv_torch.simulation.structures import random_structures

INVENTED, MISSED = 0.5, 0.2
"""What a whole structure costs, in units of the error's logarithm."""
PLAIN = 6.0
"""A structure whose projections have this norm, in units of a ray's error, counts half. No data show a fainter one."""
PIXELS_A_STRUCTURE = 80**2


def planted_loss(model: UnrolledModel, scan: Measurement) -> tuple[Tensor, dict[str, Tensor]]:
    """Each slice is solved twice: as it is, and with false structures in its guess and missed ones in its data.

    Both have true structures too, in the guess and in the data, so that their looks alone do not give the false away.
    """
    assert scan.reference is not None
    if scan.projector.depth:
        raise InputError("the trust network learns from slices; set data.volumes to 0")
    projector, guess = scan.projector, model.guess(scan)
    count = min(max(guess[0].numel() // PIXELS_A_STRUCTURE, 1), 8)
    drawn = torch.stack([random_structures(image, 3 * count) for image in scan.reference]).unflatten(1, (3, count))
    true, false, missed = drawn.sum(2).unbind(1)
    residual, rays = scan.sinogram - projector(guess), projector(drawn)
    sinogram, guess = scan.sinogram + rays[:, 0].sum(1), guess + true
    sinograms, guesses = torch.cat([sinogram, sinogram + rays[:, 2].sum(1)]), torch.cat([guess, guess + false])
    weights = None if scan.ray_weights is None else scan.ray_weights.repeat(2, 1, 1)
    trust = model.network["trust"](projector, sinograms, weights, guesses := guesses.clamp(min=0))
    # With one count of iterations, the network would learn to rely on stopping there.
    brief: dict[str, Any] = {"max_iterations": one_of(15, 20, 30, 40), "tolerance": 0}
    plain, marked = solve(projector, sinograms, **trust._asdict(), anchor=guesses, start=guesses, **brief).image.chunk(
        2
    )

    tested = drawn[:, 1:]
    errors = ((marked - plain - missed)[:, None, None] * tested).sum((-2, -1))
    shares = (errors / tested.square().sum((-2, -1)).clamp(min=1e-12)).abs()
    shown = rays[:, 1:].square().sum((-2, -1)) / residual.square().mean((-2, -1)).clamp(min=1e-12)[:, None, None]
    counted = shown / (shown + PLAIN**2)
    invented, lost = (shares * counted).sum((0, 2)) / (counted.sum((0, 2)) + 0.1)
    error, before = (log_error(each, scan.reference + true, scan.asked_shape) for each in (plain, guess))
    loss = error + INVENTED * invented + MISSED * lost
    return loss, {"loss": loss - before, "log_error_ratio": error - before, "invented": invented, "missed": lost}
