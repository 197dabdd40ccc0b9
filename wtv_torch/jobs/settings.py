"""All that can be asked of a job."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.core.files import PathLike
from wtv_torch.core.validation import finite_number, whole_number
from wtv_torch.io.fields import Field
from wtv_torch.io.sinograms import Reading
from wtv_torch.io.writers.images import Region
from wtv_torch.kernels.selection import BACKENDS
from wtv_torch.networks import Model
from wtv_torch.networks.unrolled_model import AnyModel, UnrolledModel

SOLVER_SETTINGS = "lam", "eta", "p", "max_iterations", "tolerance"
FILES = "preview", "report", "save_geometry", "save_config"
"""Those that a job may write besides its output."""


@dataclass(frozen=True)
class Settings:
    """The keywords of `reconstruct_scan`. Each is the flag of `wtv reconstruct` that has its name.

    Attributes:
        dataset: The array to read, if the file holds several.
        axes: The order of the stored axes, if it is not "slices,views,cells".
        flat: For raw counts, the flat field: an array, a file, an array's name in the scan's file, a number, or "auto".
        dark: The dark field, likewise.
        line_integrals: Take the values as they are, even if they look like raw counts.
        angle_unit: "deg" or "rad", for the angles in a Data Exchange or NeXus file.
        every: Keep views 0, N, 2N, ...
        bin: Make the cells, a cone's rows and the output's pixels N times as wide.
        size: Reconstruct N x N pixels of the geometry's pixel size.
        slices: One number, a `slice`, a `range`, or text such as "10:20".
        views: Only these views, likewise; `every` then thins them.
        region: Only these rows and columns of each image are written: text such as "10:50,20:60", or two slices.
        equal_weights: Trust all live rays alike, whatever they counted.
        estimate_offset: Find the detector's offset even if the geometry gives one.
        no_corrections: Leave air, cells, rays and the axis alone.
        beam_hardening: The a of y + a y^2, or "auto".
        phase: The length of Paganin's filter, in the scan's unit at the axis, or "auto".
        method: A name in `METHODS`.
        model: "general", "unrolled", "chest", "phantom", a model file or a `Model`.
        network: For a model file of your own network: its class path, or an instance.
        lam: The strength of the penalty.
        eta: The step in intensity that counts as an edge.
        p: In [0, 1]; the smaller, the less an edge costs.
        strength: How much to smooth, with 1 as the method has it. It multiplies the lam that the data suggest.
        lower_bound: The least value of a pixel. Left out it is 0, unless the data clearly show negative attenuation.
        resolution: The width of the finest pixels that are solved, in those of the output. "full" is 1. With "auto"
            the data decide for the default method, and any other is solved on the full grid.
        couple_slices: Solve a fan or parallel stack as one volume.
        max_iterations: Where a solve stops if the tolerance is not met.
        tolerance: The residual at which a solve stops.
        preview: A PNG file for up to 16 of the slices.
        report: An HTML file for images, misfits, findings and settings.
        save_geometry: A YAML file for the scanner as it was found, which `geometry` takes back.
        save_config: A YAML file for these settings and what the job found, which `config` takes back.
        overwrite: Replace outputs that exist. A file that may hold a scan is never replaced.
        dry_run: Stop after the survey and the estimate, and write nothing but that file.
        device: "auto", "cpu" or "cuda".
        devices: GPUs, or CPU processes, on each node. More than one needs `lightning_modules.reconstruct_scan`.
        num_nodes: Likewise for nodes.
        batch_size: Slices at a time, or in a slab.
        backend: As for `Projector`.
    """

    dataset: str | None = None
    axes: str | None = None
    flat: Field | None = None
    dark: Field | None = None
    line_integrals: bool = False
    angle_unit: str | None = None
    every: int = 1
    bin: int = 1
    size: int | None = None
    slices: Any = None
    equal_weights: bool = False
    estimate_offset: bool = False
    no_corrections: bool = False
    beam_hardening: float | Literal["auto"] | None = None
    phase: float | Literal["auto"] | None = None
    method: str | None = None
    model: PathLike | AnyModel | None = None
    lam: float | None = None
    eta: float | None = None
    p: float | None = None
    resolution: float | Literal["auto", "full"] = "auto"
    couple_slices: bool = False
    max_iterations: int | None = None
    tolerance: float | None = None
    preview: Path | None = None
    report: Path | None = None
    save_geometry: Path | None = None
    dry_run: bool = False
    device: str = "auto"
    devices: int | None = None
    num_nodes: int | None = None
    batch_size: int | None = None
    backend: str = "auto"
    network: torch.nn.Module | str | None = None
    overwrite: bool = False
    lower_bound: float | None = None
    strength: float = 1.0
    views: Any = None
    region: Any = None
    save_config: Path | None = None

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        """From a caller's keywords, checked. None is as if left out."""
        for name in given.keys() - _CHECKS.keys():
            raise unknown_name("setting", name, _CHECKS)
        return cls(**{name: _CHECKS[name](name, value) for name, value in given.items() if value is not None})

    @property
    def chosen(self) -> slice:
        return self.slices or slice(None)

    def region_in(self, shape: tuple[int, int]) -> Region | None:
        if self.region is None:
            return None
        rows, columns = (range(side)[each] for side, each in zip(shape, self.region, strict=True))
        if not (rows and columns):
            raise InputError(
                f"--region holds none of the image's {shape[0]} rows or {shape[1]} columns, which are counted from 0"
            )
        return rows, columns

    @property
    def reading(self) -> Reading:
        return Reading(**{field.name: getattr(self, field.name) for field in fields(Reading)})

    @property
    def for_solver(self) -> dict[str, Any]:
        return {name: value for name in SOLVER_SETTINGS if (value := getattr(self, name)) is not None}


