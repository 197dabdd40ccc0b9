"""A geometry file's keys, and each one's value as people type it."""

import os
from typing import Any

import yaml

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.core.validation import whole_number
from wtv_torch.geometry.base import checked_length
from wtv_torch.geometry.beams import BEAMS
from wtv_torch.io.voxel import MILLIMETRES

DISTANCES = ("source_distance", "detector_distance", "source_detector_distance")
PANEL_LENGTHS = ("row_spacing", "row_offset", "slice_offset")
COUNTS = ("detector_count", "detector_rows", "slices")
LENGTHS = (
    "detector_spacing",
    "pixel_size",
    "detector_offset",
    "slice_spacing",
    "rise_per_turn",
    *DISTANCES,
    *PANEL_LENGTHS,
)
LISTS = ("angles", "angles_deg")
WORDS = ("beam", "detector", "unit")
TABLES = ("view_shifts", "vectors")
ORBITS = ("vectors", "rise_per_turn", "axis_lean_deg")
KEYS = (
    *WORDS,
    "image_shape",
    *COUNTS,
    *LENGTHS,
    *LISTS,
    "views",
    "arc_deg",
    "detector_roll_deg",
    "axis_lean_deg",
    *TABLES,
)
STEEPEST_ROLL_DEG = 30


def plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, tuple | range) else value


def checked_value(key: str, value: Any) -> Any:
    if key not in KEYS:
        raise unknown_name("key", key, KEYS)
    if key in WORDS:
        word = str(value).strip().lower()
        word = {"micron": "um", "µm": "um", "μm": "um", "\ufffdm": "um"}.get(word, word)
        if word not in (known := {"beam": BEAMS, "detector": ("flat", "curved"), "unit": MILLIMETRES}[key]):
            raise unknown_name(key, value, known)
        return word
    if key in (*LISTS, *TABLES) and isinstance(value, str) and any(letter.isalpha() for letter in value):
        return value.strip()
    if key in TABLES:
        return [_numbers(key, each) for each in value] if isinstance(value, list) else _numbers(key, value)
    number = _numbers(key, value)
    if isinstance(number, list) and key not in (*LISTS, "image_shape"):
        raise InputError(f"{key} holds a list; write one number")
    if key == "detector_roll_deg" and not abs(number) <= STEEPEST_ROLL_DEG:
        raise InputError(f"detector_roll_deg is {number:g}, and {STEEPEST_ROLL_DEG} either way is the most; see --axes")
    if key in LENGTHS and (abs(number) > 1 or key.endswith(("spacing", "size"))):
        limits.check_magnitude(key, number)
    if key == "slice_spacing":
        return checked_length(key, number)
    return whole_number(key, number) if key in COUNTS else number


def parsed(text: str) -> dict[str, Any]:
    # Plain strings, read as numbers below: YAML's own rules make text of 1e3, and 8 of 010.
    root = yaml.compose(text, yaml.BaseLoader)
    if not isinstance(root, yaml.MappingNode):
        raise InputError("expected one `key: value` a line, such as `detector_count: 512`")
    settings: dict[str, Any] = {}
    for key, value in root.value:
        name = str(key.value).strip()
        if name in settings:
            raise InputError(f"line {key.start_mark.line + 1}: '{name}' is given twice; keep one")
        settings[name] = _unwrapped(value, 2 if name in TABLES else 1)
    return settings


def _unwrapped(node: yaml.Node, depth: int) -> Any:
    is_list = depth and isinstance(node, yaml.SequenceNode)
    return [_unwrapped(item, depth - 1) for item in node.value] if is_list else node.value


def _numbers(key: str, value: Any) -> Any:
    def number(text: Any) -> float:
        try:
            return float(text)
        except (TypeError, ValueError):
            shown = repr(text) if isinstance(text, str) else "a nested entry"
            raise InputError(f"{key} holds {shown}; write a plain number, with a decimal point and no unit") from None

    return [number(item) for item in value] if isinstance(value, list) else number(value)
