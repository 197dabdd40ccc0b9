"""Newton's steps to the scanner under which a sketch's residual asks for no change, with the image solved anew at each.

What moves the picture on the panel has settled when the residual is square to the picture's own slopes. TV's whole
objective is least there. The residual alone is least somewhere else, since a blurred object is easier to fit.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.preparation.sketch import Scanner, Sketch, Trial, along, best_shifts
from wtv_torch.preparation.unknowns import MOVES, PATHS, curves, reshaping, shifted, visible

NUDGE, STRIDE, SETTLED = 0.4, 1.5, 0.005
"""In the sketch's cells: the step of a finite difference, the longest step, and one that is no longer taken."""
MOST_ROUNDS, MEMORY = 7, 5
RELUCTANCE = 0.003
"""A pattern of shifts stays where it starts if the image would take up all but about this share of it."""

Move = Callable[[Scanner, float], Scanner]


def effect(sketch: Sketch, trial: Trial, move: Move) -> Tensor:
    """How the residual changes with a move. The image follows, and takes up much of most."""
    amount = NUDGE * sketch.pitch
    other = sketch.trial(move(trial.scanner, amount), trial)
    return (sketch.weighed(other.data - other.predicted, trial.weights) - trial.residual) / amount


def descend(sketch: Sketch, start: Trial, free: Collection[str], known: dict[str, Tensor] | None = None) -> Trial:
    """Where the free unknowns settle. `start` may come with the effects of some of them."""
    names, path = [name for name in MOVES if name in free], next((name for name in PATHS[::-1] if name in free), None)
    patterns = curves(start.scanner.geometry, path, rows=sketch.row_pitch is not None)
    moves: list[Move] = [*(MOVES[name] for name in names), *(partial(shifted, pattern=each) for each in patterns)]
    place = anchor = np.zeros(len(moves) + 2 * len(sketch.views) * (path == "jitter"))
    now, like, is_near = start, start, not path
    effects = {names.index(name): each for name, each in (known or {}).items()}
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(MOST_ROUNDS * (bool(moves) + bool(path))):
        try:
            slopes = sketch.slopes(now, now.weights)
            own = [_own_slope(sketch, now, slopes, name) for name in names]
            own += [along(slopes, each[sketch.views]) for each in patterns]
            # From afar, each view is best matched to the image as it is. And the image takes up little of a rise.
            is_plain = [False] * len(names) + [not is_near or each[:, 1].any() for each in patterns]
            for at, move in enumerate(moves):
                if at not in effects and not is_plain[at]:
                    effects[at] = effect(sketch, now, move)
            tests = [effects[at] if slope is None else slope for at, slope in enumerate(own)]
            changes = [effects.get(at, plain) for at, plain in enumerate(tests)]
            step = _newton(sketch, now, tests, changes, place[: len(moves)] * [each is not None for each in own])
            step *= min(1, STRIDE * sketch.pitch / np.abs(step).max(initial=1e-30))
            if path == "jitter":
                left = now.residual + sum(float(amount) * each for amount, each in zip(step, changes, strict=True))
                step = np.r_[step, _rough(sketch, now, best_shifts(slopes, left)[0], patterns).ravel()]
            history = [*history[-MEMORY:], (place, step.clip(-STRIDE * sketch.pitch, STRIDE * sketch.pitch))]
            step = _mixed(history, STRIDE * sketch.pitch)
            size = max(np.abs(step[: len(moves)]).max(initial=0), step.std()) / sketch.pitch
            if size < SETTLED and is_near:
                break
            place = place + step
            is_far = np.abs(place - anchor)[: len(moves)].max(initial=0) > sketch.pitch / 2
            now = sketch.trial(_at(sketch, start.scanner, moves, place), None if is_far else like)
        except InputError:
            break  # No scanner is like that.
        if is_far:
            anchor, like, history = place, now, []
            effects = {at: each for at, each in effects.items() if at >= len(names)}
        if not is_near and size < 10 * SETTLED:
            is_near, effects, history = True, {}, []
    return now


def polished(sketch: Sketch, trial: Trial, free: Collection[str]) -> Trial:
    """Each unknown that reshapes the object at the bottom of a parabola through the error of all views.

    Moving the rays also reshuffles what the grid aliases, which Newton's steps take for a steep valley.
    """
    span = NUDGE * sketch.pitch
    for move in (MOVES[name] for name in reshaping(trial.scanner.geometry) if name in free):
        with suppress(InputError):
            for _ in range(3):
                around = (sketch.trial(move(trial.scanner, amount), trial) for amount in (-span, span))
                here, before, after = (float(each.residual.double().square().sum()) for each in (trial, *around))
                if (bend := before + after - 2 * here) <= 0:
                    break
                steps = float(np.clip((before - after) / (2 * bend), -2, 2))
                trial = sketch.trial(move(trial.scanner, span * steps), trial)
                if abs(steps) < 1:
                    break
    return trial


