"""The one way in which a user's output is written. Nothing is replaced unasked, and a scan never is."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from wtv_torch.core.errors import ExistsError, InputError
from wtv_torch.core.files import PathLike, atomic_write
from wtv_torch.core.provenance import is_result, may_hold_scan

Shape = tuple[int, int]


@contextmanager
def new_output(
    path: PathLike, *, overwrite: bool, image_shape: Shape | None = None, scratch: Path | None = None
) -> Iterator[Path]:
    """`atomic_write`, for a name that `check_output` allows, both now and when the block has ended."""
    check_output(Path(path), overwrite=overwrite, image_shape=image_shape)
    with atomic_write(path, scratch) as temporary:
        yield temporary
        _check_replaceable(Path(path), overwrite, image_shape)


def check_output(
    output: Path, inputs: Iterable[PathLike | None] = (), *, overwrite: bool, image_shape: Shape | None = None
) -> None:
    """Refuse, before any work, an output that would destroy something or could not be written.

    `image_shape` is that of the slices that are to be written, by which an earlier .npy result is told from a scan.
    """
    held = (Path(given).resolve() for given in inputs if given and Path(given).exists()) if output.exists() else ()
    if any(output.samefile(given) or output.resolve() in given.parents for given in held):
        raise InputError(f"{output}: writing it would overwrite the input; choose another name")
    _check_replaceable(output, overwrite, image_shape)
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


def _check_replaceable(output: Path, overwrite: bool, image_shape: Shape | None) -> None:
    if output.is_dir():
        if not is_result(output):
            raise InputError(f"{output}: that is a folder, and no earlier result; name a file")
        # The levels of the pyramid are numbered.
        if added := sorted(
            each.name for each in output.glob("[!.]*") if each.name != "zarr.json" and not each.name.isdecimal()
        ):
            raise InputError(f"{output}: it holds '{added[0]}', which wtv did not write; choose another name")
    elif output.exists() and may_hold_scan(output, image_shape):
        raise InputError(f"{output}: it may hold a scan, which not even --overwrite replaces; choose another name")
    if not overwrite and (output.exists() or output.is_symlink()):
        raise ExistsError(output)
