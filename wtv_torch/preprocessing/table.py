"""The table of corrections, in the order in which they run on each slice."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from wtv_torch.operators.projector import Projector
from wtv_torch.preprocessing.air import Air, Trust, find_air
from wtv_torch.preprocessing.cells import dead_cells, empty_views, shaded_ends
from wtv_torch.preprocessing.photons import few_counts, starved_rays
from wtv_torch.preprocessing.rings import rings
from wtv_torch.preprocessing.scatter import without_scatter
from wtv_torch.preprocessing.sinogram import Sinogram
from wtv_torch.preprocessing.zingers import zingers

NOT_FINITE = "not_finite"


@dataclass(frozen=True)
class Context:
    """What a correction may know beyond its own slice."""

    projector: Projector
    contrast: float
    """That of the volume's object, against which a slice that holds little is judged."""
    device: torch.device
    air: Air | None = None
    """For the rows of a panel."""
    trust: Trust = field(default_factory=Trust)
    scatter: float = 0.0
    """The share of the open beam that reaches the deepest shadows."""
    may_be_negative: bool = False
    """Fringes and negative attenuation are brighter than air, as zingers are."""
    may_graze: bool = False
    """A panel's row that grazes the object does show nothing in some views."""

    def air_of(self, sinogram: Sinogram) -> Air:
        return self.trust.believed(self.air or find_air(sinogram, self.contrast))


@dataclass(frozen=True)
class Correction:
    apply: Callable[[Sinogram, Context], tuple[Sinogram, float]]
    """Gives the corrected slice, and how much was done to it: 0 for nothing."""
    line: str
    """What the user is told, with a place for the largest amount."""


def _no_beam(sinogram: Sinogram, context: Context) -> tuple[Sinogram, float]:
    return sinogram, not sinogram.used.any()


def _air(sinogram: Sinogram, context: Context) -> tuple[Sinogram, float]:
    air = context.air_of(sinogram)
    return sinogram.less(air.profile(sinogram.values.shape[1])), air.level or air.slope / 2 or -air.bow


def _drift(sinogram: Sinogram, context: Context) -> tuple[Sinogram, float]:
    drift = context.air_of(sinogram).drift
    return sinogram.less(drift), np.ptp(drift)


def _empty_views(sinogram: Sinogram, context: Context) -> tuple[Sinogram, float]:
    views = empty_views(sinogram, may_graze=context.may_graze)
    return sinogram.without_views(views), len(views)


def _zingers(sinogram: Sinogram, context: Context) -> tuple[Sinogram, float]:
    if context.may_be_negative:
        return sinogram, 0
    return zingers(sinogram, context.projector, context.contrast, context.device)


CORRECTIONS: dict[str, Correction] = {
    "no_beam": Correction(_no_beam, "a detector row got no beam, so its slice is left at 0; check the flat field"),
    "dead_cells": Correction(lambda y, _: dead_cells(y), "dead, stuck or infinite cells are ignored: {:.0f}"),
    "empty_views": Correction(_empty_views, "views that show no object, such as flats, are ignored: {:.0f}"),
    "shaded_ends": Correction(lambda y, _: shaded_ends(y), "cells behind a collimator are ignored: {:.0f}"),
    "few_counts": Correction(
        lambda y, _: few_counts(y),
        "{:.0f} rays counted few photons, and the bias of their logarithm is removed",
    ),
    # Their few photons still hold the metal in its place. With them left out, it smears.
    "starved_rays": Correction(
        lambda y, _: (y, starved_rays(y)[1]),
        "{:.0f} rays are starved of photons, as behind metal; what stopped them may streak and read too low, which a "
        "higher voltage or a longer exposure cures",
    ),
    "uneven_air": Correction(
        lambda y, context: (y, context.air_of(y).is_uneven),
        "the margins brighten towards the object; unless a wider tube holds it, the beam is uneven and the image reads "
        "too low, which a measured flat field cures",
    ),
    "air": Correction(_air, "air read {:.3g} and is set to 0"),
    "drift": Correction(_drift, "the beam drifted by {:.2g} between views, which is taken off"),
    "scatter": Correction(
        lambda y, context: without_scatter(y, context.scatter),
        "rays that hold little but scatter (metal?) are all but ignored: {:.0f}; what stopped them reads too low, "
        "which a higher voltage or a filter cures",
    ),
    "rings": Correction(
        lambda y, context: rings(y, context.projector.geometry),
        "ring artefacts are reduced, by correcting {:.0f} of the detector's cells",
    ),
    "zingers": Correction(
        _zingers,
        "zingers (single rays that are far off) are ignored: {:.0f}",
    ),
}


def corrected(sinogram: Sinogram, context: Context) -> tuple[Sinogram, dict[str, float]]:
    """The slice after every correction, and the amount of each."""
    amounts = dict.fromkeys(CORRECTIONS, 0.0)
    for name, correction in CORRECTIONS.items():
        if not amounts["no_beam"]:
            sinogram, amount = correction.apply(sinogram, context)
            amounts[name] = float(amount)
    return sinogram, amounts


def describe(amounts: Mapping[str, np.ndarray], numbers: Sequence[int] | None = None) -> list[str]:
    """One line for each correction that acted, from its amount in each slice. `numbers` are the slices' own."""
    lines, words = [], {name: correction.line for name, correction in CORRECTIONS.items()}
    for name, text in ({NOT_FINITE: "rays that are NaN or infinite are ignored: {:.0f}"} | words).items():
        if name in amounts and (acted := np.flatnonzero(values := amounts[name])).size:
            line = text.format(values[np.abs(values).argmax()])
            if len(acted) == 1 < len(values):
                line += f" (slice {numbers[acted[0]] if numbers else acted[0]})"
            elif len(values) > 1:
                line += f" (at most; in {len(acted)} of {len(values)} slices)"
            lines.append(line)
    return lines
