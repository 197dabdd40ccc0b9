"""Gauss-Newton steps on a sketch's residual, with the image solved anew at each."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.preparation.sketch import Scanner, Sketch, Trial, best_shifts
from wtv_torch.preparation.unknowns import MOVES, PATHS, visible

NUDGE, STRIDE, SETTLED = 0.1, 1.5, 0.005
"""In the sketch's cells: the step of a finite difference, the longest step, and one that is no longer taken."""
MOST_ROUNDS, MEMORY = 20, 5
CREEP_DEGREE = 3
RELUCTANCE = 0.03
"""A pattern of shifts stays where it starts if the image would take up all but about this share of it."""


def effect(sketch: Sketch, trial: Trial, name: str) -> Tensor:
    """How the residual changes with one of `MOVES`. The image follows, and takes up much of most."""
    amount = NUDGE * sketch.pitch
    other = sketch.trial(MOVES[name](trial.scanner, amount), trial)
    return (sketch.weighed(other.data - other.predicted, trial.weights) - trial.residual) / amount


def descend(sketch: Sketch, start: Trial, free: Collection[str], effects: dict[str, Tensor] | None = None) -> Trial:
    """The best trial on the way from `start`, which may come with the `effects` of some of the free unknowns."""
    names, views = [name for name in MOVES if name in free], len(sketch.views)
    path = next((name for name in reversed(PATHS) if name in free), None)
    place = anchor = np.zeros(len(names) + 2 * views * bool(path))
    best = now = like = start
    effects, stale = dict(effects or {}), 0
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(MOST_ROUNDS):
        try:
            effects = {name: effects[name] if name in effects else effect(sketch, now, name) for name in names}
            step = _step(sketch, now, list(effects.values()), path)
            step[len(names) :] -= RELUCTANCE * (path == "jitter") * place[len(names) :]
            step *= min(1, STRIDE * sketch.pitch / np.abs(step).max(initial=1e-30))
            history = [*history[-MEMORY:], (place, step)]
            step = _mixed(history, STRIDE * sketch.pitch)
            if np.abs(step).max(initial=0) < SETTLED * sketch.pitch:
                break
            place = place + step
            is_far = np.abs(place - anchor)[: len(names)].max(initial=0) > sketch.pitch / 2
            now = sketch.trial(_at(sketch, start.scanner, names, place), None if is_far else like)
        except InputError:
            break  # No scanner is like that.
        if is_far:
            anchor, like, effects, history = place, now, {}, []
        gain = 1 - _energy(sketch, now, path) / _energy(sketch, best, path)
        best, stale = now if gain > 0 else best, 0 if gain > SETTLED else stale + 1
        if stale > 1 + bool(path):
            break
    return best


def polished(sketch: Sketch, trial: Trial, free: Collection[str]) -> Trial:
    """Each unknown in turn at the bottom of a parabola through the error of all views.

    Moving the rays also reshuffles what the grid aliases, which Gauss-Newton's steps take for a steep valley.
    """
    span = max(1.5 * NUDGE * sketch.pitch, 0.4)
    for move in (move for name, move in MOVES.items() if name in free):
        with suppress(InputError):
            for _ in range(3):
                around = (sketch.trial(move(trial.scanner, amount), trial) for amount in (-span, span))
                here, before, after = (_energy(sketch, each, "jitter") for each in (trial, *around))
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
    shifts = trial.data.new_tensor(_step(sketch, trial, [], path).reshape(-1, 2))
    return torch.einsum("rvck,vk->rvc", sketch.slopes(trial, trial.weights), shifts)


def _step(sketch: Sketch, trial: Trial, effects: list[Tensor], path: str | None) -> np.ndarray:
    residual, amounts = trial.residual, np.zeros(0)
    if effects:
        columns = torch.stack([each[:, sketch.kept].flatten() for each in effects]).double()
        normal, pull = columns @ columns.T, columns @ residual[:, sketch.kept].flatten().double()
        amounts = -np.linalg.lstsq(normal.cpu().numpy(), pull.cpu().numpy(), rcond=1e-6)[0]
        residual = residual + sum(float(amount) * each for amount, each in zip(amounts, effects, strict=True))
    if path is None:
        return amounts
    shifts, firmness = best_shifts(sketch.slopes(trial, trial.weights), residual)
    if path == "creep":
        times, kept = np.array(sketch.views) / sketch.views[-1], sketch.kept
        curves = [
            np.polyfit(times[kept], own[kept], CREEP_DEGREE, w=np.sqrt(firm[kept] / max(firm.max(), 1e-300) + 1e-6))
            for own, firm in zip(shifts.T, firmness.T, strict=True)
        ]
        shifts = np.stack([np.polyval(curve, times) for curve in curves], 1)
    return np.concatenate([amounts, visible(shifts, np.array(trial.scanner.geometry.angles)[sketch.views]).ravel()])


def _mixed(history: list[tuple[np.ndarray, np.ndarray]], longest: float) -> np.ndarray:
    """Anderson's step: the last ones tell which way the image is slow to follow."""
    places, steps = (np.array(each) for each in zip(*history, strict=True))
    if len(steps) == 1:
        return steps[0]
    shares = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-3)[0]
    step = steps[-1] - shares @ np.diff(places + steps, axis=0)
    return step * min(1, longest / max(np.abs(step).max(), 1e-30)) if step @ steps[-1] > 0 else steps[-1]


def _at(sketch: Sketch, scanner: Scanner, names: list[str], place: np.ndarray) -> Scanner:
    for name, amount in zip(names, place, strict=False):
        scanner = MOVES[name](scanner, float(amount))
    if len(place) == len(names):
        return scanner
    views = np.arange(scanner.geometry.views)
    shifts = np.stack([np.interp(views, sketch.views, each) for each in place[len(names) :].reshape(-1, 2).T], 1)
    return replace(scanner, motion=replace(scanner.motion, shifts=scanner.motion.shifts + shifts))


def _energy(sketch: Sketch, trial: Trial, path: str | None) -> float:
    """With `jitter`, a view that is left out has a shift of its own to find."""
    views = slice(None) if path == "jitter" else sketch.kept
    return float(trial.residual[:, views].double().square().sum() / trial.weights[:, views].square().sum()) + 1e-300
