"""A job's scan, and the checks that come before any work."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import check_output
from wtv_torch.io.scan import Scan
from wtv_torch.io.writers.table import writer_for
from wtv_torch.jobs.settings import Settings

BRIEF_PIXELS, BRIEF_RAYS = 2**17, 2**19
"""A job of no more is over in seconds."""


def check_outputs(outputs: list[Path], settings: Settings, inputs: Iterable[object]) -> None:
    for output in outputs:
        writer_for(output)
    if settings.report and settings.report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{settings.report}: the report is a web page; end its name in .html")
    if len({output.resolve() for output in outputs}) < len(outputs):
        raise InputError(f"{outputs[0]}: --preview names the output itself; choose another name")
    files = [each for each in inputs if isinstance(each, str | os.PathLike)]
    for output in (*outputs, *filter(None, [settings.report])):
        check_output(output, files)


def stamp_of(scan: Scan, *sources: object) -> list[object]:
    """A value that changes with the scan's. Files are not read for it, which could take as long as the job."""
    stamp: list[object] = [
        (status.st_size, status.st_mtime_ns) for status in (each.stat() for each in scan.files if each.exists())
    ]
    for source in sources:
        if isinstance(source, np.ndarray | Tensor):
            digest = hashlib.sha256()
            for part in source if source.ndim > 1 else [source]:
                digest.update((part.detach().cpu().double().numpy() if isinstance(part, Tensor) else part).tobytes())
            stamp.append(digest.hexdigest())
        elif not isinstance(source, os.PathLike):
            stamp.append(source)
    return stamp


def is_brief(scan: Scan, slices: int) -> bool:
    geometry = scan.geometry
    pixels, rays = (slices * int(np.prod(shape)) for shape in (geometry.image_shape, geometry.sinogram_shape))
    return pixels <= BRIEF_PIXELS and rays <= BRIEF_RAYS


def first_line(scan: Scan, slices: int) -> str:
    geometry, (rows, columns) = scan.geometry, scan.geometry.image_shape
    return (
        f"{scan.path}: {geometry.beam} beam, {geometry.views} views of {len(scan)} x {geometry.detector_count} cells, "
        f"to {slices} slice{'s' * (slices > 1)} of {rows} x {columns}"
    )
