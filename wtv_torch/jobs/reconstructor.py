"""The module that a job runs on each batch: from the scan's rows to the arrays that are kept, on one device."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from wtv_torch.calibration.plan import Plan, Reader, stacked
from wtv_torch.core.errors import InputError
from wtv_torch.core.listening import announce, warn_of
from wtv_torch.core.memory import is_out_of_memory
from wtv_torch.core.validation import check_finite, without_waiting
from wtv_torch.geometry import Panel
from wtv_torch.geometry.coverage import CUT_OFF, is_cut_off, warn_of_missing_directions
from wtv_torch.geometry.volume import Slab
from wtv_torch.io.stack import Stack
from wtv_torch.jobs.conveyor import Part
from wtv_torch.networks.rays import root_mean_square
from wtv_torch.operators.levels import Level
from wtv_torch.preprocessing.signal import holds_object
from wtv_torch.reconstruction.result import IMAGES
from wtv_torch.reconstruction.slices import Slices
from wtv_torch.reconstruction.volumes import Volume
from wtv_torch.solver.scales import estimate_noise

PER_SLICE = ["lam", "eta", "iterations", "converged", "misfit", "error"]
CORRECTIONS = "corrections/"

Arrays = dict[str, np.ndarray]


@dataclass(eq=False, repr=False)
class Reconstructor(nn.Module):
    """Preprocessing, the guess, the penalty and the solve, for one calibrated scan."""

    plan: Plan
    level: Level
    """The grid that is solved."""
    solver: Slices | Volume
    images: list[str]
    """The names of those to keep."""
    reference: Stack | None = None
    """The true images, for the oracle."""
    moves_rays: bool = False
    """Whether the solver's rays follow the panel's motion, so that the data stay where they are."""
    piece_size: int = sys.maxsize
    """The most slices that are solved at once. A resumed run keeps its parts, but may have less memory."""

    def __post_init__(self) -> None:
        super().__init__()
        self._preprocessing = replace(self.plan, resamples=False) if self.moves_rays else self.plan

    @torch.no_grad()
    def forward(self, part: Part) -> Arrays:
        """An estimate can be wrong and other programs come and go, so a lack of memory halves the pieces."""
        left, pieces = part.numbers, []
        while piece := left[: self.piece_size]:
            try:
                pieces.append(self._solved(part.read, piece))
                left = left[len(piece) :]
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                if len(piece) == 1:
                    cure = "free some, or use --resolution, --bin, a smaller --size, or fewer views with --every"
                    raise InputError(f"one slice does not fit in memory; {cure}") from error
                self.piece_size = len(piece) // 2
        return pieces[0] if len(pieces) == 1 else joined(pieces)

    def rows_for(self, numbers: range) -> range:
        """The scan's rows whose rays these slices are solved from."""
        return self.level.fine_rows(self.solver.slab(self.level.slices_for(numbers)).rows, self.plan.count)

    def prepared(self, read: Reader, slab: Slab) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The slab's rays on the level; and what was seen in each of the scan's rows for it, and done to it."""
        plan, level, rows = self._preprocessing, self.level, self._rows_of(slab)
        step, rays, by_row = -(-plan.rows_at_once // level.rows) * level.rows, [], []
        for first in rows[::step]:
            announce(f"preparing row {first - rows.start + 1} of {len(rows)}")
            ready, amounts = plan.rows(read, range(first, min(first + step, rows.stop)))
            sinogram = ready["sinogram"]
            seen = {
                "contrast": holds_object(sinogram),
                "noise": estimate_noise(sinogram) / root_mean_square(sinogram).flatten(),
                "is_cut_off": is_cut_off(plan.geometry, sinogram, plan.contrast),
            }
            by_row.append({CORRECTIONS + name: values for name, values in amounts.items()} | seen)
            rays.append({name: each[:, slab.own_views].clone() for name, each in on_level(level, ready).items()})
        return stacked(rays), stacked(by_row)

    def axis_rows(self, slices: np.ndarray) -> np.ndarray:
        """Those whose rays cross the axis in these slices."""
        if isinstance(cone := self.plan.geometry, Panel):
            return cone.axis_rows(slices)
        return slices.astype(float)

    def _solved(self, read: Reader, numbers: range) -> Arrays:
        level, solver = self.level, self.solver
        slab = solver.slab(level.slices_for(numbers))
        warn_of_missing_directions(self.plan.geometry)
        rays, by_row = self.prepared(read, slab)
        if self.reference:
            rays["reference"] = torch.from_numpy(self.reference[numbers[0] : numbers[-1] + 1]).to(rays["sinogram"])
        with without_waiting():
            result = solver.solve(slab, **rays)
        # Only now is anything copied to the host, which can therefore keep the device busy until here.
        found = self._of_slices({name: values.cpu().numpy() for name, values in by_row.items()}, slab, numbers)
        for name in *self.images, *PER_SLICE:
            if (values := getattr(result, name)) is not None:
                values = (
                    level.images(values, numbers) if name in IMAGES else values[:: numbers.step].expand(len(numbers))
                )
                found[name] = values.contiguous().cpu().numpy()
        check_finite("the result", torch.from_numpy(found["image"]))
        return found

    def _rows_of(self, slab: Slab) -> range:
        return self.level.fine_rows(slab.rows or range(1), self.plan.count)

    def _of_slices(self, by_row: Arrays, slab: Slab, numbers: range) -> Arrays:
        """For each slice, the largest value among the rows in its shadow."""
        if by_row.pop("is_cut_off").any():
            warn_of(CUT_OFF)
        rows = self._rows_of(slab)
        ends = self.axis_rows(np.array(numbers)[:, None] + [-0.5, 0.5]) - rows.start + 0.5
        ends = ends.astype(int).clip(0, len(rows) - 1)
        return {
            name: np.array([max(values[low : max(high, low + 1)], key=abs) for low, high in ends])
            for name, values in by_row.items()
        }


def on_level(level: Level, ready: Mapping[str, Tensor]) -> dict[str, Tensor]:
    sinogram, weights = level.rays(ready["sinogram"], ready.get("ray_weights"))
    return {"sinogram": sinogram} | ({} if weights is None else {"ray_weights": weights})


def joined(pieces: list[Arrays]) -> Arrays:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
