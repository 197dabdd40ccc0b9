"""From a user's file to a `Scan`."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from torch import Tensor

from wtv_torch.core.errors import InputError, UnsettledError
from wtv_torch.core.files import Label, PathLike, reading
from wtv_torch.core.limits import check_magnitude
from wtv_torch.core.listening import warn_of
from wtv_torch.core.validation import whole_number
from wtv_torch.geometry import Geometry, Panel, VectorGeometry
from wtv_torch.io.axes import AXES, axis_order
from wtv_torch.io.contents import PROJECTIONS, Contents
from wtv_torch.io.fields import Field, field_array, from_counts
from wtv_torch.io.geometry_file import Description, Facts
from wtv_torch.io.geometry_keys import LISTS, ORBITS
from wtv_torch.io.own_keys import over_own_keys
from wtv_torch.io.readers.layouts import recognise
from wtv_torch.io.readers.table import choose_array, open_file
from wtv_torch.io.scan import Scan
from wtv_torch.io.stack import Notes, Stack, StoredArray, given_array
from wtv_torch.io.times import at_time
from wtv_torch.preprocessing.counts import looks_like_counts

Source = PathLike | np.ndarray | Tensor
GeometryLike = Geometry | PathLike | Mapping[str, Any]


@dataclass(frozen=True)
class Reading:
    """The arguments of `open_scan` that settle what a file means."""

    dataset: str | None = None
    axes: str | None = None
    flat: Field | None = None
    dark: Field | None = None
    line_integrals: bool = False
    angle_unit: str | None = None
    time: int | None = None


def open_scan(
    path: PathLike,
    geometry: GeometryLike | None = None,
    *,
    dataset: str | None = None,
    axes: str | None = None,
    flat: Field | None = None,
    dark: Field | None = None,
    line_integrals: bool = False,
    angle_unit: Literal["deg", "rad"] | None = None,
    time: int | None = None,
) -> Scan:
    """The scan in a file or a folder of frames. Whatever is ambiguous raises `InputError`.

    Args:
        path: HDF5 (Data Exchange and NeXus too), .mat, .npy, .npz or TIFF; or Nikon's .xtekct or SkyScan's .log, with
            the projections beside it.
        geometry: The geometry, its file or that file's keys. Keys change those of the scan's own that they name,
            and no others. A beamline's file with angles needs none, and is taken as a parallel beam.
        dataset: The array to read, if the file holds several.
        axes: The order of the stored axes, if it is not "slices,views,cells".
        flat: For raw counts, the flat field: a file, an array in the scan's file, a number, or "auto" for the
            open beam beside the object.
        dark: The dark field, likewise.
        line_integrals: Take the values as they are, even if they look like raw counts.
        angle_unit: The unit of the angles in a Data Exchange or NeXus file.
        time: Which scan of a 4D array to read, counted from 0.
    """
    how = Reading(
        dataset, axes, flat, dark, line_integrals, angle_unit, None if time is None else whole_number("time", time, 0)
    )
    return scan_of(path, described(geometry), how)[0]


def described(geometry: GeometryLike | None) -> Geometry | Description | None:
    if geometry is None or isinstance(geometry, Geometry):
        return geometry
    if isinstance(geometry, Mapping):
        return Description.of(geometry, Label("geometry"))
    if not isinstance(geometry, str | os.PathLike):
        raise InputError(f"geometry must be a file, a dict of its keys or a Geometry, got {type(geometry).__name__}")
    return Description.read(geometry)


def name_of(source: Source) -> Path | Label:
    if isinstance(source, np.ndarray | Tensor):
        return Label("the scan")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the scan must be a path, a NumPy array or a tensor, got {type(source).__name__}")
    return Path(source)


def _contents(source: Source, how: Reading) -> tuple[Contents, dict[str, StoredArray]]:
    if isinstance(source, np.ndarray | Tensor):
        return Contents(choose_array({"": given_array(source, str(name_of(source)))}, how.dataset)), {}
    if isinstance(found := open_file(Path(source)), Contents):
        return replace(found, files=(Path(source), *found.files)), {}
    fields = {str(field).strip("/") for field in (how.flat, how.dark) if isinstance(field, str | os.PathLike)}
    others = {name: array for name, array in found.items() if name not in fields}
    return recognise(Path(source), others, how.dataset), found


def scan_of(source: Source, given: Geometry | Description | None, how: Reading) -> tuple[Scan, Contents]:
    """`open_scan` for a file or an array, and what was recognised in it."""
    with reading(path := name_of(source), "scan"):
        contents, arrays = _contents(source, how)
        one, axes, times = at_time(contents.data, how.axes, how.time)
    contents, how = replace(contents, data=one), replace(how, axes=axes)
    scan, order = _described(path, given, contents, arrays, how)
    scan = _with_notes(scan, contents.data.notes, given, are_views=order[-2] == 0)
    with reading(path, "scan"):
        reference, weights = (
            None if part is None else part.stack() for part in (contents.reference, contents.ray_weights)
        )
        cone = scan.geometry if isinstance(scan.geometry, Panel) else None
        if cone and cone.detector_rows != len(scan):
            raise InputError(f"it has {len(scan)} rows, but the geometry has {cone.detector_rows}; see --axes")
        is_of_rows = not (cone or isinstance(contents.geometry, Panel))
        if (reference and is_of_rows and len(reference) != len(scan)) or (
            weights and weights.shape != scan.sinogram.shape
        ):
            raise ValueError("its arrays differ in size")
    data = scan.sinogram
    is_auto = isinstance(how.flat, str) and how.flat == "auto" and "auto" not in arrays
    flat: Any = how.flat if is_auto or how.flat is None else field_array(how.flat, arrays)
    dark = None if how.dark is None else field_array(how.dark, arrays)
    if how.line_integrals and (how.flat is not None or how.dark is not None):
        raise InputError("--line-integrals says that the scan needs no --flat or --dark; give one or the other")
    if not how.line_integrals and (how.flat is not None or contents.flat is not None):

        def integrals(counts: Stack) -> tuple[Stack, Stack]:
            return from_counts(counts, order, contents, flat, dark, is_panel=bool(cone))

        data, weights = integrals(data)
        if contents.flat_shares is None and len(order) == 3:
            scan = replace(scan, thinned=lambda step: integrals(contents.data.every(step, order[-2]).stack(order)))
    elif how.dark is not None:
        raise InputError("--dark needs --flat too")
    elif not (how.line_integrals or contents.is_line_integrals) and looks_like_counts(data.one(len(data) // 2)):
        raise UnsettledError(
            f"{path}: it is brightest beside the object, as raw counts or transmission are; give the flat field with "
            "--flat (auto if there is none, 1 for transmission), or pass --line-integrals if the logarithm has been "
            "taken",
            {"flat": "auto"},
        )
    with reading(path, "scan"):
        _check_sizes(scan.geometry, None if data is not scan.sinogram else data)
    values = "line integrals"
    if data is not scan.sinogram:
        fields = _field_in_words("flat", flat or contents.flat), _field_in_words("dark", dark or contents.dark)
        values = f"counts, with {' and '.join(fields)}"
    axes = ",".join(AXES[-len(order) :][order.index(axis)] for axis in range(len(order)))
    scan = replace(scan, stored_as=f"{axes} of {values}", times=times)
    stored = [each for each in (*vars(contents).values(), flat, dark) if isinstance(each, StoredArray)]
    files = [*scan.files, *contents.files, *(file for array in (*stored, *arrays.values()) for file in array.files)]
    decoded = math.prod(contents.data.shape) * contents.data.dtype.itemsize * bool(contents.data.tile)
    scan = replace(scan, sinogram=data, reference=reference, ray_weights=weights, decoded_bytes=decoded)
    return replace(scan, files=tuple(dict.fromkeys(files))).with_geometry(scan.geometry), contents


def _check_sizes(geometry: Geometry, line_integrals: Stack | None) -> None:
    for name in "detector_spacing", "pixel_size":
        check_magnitude(name, getattr(geometry, name))
    if geometry.views > 1 and np.ptp(geometry.angles) < 1e-6 and not isinstance(geometry, VectorGeometry):
        raise InputError(f"all its angles are {math.degrees(geometry.angles[0]):g}; give them in a geometry file")
    if line_integrals:
        values = np.abs(line_integrals.one(len(line_integrals) // 2))
        # A few wild rays are no matter of the unit.
        high = float(np.quantile(values, 0.9)) if (values := values[(values > 0) & (values < np.inf)]).size else 0
        high = high if high > 1 or not values.size else min(float(values.max()), 1)
        check_magnitude("the size of its values", high)
        check_magnitude("the size of its values over that of a pixel", high / geometry.pixel_size)
        check_magnitude("the size of its values times that of a pixel", high * geometry.pixel_size)


def _field_in_words(name: str, field: StoredArray | str | None) -> str:
    if field is None or isinstance(field, str):
        return f"no {name}" if field is None else "the open beam as the flat"
    if math.prod(field.shape) == 1:
        return f"a {name} of {field.whole().item():g}"
    frames = field.shape[0] if len(field.shape) == 3 else 1
    return f"{frames} {name}{'s' * (frames > 1)}"


def _with_notes(scan: Scan, notes: Notes, given: Geometry | Description | None, *, are_views: bool) -> Scan:
    """A missing projection does no harm where each of the others has its angle."""
    remarks = (*scan.remarks, *notes.remarks)
    if notes.gap and are_views and isinstance(given, Description) and "arc_deg" in given.values:
        raise InputError(f"{scan.path}: {notes.gap}, so the views are not even; restore it, or list the others' angles")
    for line in notes.warnings:
        warn_of(f"{scan.path}: {line}")
    return replace(scan, remarks=(*remarks, notes.gap) if notes.gap else remarks)


def _described(
    path: Path | Label,
    given: Geometry | Description | None,
    contents: Contents,
    arrays: dict[str, StoredArray],
    how: Reading,
) -> tuple[Scan, list[int]]:
    """The stored values under their geometry, and the order of their axes."""

    folder = None if isinstance(path, Label) else path if path.is_dir() else path.parent

    def own_angles() -> np.ndarray | None:
        with reading(path, "scan"):
            return contents.angles_deg(how.angle_unit)

    def stacked(
        is_panel: bool, views: set[int] | None, cells: int | None, rises: bool = False
    ) -> tuple[Stack, list[int]]:
        with reading(path, "scan"):
            # A panel's files are projections, where a folder for a fan beam may as well hold sinograms.
            axes = how.axes or contents.axes or (PROJECTIONS if is_panel and folder == path else None)
            # The views of a helix do not sum alike, so their sums cannot tell the axes.
            axes = axes or (",".join(AXES) if rises else None)
            order = axis_order(contents.data, axes, views, cells, is_folder=folder == path)
            return contents.data.stack(order).remembering(), order

    if isinstance(known := contents.geometry if given is None else given, Geometry):
        known = (known.circle if isinstance(known, VectorGeometry) else None) or known
        data, order = stacked(isinstance(known, Panel), {known.views}, known.detector_count)
        states_offset = given is not None or contents.is_own_file
        unit = contents.unit if given is None else None
        return Scan(
            known, data, path=path, states_offset=states_offset, is_own_file=contents.is_own_file, unit=unit
        ), order
    stated = known.values if known else {}
    if contents.angles_sought and not (contents.angles or stated.keys() & {*LISTS, "arc_deg", "vectors"}):
        raise InputError(f"{path}: its angles are missing; put {contents.angles_sought} beside it, or use --geometry")
    if known is None and not (contents.header or (contents.is_parallel and contents.angles)):
        raise InputError(
            f"{path}: it holds no geometry; describe the scanner in a file and pass it with --geometry (`wtv inspect` "
            "writes one to edit)"
        )
    facts = Facts(None, None, own_angles, arrays, folder)
    description = over_own_keys(known or Description({}, path), contents)
    values = description.values
    data, order = stacked(
        description.is_panel(facts),
        description.view_counts(facts),
        values.get("detector_count"),
        bool(values.get("rise_per_turn")),
    )
    facts = replace(facts, views=data.shape[1], cells=data.shape[2], rows=len(data))
    scan = Scan(
        geometry := description.geometry(facts),
        data,
        path=path,
        states_offset=bool(values.keys() & {"detector_offset", *ORBITS}),
        is_own_file=contents.is_own_file,
        states_grid="image_shape" in values,
        slice_spacing=values.get("slice_spacing"),
        unit=values.get("unit"),
        states_direction=not contents.header or bool(stated.keys() & {"angles", "angles_deg", "arc_deg", *ORBITS}),
        statement=description.statement(facts, geometry),
        remarks=contents.remarks,
        files=tuple(description.files(facts)),
    )
    return replace(scan, other_angles=None if scan.states_direction else contents.other_angles), order
