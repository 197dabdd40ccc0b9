"""The scanner that explains a scan. An unknown is freed only if other views are then predicted clearly better."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.listening import announce
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preparation.descent import descend, effect, path_effect, polished, promise
from wtv_torch.preparation.guesses import offset_guesses
from wtv_torch.preparation.motion import Motion
from wtv_torch.preparation.shrinking import Rows
from wtv_torch.preparation.sketch import Scanner, Sketch, Trial
from wtv_torch.preparation.unknowns import MOVES, PATHS, restored, reversed_turn, size_of, stretched

SLICE_LEVELS = (48, 64), (144, 96), (432, 64)
CONE_LEVELS = (32, 48), (64, 48), (128, 48)
"""The cells and the views of each sketch. The last only refines."""
FINER = "offset", "roll", *PATHS
"""What may be too small for the first sketch to show."""
BARS = dict.fromkeys((*MOVES, *PATHS, "direction"), 0.92) | {"offset": 0.97}
"""The `error_ratio` under which each is freed. A few cells of offset are the rule on real scanners."""
STATED_BAR = 0.6
"""That for contradicting the user."""
LEAST_PROMISE, USUAL_MISFIT = 0.02, 0.03
"""An idea is followed if its first step would remove this share of the residual, or as much of a larger one."""
HANDICAPS = {"creep": 0.7, "jitter": 0.5}
LEAST_SIZE = 0.15
"""In pixels. No image would show a smaller change."""
MOST_RAYS = 2**24


@dataclass(frozen=True)
class Fit:
    scanner: Scanner
    freed: frozenset[str]
    is_hardened: bool
    is_on_its_side: bool
    """Whether the object seems to turn about the direction of the cells."""
    left_over: float
    """The misfit beyond the noise that stays under that scanner."""
    faults: Mapping[str, float]
    """The size of each level that the rows seemed to show, whether it is among the scanner's `faults` or not."""
    undecided: frozenset[str]
    """Of the direction and the offset, those that were open, and stay as given only for want of evidence."""


def can_fit(geometry: Geometry) -> bool:
    return min(geometry.sinogram_shape) >= 12


def unknowns_of(rows: Rows) -> list[str]:
    is_cone = rows.geometry.beam == "cone"
    lacking = [] if is_cone else ["row", "roll"] if len(rows.telling) < 3 else ["row"]
    return [name for name in BARS if name not in lacking]


def fit_scanner(rows: Rows, motion: Motion, bars: Mapping[str, float], freed: Collection[str] = ()) -> Fit:
    """From the rows' geometry and this motion. `bars` names what may be freed, and `freed` what is from the start."""
    is_cone, geometry = rows.geometry.beam == "cone", rows.geometry
    motion = replace(motion, is_panel=motion.is_panel or is_cone)
    lever = max(geometry.detector_count * motion.is_panel, rows.count * motion.aspect) / 2
    given = Scanner(replace(geometry, image_shape=(1, 1), pixel_size=1e-6 * geometry.pixel_size), motion, lever=lever)
    (side, views), *finer = CONE_LEVELS if is_cone else SLICE_LEVELS
    least = LEAST_SIZE * max(geometry.cells_a_pixel, 1)
    announce("fitting the scanner")
    first = rows.sketch(side, views, is_whole=motion.is_panel or bool(motion.shifts[:, 1].any()))
    search = _Search(first, given, replace(given, faults=frozenset(first.faults)), bars, set(freed), least)
    search.judge_levels(rows.contrast)
    is_on_its_side = search.prefers_its_side()
    search.run(leaps=True)
    if search.freed - {"hardening"} and search.judge_levels(rows.contrast):
        search.run(leaps=True)
    undecided = frozenset(search.undecided())
    is_hardened = "hardening" in search.freed and float(search.now.data.amax()) > rows.contrast / 2
    is_hardened = is_hardened and first.left_over(first.trial(replace(search.now.scanner, hardening=0))) > USUAL_MISFIT
    left_over, search = first.left_over(search.now), _with_all_views(rows, search, side)

    bars = {name: bar for name, bar in bars.items() if name in FINER}
    for level, (side, views) in enumerate(finer):
        scanner, sketch = search.now.scanner, search.sketch
        is_whole = is_cone or bool(scanner.motion.reach(rows.count, geometry.detector_count))
        coarsest = 3 if is_cone or (level and "jitter" in search.freed) else 6 if level else 1.5
        is_worth_it = sketch.pitch > coarsest and (search.freed - {"hardening"} or not level)
        if not is_worth_it or ("jitter" in search.freed and is_whole and side**2 * geometry.views > MOST_RAYS):
            break
        announce(f"fitting the scanner on {side} pixels")
        sketch = rows.sketch(side, views, is_whole=is_whole)
        search = _Search(sketch, given, scanner, {} if level else bars, search.freed, least)
        search.run(leaps=False)
        search = _with_all_views(rows, search, side)
    sizes = {name: float(fault.flatten()[fault.abs().argmax()]) for name, fault in first.faults.items()}
    return Fit(
        search.now.scanner,
        frozenset(search.freed),
        is_hardened,
        is_on_its_side,
        left_over,
        sizes,
        undecided - search.freed,
    )