def checked_path(name: str, value: Any) -> Path:
    return Path(_of_kind("a path", str, os.PathLike)(name, value))


Check = Callable[[str, Any], Any]


def _of_kind(meaning: str, *kinds: type) -> Check:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, kinds):
            raise InputError(f"{name} must be {meaning}, got {type(value).__name__}")
        return value

    return check


def _one_of(*words: str) -> Check:
    def check(name: str, value: Any) -> str:
        if str(value) not in words:
            raise unknown_name(name, value, words)
        return str(value)

    return check


def _number(meaning: str, lowest: float, highest: float = math.inf, words: tuple[str, ...] = ()) -> Check:
    def check(name: str, value: Any) -> Any:
        if isinstance(value, str) and value in words:
            return value
        if isinstance(value, str) or not lowest <= (number := finite_number(name, value)) <= highest:
            raise InputError(f"{name} must be {meaning}, got {value!r}")
        return number

    return check


def _slices(name: str, value: Any) -> slice:
    try:
        if isinstance(value, str):
            ends = [int(part) if part.strip() else None for part in value.split(":")]
        else:
            ends = [value.start, value.stop, value.step] if isinstance(value, slice | range) else [value]
        numbers: list[Any] = [None if end is None else whole_number(name, end, -(2**62)) for end in ends]
        chosen = slice(numbers[0], numbers[0] + 1 or None) if len(numbers) == 1 else slice(*numbers)
    except (ValueError, TypeError):
        chosen = slice(0, 0, 0)
    if chosen.step is not None and chosen.step < 1:
        raise InputError(f"{name} must be a number, or a slice with a positive step, got {value!r}")
    return chosen


def _region(name: str, value: Any) -> tuple[slice, ...]:
    parts = value.split(",") if isinstance(value, str) else value
    with suppress(InputError, TypeError):
        if len(chosen := tuple(_slices(name, part) for part in parts)) == 2 and all(
            each.step in (None, 1) for each in chosen
        ):
            return chosen
    raise InputError(f"{name} must be rows and then columns, as in 10:50,20:60; got {value!r}")


_FIELD = _of_kind(
    "an array, a file, a name or a number", str, os.PathLike, int, float, np.number, np.ndarray, torch.Tensor
)
SWITCHES = [field.name for field in fields(Settings) if field.default is False]
_COUNTS = "every", "bin", "size", "max_iterations", "devices", "num_nodes", "batch_size"
_CHECKS: dict[str, Check] = {
    **dict.fromkeys(("dataset", "axes", "method"), _of_kind("text", str)),
    **dict.fromkeys(("flat", "dark"), _FIELD),
    **dict.fromkeys(SWITCHES, _of_kind("True or False", bool, np.bool_)),
    **dict.fromkeys(_COUNTS, whole_number),
    **dict.fromkeys(("lam", "tolerance"), _number("a number of at least 0", 0)),
    **dict.fromkeys(FILES, checked_path),
    "angle_unit": _one_of("deg", "rad"),
    "slices": _slices,
    "views": _slices,
    "region": _region,
    "beam_hardening": _number("'auto', or a number of at least 0", 0, words=("auto",)),
    "phase": _number("'auto', or a length of at least 0", 0, words=("auto",)),
    "model": _of_kind("a name, a file or a Model", str, os.PathLike, Model, UnrolledModel),
    "network": _of_kind("a class path or a torch.nn.Module", str, torch.nn.Module),
    **dict.fromkeys(("eta", "strength"), _number("a positive number", math.ulp(0))),
    "lower_bound": finite_number,
    "p": _number("a number in [0, 1]", 0, 1),
    "resolution": _number("'auto', 'full' or a number of at least 1", 1, words=("auto", "full")),
    "device": _one_of("auto", "cpu", "cuda"),
    "backend": _one_of("auto", *BACKENDS),
}
