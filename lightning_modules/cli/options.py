"""From the flags that several commands share to objects."""

import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wtv_torch import InputError, Projector, ScanWarning
from wtv_torch.core.devices import device_name, fitting_batch_size
from wtv_torch.geometry.rays import axis_distances
from wtv_torch.io.scan import Scan
from wtv_torch.io.sinograms import Reading, open_scan
from wtv_torch.preparation.causes import repeated_end_view
from wtv_torch.preparation.plan import Plan, Reader
from wtv_torch.preparation.planning import make_plan
from wtv_torch.preparation.signal import are_neighbours


def reading_from(options: Namespace) -> Reading:
    return Reading(**{field.name: getattr(options, field.name) for field in fields(Reading)})


def scan_from(options: Namespace) -> Scan:
    return open_scan(options.scan, options.geometry, **asdict(reading_from(options)))


def reduced(whole: Scan, options: Namespace) -> Scan:
    """The part of the scan that the flags ask for."""
    scan = whole.every(options.every).binned(options.bin)
    if options.size:
        scan = scan.with_geometry(replace(scan.geometry, image_shape=(options.size, options.size)))
    if options.equal_weights and scan.ray_weights:
        scan = replace(scan, ray_weights=scan.ray_weights.map(lambda weights: weights > 0))
    return scan


def planned(
    whole: Scan, options: Namespace, device: torch.device, *, needs_error: bool, is_volume: bool = False
) -> tuple[Scan, Reader, Plan]:
    """The part of the scan that the flags ask for, how to read it, and how to prepare it."""
    scan, whole = reduced(whole, options), whole.binned(options.bin)
    # A slice that cannot fit is refused before anything is spent on it.
    fitting_batch_size(scan.geometry, device)
    read = scan.read if options.no_corrections else scan.read_raw
    middle = whole.read_raw(slice(len(whole) // 2, len(whole) // 2 + 1))["sinogram"].nan_to_num(posinf=0, neginf=0)
    if line := repeated_end_view(whole.geometry, middle):
        warnings.warn(line, ScanWarning, stacklevel=1)
    plan = make_plan(
        scan.geometry,
        read,
        len(scan),
        corrections=not options.no_corrections,
        offset="estimate" if options.estimate_offset else "given" if scan.states_offset else "auto",
        beam_hardening=options.beam_hardening,
        needs_error=needs_error,
        fits_grid=not (scan.states_grid or options.size),
        knows_direction=scan.states_direction,
        is_volume=is_volume,
        backend=getattr(options, "backend", "auto"),
        device=device,
    )
    return scan, read, replace(plan, findings=[*scan.remarks, *plan.findings])


def too_tall_for_a_fan(scan: Scan, numbers: range) -> str | None:
    """A line if these slices of a fan-beam scan look like rows of a panel, and are far from its middle."""
    geometry, middle = scan.geometry, (len(scan) - 1) / 2
    if geometry.beam != "fan" or scan.slice_spacing or scan.is_own_file:
        return None
    slope = max(middle - numbers[0], numbers[-1] - middle) * scan.slice_step / geometry.source_radius
    if slope * float(np.abs(axis_distances(geometry)).max()) < geometry.pixel_size:
        return None
    rows = [scan.read_raw(slice(row, row + 2))["sinogram"] for row in range(0, len(scan) - 1, -(-len(scan) // 5))]
    if not are_neighbours(torch.stack(rows).nan_to_num(posinf=0, neginf=0)):
        return None
    return (
        f"if these are the rows of a panel, the furthest is {math.degrees(math.atan(slope)):.1f} degrees off the "
        "source's plane, where a fan beam gives a wrong image; write `beam: cone`, or slice_spacing if each slice had "
        "its own fan"
    )


def print_findings(findings: list[str]) -> None:
    for line in findings:
        print(line[0].upper() + line[1:], file=sys.stderr)


def hardware(projector: Projector, device: torch.device) -> str:
    backend = projector.backend_for(torch.empty(0, dtype=torch.float32, device=device))
    return f"{device_name(device)}, {backend.name} backend"


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The warnings about the scan, which are shown as ever."""
    seen: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if category is ScanWarning and str(message) not in seen:
            seen.append(str(message))
        show(message, category, *rest, **named)

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield seen


def check_output(output: Path, *inputs: str | Path | None) -> None:
    """Refuse, before any work, an output that would destroy an input or could not be written."""
    if output.is_dir():
        raise InputError(f"{output}: that is a folder; name a file")
    if any(given and Path(given).exists() and output.exists() and output.samefile(given) for given in inputs):
        raise InputError(f"{output}: writing it would overwrite the input; choose another name")
    if not (existing := next(folder for folder in output.absolute().parents if folder.exists())).is_dir():
        raise InputError(f"{output}: {existing} is not a folder; choose another name")
