"""How well an image from some views predicts the others."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from wtv_torch.calibration.coarse import HELD_EVERY, STRENGTHS, CoarseScan, Trial, along, best_shifts, kept_views
from wtv_torch.operators.smoothing import blurred

CERTAINTY = 2.5
"""In standard errors over the held-out views."""


class ErrorRatio(NamedTuple):
    """One scanner's squared error on held-out views, over another's."""

    likeliest: float
    highest: float
    """The upper end of its confidence interval."""


def cross_validate(
    coarse: CoarseScan, trial: Trial, other: Trial, *, is_jittered: bool = False, all_folds: bool = False
) -> ErrorRatio:
    """The first trial over the second. Every decision of the calibration is a bar for this ratio.

    If the first `is_jittered`, the held-out views chose their own shifts. So each half of one takes the other half's.
    With `all_folds` every view is held out in its turn, which halves the doubt.
    """
    misses = [_misses(coarse, trial, other, is_jittered=is_jittered)]
    for turn in range(1, HELD_EVERY) if all_folds else ():
        fold = replace(coarse, kept=kept_views(len(coarse.views), turn))
        misses.append(_misses(fold, fold.trial(trial.scanner), fold.trial(other.scanner), is_jittered=is_jittered))
    return _ratio(np.concatenate(misses, axis=1))


def tuned(coarse: CoarseScan, trial: Trial) -> tuple[CoarseScan, Trial]:
    """With the TV that predicts the other views best, and its trial. Noise and a lost outline want a strong one."""
    best, at = coarse, STRENGTHS.index(coarse.strength)
    for strengths in STRENGTHS[at + 1 :], STRENGTHS[:at][::-1]:
        for other in (replace(coarse, strength=each) for each in strengths):
            if cross_validate(coarse, rival := other.trial(trial.scanner), trial).likeliest >= 1:
                break
            best, trial = other, rival
        if best is not coarse:
            break
    return best, trial


def left_over(coarse: CoarseScan, trial: Trial) -> float:
    """The misfit beyond the noise. It is of broad features, since so coarse a grid misses the fine ones anyway."""
    miss, data = (
        float(blurred((each * trial.weights)[:, coarse.kept], 1).double().square().mean())
        for each in (trial.data - trial.predicted, trial.data)
    )
    return math.sqrt(max(miss - coarse.noise**2, 0) / max(data, (0.5 * coarse.contrast) ** 2, 1e-300))


def _misses(coarse: CoarseScan, trial: Trial, other: Trial, *, is_jittered: bool = False) -> np.ndarray:
    """(3, views that are left out): the squares of both residuals, and of their difference."""
    weights = torch.minimum(trial.weights, other.weights)
    own, rival = (coarse.weighed(each.data - each.predicted, weights) for each in (trial, other))
    if is_jittered:
        slopes = coarse.slopes(trial, weights)
        firmness = slopes.square().sum((0, 3)).cumsum(-1)
        first = (firmness < firmness[:, -1:] / 2)[..., None]
        halves = slopes * first, slopes * ~first
        own = own + sum(along(half, best_shifts(rest, own)[0]) for half, rest in (halves, halves[::-1]))
    return torch.stack([own, rival, own - rival])[:, :, coarse.held].double().square().sum((1, 3)).cpu().numpy()


def _ratio(misses: np.ndarray) -> ErrorRatio:
    own, rival, change = misses + 1e-300
    logarithms = np.log(own) - np.log(rival)
    # Some views are changed more than others. What they gain by that is no doubt.
    hoped = change / (own + rival) + 1e-30
    leverage = (hoped**2 / (hoped @ hoped)).clip(max=0.9)
    chance = (logarithms - hoped * (hoped @ logarithms) / (hoped @ hoped)) / (1 - leverage)
    doubt = CERTAINTY * np.linalg.norm(chance) / len(chance)
    return ErrorRatio(math.exp(min(logarithms.mean(), 99)), math.exp(min(logarithms.mean() + doubt, 99)))
