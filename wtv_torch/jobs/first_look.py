"""Open a file that nobody has described, by taking the likeliest answer to each question and saying so."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor

from wtv_torch.core.errors import InputError, UnsettledError
from wtv_torch.core.files import Label
from wtv_torch.geometry import Geometry, Panel
from wtv_torch.geometry.beams import settings_of
from wtv_torch.geometry.volume import in_plane
from wtv_torch.io.contents import Contents
from wtv_torch.io.geometry_file import Description
from wtv_torch.io.readers.table import open_arrays
from wtv_torch.io.scan import Scan
from wtv_torch.io.sinograms import GeometryLike, Reading, Source, described, name_of, scan_of
from wtv_torch.operators.smoothing import blurred
from wtv_torch.preprocessing.signal import holds_object, spread_evenly

LOOKED_AT = 5
ANGLE_NAMES = re.compile("angle|theta|omega|phi|rot|deg|rad|winkel", re.IGNORECASE)


@dataclass(frozen=True)
class Look:
    scan: Scan
    contents: Contents
    reading: Reading
    assumptions: list[str]
    guessed: Description | None
    """What stood in for a geometry that neither the user nor the file gave."""
    index: int = 0
    """The slice that shows most."""

    @property
    def is_guessed(self) -> bool:
        return self.guessed is not None

    @property
    def richest(self) -> Scan:
        return self.as_slices.select(slice(self.index, self.index + 1))

    @property
    def as_slices(self) -> Scan:
        """A cone's rows as fans, which those near the source's plane are."""
        return self.scan.with_geometry(in_plane(self.scan.geometry))


def look_at(source: Source, geometry: GeometryLike | None, reading: Reading, slices: slice = slice(None)) -> Look:
    look = _opened(source, described(geometry), reading)
    if isinstance(cone := look.scan.geometry, Panel):
        return replace(look, index=min(max(round(cone.plane_row), 0), len(look.scan) - 1))
    numbers = range(len(look.scan))[slices]
    chosen = look.scan.select(slices)
    indices = spread_evenly(torch.ones(len(chosen)), LOOKED_AT)
    sinograms = torch.cat([chosen.read_raw(slice(index, index + 1))["sinogram"] for index in indices])
    sinograms = sinograms.nan_to_num(posinf=0, neginf=0)
    best = int(holds_object(sinograms).argmax())
    look = replace(look, index=numbers[indices[best]])
    if look.guessed and "arc_deg" in look.guessed.values:
        guessed = replace(look.guessed, values=look.guessed.values | {"arc_deg": _likeliest_arc(sinograms[best])})
        look = replace(look, scan=scan_of(source, guessed, look.reading)[0], guessed=guessed)
    return look


def draft_geometry(look: Look, found: Geometry) -> str:
    """A geometry file that reads as the scan was read here, with the other keys as comments."""
    geometry = look.scan.geometry
    settings: dict[str, Any] = {"beam": geometry.beam}
    if not look.is_guessed and look.contents.geometry is not None:
        settings |= {key: _plain(value) for key, value in settings_of(geometry).items()}
        settings = {key: value for key, value in settings.items() if key not in ("angles", "detector_count")}
        if not look.scan.states_offset:
            del settings["detector_offset"]
    elif look.contents.header:
        settings |= {
            key: _plain(value)
            for key, value in look.contents.header.items()
            if key not in ("angles_deg", "view_shifts")
        }
    elif look.scan.unit:
        settings["detector_spacing"] = geometry.detector_spacing
    if look.scan.unit:
        settings["unit"] = look.scan.unit
    settings |= look.guessed.values if look.guessed else {}
    if "arc_deg" in settings and found.angles != geometry.angles:
        settings["arc_deg"] = round(math.degrees(found.angles[1] - found.angles[0]) * found.views, 1)
    others = {
        "detector_spacing": "1  # the width of a cell; all lengths share one unit",
        "unit": "mm  # that unit, for the result's voxel size",
        "source_distance": "500  # for `beam: fan` or `cone`: from the source to the axis",
        "source_detector_distance": "800  # likewise",
        "angles_deg": "angles.txt  # in place of arc_deg: a list, a text file, or an array of the scan",
        "detector_offset": f"{found.detector_offset:.4g}  # left out, it is estimated, as it was here",
    }
    lines = yaml.safe_dump(settings, sort_keys=False, default_flow_style=False, allow_unicode=True).splitlines()
    lines += [f"# {key}: {value}" for key, value in others.items() if key not in settings]
    return "\n".join([f"# {geometry.views} views of {geometry.detector_count} cells.", *lines, ""])


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple):
        return value[0] if len(set(value)) == 1 else list(value)
    return float(f"{value:.12g}") if isinstance(value, float) else value


def _guesses(path: Path | Label) -> Iterator[Description]:
    """A parallel beam: with the scan's own angles, with a list that is named like angles, or on an even arc."""
    names = []
    if isinstance(path, Path):
        names += [name for name, array in open_arrays(path).items() if len(array.shape) == 1]
        names += [str(file.resolve()) for file in path.glob("*.txt")] if path.is_dir() else []
    listed = [{key: name} for name in names if ANGLE_NAMES.search(Path(name).name) for key in ("angles_deg", "angles")]
    listed.sort(key=lambda each: ("angles" in each) != ("rad" in Path(*each.values()).name.lower()))
    choices: list[dict[str, Any]] = [{}, *listed, {"arc_deg": 180}]
    for angles in choices:
        yield Description({"beam": "parallel", **angles}, path)


def _opened(source: Source, description: Geometry | Description | None, reading: Reading) -> Look:
    assumptions: list[str] = []
    path, guess = name_of(source), None
    guesses = _guesses(path)
    while True:
        try:
            return Look(*scan_of(source, description or guess, reading), reading, assumptions, guess)
        except InputError as error:
            likeliest: dict[str, Any] = _likeliest(error)
            if any(str(getattr(reading, name)) != value for name, value in likeliest.items()):
                reading = replace(reading, **likeliest)
                cause = str(error).removeprefix(f"{path}: ").split(";")[0].split(": pass")[0]
                assumptions += [
                    f"--{name.replace('_', '-')} {value}, since {cause}" for name, value in likeliest.items()
                ]
            elif description is not None or (guess := next(guesses, None)) is None:
                raise


def _likeliest(error: BaseException | None) -> dict[str, str]:
    while error is not None and not isinstance(error, UnsettledError):
        error = error.__cause__
    return {} if error is None else error.likeliest


def _likeliest_arc(sinogram: Tensor) -> int:
    """After a full turn the last view is like the first, and after half a turn like its mirror image."""
    first, last = blurred(sinogram[[0, -1]], sinogram.shape[1] / 200)
    shifts = range(-len(first) // 3, len(first) // 3, max(1, len(first) // 200))
    mirrored = min((float((last.flip(0).roll(shift) - first).abs().mean()) for shift in shifts), default=0)
    return 360 if (last - first).abs().mean() < mirrored else 180
