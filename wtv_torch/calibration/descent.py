"""Newton's steps to the scanner under which the residual asks for no change, with the image solved anew at each.

What moves the picture on the panel has settled when the residual is square to the picture's own slopes. TV's whole
objective is least there. The residual alone is least somewhere else, since a blurred object is easier to fit.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from torch import Tensor

from wtv_torch.calibration.coarse import CoarseScan, Scanner, Trial, along, best_shifts
from wtv_torch.calibration.unknowns import MOVES, PATHS, curves, reshaping, shifted, visible
from wtv_torch.core.errors import InputError

NUDGE, STRIDE, SETTLED = 0.4, 1.5, 0.005
"""In the coarse scan's cells: the step of a finite difference, the longest step, and one that is no longer taken."""
MOST_ROUNDS, MEMORY = 7, 5
RELUCTANCE = 0.003
"""A pattern of shifts stays where it starts if the image would take up all but about this share of it."""

Move = Callable[[Scanner, float], Scanner]


def effect(coarse: CoarseScan, trial: Trial, move: Move) -> Tensor:
    """How the residual changes with a move. The image follows, and takes up much of most."""
    amount = NUDGE * coarse.pitch

    def residual(way: int) -> Tensor:
        other = coarse.trial(move(trial.scanner, way * amount), trial)
        return coarse.weighed(other.data - other.predicted, trial.weights)

    if move is MOVES["roll"] and coarse.is_cut_off:
        # Either way it smooths the noise and loses the panel's rim, which outweighs an object with no outline.
        return (residual(1) - residual(-1)) / (2 * amount)
    return (residual(1) - trial.residual) / amount


class _Unknowns:
    """The free ones as one vector: those with names, smooth patterns of shifts, and then each view's own shift."""

    def __init__(self, coarse: CoarseScan, start: Scanner, free: Collection[str]) -> None:
        self.coarse, self.start = coarse, start
        self.names = [name for name in MOVES if name in free]
        self.path = next((name for name in reversed(PATHS) if name in free), None)
        self.patterns = curves(start.geometry, self.path, rows=coarse.row_pitch is not None)
        self.moves: list[Move] = [MOVES[name] for name in self.names]
        self.moves += [partial(shifted, pattern=each) for each in self.patterns]
        self.count = len(self.moves) + 2 * len(coarse.views) * (self.path == "jitter")

    def scanner_at(self, place: np.ndarray) -> Scanner:
        scanner, views = self.start, np.arange(self.start.geometry.views)
        for move, amount in zip(self.moves, place, strict=False):
            scanner = move(scanner, float(amount))
        if self.path != "jitter":
            return scanner
        own = [np.interp(views, self.coarse.views, each) for each in place[len(self.moves) :].reshape(-1, 2).T]
        return shifted(scanner, 1, np.stack(own, 1))

    def worth_measuring(self, *, is_near: bool) -> list[int]:
        """From afar, each view is best matched to the image as it is. And the image takes up little of a rise."""
        sideways = [at for at, each in enumerate(self.patterns, len(self.names)) if not each[:, 1].any()]
        return [*range(len(self.names)), *sideways * is_near]

    def step(self, now: Trial, place: np.ndarray, effects: Mapping[int, Tensor]) -> np.ndarray:
        coarse, longest = self.coarse, STRIDE * self.coarse.pitch
        slopes = coarse.slopes(now, now.weights)
        own = [_own_slope(coarse, now, slopes, name) for name in self.names]
        own += [along(slopes, each[coarse.views]) for each in self.patterns]
        tests = [effects[at] if slope is None else slope for at, slope in enumerate(own)]
        changes = [effects.get(at, slope) for at, slope in enumerate(tests)]
        step = _newton(coarse, now, tests, changes, place[: len(own)] * [each is not None for each in own])
        step *= min(1, longest / np.abs(step).max(initial=1e-30))
        if self.path == "jitter":
            left = now.residual + sum(float(amount) * each for amount, each in zip(step, changes, strict=True))
            step = np.r_[step, _rough(coarse, now, best_shifts(slopes, left)[0], self.patterns).ravel()]
        return step.clip(-longest, longest)


def descend(
    coarse: CoarseScan, start: Trial, free: Collection[str], known: Mapping[str, Tensor] | None = None
) -> Trial:
    """Where the free unknowns settle. `start` may come with the effects of some of them."""
    unknowns = _Unknowns(coarse, start.scanner, free)
    names, moves = unknowns.names, unknowns.moves
    place = anchor = np.zeros(unknowns.count)
    now, like, is_near = start, start, not unknowns.path
    effects = {names.index(name): each for name, each in (known or {}).items()}
    history: list[tuple[np.ndarray, np.ndarray]] = []
    # An InputError says that no scanner is like that.
    with suppress(InputError):
        for _ in range(MOST_ROUNDS * (bool(moves) + bool(unknowns.path))):
            missing = (at for at in unknowns.worth_measuring(is_near=is_near) if at not in effects)
            effects |= {at: effect(coarse, now, moves[at]) for at in missing}
            history = [*history[-MEMORY:], (place, unknowns.step(now, place, effects))]
            step = _mixed(history, STRIDE * coarse.pitch)
            size = max(np.abs(step[: len(moves)]).max(), step.std()) / coarse.pitch
            if size < SETTLED and is_near:
                break
            place = place + step
            is_far = np.abs(place - anchor)[: len(moves)].max() > coarse.pitch / 2
            now = coarse.trial(unknowns.scanner_at(place), None if is_far else like)
            if is_far:
                anchor, like, history = place, now, []
                effects = {at: each for at, each in effects.items() if at >= len(names)}
            if not is_near and size < 10 * SETTLED:
                is_near, effects, history = True, {}, []
    return now


