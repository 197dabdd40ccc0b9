"""From a user's file to a `Scan`."""

import itertools
import re
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import PathLike, reading
from wtv_torch.geometry import Geometry
from wtv_torch.io.arrays import choose_array, open_arrays
from wtv_torch.io.geometry_file import read_stated
from wtv_torch.io.layouts import Contents, recognise
from wtv_torch.io.scan import Scan
from wtv_torch.io.stack import Stack, StoredArray
from wtv_torch.preparation import counts

AXES = ("slices", "views", "cells")


def open_scan(
    path: PathLike,
    geometry: Geometry | PathLike | None = None,
    *,
    dataset: str | None = None,
    axes: str | None = None,
    flat: PathLike | float | None = None,
    dark: PathLike | float | None = None,
    line_integrals: bool = False,
    angle_unit: Literal["deg", "rad"] | None = None,
) -> Scan:
    """The scan in a file or a folder of TIFF files. Whatever is ambiguous raises `InputError`.

    Args:
        path: HDF5, .mat, .npy, .npz or TIFF.
        geometry: The geometry or its file. It is needed unless the scan holds one, and then takes its place.
        dataset: The array to read, if the file holds several.
        axes: The order of the stored axes, if it is not "slices,views,cells".
        flat: For raw counts, the flat field: a file, an array in the scan's file, a number, or "auto" for the
            open beam beside the object.
        dark: The dark field, likewise.
        line_integrals: Take the values as they are, even if they look like raw counts.
        angle_unit: The unit of the angles in a Data Exchange file.
    """
    path = Path(path)
    with reading(path, "scan"):
        arrays = open_arrays(path)
        fields = {
            name: array for name, array in arrays.items() if name not in (str(flat).strip("/"), str(dark).strip("/"))
        }
        contents = recognise(path, fields, dataset)
    geometry, states_offset = _geometry(path, contents, geometry, angle_unit)
    with reading(path, "scan"):
        order = _axis_order(contents.data.shape, axes or contents.axes, geometry)
        data = contents.data.stack(order)
        reference, ray_weights = (
            None if part is None else part.stack() for part in (contents.reference, contents.ray_weights)
        )
        if (reference and len(reference) != len(data)) or (ray_weights and ray_weights.shape != data.shape):
            raise ValueError("its arrays differ in size")
    if line_integrals and (flat is not None or dark is not None):
        raise InputError("--line-integrals says that the scan needs no --flat or --dark; give one or the other")
    dark_field = contents.dark if dark is None else _field_array(dark, arrays)
    if not line_integrals and (flat is not None or contents.flat is not None):
        dark_stack = _field(dark_field or _field_array(0.0, {}), data, order)
        if flat == "auto" and "auto" not in arrays:
            flat_stack = _open_beam(data, dark_stack)
        else:
            flat_stack = _field(_field_array(flat, arrays) if flat is not None else contents.flat, data, order)
        data, ray_weights = _corrected(data, flat_stack, dark_stack)
    elif dark is not None:
        raise InputError("--dark needs --flat too")
    elif not (line_integrals or contents.is_line_integrals) and counts.looks_like_counts(data.one(len(data) // 2)):
        raise InputError(
            f"{path}: it is brightest beside the object, as raw counts or transmission are; give the flat field with "
            "--flat (auto if there is none, 1 for transmission), or pass --line-integrals if the logarithm has been "
            "taken"
        )
    return Scan(geometry, data, reference, ray_weights, path, states_offset, contents.is_own_file).with_geometry(
        geometry
    )


def _geometry(
    path: Path, contents: Contents, given: Geometry | PathLike | None, angle_unit: str | None
) -> tuple[Geometry, bool]:
    """The geometry, and whether its offset was stated."""
    if isinstance(given, Geometry):
        return given, True
    if given is not None:

        def own_angles() -> np.ndarray | None:
            with reading(path, "scan"):
                return contents.angles_deg(angle_unit)

        return read_stated(given, own_angles)
    if contents.geometry is None:
        raise InputError(f"{path}: it holds no geometry; describe the scanner in a file and pass it with --geometry")
    return contents.geometry, contents.is_own_file


def _axis_order(shape: tuple[int, ...], axes: str | None, geometry: Geometry) -> list[int]:
    """Which stored axis holds the slices (if any does), the views and the cells."""
    if len(shape) not in (2, 3):
        raise InputError(f"it has shape {shape}, but sinograms are (views, cells) or (slices, views, cells)")
    wanted = AXES[-len(shape) :]
    names = wanted if axes is None else tuple(re.findall(r"\w+", axes.lower()))
    if sorted(names) != sorted(wanted):
        raise InputError(f"it has shape {shape}, so --axes must be some order of {','.join(wanted)}; got '{axes}'")

    def fits(names: tuple[str, ...]) -> bool:
        return (shape[names.index("views")], shape[names.index("cells")]) == geometry.sinogram_shape

    if fits(names):
        return [names.index(name) for name in wanted]
    others = [f"--axes {','.join(other)}" for other in itertools.permutations(wanted) if fits(other)]
    cure = f"its axes look swapped: pass {' or '.join(others)}" if others else "correct the geometry file"
    raise InputError(
        f"it has shape {shape}, but the geometry has {geometry.views} views of {geometry.detector_count} cells; {cure}"
    )


def _field_array(source: PathLike | float, arrays: dict[str, StoredArray]) -> StoredArray:
    if str(source).strip("/") in arrays:
        return arrays[str(source).strip("/")]
    try:
        return StoredArray.in_memory(str(source), np.array(float(str(source))))
    except ValueError:
        with reading(str(source), "flat or dark field"):
            return choose_array(open_arrays(Path(str(source))))


def _field(array: StoredArray | None, data: Stack, order: list[int]) -> Stack:
    """A flat or dark field as (slices, 1, cells). Its frames lie where the scan's views do, and are averaged."""
    assert array is not None
    slices, _, cells = data.shape
    if len(array.shape) == 3:
        frames = array.stack(order if len(order) == 3 else [1, 0, 2])
        if (len(frames), frames.shape[2]) == (slices, cells):
            return frames.map(lambda values: values.mean(1, keepdims=True), (1, cells))
    elif len(array.shape) < 3:
        values = np.atleast_2d(array.whole().astype(np.float32))
        # The scan's order of axes tells how a matrix is turned; a vector may be a row or a column.
        if values.shape[1] == 1 or (len(values) > 1 and order[0] > order[-1]):
            values = values.T
        if values.shape[1] in (1, cells):
            rows = values if len(values) == slices else values.mean(0, keepdims=True)
            spread = np.broadcast_to(rows, (slices, cells))[:, None]
            return Stack((slices, 1, cells), lambda first, end: spread[first:end])
    raise InputError(f"{array.path}: a field of shape {array.shape} does not fit {slices} slices of {cells} cells")


def _open_beam(data: Stack, dark: Stack) -> Stack:
    def read(first: int, end: int) -> np.ndarray:
        return dark[first:end] + counts.open_beam(data[first:end] - dark[first:end])[:, None, None]

    return Stack(dark.shape, read)


def _corrected(data: Stack, flat: Stack, dark: Stack) -> tuple[Stack, Stack]:
    rows = np.unique(np.linspace(0, len(data) - 1, 9).round().astype(int))
    beams = np.stack([flat.one(row) - dark.one(row) for row in rows])
    brightest = float(counts.typical_beam(torch.from_numpy(beams)).amax())

    @lru_cache(maxsize=1)
    def both(first: int, end: int) -> tuple[torch.Tensor, torch.Tensor]:
        return counts.beam_integrals(
            *(torch.from_numpy(stack[first:end]) for stack in (data, flat, dark)), brightest=brightest
        )

    return (
        Stack(data.shape, lambda first, end: both(first, end)[0].numpy()),
        Stack(data.shape, lambda first, end: both(first, end)[1].numpy()),
    )
