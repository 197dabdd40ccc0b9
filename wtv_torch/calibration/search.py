"""Which unknowns earn their place: one is freed only if other views are then predicted clearly better."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from wtv_torch.calibration.coarse import CoarseScan, Scanner, Trial
from wtv_torch.calibration.cross_validation import cross_validate, left_over, tuned
from wtv_torch.calibration.descent import descend, effect, path_effect, polished, promise
from wtv_torch.calibration.guesses import arc_guess, leap_ratio, lower_bound_guess, offset_guess, unevenness
from wtv_torch.calibration.unknowns import (
    MOVES,
    PATHS,
    hides_offset,
    restored,
    reversed_turn,
    size_of,
    stretched,
)
from wtv_torch.core.errors import InputError
from wtv_torch.geometry.coverage import has_wedge
from wtv_torch.geometry.volume import in_plane

BARS = dict.fromkeys((*MOVES, *PATHS, "direction"), 0.92) | dict.fromkeys(("offset", "roll", *PATHS), 0.99)
BARS["lower_bound"] = 0.4
"""The `ErrorRatio` under which each is freed. A few cells of offset are the rule on real scanners."""
STATED_BAR = 0.6
"""That for contradicting the user, since a value can mimic another fault."""
GROSS = 1.4
"""Other errors move the fitted source of a whole object by less than this factor. None mimics a reversed turn."""
LEAST_PROMISE = 0.01
"""An idea is followed if its first step would remove this share of the residual."""
USUAL_MISFIT = 0.03
HANDICAPS = {"creep": 0.7, "jitter": 0.35, "arc": 0.5, "lower_bound": 0.7}
"""Shifts and negative values can mimic any other fault, and a shorter arc hide it, so they go last among equals."""
LEAST_SIZE = 0.05
"""In pixels. No image would show a smaller change. Cells that sample a sharp edge mimic three times as much jitter."""
OPAQUE_EDGE = 1 / 3
"""In cells: about the deviation of an edge's place, if each cell only tells on which side of it it lies."""
HIDDEN_OFFSET = 0.5
"""In cells: how far TV may move the axis of a limited arc, since another shape is easier to fit."""


