"""The finished batches of a long run, kept beside its output until all are there."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from wtv_torch.core.files import atomic_write, reading
from wtv_torch.core.validation import whole_number

DIGEST = "digest"
"""The name under which a batch holds that of its data."""


class Parts:
    """One file a batch, each written whole, so that any number of processes can fill the folder and resume it.

    `key` stands for the scan, the settings and the calibration: batches made under another key are never used.
    """

    def __init__(self, output: Path, key: str) -> None:
        self.key = key
        self.folder = output.with_name(f".{output.name}.parts") / key

    def batch_size(self, proposed: int) -> int:
        """The size that the run began with, so that resuming it solves the very same batches."""
        record = self.folder / "batch-size"
        with contextlib.suppress(OSError, ValueError):
            return whole_number("the parts' size", int(record.read_text()))
        with atomic_write(record) as temporary:
            temporary.write_text(str(proposed))
        return proposed

    def has(self, first: int) -> bool:
        return self._path(first).exists()

    def drop_unless(self, first: int, digest: np.ndarray) -> None:
        """Forget a batch that was made from other data, or is damaged."""
        with contextlib.suppress(Exception), np.load(self._path(first)) as file:
            if np.array_equal(file[DIGEST], digest):
                return
        self._path(first).unlink()

    def save(self, first: int, arrays: dict[str, np.ndarray]) -> None:
        with atomic_write(self._path(first)) as temporary:
            np.savez(temporary, allow_pickle=False, **arrays)

    def load(self, count: int, skipped: list[str]) -> Iterator[dict[str, np.ndarray]]:
        """The batches in order, up to slice `count`, without the `skipped` arrays."""
        first = 0
        while first < count:
            try:
                with reading(self._path(first), "finished batch"), np.load(self._path(first)) as file:
                    batch = {name: file[name] for name in file if name not in skipped}
                    first += len(file["iterations"])
            except ValueError:
                self._path(first).unlink(missing_ok=True)  # The next run redoes it.
                raise
            yield batch

    def one_slice(self, index: int, batch_size: int, names: list[str]) -> dict[str, np.ndarray]:
        with np.load(self._path(index - index % batch_size)) as file:
            return {name: file[name][index % batch_size] for name in names if name in file}

    def remove(self) -> None:
        """Those of other jobs for this output stay, so that they can be resumed."""
        shutil.rmtree(self.folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.folder.parent.rmdir()

    def remove_if_empty(self) -> None:
        if not any(self.folder.glob("*.npz")):
            self.remove()

    def _path(self, first: int) -> Path:
        return self.folder / f"{first:07d}.npz"


class PartsInMemory:
    """`Parts` for a job that has no output."""

    folder = None

    def __init__(self, key: str) -> None:
        self.key = key
        self._batches: dict[int, dict[str, np.ndarray]] = {}

    def batch_size(self, proposed: int) -> int:
        return proposed

    def has(self, first: int) -> bool:
        return first in self._batches

    def save(self, first: int, arrays: dict[str, np.ndarray]) -> None:
        self._batches[first] = arrays

    def load(self, count: int, skipped: list[str]) -> Iterator[dict[str, np.ndarray]]:
        for _, batch in sorted(self._batches.items()):
            yield {name: array for name, array in batch.items() if name not in skipped}

    def one_slice(self, index: int, batch_size: int, names: list[str]) -> dict[str, np.ndarray]:
        batch = self._batches[index - index % batch_size]
        return {name: batch[name][index % batch_size] for name in names if name in batch}

    def take_images(self, shape: tuple[int, int, int]) -> np.ndarray:
        """Each batch is let go as it is copied, so that the result is never held twice."""
        images = np.empty(shape, np.float32)
        while self._batches:
            first, batch = self._batches.popitem()
            images[first : first + len(batch["image"])] = batch["image"]
        return images

    def remove(self) -> None:
        self._batches.clear()

    remove_if_empty = remove
