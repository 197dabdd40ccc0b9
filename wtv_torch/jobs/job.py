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

from wtv_torch.calibration.plan import Plan
from wtv_torch.geometry import Panel
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.conveyor import RAYS_AHEAD, Part, RowReader, ahead, behind
from wtv_torch.jobs.parts import DIGEST, Parts, PartsInMemory
from wtv_torch.jobs.reconstructor import Arrays, Reconstructor, joined
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.reconstruction.result import IMAGES
from wtv_torch.reconstruction.table import METHODS
from wtv_torch.reconstruction.volumes import Volume

Keep = Callable[[Part, Arrays], None]


@dataclass
class Job:
    """Hands out the parts that are not finished, and keeps their results."""

    reconstructor: Reconstructor
    read: RowReader
    numbers: range
    """The slices that are wanted, numbered as the plan's are."""
    notes: dict[str, Any]
    """They must name every setting, since finished parts are reused whenever their data and these are the same."""
    output: Path | None
    part_size: int
    console: Console
    seconds_a_slice: float = 0.0

    @property
    def plan(self) -> Plan:
        return self.reconstructor.plan

    @cached_property
    def parts(self) -> Parts | PartsInMemory:
        plan, module = self.plan, self.reconstructor
        asked = self.notes, module.images, (plan.geometry.as_dict(), plan, module.level.factor, module.solver.findings)
        # Another scan's job may have all of that in common with this one.
        row = self.read.on_host(slice(plan.count // 2, plan.count // 2 + 1))["sinogram"].numpy()
        key = hashlib.sha256(repr(asked).encode() + row.tobytes()).hexdigest()[:24]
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
                self.parts.drop_unless(first, self._digest(Part(first, self._numbers_from(first), self.read)))
        return self.part_size

    @contextmanager
    def unfinished(self, rank: int = 0, processes: int = 1) -> Iterator[tuple[Iterator[Part], Keep]]:
        """This process's parts, and the function that keeps a part's result. All are saved when the block ends."""
        count = len(self.numbers)
        firsts = range(0, count, self.part_size)
        if done := sum(min(self.part_size, count - first) for first in firsts if self.parts.has(first)):
            self.console.tell([f"resuming: {done} of {count} slices are finished"])
        self.console.count(done, count, self.part_size * processes, self.seconds_a_slice)
        own: Any = [first for first in firsts[rank::processes] if not self.parts.has(first)]
        # With a generator of its own, the loader leaves the caller's random numbers alone.
        loader = DataLoader(own, batch_size=None, collate_fn=self._read, generator=torch.Generator())

        def keep(part: Part, arrays: Arrays) -> None:
            hand_over(partial(self._save, part, arrays))
            self.console.advance(len(part.numbers) * processes)

        with behind() as hand_over, closing(ahead(loader)) as parts:  # type: ignore[type-var]
            yield parts, keep

    def summary(self) -> Arrays:
        """Every slice's values of `PER_SLICE`, its contrast and noise, and the amount of each correction."""
        return joined(list(self.parts.load(len(self.numbers), skipped=[*IMAGES, DIGEST])))

    def finished(self, place: int) -> dict[str, Tensor]:
        """A finished slice's image, and its reliance if that was kept."""
        found = self.parts.one_slice(place, self.part_size, ["image", "reliance"])
        return {name: torch.from_numpy(image) for name, image in found.items()}

    def sinograms(self, places: list[int], device: torch.device) -> dict[str, Tensor]:
        """The prepared rows whose rays cross the axis in these slices."""
        plan = self.plan
        rows = np.clip(self.reconstructor.axis_rows(np.array(self.numbers)[places]).round(), 0, plan.count - 1)
        return plan.sample(self.read, rows.astype(int).tolist(), device)[0]

    def fbp(self, place: int, device: torch.device) -> Tensor:
        level, solver, numbers = self.reconstructor.level, self.reconstructor.solver, self.numbers[place : place + 1]
        if not (isinstance(solver, Volume) and isinstance(self.plan.geometry, Panel)):
            sinogram = self.sinograms([place], device)["sinogram"][0]
            return filtered_backprojection(self.plan.projector, sinogram, "shepp-logan")
        plain = Volume(solver.projector, solver.survey, METHODS["fbp"])
        slab = plain.slab(level.slices_for(numbers))
        rays = self.reconstructor.prepared(self.read, slab)[0]
        return level.images(plain.solve(slab, **rays).image, numbers)[0]

    def batches(self) -> Iterator[Arrays]:
        """What the outputs are written from."""
        return self.parts.load(len(self.numbers), skipped=["contrast", "noise", DIGEST])

    def _numbers_from(self, first: int) -> range:
        return self.numbers[first : first + self.part_size]

    def _read(self, first: Any) -> Part:
        read, plan, numbers = self.read, self.plan, self._numbers_from(first)
        rows = self.reconstructor.rows_for(numbers)
        rows = range(max(rows.start - plan.reach, 0), min(rows.stop + plan.reach, plan.count))
        is_small = 0 < len(rows) * math.prod(plan.geometry.sinogram_shape) <= RAYS_AHEAD
        return Part(first, numbers, read.holding(rows, plan.rows_at_once) if is_small else read)

    def _save(self, part: Part, arrays: Arrays) -> None:
        self.parts.save(part.first, arrays | {DIGEST: self._digest(part)} if self.output else arrays)

    def _digest(self, part: Part) -> np.ndarray:
        """Of the rows that a part is made from. A file's time would not do: clusters copy their input for each run."""
        digest, step = hashlib.sha256(), self.plan.rows_at_once
        rows = self.reconstructor.rows_for(part.numbers)
        for row in rows[::step]:
            for values in part.read.on_host(slice(row, min(row + step, rows.stop))).values():
                digest.update(values.contiguous().numpy().data)
        return np.frombuffer(digest.digest(), np.uint8)