def _with_all_views(rows: Rows, search: "_Search", side: int) -> "_Search":
    """Each view's own shift can only be found from that view."""
    if "jitter" in search.freed:
        is_whole = search.sketch.row_pitch is not None
        sketch = rows.sketch(side, rows.geometry.views, is_whole=is_whole, judges=False).seen_as(search.now.scanner)
        search.now = descend(sketch, sketch.trial(search.now.scanner), ["jitter"])
    return search


def _is_slab(sketch: Sketch, geometry: Geometry) -> bool:
    """Whether air and drift together go with the secant of the tilt. No grid holds so wide an object, to judge it."""
    if len(sketch.faults) < 2:
        return False
    depths = (sketch.faults["air"] + sketch.faults["drift"]).mean((0, 2)).double().cpu().numpy()
    angles = np.array(geometry.angles)[sketch.views]
    basis, inverse = np.stack([np.cos(angles), np.sin(angles)], 1), 1 / depths.clip(min=1e-9)
    return bool((inverse - basis @ np.linalg.lstsq(basis, inverse, rcond=None)[0]).std() < 0.4 * inverse.std())


class _Search:
    """On one sketch: free what helps, the most promising first, and give back what no longer does."""

    def __init__(
        self, sketch: Sketch, given: Scanner, start: Scanner, bars: Mapping[str, float], freed: set[str], least: float
    ) -> None:
        self.given, self.bars, self.freed, self.least = given, bars, freed, least
        self.sketch = sketch.seen_as(start)
        self.now = self.sketch.trial(start)

    def judge_levels(self, contrast: float) -> bool:
        """Whether that changed anything. What a wide object leaves in every ray looks like air, and a larger grid
        explains a little air as well as taking it off does. So the more is taken off, the more it must help."""
        sketch, scanner = replace(self.sketch, is_cut_off=False), self.now.scanner
        faults = frozenset(() if _is_slab(sketch, scanner.geometry) else sketch.faults)
        for name in "drift", "air":
            if name in faults:
                without = faults - {name, "drift"}
                trials = (sketch.trial(replace(scanner, faults=each)) for each in (faults, without))
                taken = float(torch.stack(list(sketch.faults.values())).sum(0).abs().max())
                bar = np.clip(contrast / taken, 0.4, 3 if name == "air" else 1)
                faults = faults if sketch.error_ratio(*trials)[0] < bar else without
        if faults != scanner.faults:
            self.sketch = sketch.seen_as(replace(scanner, faults=faults))
            self.now = self.sketch.trial(replace(scanner, faults=faults))
        return faults != scanner.faults

    def run(self, *, leaps: bool) -> None:
        if self.freed & set(PATHS) or (self.freed and leaps):
            refined = descend(self.sketch, self.now, self.freed)
            self.now = refined if self.sketch.error_ratio(refined, self.now)[0] < 1.05 else self.now
        self.now = polished(self.sketch, self.now, self.freed - {"hardening"})
        known = set(self.freed)
        for _ in self.bars:
            if not self._free_one(leaps):
                break
        if len(self.freed) > 1 and self.freed != known:
            for name in [name for name in list(self.bars)[::-1] if name in self.freed - known]:
                self._give_back(name)
        self.now = polished(self.sketch, self.now, self.freed - known - {"hardening"})

    def prefers_its_side(self) -> bool:
        upright = self.sketch.left_over(self.now)
        if self.sketch.row_pitch is None or self.sketch.count < 12 or upright < USUAL_MISFIT / 3:
            return False
        with suppress(InputError):
            turned = self.sketch.on_its_side()
            scanners = [self.now.scanner, reversed_turn(self.now.scanner)]
            return min(turned.left_over(turned.trial(each)) for each in scanners) < upright / 3
        return False

    def undecided(self) -> Iterator[str]:
        scanner = self.now.scanner
        others = {"offset": MOVES["offset"](scanner, self.sketch.pitch)}
        others |= {} if scanner.geometry.beam == "parallel" else {"direction": reversed_turn(scanner)}
        for name, other in others.items():
            if name not in self.freed and self.bars.get(name, 0) > STATED_BAR:
                with suppress(InputError):
                    if self.sketch.error_ratio(self.now, self.sketch.trial(other, self.now))[0] > self.bars[name]:
                        yield name

    def _free_one(self, leaps: bool) -> bool:
        sketch, now = self.sketch, self.now
        changes = {name: self._effect(name) for name in self.bars if name not in self.freed}
        effects = {name: change for name, change in changes.items() if change is not None}
        ideas = [(promise(sketch, now, change), name, now) for name, change in effects.items()]
        for name, scanner in self._leaps() if leaps else ():
            with suppress(InputError):
                trial = sketch.trial(scanner)
                ideas.append((1 - sketch.error_ratio(trial, now)[0], name, trial))
        least = LEAST_PROMISE / max(1, sketch.left_over(now) / USUAL_MISFIT) ** 2
        # Shifts can mimic a part of any other fault, so they go last among equals.
        for hope, name, start in sorted(ideas, key=lambda idea: -idea[0] * HANDICAPS.get(idea[1], 1)):
            # Each view's own shift takes up its share of the noise.
            if hope < least + (name == "jitter") * 2 / now.data[:, 0].numel():
                continue
            # The shifts' mean is the offset.
            free = self.freed | {name} | ({"offset"} if name in PATHS else set())
            trial = descend(sketch, start, free, {name: effects[name]} if start is now else None)
            if self._is_better(trial, now, name):
                self.now, self.freed = trial, free
                return True
        return False

    def _effect(self, name: str) -> Tensor | None:
        with suppress(InputError):
            if name in MOVES:
                return effect(self.sketch, self.now, name)
            if name in PATHS and "jitter" not in self.freed:
                return path_effect(self.sketch, self.now, name)
        return None

    def _leaps(self) -> Iterator[tuple[str, Scanner]]:
        """Scanners that no small steps lead to."""
        sketch, scanner, data = self.sketch, self.now.scanner, self.now.data
        geometry, left_over = scanner.geometry, sketch.left_over(self.now)
        if "direction" in self.bars and "direction" not in self.freed and geometry.beam != "parallel":
            yield "direction", reversed_turn(scanner)
        if "offset" in self.bars and left_over > USUAL_MISFIT / 3:
            richest = data[data.std(-1).mean(-1).argmax()].cpu().numpy()
            for guess in offset_guesses(in_plane(sketch.coarse(geometry)), richest):
                if abs(amount := (guess - geometry.detector_offset) / geometry.detector_spacing) > sketch.pitch / 2:
                    yield "offset", MOVES["offset"](scanner, amount)
        if "arc" in self.bars and "arc" not in self.freed:
            for factor in (np.pi / 180,) if np.ptp(geometry.angles) > 4 * np.pi else (0.5, 0.7, 1.4, 2):
                yield "arc", stretched(scanner, factor)

    def _give_back(self, name: str) -> None:
        if name == "offset" and self.freed & set(PATHS):
            return
        with suppress(InputError):
            start = self.sketch.trial(restored(self.now.scanner, self.given, name))
            simpler = descend(self.sketch, start, self.freed - {name})
            if not self._is_better(self.now, simpler, name):
                self.now, self.freed = simpler, self.freed - {name}

    def _is_better(self, trial: Trial, other: Trial, name: str) -> bool:
        ratio = self.sketch.error_ratio(trial, other, forgives_shifts=name == "jitter")[1]
        # Views that are packed closer see fewer lines twice, and so fit better even when that is wrong.
        packing = min(np.ptp(trial.scanner.geometry.angles) / np.ptp(other.scanner.geometry.angles), 1)
        return (
            ratio < self.bars[name] * max(packing, 0.5) ** 2
            and size_of(trial.scanner, other.scanner, name) > self.least
        )
