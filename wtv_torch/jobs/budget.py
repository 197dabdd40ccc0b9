"""How many slices a job takes at a time, and the memory that they need."""

import bisect
import functools
import math
from dataclasses import dataclass

import torch

from wtv_torch.core.devices import LARGEST_BATCH
from wtv_torch.core.errors import InputError
from wtv_torch.core.limits import RAYS_AT_ONCE
from wtv_torch.jobs.conveyor import RAYS_AHEAD
from wtv_torch.networks.unrolled_model import AnyModel
from wtv_torch.operators.levels import Level
from wtv_torch.reconstruction.slices import Slices
from wtv_torch.reconstruction.volumes import Volume

SHARE = 0.93
"""Of the free memory."""
ARRAYS_TO_PREPARE = 12


@dataclass(frozen=True)
class Budget:
    level: Level
    solver: Slices | Volume
    numbers: range
    """The slices that are wanted."""
    kept_images: int
    """How many arrays of the output's size are kept of each."""
    model: AnyModel | None
    device: torch.device
    holds_result: bool
    """Whether the result stays in the host's memory."""

    @property
    def result_bytes(self) -> int:
        return 4 * self.kept_images * len(self.numbers) * math.prod(self.level.fine.geometry.image_shape)

    def parts(self, size: int) -> list[range]:
        return [self.numbers[first : first + size] for first in range(0, len(self.numbers), size)]

    def needed(self, size: int) -> int:
        """In bytes, by the part that takes most. Of a cone, that is the one furthest from the source's plane."""
        fine, parts = self.level.fine.geometry, self.parts(size)
        solving = max(
            self.solver.working_bytes(self.level.slices_for(part), self.device) for part in (*parts[:2], *parts[-2:])
        )
        solving += self.model.working_bytes(self.solver.grid, self.device) if self.model else 0
        rays = math.prod(fine.sinogram_shape)
        rows = self.level.fine.depth.rows if self.level.fine.depth else size
        preparing = 4 * ARRAYS_TO_PREPARE * rays * min(max(RAYS_AT_ONCE // rays, self.level.rows), rows)
        a_result = 4 * self.kept_images * len(parts[0]) * math.prod(fine.image_shape)
        # The last part is saved while this one is solved.
        kept = self.result_bytes if self.holds_result else a_result * (len(parts) > 1)
        # The last part, this one and the next hold their rays and weights on the host.
        a_part = rays * self.level.rows * len(self.solver.slab(self.level.slices_for(parts[0])).rows)
        kept += 8 * min(len(parts), 3) * a_part * (a_part <= RAYS_AHEAD)
        return max(solving + a_result * (self.level.factor > 1), preparing) + kept * (self.device.type == "cpu")

    def part_size(self, free: float, on_node: int, processes: int) -> int:
        """The most that fit the device's free bytes, and leave work for every process."""
        count, free = len(self.numbers), free / (1 if self.device.type == "cuda" else on_node)
        most = -(-count // processes)
        if isinstance(self.solver, Slices):
            # Powers of two, so that no tile is padded.
            largest = LARGEST_BATCH.get(self.device.type, 16)
            sizes = sorted({min(2**power, most) for power in range(largest.bit_length())})
        else:
            sizes = sorted({min(-(-count // parts), most) for parts in range(1, count + 1)})
        fitting = bisect.bisect_right(sizes, SHARE * free, key=functools.cache(self.needed))
        # A slice's need is overstated, so one that is not far off is tried.
        if not (fitting := fitting or int(isinstance(self.solver, Slices) and self.needed(1) < 2 * free)):
            thinnest = "one slice" if isinstance(self.solver, Slices) else "the thinnest slab of this volume"
            raise InputError(
                f"{thinnest} needs about {self.needed(1) / 2**30:.1f} GiB, and {free / 2**30:.1f} GiB are free; use "
                f"--resolution {math.ceil(2 * self.level.factor)}, --bin, a smaller --size, or fewer views with --every"
            )
        return min(sizes[fitting - 1], 1, key=self._work) if self.numbers.step > 1 else sizes[fitting - 1]

    def _work(self, size: int) -> int:
        """Slices with gaps between them may be solved sooner one by one."""
        return sum(len(self.solver.slab(self.level.slices_for(part)).solved) for part in self.parts(size))
