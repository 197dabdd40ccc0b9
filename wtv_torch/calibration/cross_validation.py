"""How well an image from some views predicts the others."""

import math
from dataclasses import replace

import numpy as np
import torch

from wtv_torch.calibration.sketch import HELD_EVERY, STRENGTHS, Sketch, Trial, along, best_shifts, kept_views
from wtv_torch.operators.smoothing import blurred

CERTAINTY = 2.5
"""In standard errors over the views that judge."""


def error_ratio(sketch: Sketch, trial: Trial, other: Trial, *, is_jittered: bool = False) -> tuple[float, float]:
    """The first's squared error on the views that are left out, over the second's: its likeliest, and its highest.

    If the first `is_jittered`, those views chose their own shifts. So each half of one takes the other half's.
    """
    return _ratio(_misses(sketch, trial, other, is_jittered=is_jittered))


def error_ratio_of_all(sketch: Sketch, trial: Trial, other: Trial, *, is_jittered: bool = False) -> tuple[float, float]:
    """The same with every view left out in its turn, which halves the doubt."""
    misses = [_misses(sketch, trial, other, is_jittered=is_jittered)]
    for turn in range(1, HELD_EVERY):
        fold = replace(sketch, kept=kept_views(len(sketch.views), turn))
        misses.append(_misses(fold, fold.trial(trial.scanner), fold.trial(other.scanner), is_jittered=is_jittered))
    return _ratio(np.concatenate(misses, axis=1))


def tuned(sketch: Sketch, trial: Trial) -> tuple[Sketch, Trial]:
    """With the TV that predicts the other views best, and its trial. Noise and a lost outline want a strong one."""
    best, at = sketch, STRENGTHS.index(sketch.strength)
    for strengths in STRENGTHS[at + 1 :], STRENGTHS[:at][::-1]:
        for other in (replace(sketch, strength=each) for each in strengths):
            if error_ratio(sketch, rival := other.trial(trial.scanner), trial)[0] >= 1:
                break
            best, trial = other, rival
        if best is not sketch:
            break
    return best, trial


def left_over(sketch: Sketch, trial: Trial) -> float:
    """The misfit beyond the noise. It is of broad features, since so coarse a grid misses the fine ones anyway."""
    miss, data = (
        float(blurred((each * trial.weights)[:, sketch.kept], 1).double().square().mean())
        for each in (trial.data - trial.predicted, trial.data)
    )
    return math.sqrt(max(miss - sketch.noise**2, 0) / max(data, (0.5 * sketch.contrast) ** 2, 1e-300))


def _misses(sketch: Sketch, trial: Trial, other: Trial, *, is_jittered: bool = False) -> np.ndarray:
    """(3, views that are left out): the squares of both residuals, and of their difference."""
    weights = torch.minimum(trial.weights, other.weights)
    own, rival = (sketch.weighed(each.data - each.predicted, weights) for each in (trial, other))
    if is_jittered:
        slopes = sketch.slopes(trial, weights)
        firmness = slopes.square().sum((0, 3)).cumsum(-1)
        first = (firmness < firmness[:, -1:] / 2)[..., None]
        halves = slopes * first, slopes * ~first
        own = own + sum(along(half, best_shifts(rest, own)[0]) for half, rest in (halves, halves[::-1]))
    return torch.stack([own, rival, own - rival])[:, :, sketch.held].double().square().sum((1, 3)).cpu().numpy()


def _ratio(misses: np.ndarray) -> tuple[float, float]:
    own, rival, change = misses + 1e-300
    logarithms = np.log(own) - np.log(rival)
    # Some views are changed more than others. What they gain by that is no doubt.
    hoped = change / (own + rival) + 1e-30
    leverage = (hoped**2 / (hoped @ hoped)).clip(max=0.9)
    chance = (logarithms - hoped * (hoped @ logarithms) / (hoped @ hoped)) / (1 - leverage)
    doubt = CERTAINTY * np.linalg.norm(chance) / len(chance)
    return math.exp(min(logarithms.mean(), 99)), math.exp(min(logarithms.mean() + doubt, 99))