def polished(coarse: CoarseScan, trial: Trial, free: Collection[str]) -> Trial:
    """Each unknown that reshapes the object at the bottom of a parabola through the error of all views.

    Moving the rays also reshuffles what the grid aliases, which Newton's steps take for a steep valley.
    """
    span = NUDGE * coarse.pitch
    for move in (MOVES[name] for name in reshaping(coarse, trial.scanner.geometry) if name in free):
        with suppress(InputError):
            for _ in range(3):
                around = [coarse.trial(move(trial.scanner, amount), trial) for amount in (-span, span)]
                here, before, after = (float(each.residual.double().square().sum()) for each in (trial, *around))
                if (bend := before + after - 2 * here) <= 0:
                    break
                steps = float(np.clip((before - after) / (2 * bend), -2, 2))
                trial = coarse.trial(move(trial.scanner, span * steps), trial)
                if abs(steps) < 1:
                    break
    return trial


def promise(trial: Trial, change: Tensor, views: list[int] | slice) -> float:
    """The share of these views' squared residual that a step with this effect would remove."""
    change, residual = (each[:, views].double() for each in (change, trial.residual))
    return float((change * residual).sum() ** 2 / (change.square().sum() * residual.square().sum()).clamp(min=1e-300))


def path_effect(coarse: CoarseScan, trial: Trial, path: str) -> Tensor:
    slopes = coarse.slopes(trial, trial.weights)
    shifts = best_shifts(slopes, trial.residual)[0]
    if path == "creep":
        shifts -= _rough(coarse, trial, shifts, curves(trial.scanner.geometry, path, rows=True))
    return along(slopes, visible(shifts, np.array(trial.scanner.geometry.angles)[coarse.views]))


def _own_slope(coarse: CoarseScan, trial: Trial, slopes: Tensor, name: str) -> Tensor | None:
    """How the residual would change if the image stayed; None for what reshapes the object, which TV would shrink."""
    if name in reshaping(coarse, trial.scanner.geometry):
        return None
    if name == "roll":
        motion, pitch, cells = trial.scanner.motion, coarse.row_pitch or 1, slopes.shape[2]
        up = (slopes.new_tensor(coarse.rows)[:, None, None] - (coarse.count - 1) / 2) * pitch * motion.aspect
        across = (torch.arange(cells).to(slopes) - (cells - 1) / 2) * coarse.pitch / motion.aspect
        return (across * slopes[..., 1] - up * slopes[..., 0]) / trial.scanner.lever
    return -slopes[..., 0] if name == "offset" else None


def _newton(
    coarse: CoarseScan, trial: Trial, slopes: list[Tensor], effects: list[Tensor], gone: np.ndarray
) -> np.ndarray:
    """The step after which the residual is square to the slopes, but for a pull back along the way that was `gone`."""

    def columns(each: list[Tensor]) -> np.ndarray:
        return torch.stack([rays[:, coarse.kept].flatten() for rays in each]).double().cpu().numpy()

    tests = columns(slopes)
    # In these units, the matrix holds the share of each move that the image does not take up.
    sizes, axes = np.linalg.eigh(tests @ tests.T)
    units = axes / np.sqrt(sizes.clip(min=1e-8 * sizes.max() + 1e-300))
    shares = units.T @ tests @ columns(effects).T @ units
    least, ways = np.linalg.eigh((shares + shares.T) / 2)
    shares += (ways * (RELUCTANCE + np.abs(least) - least)) @ ways.T
    pull = tests @ (columns([trial.residual])[0] + RELUCTANCE * gone @ tests)
    return -units @ np.linalg.solve(shares, units.T @ pull)


def _rough(coarse: CoarseScan, trial: Trial, shifts: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """What is visible of the coarse scan's (views, 2), less what the patterns can draw."""
    basis = patterns[:, coarse.views].reshape(len(patterns), -1).T
    shifts = visible(shifts, np.array(trial.scanner.geometry.angles)[coarse.views])
    return shifts - (basis @ np.linalg.lstsq(basis, shifts.ravel(), rcond=None)[0]).reshape(-1, 2)


def _mixed(history: list[tuple[np.ndarray, np.ndarray]], longest: float) -> np.ndarray:
    """Anderson's step: the last ones tell which way the image is slow to follow."""
    places, steps = (np.array(each) for each in zip(*history, strict=True))
    if len(steps) == 1:
        return steps[0]
    shares = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-3)[0]
    step = steps[-1] - shares @ np.diff(places + steps, axis=0)
    return step * min(1, longest / max(np.abs(step).max(), 1e-30)) if step @ steps[-1] > 0 else steps[-1]
