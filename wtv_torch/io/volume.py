"""From a scan file to result files, in bounded memory. Any number of processes can share the work, or resume it."""

import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from wtv_torch.geometry.coverage import warn_of_missing_data
from wtv_torch.io.parts import Parts
from wtv_torch.io.results import keeps_everything, write_result
from wtv_torch.io.voxel import Voxel
from wtv_torch.methods.pipeline import IMAGES, Reconstruction
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.preparation.plan import Plan, Reader
from wtv_torch.preparation.signal import holds_object

PER_SLICE = ["lam", "eta", "iterations", "converged", "misfit", "error", "sharp"]
CORRECTIONS = "corrections/"

Solver = Callable[[Mapping[str, Any]], Reconstruction]
"""From one of a job's batches to its result."""


class VolumeJob:
    """Hands out the batches that are not finished, keeps their results, and joins them at the end.

    `notes` are stored with the result. They must name every setting, since finished batches are reused whenever the
    scan's values, the plan and the notes are all the same.
    """

    def __init__(
        self,
        read: Reader,
        plan: Plan,
        outputs: list[Path],
        notes: dict[str, Any],
        batch_size: int,
        *,
        reported: bool = False,
    ) -> None:
        self.read, self.plan, self.outputs, self.notes, self.batch_size = read, plan, outputs, notes, batch_size
        self._prepared: dict[int, dict[str, np.ndarray]] = {}
        further = IMAGES[1:] if any(map(keeps_everything, outputs)) else ["reliance"] * reported
        self._names = ["image", *PER_SLICE, *further]
        self._parts = Parts(outputs[0], self._key())

    @property
    def count(self) -> int:
        return self.plan.count

    def sinograms(self, indices: list[int], device: torch.device) -> dict[str, Tensor]:
        """The prepared data of these slices."""
        return self.plan.sample(self.read, indices, device)[0]

    def most_telling(self, suspect: int, device: torch.device) -> dict[str, Tensor]:
        """The prepared data in which to look for the cause of this slice's misfit."""
        return self.sinograms([suspect], device)

    def fbp(self, index: int, device: torch.device) -> Tensor:
        sinogram = self.sinograms([index], device)["sinogram"][0]
        return filtered_backprojection(self.plan.projector, sinogram, "shepp-logan")

    @property
    def identity(self) -> tuple[str, str]:
        """The output, and the key of all that goes into it."""
        return str(self.outputs[0].resolve()), self._parts.folder.name

    def begin(self) -> int:
        """Settle the batch size, which an earlier run may have done. One process calls this, and tells the others."""
        self.batch_size = self._parts.batch_size(self.batch_size)
        return self.batch_size

    def batches(self, device: torch.device, rank: int = 0, processes: int = 1) -> Iterator[tuple[int, dict[str, Any]]]:
        """This process's unfinished batches, prepared and on the device, each with the number of its first slice."""
        count = self.count
        firsts = range(0, count, self.batch_size)
        done = sum(min(self.batch_size, count - first) for first in firsts if self._parts.has(first))
        if done and rank == 0:
            print(f"Resuming: {done} of {count} slices are finished", file=sys.stderr)
        with tqdm(total=count, initial=done, unit="slice", disable=rank > 0 or None, leave=False) as bar:
            for first in firsts[rank::processes]:
                if not self._parts.has(first):
                    yield first, self._prepare(first, device)
                    bar.update(min(self.batch_size * processes, count - bar.n))

    def save(self, first: int, result: Reconstruction) -> None:
        arrays = {name: getattr(result, name) for name in self._names}
        found = {name: array.cpu().numpy() for name, array in arrays.items() if array is not None}
        self._parts.save(first, found | self._prepared.pop(first))

    def summary(self) -> dict[str, np.ndarray]:
        """Every slice's values of `PER_SLICE`, its contrast, and the amount of each correction."""
        small = list(self._parts.load(self.count, skipped=list(IMAGES)))
        return {name: np.concatenate([batch[name] for batch in small]) for name in small[0]}

    def finished(self, index: int) -> dict[str, Tensor]:
        """A finished slice's image, and its reliance if that was kept."""
        found = self._parts.one_slice(index, self.batch_size, ["image", "reliance"])
        return {name: torch.from_numpy(image) for name, image in found.items()}

    def finish(self, summary: dict[str, np.ndarray], voxel: Voxel, notes: dict[str, Any]) -> None:
        """Write the outputs, with these further notes."""
        count = self.count
        notes = self.notes | notes | {name: summary[name].tolist() for name in PER_SLICE if name in summary}
        for output in self.outputs:
            scratch = self._parts.folder if output.parent == self.outputs[0].parent else None
            write_result(
                output, self._parts.load(count, skipped=["contrast"]), count, self.plan.geometry, voxel, notes, scratch
            )
        self._parts.remove()

    def abandon(self) -> None:
        """Leave nothing behind, unless there is finished work to resume."""
        self._parts.remove_if_empty()

    def _prepare(self, first: int, device: torch.device) -> dict[str, Any]:
        batch = {name: tensor.to(device) for name, tensor in self.read(slice(first, first + self.batch_size)).items()}
        ready, amounts = self.plan.apply(first, batch)
        warn_of_missing_data(self.plan.geometry, ready["sinogram"], self.plan.contrast)
        self._prepared[first] = {CORRECTIONS + name: values for name, values in amounts.items()}
        self._prepared[first]["contrast"] = holds_object(ready["sinogram"]).cpu().numpy()
        return ready

    def _settings(self) -> tuple[object, ...]:
        return self.notes, self._names, self.plan.geometry.as_dict(), self.plan

    def _stretches(self) -> list[slice]:
        """All that the job reads, in parts that fit the memory."""
        return [slice(first, first + self.batch_size) for first in range(0, self.count, self.batch_size)]

    def _key(self) -> str:
        """Reading the scan through for its digest also finds bad values before any work is done."""
        digest = hashlib.sha256(repr(self._settings()).encode())
        for stretch in self._stretches():
            for arrays in zip(*self.read(stretch).values(), strict=True):
                for array in arrays:
                    digest.update(array.numpy().data)
        return digest.hexdigest()[:24]
