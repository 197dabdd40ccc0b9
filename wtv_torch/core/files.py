"""What all formats share: errors that name the file, whole writes, and the order of a folder."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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

    It lies beside `path`, or in `scratch`, which must be on the same file system.
    """
    with _in_place_of(target := Path(path), scratch) as temporary:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(target)


@contextmanager
def atomic_folder(path: PathLike, scratch: Path | None = None) -> Iterator[Path]:
    """`atomic_write` for a folder. An earlier one steps aside first, since no folder can be renamed over another."""
    with _in_place_of(target := Path(path), scratch) as temporary, _in_place_of(target, scratch) as earlier:
        yield temporary
        if target.exists():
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


def check_output(output: Path, inputs: Iterable[PathLike | None] = (), *, is_own_folder: bool = False) -> None:
    """Refuse, before any work, an output that would destroy an input or could not be written."""
    if output.is_dir() and not is_own_folder:
        raise InputError(f"{output}: that is a folder, and no earlier result; name a file")
    held = (Path(given).resolve() for given in inputs if given and Path(given).exists()) if output.exists() else ()
    if any(output.samefile(given) or output.resolve() in given.parents for given in held):
        raise InputError(f"{output}: writing it would overwrite the input; choose another name")
    if not (folder := nearest_folder(output)).is_dir():
        raise InputError(f"{output}: {folder} is not a folder; choose another name")
    try:
        # Permissions alone do not tell: a file system may be read-only, or take no files at all.
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{output}: cannot be written ({error.strerror}); choose another folder") from error


def nearest_folder(path: Path) -> Path:
    """The innermost of those above the path that exists."""
    return next(folder for folder in path.absolute().parents if folder.exists())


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
