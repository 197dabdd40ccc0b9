"""A job's settings as a YAML file, to run it again or on the next scan."""

import os
from pathlib import Path
from typing import Any

import yaml

from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.core.files import PathLike, reading
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.beams import settings_of
from wtv_torch.io.geometry_keys import plain
from wtv_torch.io.text import read_yaml_text
from wtv_torch.jobs.result import ScanResult
from wtv_torch.jobs.settings import FILES, KINDS, Settings

OF_ONE_RUN = *FILES, "overwrite", "dry_run", "device", "devices", "num_nodes"
"""These say where a job runs and what it writes, and are not saved."""
MAY_BE_FILES = "scan", "geometry", "flat", "dark", "model"


def used_settings(source: Any, geometry: Any, settings: Settings) -> dict[str, Any]:
    """As plain values, with files at their full paths."""
    used = {"scan": source if isinstance(source, str | os.PathLike) else None, "geometry": geometry}
    used |= {name: getattr(settings, name) for name in KINDS if name not in OF_ONE_RUN}
    return {name: _saved(name, value) for name, value in used.items()}


def config_text(used: dict[str, Any], result: ScanResult) -> str:
    found = {name: getattr(result, name) for name in ("method", "resolution", "findings", "warnings")}
    found["geometry"] = yaml.safe_load(result.geometry_file)
    record = yaml.safe_dump({"found": found}, sort_keys=False, default_flow_style=None, allow_unicode=True)
    return f"{yaml.safe_dump(used, sort_keys=False)}# For the record. Each scan is fitted anew.\n{record}"


def with_config(path: PathLike | None, given: dict[str, Any]) -> dict[str, Any]:
    """The file's settings, and its "scan" and "geometry", in place of those that are not given."""
    if path is None:
        return given
    with reading(path, "config"):
        # Plain strings, since YAML's own rules would read the slices 10:20 as 620.
        root = yaml.compose(text := read_yaml_text(path), yaml.BaseLoader)
        if not isinstance(root, yaml.MappingNode):
            raise InputError("expected one `setting: value` a line, such as `every: 4`")
        names = [str(key.value).strip().lstrip("-").replace("-", "_") for key, _ in root.value]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"'{repeated.pop()}' is given twice; keep one")
        stored = dict(zip(names, yaml.load(text, yaml.BaseLoader).values(), strict=True))
        stored.pop("found", None)
        stored = {name: _read(name, value, Path(path).parent) for name, value in stored.items()}
    return stored | {name: value for name, value in given.items() if value is not None or name not in stored}


def _saved(name: str, value: Any) -> Any:
    if name == "geometry" and isinstance(value, Geometry | dict):
        keys = settings_of(value) if isinstance(value, Geometry) else value
        return {key: plain(each) for key, each in keys.items()}
    if isinstance(value, slice):
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop, value.step)).removesuffix(
            ":"
        )
    if name == "region" and value:
        return ",".join(_saved("slices", each) for each in value)
    if isinstance(value, str | os.PathLike):
        return str(Path(value).absolute()) if name in MAY_BE_FILES and Path(value).exists() else os.fspath(value)
    if not isinstance(value := plain(value), bool | int | float | None):
        raise InputError(f"--save-config cannot hold the {name} that is given; save it, and give the file's name")
    return value


def _read(name: str, value: Any, folder: Path) -> Any:
    if name not in (known := ["scan", "geometry", *KINDS]):
        raise unknown_name("setting", name, known)
    if not isinstance(value, str):
        if name != "geometry" or not isinstance(value, dict):
            raise InputError(f"{name} holds a list or a table; write one value")
        return value
    if (value := value.strip()).lower() in ("", "null", "~"):
        return None
    if name in MAY_BE_FILES and (folder / value).exists():
        return str(folder / value)
    return KINDS[name].checked(name, value, is_typed=True) if name in KINDS else value
