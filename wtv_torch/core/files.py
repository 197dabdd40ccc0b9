"""What all formats share: errors that name the file, whole writes, and the order of a folder."""

import logging
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from wtv_torch.core.errors import InputError

PathLike = str | os.PathLike[str]


class FileError(InputError):
    """An `InputError` that already names its file."""


class Label(str):
    """What messages call something that is in no file."""


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong with a file into an `InputError` that starts with its name."""
    is_file = not isinstance(path, Label)
    if is_file and not Path(path).exists():
        raise FileError(f"{path}: no such file or folder; check the name")
    if is_file and Path(path).is_file() and not Path(path).stat().st_size:
        raise FileError(f"{path}: the file is empty; copy or export it again")
    try:
        yield
    except InputError as error:
        if isinstance(error, FileError) or str(error).startswith(str(path)):
            raise
        raise FileError(f"{path}: {error}") from error
    except MemoryError:
        raise
    except PermissionError as error:
        raise FileError(f"{path}: no permission to read it") from error
    except Exception as error:  # Parsers raise nearly anything on a damaged file.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        fault = f"damaged, or not a {kind} ({cause}); copy or export it again" if is_file else f"not a {kind} ({cause})"
        raise FileError(f"{path}: {fault}") from error


@contextmanager
def atomic_write(path: PathLike, scratch: Path | None = None) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once the block has ended well.

    It lies beside `path`, or in `scratch`, which must be on the same file system. It may become a file or a folder.
    """
    with _in_place_of(target := Path(path), scratch) as temporary, _in_place_of(target, scratch) as earlier:
        yield temporary
        if temporary.is_file():
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
        elif target.exists():
            # No folder can be renamed over another.
            target.replace(earlier)
        temporary.replace(target)


@contextmanager
def _in_place_of(target: Path, scratch: Path | None) -> Iterator[Path]:
    temporary = (scratch or target.parent) / f".{target.stem[:100]}.{uuid.uuid4().hex[:8]}{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"{target}: cannot be written ({cause})") from error
    finally:
        with suppress(OSError):
            shutil.rmtree(temporary) if temporary.is_dir() else temporary.unlink()


@contextmanager
def opened_tiff(path: Path) -> Iterator[Any]:
    """Cameras write broken tags that harm no pixel, and tifffile logs each of each file."""
    import tifffile  # A caller with tensors need not wait for it.

    def is_harmful(record: logging.LogRecord) -> bool:
        return "tag" not in record.getMessage().lower()

    logger = logging.getLogger("tifffile")
    logger.addFilter(is_harmful)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(is_harmful)


def check_version(found: int, newest: int) -> None:
    if found > newest:
        raise InputError(f"its format version is {found}, and this wtv reads up to {newest}; upgrade wtv")


def files_in(folder: Path) -> list[Path]:
    """The files in and under a folder, in natural order (1, 2, 10), without hidden ones."""
    found = [
        path
        for path in folder.rglob("*")
        if path.is_file() and not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    ]
    return sorted(found, key=lambda path: [_natural_key(part) for part in path.parts])


def _natural_key(name: str) -> list[str | int]:
    return [int(piece) if index % 2 else piece.lower() for index, piece in enumerate(re.split(r"(\d+)", name))]