def promise(sketch: Sketch, trial: Trial, change: Tensor) -> float:
    """The share of the kept views' squared residual that a step with this effect would remove."""
    change, residual = (each[:, sketch.kept].double() for each in (change, trial.residual))
    return float((change * residual).sum() ** 2 / (change.square().sum() * residual.square().sum()).clamp(min=1e-300))


def path_effect(sketch: Sketch, trial: Trial, path: str) -> Tensor:
    slopes = sketch.slopes(trial, trial.weights)
    shifts = best_shifts(slopes, trial.residual)[0]
    if path == "creep":
        shifts -= _rough(sketch, trial, shifts, curves(trial.scanner.geometry, path, rows=True))
    return along(slopes, visible(shifts, np.array(trial.scanner.geometry.angles)[sketch.views]))


def _own_slope(sketch: Sketch, trial: Trial, slopes: Tensor, name: str) -> Tensor | None:
    """How the residual would change if the image stayed; None for what reshapes the object, which TV would shrink."""
    if name == "roll":
        motion, pitch, cells = trial.scanner.motion, sketch.row_pitch or 1, slopes.shape[2]
        up = (slopes.new_tensor(sketch.rows)[:, None, None] - (sketch.count - 1) / 2) * pitch * motion.aspect
        across = (torch.arange(cells).to(slopes) - (cells - 1) / 2) * sketch.pitch / motion.aspect
        return (across * slopes[..., 1] - up * slopes[..., 0]) / trial.scanner.lever
    return -slopes[..., 0] if name == "offset" and name not in reshaping(trial.scanner.geometry) else None


def _newton(sketch: Sketch, trial: Trial, slopes: list[Tensor], effects: list[Tensor], gone: np.ndarray) -> np.ndarray:
    """The step after which the residual is square to the slopes, but for a pull back along the way that was `gone`."""

    def columns(each: list[Tensor]) -> np.ndarray:
        return torch.stack([rays[:, sketch.kept].flatten() for rays in each]).double().cpu().numpy()

    tests = columns(slopes)
    # In these units, the matrix holds the share of each move that the image does not take up.
    sizes, axes = np.linalg.eigh(tests @ tests.T)
    units = axes / np.sqrt(sizes.clip(min=1e-8 * sizes.max() + 1e-300))
    shares = units.T @ tests @ columns(effects).T @ units
    least, ways = np.linalg.eigh((shares + shares.T) / 2)
    shares += (ways * (RELUCTANCE + np.abs(least) - least)) @ ways.T
    pull = tests @ (columns([trial.residual])[0] + RELUCTANCE * gone @ tests)
    return -units @ np.linalg.solve(shares, units.T @ pull)


def _rough(sketch: Sketch, trial: Trial, shifts: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """What is visible of the sketch's (views, 2), less what the patterns can draw."""
    basis = patterns[:, sketch.views].reshape(len(patterns), -1).T
    shifts = visible(shifts, np.array(trial.scanner.geometry.angles)[sketch.views])
    return shifts - (basis @ np.linalg.lstsq(basis, shifts.ravel(), rcond=None)[0]).reshape(-1, 2)


def _mixed(history: list[tuple[np.ndarray, np.ndarray]], longest: float) -> np.ndarray:
    """Anderson's step: the last ones tell which way the image is slow to follow."""
    places, steps = (np.array(each) for each in zip(*history, strict=True))
    if len(steps) == 1:
        return steps[0]
    shares = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-3)[0]
    step = steps[-1] - shares @ np.diff(places + steps, axis=0)
    return step * min(1, longest / max(np.abs(step).max(), 1e-30)) if step @ steps[-1] > 0 else steps[-1]


def _at(sketch: Sketch, scanner: Scanner, moves: list[Move], place: np.ndarray) -> Scanner:
    for move, amount in zip(moves, place, strict=False):
        scanner = move(scanner, float(amount))
    if len(place) == len(moves):
        return scanner
    views = np.arange(scanner.geometry.views)
    own = [np.interp(views, sketch.views, each) for each in place[len(moves) :].reshape(-1, 2).T]
    return shifted(scanner, 1, np.stack(own, 1))
