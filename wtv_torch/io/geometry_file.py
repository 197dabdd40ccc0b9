"""Geometry files, as people type them: YAML or JSON, in any Unicode encoding, with what the scan can tell left out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wtv_torch.calibration.statement import Statement
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import Label, PathLike, reading
from wtv_torch.geometry import Geometry, VectorGeometry, even_angles
from wtv_torch.geometry.base import checked_length, checked_shape
from wtv_torch.geometry.beams import geometry_from
from wtv_torch.geometry.cone import PANEL_FIELDS
from wtv_torch.geometry.orbit import orbit_vectors
from wtv_torch.geometry.poses import checked_vectors
from wtv_torch.io.angles import looks_like_degrees, looks_like_radians, read_angles, without_repeated_ends
from wtv_torch.io.geometry_keys import DISTANCES, LISTS, ORBITS, TABLES, checked_value, parsed, plain
from wtv_torch.io.shifts import checked_shifts, read_shifts
from wtv_torch.io.stack import StoredArray
from wtv_torch.io.tables import read_vectors
from wtv_torch.io.text import read_yaml_text

IN_VECTORS = (
    *DISTANCES,
    *LISTS,
    "arc_deg",
    "detector_spacing",
    "detector_offset",
    "row_spacing",
    "row_offset",
    *ORBITS[1:],
)
NEAR = 2.5
"""Pixels of 1 are plausible within this factor of the cells, or if the grid is then within it of the field of view."""
FIRST_DISTANCE = 4
"""In widths of the field of view: where a source is put until it is fitted."""


@dataclass(frozen=True)
class Facts:
    """What a scan can tell of its geometry."""

    views: int | None = None
    cells: int | None = None
    angles_deg: Callable[[], np.ndarray | None] = lambda: None
    arrays: Mapping[str, StoredArray] = field(default_factory=dict)
    folder: Path | None = None
    rows: int | None = None


@dataclass(frozen=True)
class Description:
    """A geometry file's keys, checked one by one, and not yet joined with a scan."""

    values: dict[str, Any]
    path: Path | Label
    """The file, or the scan if there is none."""
    knows_cell: bool = False
    """Whether the cell's width is the scan's own."""

    @classmethod
    def read(cls, path: PathLike) -> "Description":
        with reading(path, "geometry file"):
            return cls.of(parsed(read_yaml_text(path)), Path(path))

    @classmethod
    def of(cls, settings: Mapping[str, Any], path: Path | Label) -> "Description":
        """From a file's keys, whose values may be text, numbers, arrays or tensors. None is as if left out."""
        with reading(path, "geometry file"):
            values = {key: checked_value(key, plain(value)) for key, value in settings.items() if value is not None}
            if len(given := [key for key in (*LISTS, "arc_deg") if key in values]) > 1:
                raise InputError(f"{' and '.join(given)} both give the angles; keep one")
            if "vectors" in values and (given := [key for key in IN_VECTORS if key in values]):
                raise InputError(f"vectors and {given[0]} both say where the rays run in each view; remove {given[0]}")
            return cls(values, path)

    def files(self, facts: Facts) -> list[Path]:
        """The geometry file, and those that it names."""
        named = [
            self._file_named(name, facts) for key in (*LISTS, *TABLES) if isinstance(name := self.values.get(key), str)
        ]
        return [path for path in (self.path, *named) if isinstance(path, Path) and path.is_file()]

    def view_counts(self, facts: Facts) -> set[int] | None:
        """How many views the scan may have; None for any number."""
        with reading(self.path, "geometry file"):
            if "vectors" in self.values:
                return {len(self._vectors(facts))}
            if "arc_deg" in self.values:
                return {len(self._angles(facts))} if "views" in self.values else None
            angles = self._angles(facts)
            return {len(angles)} if "views" in self.values else {len(angles), len(without_repeated_ends(angles))}

    def is_panel(self, facts: Facts) -> bool:
        with reading(self.path, "geometry file"):
            if "vectors" in self.values:
                return self._vectors(facts).shape[1] == 12
            return self.values.get("beam") == "cone" or self._leaves_circle

    def geometry(self, facts: Facts) -> Geometry:
        with reading(self.path, "geometry file"):
            values = self.values
            if "vectors" in values or self._leaves_circle:
                return self._of_vectors(facts)
            arguments: dict[str, Any] = {
                key: values[key] for key in ("detector_spacing", "detector_offset") if key in values
            }
            arguments |= self._beam(facts) | self._panel(facts) | {"angles": self._angles(facts)}
            if (cells := values.get("detector_count", facts.cells)) is None:
                raise InputError("it lacks detector_count")
            if not values.keys() & {"slices", "slice_offset"} and _is_raised(arguments):
                source = arguments["source_distance"]
                arguments["slice_offset"] = (
                    arguments["row_offset"] * source / (source + arguments["detector_distance"] or 1)
                )
            speck = 1e-9 * abs(arguments.get("source_distance") or 1)
            scanner = geometry_from(**arguments, detector_count=cells, image_shape=(1, 1), pixel_size=speck)
            if self.knows_cell:
                self._check_unit(scanner)
            if "image_shape" in values:
                natural = scanner if "pixel_size" in values else scanner.covering()
                shape, pixel = self._grid(natural.image_shape, natural.pixel_size)
                return replace(scanner, image_shape=shape, pixel_size=pixel)
            return scanner.covering(values.get("pixel_size"))

    def _grid(self, field_of_view: tuple[int, int], cell: float) -> tuple[Any, float]:
        """The stated shape, and its pixel. The field of view is in cells at the axis."""
        shape = self.values["image_shape"]
        shape = checked_shape(shape if isinstance(shape, list) else (shape, shape))
        if "pixel_size" in self.values or self.knows_cell:
            return shape, self.values.get("pixel_size", cell)
        if all(not 1 / NEAR < ratio < NEAR for ratio in (cell, cell * field_of_view[0] / max(shape))):
            raise InputError(f"image_shape alone has pixels of 1, but a cell at the axis is {cell:.4g}; add pixel_size")
        return shape, 1.0

    def _check_unit(self, scanner: Geometry) -> None:
        """Beside the scan's own cell, lengths that were typed in cells would be far off."""
        width, unit = scanner.detector_count * scanner.detector_spacing, self.values.get("unit", "the scan's unit")
        for key, most in ("detector_offset", width / 2), ("pixel_size", width / 4):
            if abs(self.values.get(key, 0)) > max(most, scanner.detector_spacing):
                raise InputError(
                    f"{key} is {self.values[key]:g}, but the scan's cells are {scanner.detector_spacing:.4g} wide, in "
                    f"{unit}; give it in that unit, or write `detector_spacing: 1` to count in cells"
                )

    def statement(self, facts: Facts, geometry: Geometry) -> Statement:
        """What it says beyond that geometry, and what it leaves to be fitted."""
        values, is_cone = self.values, geometry.beam == "cone" and "vectors" not in self.values
        left_out = {"row": is_cone and "row_offset" not in values, "slices": "slice_offset" not in values}
        left_out["distance"] = self._lacks_distances(facts)
        with reading(self.path, "geometry file"):
            if isinstance(shifts := values.get("view_shifts"), str):
                shifts = self._named("view_shifts", facts, read_shifts)
            if shifts is not None:
                shifts = checked_shifts(shifts, geometry.views, facts.rows or 1, geometry.detector_count)
        unknowns, roll = frozenset(name for name, out in left_out.items() if out), values.get("detector_roll_deg")
        return Statement(unknowns, roll, shifts, views_on_arc=geometry.views if "arc_deg" in values else None)

    @property
    def _leaves_circle(self) -> bool:
        return any(self.values.get(key) for key in ORBITS[1:])

    def _of_vectors(self, facts: Facts) -> Geometry:
        values, vectors = self.values, self._vectors(facts)
        if (views := values.get("views", facts.views or len(vectors))) != len(vectors):
            raise InputError(f"vectors has {len(vectors)} rows, but the scan has {views:g} views; give one row a view")
        if (cells := values.get("detector_count", facts.cells)) is None:
            raise InputError("it lacks detector_count")
        if values.get("detector") == "curved" or (vectors.shape[1] == 12 and "slice_spacing" in values):
            raise InputError(
                "off a circle the detector is flat and the voxels are cubes; remove detector and slice_spacing"
            )
        stated = {key: values[key] for key in ("detector_rows", "slices", "slice_offset") if key in values}
        rows = {"detector_rows": facts.rows} if vectors.shape[1] == 12 else {}
        beam = "cone" if self._leaves_circle and values.get("beam") != "parallel" else values.get("beam")
        if values.keys() >= {"image_shape", "pixel_size"}:
            shape, pixel = self._grid((1, 1), 1)
        else:
            speck = 1e-9 * np.abs(vectors).max()
            bare = VectorGeometry(
                (1, 1), vectors, cells, beam, speck, **rows | stated | ({"slices": 1} if rows else {})
            )
            shape, pixel = bare.covering_grid(values.get("pixel_size"))
            if "image_shape" in values:
                shape, pixel = self._grid(shape, pixel)
        geometry = VectorGeometry(shape, vectors, cells, beam, pixel, **rows | stated)
        return geometry.circle or geometry

    def _vectors(self, facts: Facts) -> np.ndarray:
        values = self.values
        if "vectors" in values:
            is_named = isinstance(values["vectors"], str)
            return checked_vectors(self._named("vectors", facts, read_vectors) if is_named else values["vectors"])
        if values.get("beam") == "fan":
            raise InputError("a rise or a lean needs a panel's rows; write `beam: cone`, or `parallel`")
        keys = {key: values[key] for key in ("detector_spacing", "detector_offset") if key in values} | self._beam(
            facts
        )
        speck = 1e-9 * abs(keys.get("source_distance") or 1)
        circle = geometry_from(
            **keys, angles=self._angles(facts), detector_count=1, image_shape=(1, 1), pixel_size=speck
        )
        rows = (
            checked_length("row_spacing", values.get("row_spacing", circle.detector_spacing)),
            values.get("row_offset", 0),
        )
        return orbit_vectors(circle, *rows, *(values.get(key, 0) for key in ORBITS[1:]))

    def _lacks_distances(self, facts: Facts) -> bool:
        """Only a scan can make up for that."""
        is_spreading = self.values.get("beam") in ("fan", "cone") and self.values.get("detector") != "curved"
        is_spreading = is_spreading and "vectors" not in self.values and not self._leaves_circle
        return is_spreading and not self.values.keys() & set(DISTANCES) and facts.cells is not None

    def _beam(self, facts: Facts) -> dict[str, Any]:
        values = self.values
        if self._lacks_distances(facts) and facts.cells:
            spacing = checked_length("detector_spacing", values.get("detector_spacing", 1.0))
            pixel = min(checked_length("pixel_size", values.get("pixel_size", spacing)), spacing)
            source = FIRST_DISTANCE * max(
                facts.cells * pixel, np.max(values.get("image_shape", 0)) * values.get("pixel_size", 1)
            )
            return {
                "detector_spacing": spacing,
                "source_distance": source,
                "detector_distance": source * (spacing / pixel - 1),
            }
        if values.get("beam") == "parallel":
            if given := [key for key in DISTANCES if key in values] + ["detector"] * (
                values.get("detector") == "curved"
            ):
                raise InputError(f"a parallel beam has no {given[0]}; remove that line, or `beam`")
            return {"beam": "parallel"}
        source, behind, whole = (values.get(key) for key in DISTANCES)
        if source is None and behind is not None and whole is not None:
            source = whole - behind
        if source is not None and whole is not None:
            if whole < source or (behind is not None and abs(source + behind - whole) > 1e-4 * abs(whole)):
                raise InputError(
                    f"source_detector_distance is {whole:g}, but must be source_distance + detector_distance"
                )
            behind = whole - source if behind is None else behind
        found = {
            "detector_spacing": values.get("detector_spacing"),
            "source_distance": source,
            "detector_distance": behind,
        }
        if missing := [key for key, value in found.items() if value is None]:
            hint = "; for a synchrotron or neutrons, write `beam: parallel`" * (source is None)
            raise InputError(f"it lacks {', '.join(missing)}{hint}")
        return found | {"detector": values.get("detector", "flat")}

    def _panel(self, facts: Facts) -> dict[str, Any]:
        given = {key: self.values[key] for key in PANEL_FIELDS if key in self.values}
        if self.values.get("beam") != "cone":
            if given:
                raise InputError(f"only a cone beam has {next(iter(given))}; remove that line, or write `beam: cone`")
            return {}
        if "slice_spacing" in self.values:
            raise InputError("a cone beam's voxels are cubes of pixel_size; remove slice_spacing, or write row_spacing")
        if (rows := given.get("detector_rows", facts.rows)) is None:
            raise InputError("it lacks detector_rows")
        return given | {"beam": "cone", "detector_rows": rows}

    def _angles(self, facts: Facts) -> np.ndarray:
        values = self.values
        views = values.get("views", facts.views)
        if "arc_deg" in values and views is not None:
            angles = even_angles(views, values["arc_deg"])
        elif "angles" in values:
            angles = self._listed("angles", facts)
            if looks_like_degrees(angles):
                raise InputError(f"angles is in radians, but spans {np.ptp(angles):g}; for degrees, name it angles_deg")
        elif "angles_deg" in values:
            angles = np.deg2rad(self._listed("angles_deg", facts))
        elif "arc_deg" not in values and (degrees := facts.angles_deg()) is not None:
            angles = np.deg2rad(degrees)
        else:
            raise InputError("it lacks the angles: give angles_deg, or arc_deg (with views, if there is no scan)")
        if values.keys() & {"arc_deg", "angles_deg"} and looks_like_radians(np.rad2deg(angles)):
            raise InputError(
                f"the angles reach only {np.abs(np.rad2deg(angles)).max():.3g} degrees, which looks like radians; "
                "give degrees, or list radians under the key `angles`"
            )
        if views not in (None, len(angles)) and len(without_repeated_ends(angles)) == views:
            angles = without_repeated_ends(angles)
        if values.get("views", len(angles)) != len(angles):
            raise InputError(f"views is {values['views']:g}, but there are {len(angles)} angles")
        return angles

    def _listed(self, key: str, facts: Facts) -> np.ndarray:
        """The list itself, or what its name stands for: an array in the scan, or a text file."""
        name = self.values[key]
        if not isinstance(name, str):
            return np.atleast_1d(name)
        return self._named(key, facts, read_angles).astype(float).ravel()

    def _named(self, key: str, facts: Facts, read: Callable[[Path], np.ndarray]) -> np.ndarray:
        name = self.values[key]
        for spelling in name.strip("/"), name.replace(".", "/"):
            if spelling in facts.arrays:
                return facts.arrays[spelling].whole()
        if path := self._file_named(name, facts):
            return np.load(path, allow_pickle=False) if path.suffix.lower() == ".npy" else read(path)
        raise InputError(f"{key} holds '{name}', which is no list in [brackets], no file, and no array of the scan")

    def _file_named(self, name: str, facts: Facts) -> Path | None:
        folders = filter(None, (self.path.parent if isinstance(self.path, Path) else None, facts.folder, Path()))
        return next(filter(Path.is_file, (each / Path(name.replace("\\", "/")).expanduser() for each in folders)), None)


def read_geometry(path: PathLike, scan_angles_deg: Callable[[], np.ndarray | None] = lambda: None) -> Geometry:
    """The geometry in a file, on its own. If it gives no angles, `scan_angles_deg` is asked for them."""
    return Description.read(path).geometry(Facts(angles_deg=scan_angles_deg))


def _is_raised(panel: Mapping[str, Any]) -> bool:
    """Whether slices about the source's plane would miss a good part of what the panel sees."""
    height = panel.get("detector_rows", 0) * panel.get("row_spacing", panel.get("detector_spacing", 1))
    return bool(abs(panel.get("row_offset", 0)) > abs(height) / 10)
