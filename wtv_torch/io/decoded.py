"""Compressed arrays, decoded once. They are stored by projection and read by row, again and again."""

import math
import shutil
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from wtv_torch.core.listening import announce
from wtv_torch.io.stack import StoredArray

IN_MEMORY_BYTES = 2**26
DECODED_AT_ONCE = 2**26
_folder: ContextVar[Path | None] = ContextVar("folder", default=None)


@contextmanager
def caching_in(folder: Path | None) -> Iterator[None]:
    """Arrays that are opened here keep what they have decoded in that folder, and not in the system's temporary one."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def decoded_once(array: StoredArray, tile: tuple[int, int]) -> StoredArray:
    """`tile` is how many places along the first two of its three axes are decoded together."""
    if len(array.shape) != 3 or array.dtype.kind not in "fiub":
        return array
    return replace(array, fetch=DecodedCache(array, tile, _folder.get()).fetch, tile=tile)


class DecodedCache:
    """Keeps what it decodes in a file with no name, which is gone with the process. With no room, it decodes anew."""

    def __init__(self, array: StoredArray, tile: tuple[int, int], folder: Path | None) -> None:
        self._decode: Callable[[tuple[slice, ...]], np.ndarray] = array.fetch
        self._shape, self._dtype, self._tile, self._folder = array.shape, array.dtype, tile, folder
        self._line = array.shape[2] * array.dtype.itemsize
        self._held: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(-(-array.shape[1] // tile[1]), bool))
        self._file: IO[bytes] | None = None
        self._has_room, self._lock = True, threading.Lock()

    def fetch(self, region: tuple[slice, ...]) -> np.ndarray:
        frames, rows = (range(side)[part] for side, part in zip(self._shape, region[:2], strict=False))
        if not (frames and rows and rows.step > 0):
            return self._decode(region)
        with self._lock:
            if not (file := self._opened()):
                return self._decode(region)
            wanted = np.arange(rows[0] // self._tile[1], rows[-1] // self._tile[1] + 1)
            for group in sorted({frame // self._tile[0] for frame in frames}):
                if not self._keep(file, group, wanted[~self._held[group][wanted]]):
                    return self._decode(region)
            values = np.empty((len(frames), rows[-1] + 1 - rows[0], self._shape[2]), self._dtype)
            for frame, target in zip(frames, values, strict=True):
                file.seek((frame * self._shape[1] + rows[0]) * self._line)
                file.readinto(target.view(np.uint8))  # type: ignore[attr-defined]
        return values[:, :: rows.step, region[2]]

    def _opened(self) -> IO[bytes] | None:
        if self._file is None and self._has_room:
            size = math.prod(self._shape[:2]) * self._line
            folder = str(self._folder or tempfile.gettempdir())
            self._has_room = size < 0.5 * shutil.disk_usage(folder).free
            if self._has_room:
                self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                if size > IN_MEMORY_BYTES:
                    self._file.rollover()
        return self._file if self._has_room else None

    def _keep(self, file: IO[bytes], group: int, missing: np.ndarray) -> bool:
        """Decode these tiles of one group of frames, and tell whether they could be stored."""
        deep, tall = self._tile
        most = max(1, DECODED_AT_ONCE // (deep * tall * self._line))
        for run in np.split(missing, np.flatnonzero(np.diff(missing) != 1) + 1):
            for first in range(0, len(run), most):
                tiles, top = run[first : first + most], int(run[first]) * tall
                announce(f"decoding frame {group * deep + 1} of {self._shape[0]}")
                frames = slice(group * deep, (group + 1) * deep)
                values = self._decode((frames, slice(top, top + len(tiles) * tall), slice(None)))
                try:
                    for frame, plane in enumerate(values, frames.start):
                        file.seek((frame * self._shape[1] + top) * self._line)
                        file.write(plane.astype(self._dtype, copy=False).tobytes())
                    file.flush()
                except OSError:
                    self._has_room = False
                    return False
                self._held[group][tiles] = True
        return True
