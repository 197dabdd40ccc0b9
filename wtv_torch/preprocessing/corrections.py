"""All corrections of the rays, in their order, on a batch of rows and on its device."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from wtv_torch.operators.projector import Projector
from wtv_torch.preprocessing.air import Air, Trust, find_air
from wtv_torch.preprocessing.cells import dead_cells, shaded_ends
from wtv_torch.preprocessing.mirror import Mirror
from wtv_torch.preprocessing.photons import starved_rays, with_few_counts
from wtv_torch.preprocessing.rings import without_rings
from wtv_torch.preprocessing.scatter import without_scatter
from wtv_torch.preprocessing.sinogram import Sinogram
from wtv_torch.preprocessing.zingers import zingers

LINES = {
    "not_finite": "rays that are NaN or infinite are ignored: {:.0f}",
    "no_beam": "a detector row got no beam, so its slice is left at 0; check the flat field",
    "dead_cells": "dead, stuck or infinite cells are ignored: {:.0f}",
    "shaded_ends": "cells behind a collimator are ignored: {:.0f}",
    "few_counts": "{:.0f} rays counted few photons, and the bias of their logarithm is removed",
    "starved_rays": "{:.0f} rays are starved of photons, as behind metal; what stopped them may streak and read too "
    "low, which a higher voltage or a longer exposure cures",
    "uneven_air": "the margins brighten towards the object; unless a wider tube holds it, the beam is uneven and the "
    "image reads too low, which a measured flat field cures",
    "air": "air read {:.3g} and is set to 0",
    "drift": "the beam drifted by {:.2g} between views, which is taken off",
    "scatter": "rays that hold little but scatter (metal?) are all but ignored: {:.0f}; what stopped them reads too "
    "low, which a higher voltage or a filter cures",
    "rings": "ring artefacts are reduced, by correcting {:.0f} of the detector's cells",
    "zingers": "zingers (single rays that are far off) are ignored: {:.0f}",
}
"""What the user is told of each, with a place for its largest amount."""


@dataclass(frozen=True)
class Corrections:
    """What the calibration found of the whole scan. Called on some rows, it finds the rest in each row alone."""

    projector: Projector
    """Of the middle row, as a slice."""
    contrast: float
    """That of the whole object, against which a row that holds little is judged."""
    lean: float = 0.0
    """By how many cells the detector's offset grows from one row to the next."""
    strays: Sequence[int] = ()
    """The views that are ignored."""
    air: Air | None = None
    """One for all rows of a panel."""
    trust: Trust = field(default_factory=Trust)
    scatter: float = 0.0
    """The share of the open beam that reaches the deepest shadows."""
    may_be_negative: bool = False
    """Fringes and negative attenuation are brighter than air, as zingers are."""

    def __call__(self, batch: Mapping[str, Tensor], first: float) -> tuple[Sinogram, dict[str, Tensor]]:
        """The (rows, views, cells) that start `first` rows from the middle one; and each correction's amounts."""
        geometry, lost = self.projector.geometry, ~batch["sinogram"].isfinite()
        rays = given = Sinogram.of(batch).without_views(self.strays)
        rays = rays.ignoring(rays.used & (dead := dead_cells(rays)))
        rays = rays.ignoring(rays.used & (shaded := shaded_ends(rays)))
        # Starved rays keep their few photons, which hold the metal in its place. With them left out, it smears.
        starved = starved_rays(rays)
        rays, few = with_few_counts(rays)

        air = self.air.map(lambda each: each.to(given.values)) if self.air else find_air(rays, self.contrast)
        air = self.trust.believed(air)
        rays = rays.less(air.profile(geometry.detector_count) + air.drift)
        rays, scattered = without_scatter(rays, self.scatter)

        shifts = self.lean * (first + torch.arange(len(lost), device=lost.device))[:, None, None]
        rays, rings = without_rings(
            rays, Mirror(geometry, -geometry.detector_offset / geometry.detector_spacing - shifts)
        )

        def projector_of(index: int) -> Projector:
            shift = self.lean * (first + index)
            return self.projector.for_geometry(geometry.with_cells(geometry.detector_count, shift=shift))

        spikes = torch.zeros_like(lost) if self.may_be_negative else zingers(rays, self.contrast, projector_of)
        rays = rays.ignoring(spikes)

        has_beam = given.live.any(-1, keepdim=True)
        amounts = {
            "dead_cells": dead,
            "shaded_ends": shaded,
            "few_counts": few,
            "starved_rays": starved & ~few,
            "uneven_air": air.is_uneven,
            "air": air.level.where(air.level != 0, -air.bow),
            "drift": air.drift.amax(-2, keepdim=True) - air.drift.amin(-2, keepdim=True),
            "scatter": scattered,
            "rings": rings,
            "zingers": spikes,
        }
        amounts = {name: each.sum((-2, -1), keepdim=True) * has_beam for name, each in amounts.items()}
        # A cell that is not finite in any view has been counted as dead.
        amounts |= {"no_beam": ~has_beam, "not_finite": (lost & ~lost.all(1, keepdim=True)).sum((1, 2))}
        rays = Sinogram(rays.values.where(has_beam, given.values), rays.weights)
        return rays, {name: each.flatten().float() for name, each in amounts.items()}


def describe(amounts: Mapping[str, Tensor | np.ndarray], numbers: Sequence[int] | None = None) -> list[str]:
    """One line for each correction that acted, from its amount in each slice. `numbers` are the slices' own."""
    lines = []
    for name, text in LINES.items():
        if name in amounts and (acted := np.flatnonzero(values := np.array(amounts[name].tolist()))).size:
            line = text.format(values[np.abs(values).argmax()])
            if len(acted) == 1 < len(values):
                line += f" (slice {numbers[acted[0]] if numbers else acted[0]})"
            elif len(values) > 1:
                line += f" (at most; in {len(acted)} of {len(values)} slices)"
            lines.append(line)
    return lines
