"""A job's scan, and the checks that come before any work."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch

from wtv_torch.core.errors import InputError
from wtv_torch.core.memory import free_memory
from wtv_torch.core.outputs import check_output, nearest_folder
from wtv_torch.geometry import Panel
from wtv_torch.io.names import files_of, is_for_each_slice
from wtv_torch.io.scan import Scan
from wtv_torch.io.writers.table import writer_for
from wtv_torch.jobs.estimate import size_of
from wtv_torch.jobs.settings import Settings

BRIEF_PIXELS, BRIEF_RAYS = 2**17, 2**19
"""A job of no more is over in seconds."""
EMPTIEST = 100
"""A volume that is so many times as tall as the beam is a slip of the pen."""


def check_outputs(
    outputs: list[Path], settings: Settings, inputs: Iterable[object], numbers: range, image_shape: tuple[int, int]
) -> None:
    for output in outputs:
        if writer_for(output).holds_one_slice and len(numbers) > 1 and not is_for_each_slice(output):
            example = output.with_stem(output.stem + "{slice:04}")
            raise InputError(
                f"{output}: such a file holds one slice, and there are {len(numbers)}; name it '{example}'"
            )
    if settings.report and settings.report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{settings.report}: the report is a web page; end its name in .html")
    for flag, path in ("--save-geometry", settings.save_geometry), ("--save-config", settings.save_config):
        if path and path.suffix.lower() not in (".yaml", ".yml"):
            raise InputError(f"{path}: {flag} writes YAML; end its name in .yaml")
    if len({output.resolve() for output in outputs}) < len(outputs):
        raise InputError(f"{outputs[0]}: --preview names the output itself; choose another name")
    if (
        settings.save_config
        and settings.save_geometry
        and settings.save_config.resolve() == settings.save_geometry.resolve()
    ):
        raise InputError(f"{settings.save_config}: --save-geometry names it too; choose another name")
    files = [each for each in inputs if isinstance(each, str | os.PathLike)]
    if region := settings.region_in(image_shape):
        image_shape = len(region[0]), len(region[1])
    written = [path for output in outputs for path in files_of(output, numbers)]
    for output in (*written, *filter(None, [settings.report, settings.save_geometry, settings.save_config])):
        check_output(output, files, overwrite=settings.overwrite, image_shape=image_shape)


def check_beam(scan: Scan) -> None:
    if isinstance(cone := scan.geometry, Panel):
        seen = cone.crossed_slices(range(cone.detector_rows))
        height = ((seen.start + seen.stop - 1) / 2 - cone.plane_slice) * cone.pixel_size
        if seen.stop <= 0 or seen.start >= cone.slices:
            raise InputError(
                f"{scan.path}: no ray meets the volume, which is at a height of {cone.slice_offset:g}; the panel "
                f"looks at {height:.4g}, so correct slice_offset, or leave it out"
            )
        if cone.slices > EMPTIEST * len(seen) or cone.rows_a_slice > EMPTIEST * cone.detector_rows:
            raise InputError(
                f"{scan.path}: the panel's {cone.detector_rows} rows see {cone.detector_rows / cone.rows_a_slice:.3g} "
                f"of the {cone.slices} slices; check slices, row_spacing and pixel_size"
            )


def check_room(output: Path | None, voxels: int) -> None:
    """For the result alone, so that a job is never refused that could be resumed."""
    if output is None:
        room, place, cure = free_memory(torch.device("cpu")), "memory", "name an output file"
    elif output.suffix.lower() in (".png", ".gz", ".zarr"):
        return
    else:
        room, place, cure = shutil.disk_usage(nearest_folder(output)).free, f"the disk of {output}", "free some"
    if 4 * voxels > room:
        raise InputError(
            f"the result takes {size_of(4 * voxels)}, and {place} has {size_of(room)} free; {cure}, check the "
            "geometry's grid, or use --slices or --bin"
        )


def is_brief(scan: Scan, slices: int) -> bool:
    geometry = scan.geometry
    pixels, rays = (slices * int(np.prod(shape)) for shape in (geometry.image_shape, geometry.sinogram_shape))
    return pixels <= BRIEF_PIXELS and rays <= BRIEF_RAYS


def first_line(scan: Scan, slices: int) -> str:
    """What was read, so that a misreading shows before the image does."""
    geometry, (rows, columns) = scan.geometry, scan.geometry.image_shape
    first, last = np.rad2deg([geometry.angles[0], geometry.angles[-1]]) + 0.0
    cell = f"{geometry.detector_spacing:.4g} {scan.unit or 'wide'}"
    return (
        f"{scan.path}: {geometry.beam} beam, {geometry.views} views of {len(scan)} x {geometry.detector_count} cells, "
        f"to {slices} slice{'s' * (slices > 1)} of {rows} x {columns}\n"
        f"Read as {scan.stored_as}; angles from {first:.5g} to {last:.5g} degrees; cells {cell}"
    )
