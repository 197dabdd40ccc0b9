"""HDF5 files of any layout."""

import contextlib
import itertools
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import reading
from wtv_torch.io.decoded import decoded_once
from wtv_torch.io.stack import StoredArray

ENDINGS = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx")


def open_hdf5(path: Path, *, reverse_axes: bool = False) -> dict[str, StoredArray]:
    """Every dataset by its name, such as "exchange/data". MATLAB stores its arrays with the axes reversed."""
    step = -1 if reverse_axes else 1
    arrays: dict[str, StoredArray] = {}
    names = itertools.count(1)

    def add(name: str, item: Any) -> None:
        def fetch(region: tuple[slice, ...]) -> np.ndarray:
            # HDF5 itself would give zeros for it.
            if missing := next((source for source in sources if not source.exists() and "%" not in source.name), None):
                raise InputError(f"a part of '{name}' is in {missing}, which is missing; put that file beside it")
            with h5py.File(path, "r") as file:
                values = np.asarray(file[name][region[::step]])
            return values.T if reverse_axes else values

        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            if item.is_virtual or (item.compression not in ("gzip", "lzf") and _is_compressed(item)):
                import hdf5plugin  # noqa: F401, it registers Blosc, LZ4, Zstd, bitshuffle and more with HDF5
            sources = tuple(_sources(item))
            array = StoredArray(path, item.shape[::step], item.dtype, fetch, sources)
            tile = _tile(item)
            arrays[name] = decoded_once(array, tile[::step][:2]) if tile else array  # type: ignore[arg-type]

    def visit(group: h5py.Group, prefix: str, ancestors: list[h5py.Group]) -> None:
        # By link, not by object: NeXus files and beamlines keep their data behind soft and external links.
        limits.check_limit("the depth of its groups", len(ancestors), limits.MAX_DEPTH)
        for key in group:
            limits.check_limit("the number of its groups and arrays", next(names), limits.MAX_NAMES)
            item = group.get(key)
            add(prefix + key, item)
            if isinstance(item, h5py.Group) and item not in ancestors:
                visit(item, f"{prefix}{key}/", [*ancestors, item])

    with reading(path, "HDF5 file"), h5py.File(path, "r") as file:
        visit(file, "", [file["/"]])
    return arrays


def _sources(dataset: h5py.Dataset) -> list[Path]:
    """The files that hold a dataset's values: links, virtual datasets and external storage lead to others."""
    own = Path(dataset.file.filename)
    names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    names += [name for name, *_ in dataset.external or ()]
    return [own, *(_located(name, own) for name in dict.fromkeys(names))]


def _located(name: str, beside: Path) -> Path:
    """Where HDF5 looks for a file that another names."""
    places = [beside] if name == "." else [beside.parent / name, Path(name), beside.parent / Path(name).name]
    return next(filter(Path.is_file, places), places[0])


def _tile(dataset: h5py.Dataset) -> tuple[int, ...] | None:
    """The shape that is decoded together, if the dataset is compressed."""
    if dataset.ndim != 3:
        return None
    if dataset.is_virtual:
        with contextlib.suppress(OSError, KeyError, IndexError):
            source = dataset.virtual_sources()[0]
            with h5py.File(_located(source.file_name, Path(dataset.file.filename)), "r") as file:
                inner = file[source.dset_name]
                return (1, 1, *inner.chunks)[-3:] if _is_compressed(inner) else None
        return None
    return dataset.chunks if _is_compressed(dataset) else None


def _is_compressed(dataset: h5py.Dataset) -> bool:
    return dataset.id.get_create_plist().get_nfilters() > dataset.fletcher32


def attributes(path: Path, name: str = "/") -> dict[str, Any]:
    with reading(path, "HDF5 file"), h5py.File(path, "r") as file:
        return {key: value.decode() if isinstance(value, bytes) else value for key, value in file[name].attrs.items()}
