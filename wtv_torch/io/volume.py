"""From a scan file to result files, in bounded memory. Any number of processes can share the work, or resume it."""

import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from wtv_torch.io.parts import Parts
from wtv_torch.io.results import keeps_everything, write_result
from wtv_torch.io.scan import Scan
from wtv_torch.methods.reconstruct import Reconstruction

PER_SLICE = ["lam", "eta", "iterations", "converged"]


class VolumeJob:
    """Hands out the batches that are not finished, keeps their results, and joins them at the end.

    `notes` are stored with the result. They must name every setting, since finished batches are reused whenever the
    scan's values, its geometry and the notes are all the same.
    """

    def __init__(self, scan: Scan, outputs: list[Path], notes: dict[str, Any], batch_size: int) -> None:
        self.scan, self.outputs, self.notes, self.batch_size = scan, outputs, notes, batch_size
        self._names = ["image", *PER_SLICE, *(["guess", "weights"] if any(map(keeps_everything, outputs)) else [])]
        self._parts = Parts(outputs[0], self._key())

    def begin(self) -> int:
        """Settle the batch size, which an earlier run may have done. One process calls this, and tells the others."""
        self.batch_size = self._parts.batch_size(self.batch_size)
        return self.batch_size

    def batches(self, rank: int = 0, processes: int = 1) -> Iterator[tuple[int, dict[str, Tensor]]]:
        """This process's unfinished batches, each with the number of its first slice."""
        count = len(self.scan)
        firsts = range(0, count, self.batch_size)
        done = sum(min(self.batch_size, count - first) for first in firsts if self._parts.has(first))
        if done and rank == 0:
            print(f"Resuming: {done} of {count} slices are finished", file=sys.stderr)
        with tqdm(total=count, initial=done, unit="slice", disable=rank > 0, leave=False) as bar:
            for first in firsts[rank::processes]:
                if not self._parts.has(first):
                    yield first, self.scan.read(slice(first, first + self.batch_size))
                    bar.update(min(self.batch_size * processes, count - bar.n))

    def save(self, first: int, result: Reconstruction) -> None:
        arrays = {name: getattr(result, name) for name in self._names}
        self._parts.save(first, {name: array.cpu().numpy() for name, array in arrays.items() if array is not None})

    def finish(self) -> dict[str, np.ndarray]:
        """Write the outputs, and return the values of `PER_SLICE` that the method has."""
        count = len(self.scan)
        small = list(self._parts.load(count, PER_SLICE))
        summary = {name: np.concatenate([batch[name] for batch in small]) for name in small[0]}
        notes = self.notes | {name: values.tolist() for name, values in summary.items()}
        for output in self.outputs:
            scratch = self._parts.folder if output.parent == self.outputs[0].parent else None
            write_result(output, self._parts.load(count), count, self.scan.geometry, notes, scratch)
        self._parts.remove()
        return summary

    def abandon(self) -> None:
        """Leave nothing behind, unless there is finished work to resume."""
        self._parts.remove_if_empty()

    def _key(self) -> str:
        """Reading the scan through for its digest also finds bad values before any work is done."""
        digest = hashlib.sha256(repr((self.notes, self._names, self.scan.geometry.as_dict())).encode())
        for first in range(0, len(self.scan), self.batch_size):
            for arrays in zip(*self.scan.read(slice(first, first + self.batch_size)).values(), strict=True):
                for array in arrays:
                    digest.update(array.numpy().data)
        return digest.hexdigest()[:24]
