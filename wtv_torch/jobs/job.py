"""From a scan to its result, part by part in bounded memory. Processes can share the work, or resume it."""

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from wtv_torch.geometry import Panel
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.conveyor import RAYS_AHEAD, RowReader, ahead, behind
from wtv_torch.jobs.parts import DIGEST, Parts, PartsInMemory
from wtv_torch.jobs.step import Arrays, Step, joined
from wtv_torch.jobs.survey import Course
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.reconstruction.result import IMAGES
from wtv_torch.reconstruction.table import METHODS
from wtv_torch.reconstruction.volumes import Volume


class Part:
    """The place of its first slice, and its rows. It is no dataclass, which Lightning would search for tensors."""

    def __init__(self, first: int, read: RowReader) -> None:
        self.first, self.read = first, read


@dataclass
class Job:
    """Hands out the parts that are not finished, solves them, and keeps their results."""

    step: Step
    numbers: range
    """The slices that are wanted, numbered as the course's are."""
    notes: dict[str, Any]
    """They must name every setting, since finished parts are reused whenever their data and these are the same."""
    output: Path | None
    part_size: int
    console: Console
    seconds_a_slice: float = 0.0

    @property
    def course(self) -> Course:
        return self.step.course

    @cached_property
    def parts(self) -> Parts | PartsInMemory:
        course = self.course
        settled = course.plan.geometry.as_dict(), course.plan, course.level.factor, course.solver.findings
        # Another scan's job may have all of that in common with this one.
        row = course.read.on_host(slice(course.plan.count // 2, course.plan.count // 2 + 1))["sinogram"].numpy()
        key = hashlib.sha256(repr((self.notes, self.step.images, settled)).encode() + row.tobytes()).hexdigest()[:24]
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
                self.parts.drop_unless(first, self._digest(Part(first, self.course.read)))
        return self.part_size

    @contextmanager
    def unfinished(self, rank: int = 0, processes: int = 1) -> Iterator[tuple[Iterator[Part], Callable[[Part], None]]]:
        """The parts that this process has to do, and the function that does one. All are saved when the block ends."""
        count = len(self.numbers)
        firsts = range(0, count, self.part_size)
        if done := sum(min(self.part_size, count - first) for first in firsts if self.parts.has(first)):
            self.console.tell([f"resuming: {done} of {count} slices are finished"])
        self.console.count(done, count, self.seconds_a_slice)
        own: Any = [first for first in firsts[rank::processes] if not self.parts.has(first)]
        # With a generator of its own, the loader leaves the caller's random numbers alone.
        loader = DataLoader(own, batch_size=None, collate_fn=self._read, generator=torch.Generator())

        def do(part: Part) -> None:
            numbers = self._numbers_from(part.first)
            with self.console.part(len(numbers) * processes):
                hand_over(partial(self._save, part, self.step(part.read, numbers)))

        with behind() as hand_over, closing(ahead(loader)) as parts:  # type: ignore[type-var]
            yield parts, do

    def summary(self) -> Arrays:
        """Every slice's values of `PER_SLICE`, its contrast and noise, and the amount of each correction."""
        return joined(list(self.parts.load(len(self.numbers), skipped=[*IMAGES, DIGEST])))

    def finished(self, place: int) -> dict[str, Tensor]:
        """A finished slice's image, and its reliance if that was kept."""
        found = self.parts.one_slice(place, self.part_size, ["image", "reliance"])
        return {name: torch.from_numpy(image) for name, image in found.items()}

    def sinograms(self, places: list[int], device: torch.device) -> dict[str, Tensor]:
        """The prepared rows whose rays cross the axis in these slices."""
        plan = self.course.plan
        rows = np.clip(self.step.axis_rows(np.array(self.numbers)[places]).round(), 0, plan.count - 1)
        return plan.sample(self.course.read, rows.astype(int).tolist(), device)[0]

    def fbp(self, place: int, device: torch.device) -> Tensor:
        course, numbers = self.course, self.numbers[place : place + 1]
        if not (isinstance(course.solver, Volume) and isinstance(course.plan.geometry, Panel)):
            sinogram = self.sinograms([place], device)["sinogram"][0]
            return filtered_backprojection(course.plan.projector, sinogram, "shepp-logan")
        plain = Volume(course.solver.projector, course.solver.survey, METHODS["fbp"])
        slab = plain.slab(course.level.slices_for(numbers))
        rays = self.step.prepared(course.read, slab)[0]
        return course.level.images(plain.solve(slab, **rays).image, numbers)[0]

    def batches(self) -> Iterator[Arrays]:
        """What the outputs are written from."""
        return self.parts.load(len(self.numbers), skipped=["contrast", "noise", DIGEST])

    def _numbers_from(self, first: int) -> range:
        return self.numbers[first : first + self.part_size]

    def _read(self, first: Any) -> Part:
        read, plan = self.course.read, self.course.plan
        rows = self.step.rows_for(self._numbers_from(first))
        rows = range(max(rows.start - plan.reach, 0), min(rows.stop + plan.reach, plan.count))
        is_small = 0 < len(rows) * math.prod(plan.geometry.sinogram_shape) <= RAYS_AHEAD
        return Part(first, read.holding(rows, plan.rows_at_once) if is_small else read)

    def _save(self, part: Part, arrays: Arrays) -> None:
        self.parts.save(part.first, arrays | {DIGEST: self._digest(part)} if self.output else arrays)

    def _digest(self, part: Part) -> np.ndarray:
        """Of the rows that a part is made from. A file's time would not do: clusters copy their input for each run."""
        digest, step = hashlib.sha256(), self.course.plan.rows_at_once
        rows = self.step.rows_for(self._numbers_from(part.first))
        for row in rows[::step]:
            for values in part.read.on_host(slice(row, min(row + step, rows.stop))).values():
                digest.update(values.contiguous().numpy().data)
        return np.frombuffer(digest.digest(), np.uint8)