class Search:
    """On one coarse scan: free what helps, the most promising first, and give back what no longer does."""

    def __init__(
        self,
        coarse: CoarseScan,
        given: Scanner,
        start: Scanner,
        names: Sequence[str],
        stated: set[str],
        freed: set[str],
    ) -> None:
        """`names` are the unknowns that may be freed, of which the user has `stated` some."""
        self.given, self.names, self.stated, self.freed = given, names, stated, freed
        coarse = coarse.seen_as(start)
        self.coarse, self.now = tuned(coarse, coarse.trial(start))

    def run(self, *, leaps: bool) -> None:
        self.now, known = descend(self.coarse, self.now, self.freed), set(self.freed)
        for _ in self.names:
            if not self._free_one(leaps):
                break
        if len(self.freed) > 1 and self.freed != known:
            for name in [name for name in self.names[::-1] if name in self.freed - known]:
                self._give_back(name)
        self.now = polished(self.coarse, self.now, self.freed)

    def outcome(self, *, keeps_offset: bool) -> tuple[Scanner, frozenset[str]]:
        """The scanner and what was freed, less an offset that the finest grid does not confirm."""
        scanner, coarse = self.now.scanner, self.coarse
        if keeps_offset or "offset" not in self.freed:
            return scanner, frozenset(self.freed)
        simpler = restored(scanner, self.given, "offset")
        if not self.freed & set(PATHS):
            is_confirmed = size_of(scanner, self.given, "offset") > self._least("offset")
        elif coarse.is_cut_off and has_wedge(scanner.geometry):
            # It was freed with the shifts, and wanders where neither an outline nor an opposite view holds it.
            is_confirmed = self._is_better(coarse.trial(scanner), coarse.trial(simpler), "offset")
        else:
            is_confirmed = True
        return (scanner, frozenset(self.freed)) if is_confirmed else (simpler, frozenset(self.freed - {"offset"}))

    def prefers_its_side(self) -> bool:
        """Asked before the search, which would take long to bend the scanner around such data."""
        if (
            self.coarse.row_pitch is None
            or self.coarse.count < 12
            or left_over(self.coarse, self.now) < USUAL_MISFIT / 3
        ):
            return False

        def best(coarse: CoarseScan) -> Trial:
            start = self.now.scanner
            axis = offset_guess(
                in_plane(coarse.geometry_for(start.geometry)), coarse.moved(start)[0].mean(0).cpu().numpy()
            )
            scanners = [start, replace(start, geometry=replace(start.geometry, detector_offset=axis))]
            scanners += [reversed_turn(each) for each in scanners if start.geometry.beam != "parallel"]
            return min(map(coarse.trial, scanners), key=partial(left_over, coarse))

        with suppress(InputError):
            turned, upright = self.coarse.on_its_side(), best(self.coarse)
            bar = 2 * left_over(turned, best(turned))
            if left_over(self.coarse, upright) > bar:
                # A round object fits either way up, and one that drifts along the axis fits better on its side.
                return left_over(self.coarse, descend(self.coarse, upright, ["offset", "creep"])) > bar
        return False

    def unevenness(self) -> float:
        """By how many radians the table's turn departs from the angles, as far as that is sure."""
        return unevenness(self.coarse, self.now, STATED_BAR) if "arc" in self.names and self._is_amiss() else 0.0

    def undecided(self) -> Iterator[str]:
        """What stays as it was, though a rival is not clearly worse."""
        scanner = self.now.scanner
        rivals = [("offset", MOVES["offset"](scanner, side * self.coarse.pitch)) for side in (-1, 1)]
        rivals += [] if scanner.geometry.beam == "parallel" else [("direction", reversed_turn(scanner))]
        for name, rival in rivals:
            if name in self.names and name not in self.freed | self.stated:
                with suppress(InputError):
                    if cross_validate(self.coarse, self.now, self.coarse.trial(rival, self.now)).likeliest > BARS[name]:
                        yield name

    def _is_amiss(self) -> bool:
        return left_over(self.coarse, self.now) > USUAL_MISFIT / 10

    def _free_one(self, leaps: bool) -> bool:
        coarse, now = self.coarse, self.now
        changes = {name: self._effect(name) for name in self.names if name not in self.freed}
        effects = {name: change for name, change in changes.items() if change is not None}
        if "hardening" in effects and (effects["hardening"] * now.residual)[:, coarse.kept].sum() > 0:
            del effects["hardening"]  # No beam softens.
        # One view that is shifted by itself may be among those that are left out.
        ideas = [
            (promise(now, change, slice(None) if name == "jitter" else coarse.kept), name, now)
            for name, change in effects.items()
        ]
        for name, scanner in self._leaps() if leaps else ():
            with suppress(InputError):
                trial = coarse.trial(scanner)
                ideas.append((1 - leap_ratio(coarse, trial, now), name, trial))
        # By the logarithm of the error that would stay, so that no handicap holds back a complete cure.
        for hope, name, start in sorted(ideas, key=lambda idea: np.log(1 - idea[0] + 1e-9) * HANDICAPS.get(idea[1], 1)):
            # Each view's own shift takes up its share of the noise.
            if hope < LEAST_PROMISE + (name == "jitter") * 2 / now.data[:, 0].numel():
                continue
            # The shifts' mean is the offset.
            free = self.freed | {name} | ({"offset"} if name in PATHS else set())
            trial = descend(coarse, start, free, {name: effects[name]} if start is now and name in MOVES else None)
            if self._is_better(trial, now, name) and not self._is_false_gain(trial, name):
                (self.coarse, self.now), self.freed = tuned(coarse, trial), free
                return True
        return False

    def _is_false_gain(self, trial: Trial, name: str) -> bool:
        """Whether the views are predicted better for another reason than that this unknown was wrong."""
        if name not in ("arc", "lower_bound"):
            return False
        # With no outline and a missing wedge, an image is free to fit anything.
        if name == "arc" and self.coarse.is_cut_off and has_wedge(trial.scanner.geometry):
            return True
        # Both stand in well for an axis that is off, tilted or drifting, which no first step shows in full.
        aligned = descend(self.coarse, self.now, self.freed | {"offset", "roll", "creep"} & set(self.names))
        return cross_validate(self.coarse, trial, aligned).likeliest > BARS["arc"]

    def _effect(self, name: str) -> Tensor | None:
        with suppress(InputError):
            if name in MOVES:
                return effect(self.coarse, self.now, MOVES[name])
            if name in PATHS and "jitter" not in self.freed:
                return path_effect(self.coarse, self.now, name)
        return None

    def _leaps(self) -> Iterator[tuple[str, Scanner]]:
        """Scanners that no small steps lead to."""
        coarse, now, scanner, geometry = self.coarse, self.now, self.now.scanner, self.now.scanner.geometry
        if "direction" in self.names and "direction" not in self.freed and geometry.beam != "parallel":
            yield "direction", reversed_turn(scanner)
        is_amiss = self._is_amiss()
        if "offset" in self.names and is_amiss:
            # A cone's outer rows see no line twice, but their errors cancel.
            guess = offset_guess(in_plane(coarse.geometry_for(geometry)), now.data.mean(0).cpu().numpy())
            if abs(amount := (guess - geometry.detector_offset) / geometry.detector_spacing) > coarse.pitch / 2:
                yield "offset", MOVES["offset"](scanner, amount)
        if "offset" in self.names and "offset" not in self.freed and hides_offset(coarse, geometry):
            # The image takes up nearly all of a small step, and only the bottom of the valley slopes.
            yield from (
                ("offset", MOVES["offset"](scanner, cells * coarse.pitch)) for cells in (-2, -1, -0.5, 0.5, 1, 2)
            )
        if "arc" in self.names and "arc" not in self.freed and is_amiss and (factor := arc_guess(coarse, now)) != 1:
            yield "arc", stretched(scanner, factor)
        if "lower_bound" in self.names and is_amiss and (bound := lower_bound_guess(coarse, now)) < scanner.lower_bound:
            yield "lower_bound", replace(scanner, lower_bound=bound)

    def _give_back(self, name: str) -> None:
        if name == "offset" and self.freed & set(PATHS):
            return
        with suppress(InputError):
            start = self.coarse.trial(restored(self.now.scanner, self.given, name))
            simpler = descend(self.coarse, start, self.freed - {name})
            if not self._is_better(self.now, simpler, name):
                self.now, self.freed = simpler, self.freed - {name}

    def _is_better(self, trial: Trial, other: Trial, name: str) -> bool:
        if size_of(trial.scanner, other.scanner, name) <= self._least(name):
            return False
        near, far = sorted(each.geometry.source_radius for each in (trial.scanner, self.given))
        is_moved_far = GROSS * near < far < np.inf and not self.coarse.is_cut_off
        is_gross = name == "direction" or (name == "distance" and is_moved_far)
        bar = STATED_BAR if name in self.stated and not is_gross else BARS[name]
        likeliest, highest = cross_validate(self.coarse, trial, other, is_jittered=name == "jitter")
        if likeliest < bar <= highest:
            highest = cross_validate(self.coarse, trial, other, is_jittered=name == "jitter", all_folds=True).highest
        return highest < bar

    def _least(self, name: str) -> float:
        """In cells: the size up to which this unknown is left as it is."""
        is_opaque = name in PATHS and self.coarse.starved is not None
        is_hidden = name == "offset" and hides_offset(self.coarse, self.now.scanner.geometry)
        least = LEAST_SIZE * max(self.coarse.cells_a_pixel, 1) * (3 if name == "jitter" else 1)
        return max(least, OPAQUE_EDGE * is_opaque, HIDDEN_OFFSET * is_hidden)
