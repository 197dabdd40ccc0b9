"""Geometry files, as people type them: YAML or JSON, in any Unicode encoding."""

import json
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.core.files import PathLike, reading
from wtv_torch.geometry import FanBeamGeometry, Geometry, even_angles

REQUIRED = ("image_shape", "detector_count", "detector_spacing", "source_distance", "detector_distance")
KEYS = (*REQUIRED, "pixel_size", "detector_offset", "angles", "angles_deg", "views", "arc_deg")
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def read_geometry(path: PathLike, scan_angles_deg: Callable[[], np.ndarray | None] = lambda: None) -> Geometry:
    """The geometry in a file. If it gives no angles, the scan's own are asked for."""
    return read_stated(path, scan_angles_deg)[0]


def read_stated(path: PathLike, scan_angles_deg: Callable[[], np.ndarray | None]) -> tuple[Geometry, bool]:
    """The geometry, and whether the file gives its offset."""
    with reading(path, "geometry file"):
        settings = _parse(read_text(path))
        for key in settings:
            if key not in KEYS:
                raise unknown_name("key", key, KEYS)
        if missing := [key for key in REQUIRED if key not in settings]:
            raise InputError(f"it lacks {', '.join(missing)}")
        values = {key: _numbers(key, value) for key, value in settings.items()}
        angles = _angles(values, scan_angles_deg)
        shape = values["image_shape"]
        values["image_shape"] = shape if isinstance(shape, list) else (shape, shape)
        geometry = FanBeamGeometry(angles=angles, **{key: values[key] for key in KEYS[:7] if key in values})
        return geometry, "detector_offset" in values


def read_text(path: PathLike) -> str:
    """A typed file's text, whichever encoding its editor chose."""
    limits.check_limit("its size in bytes", Path(path).stat().st_size, limits.MAX_TEXT_BYTES)
    raw = Path(path).read_bytes()
    # JSON's detection reads byte-order marks, and the zero bytes of UTF-16 that has none. Keys and numbers are
    # ASCII, so a legacy code page can only garble comments.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    text = re.sub(r"^[ \t]*(//|```).*", "", text, flags=re.MULTILINE)
    return text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x2212: "-", 9: "  "})


def looks_like_radians(degrees: np.ndarray) -> bool:
    return len(degrees) > 1 and 0 < np.abs(degrees).max() <= 2 * math.pi + 1e-3


def _looks_like_degrees(radians: np.ndarray) -> bool:
    """Many turns are no mistake in themselves: golden-angle scans go round and round."""
    span, steps = np.ptp(radians), np.abs(np.diff(radians))
    if span <= 4 * math.pi + 1e-3:
        return False

    def are_usual(degrees: np.ndarray) -> bool:
        golden = 180 / (GOLDEN_RATIO + np.arange(12)), 360 / GOLDEN_RATIO ** np.arange(1, 3)
        is_golden = np.isclose(np.median(degrees), np.concatenate(golden), rtol=1e-4, atol=0).any()
        return bool(is_golden or np.allclose(degrees, degrees.round(1), rtol=0, atol=1e-4))

    return not are_usual(np.rad2deg(steps)) and (are_usual(steps) or 170 <= span + np.median(steps) <= 730)


def _parse(text: str) -> dict[str, Any]:
    # Plain strings, read as numbers below: YAML's own rules make text of 1e3, and 8 of 010.
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{line}not valid YAML or JSON ({error.problem})") from error
    if not isinstance(root, yaml.MappingNode):
        raise InputError("expected one `key: value` a line, such as `detector_count: 512`")
    settings: dict[str, Any] = {}
    for key, value in root.value:
        name = str(key.value).strip()
        if name in settings:
            raise InputError(f"line {key.start_mark.line + 1}: '{name}' is given twice; keep one")
        settings[name] = [item.value for item in value.value] if isinstance(value, yaml.SequenceNode) else value.value
    return settings


def _numbers(key: str, value: Any) -> Any:
    def number(text: Any) -> float:
        try:
            return float(text)
        except (TypeError, ValueError):
            shown = repr(text) if isinstance(text, str) else "a nested entry"
            raise InputError(f"{key} holds {shown}; write a plain number, with a decimal point and no unit") from None

    return [number(item) for item in value] if isinstance(value, list) else number(value)


def _angles(values: dict[str, Any], scan_angles_deg: Callable[[], np.ndarray | None]) -> np.ndarray:
    given = [key for key in ("angles", "angles_deg", "arc_deg") if key in values]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} both give the angles; keep one")
    if given == ["arc_deg"] and "views" in values:
        angles = even_angles(values["views"], values["arc_deg"])
    elif given == ["angles"]:
        angles = np.atleast_1d(values["angles"])
        if _looks_like_degrees(angles):
            raise InputError(f"angles is in radians, but spans {np.ptp(angles):g}; for degrees, name it angles_deg")
    elif given == ["angles_deg"]:
        angles = np.deg2rad(np.atleast_1d(values["angles_deg"]))
    elif not given and (degrees := scan_angles_deg()) is not None:
        angles = np.deg2rad(degrees)
    else:
        raise InputError("it lacks the angles: give angles_deg, or both views and arc_deg")
    if given not in ([], ["angles"]) and looks_like_radians(np.rad2deg(angles)):
        raise InputError(
            f"the angles reach only {np.abs(np.rad2deg(angles)).max():.3g} degrees, which looks like radians; "
            "give degrees, or list radians under the key `angles`"
        )
    if values.get("views", len(angles)) != len(angles):
        raise InputError(f"views is {values['views']}, but there are {len(angles)} angles")
    return angles
