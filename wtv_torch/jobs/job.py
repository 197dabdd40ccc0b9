"""From a scan to its result, part by part in bounded memory. Processes can share the work, or resume it."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wtv_torch.calibration.plan import stacked
from wtv_torch.core.errors import InputError
from wtv_torch.core.listening import announce
from wtv_torch.core.memory import is_out_of_memory
from wtv_torch.geometry import Panel
from wtv_torch.geometry.coverage import warn_of_missing_data
from wtv_torch.geometry.volume import Slab
from wtv_torch.io.stack import Stack
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.parts import DIGEST, Parts, PartsInMemory
from wtv_torch.jobs.survey import Course, on_level
from wtv_torch.networks.rays import root_mean_square
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.preprocessing.signal import holds_object
from wtv_torch.reconstruction.pipeline import IMAGES
from wtv_torch.reconstruction.table import METHODS
from wtv_torch.reconstruction.volumes import Volume
from wtv_torch.solver.scales import estimate_noise

PER_SLICE = ["lam", "eta", "iterations", "converged", "misfit", "error", "sharp", "plain"]
CORRECTIONS = "corrections/"

Arrays = dict[str, np.ndarray]


@dataclass
class Job:
    """Hands out the parts that are not finished, solves them, and keeps their results."""

    course: Course
    numbers: range
    """The slices that are wanted, numbered as the course's are."""
    reference: Stack | None
    images: list[str]
    """The names of those that are kept."""
    notes: dict[str, Any]
    """They must name every setting, since finished parts are reused whenever their data and these are the same."""
    output: Path | None
    part_size: int
    piece_size: int
    """The most slices that are solved at once. A resumed run keeps its first parts, but may have less memory."""
    console: Console
    seconds_a_slice: float = 0.0

    @cached_property
    def parts(self) -> Parts | PartsInMemory:
        course = self.course
        settled = course.plan.geometry.as_dict(), course.plan, course.level.factor, course.solver.findings
        # Another scan's job may have all of that in common with this one.
        row = course.read(slice(course.plan.count // 2, course.plan.count // 2 + 1))["sinogram"].cpu().numpy()
        key = hashlib.sha256(repr((self.notes, self.images, settled)).encode() + row.tobytes()).hexdigest()[:24]
        return Parts(self.output, key) if self.output else PartsInMemory(key)

    @property
    def identity(self) -> tuple[str, str]:
        """The output, and the key of all that goes into it."""
        return str(self.output and self.output.resolve()), self.parts.key

    def begin(self) -> int:
        """Settle the parts' size, which an earlier run may have done. One process calls this, and tells the others."""
        self.part_size = self.parts.batch_size(self.part_size)
        if isinstance(self.parts, Parts):
            self.console.stage("Checking the finished parts")
            for first in filter(self.parts.has, range(0, len(self.numbers), self.part_size)):
                self.parts.drop_unless(first, self._digest(first))
        return self.part_size

    def unfinished(self, rank: int = 0, processes: int = 1) -> Iterator[int]:
        """The place of the first slice of each part that this process has to do."""
        count = len(self.numbers)
        firsts = range(0, count, self.part_size)
        if done := sum(min(self.part_size, count - first) for first in firsts if self.parts.has(first)):
            self.console.tell([f"resuming: {done} of {count} slices are finished"])
        self.console.count(done, count, self.seconds_a_slice)
        yield from (first for first in firsts[rank::processes] if not self.parts.has(first))

    @torch.no_grad()
    def do(self, first: int, processes: int = 1) -> None:
        """One part. An estimate can be wrong and other programs come and go, so a lack of memory halves the pieces."""
        left, pieces = self.numbers[first : first + self.part_size], []
        with self.console.part(len(left) * processes):
            while numbers := left[: self.piece_size]:
                try:
                    pieces.append(self._solved(numbers))
                    left = left[len(numbers) :]
                except (MemoryError, RuntimeError) as error:
                    if not is_out_of_memory(error):
                        raise
                    if len(numbers) == 1:
                        cure = "free some, or use --resolution, --bin, a smaller --size, or fewer views with --every"
                        raise InputError(f"one slice does not fit in memory; {cure}") from error
                    self.piece_size = len(numbers) // 2
            arrays = pieces[0] if len(pieces) == 1 else _joined(pieces)
            self.parts.save(first, arrays | {DIGEST: self._digest(first)} if self.output else arrays)

    def summary(self) -> Arrays:
        """Every slice's values of `PER_SLICE`, its contrast and noise, and the amount of each correction."""
        return _joined(list(self.parts.load(len(self.numbers), skipped=[*IMAGES, DIGEST])))

    def finished(self, place: int) -> dict[str, Tensor]:
        """A finished slice's image, and its reliance if that was kept."""
        found = self.parts.one_slice(place, self.part_size, ["image", "reliance"])
        return {name: torch.from_numpy(image) for name, image in found.items()}

    def sinograms(self, places: list[int], device: torch.device) -> dict[str, Tensor]:
        """The prepared rows whose rays cross the axis in these slices."""
        plan = self.course.plan
        rows = np.clip(self._axis_rows(np.array(self.numbers)[places]).round(), 0, plan.count - 1)
        return plan.sample(self.course.read, rows.astype(int).tolist(), device)[0]

    def fbp(self, place: int, device: torch.device) -> Tensor:
        course = self.course
        if not (isinstance(course.solver, Volume) and isinstance(course.plan.geometry, Panel)):
            sinogram = self.sinograms([place], device)["sinogram"][0]
            return filtered_backprojection(course.plan.projector, sinogram, "shepp-logan")
        numbers, plain = (
            self.numbers[place : place + 1],
            Volume(course.solver.projector, course.solver.survey, METHODS["fbp"]),
        )
        slab = plain.slab(course.level.slices_for(numbers))
        return course.level.images(plain.solve(slab, **self._prepared(slab, numbers)[0]).image, numbers)[0]

    def batches(self) -> Iterator[Arrays]:
        """What the outputs are written from."""
        return self.parts.load(len(self.numbers), skipped=["contrast", "noise", DIGEST])

    def _digest(self, first: int) -> np.ndarray:
        """Of the rows that a part is made from. A file's time would not do: clusters copy their input for each run."""
        course, digest = self.course, hashlib.sha256()
        slab = course.solver.slab(course.level.slices_for(self.numbers[first : first + self.part_size]))
        rows, step = course.level.fine_rows(slab.rows, course.plan.count), course.plan.rows_at_once
        for row in rows[::step]:
            for values in course.read(slice(row, min(row + step, rows.stop))).values():
                digest.update(values.cpu().numpy().data)
        return np.frombuffer(digest.digest(), np.uint8)

    def _solved(self, numbers: range) -> Arrays:
        level, solver = self.course.level, self.course.solver
        slab = solver.slab(level.slices_for(numbers))
        rays, found = self._prepared(slab, numbers)
        if self.reference:
            rays["reference"] = torch.from_numpy(self.reference[numbers[0] : numbers[-1] + 1]).to(rays["sinogram"])
        result = solver.solve(slab, **rays)
        for name in *self.images, *PER_SLICE:
            if (values := getattr(result, name)) is not None:
                values = (
                    level.images(values, numbers) if name in IMAGES else values[:: numbers.step].expand(len(numbers))
                )
                found[name] = values.contiguous().cpu().numpy()
        return found

    def _prepared(self, slab: Slab, numbers: range) -> tuple[dict[str, Tensor], Arrays]:
        """The slab's rays on the level; and for each slice, the most that was done to the rows in its shadow."""
        plan, level = self.course.feed or self.course.plan, self.course.level
        rows = level.fine_rows(slab.rows or range(1), plan.count)
        step, rays, by_row = -(-plan.rows_at_once // level.rows) * level.rows, [], []
        for first in rows[::step]:
            announce(f"preparing row {first - rows.start + 1} of {len(rows)}")
            ready, amounts = plan.rows(self.course.read, range(first, min(first + step, rows.stop)))
            warn_of_missing_data(plan.geometry, ready["sinogram"], plan.contrast)
            contrast = holds_object(ready["sinogram"]).cpu().numpy()
            noise = estimate_noise(ready["sinogram"]) / root_mean_square(ready["sinogram"]).flatten()
            seen = {"contrast": contrast, "noise": noise.cpu().numpy()}
            by_row.append({CORRECTIONS + name: values for name, values in amounts.items()} | seen)
            rays.append({name: each[:, slab.own_views].clone() for name, each in on_level(level, ready).items()})
        ends = self._axis_rows(np.array(numbers)[:, None] + [-0.5, 0.5]) - rows.start + 0.5
        ends = ends.astype(int).clip(0, len(rows) - 1)
        return stacked(rays), {
            name: np.array([max(values[low : max(high, low + 1)], key=abs) for low, high in ends])
            for name, values in _joined(by_row).items()
        }

    def _axis_rows(self, slices: np.ndarray) -> np.ndarray:
        if isinstance(cone := self.course.plan.geometry, Panel):
            return cone.axis_rows(slices)
        return slices.astype(float)


def _joined(pieces: list[Arrays]) -> Arrays:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
