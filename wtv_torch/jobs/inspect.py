"""What a scan holds and what is wrong with it, by the calibration that a job would make."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from wtv_torch.calibration.causes import NO_OBJECT
from wtv_torch.calibration.misfit import explain_misfit
from wtv_torch.core.devices import choose_device
from wtv_torch.core.files import PathLike
from wtv_torch.core.listening import warn_of
from wtv_torch.core.outputs import check_output, new_output
from wtv_torch.evaluation.report import marked_sinogram
from wtv_torch.geometry import Geometry, Panel
from wtv_torch.geometry.coverage import warn_of_missing_data
from wtv_torch.geometry.volume import in_plane
from wtv_torch.io.sinograms import GeometryLike, Source
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.first_look import Look, draft_geometry, look_at
from wtv_torch.jobs.found import Found
from wtv_torch.jobs.kinds import PATH
from wtv_torch.jobs.opening import check_beam
from wtv_torch.jobs.scanner import (
    planned,
    reduced,
    too_tall_for_a_fan,
    warn_of_misplaced_views,
    with_better_angles,
)
from wtv_torch.jobs.settings import Settings
from wtv_torch.jobs.wording import as_keywords, errors_for_callers
from wtv_torch.operators.binning import binned, binned_geometry
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.projector import Projector, hardware
from wtv_torch.preprocessing.corrections import describe

MOST_PIXELS = 400


@dataclass(frozen=True)
class Inspection:
    """A first look at a scan. Where the scan does not tell, the likeliest answer is taken, and listed in `assumptions`.

    Attributes:
        geometry: The scanner, as it was found.
        is_guessed: Whether neither the caller nor the scan gave a geometry.
        contents: Lines on the "file", the "scan", its "values" and its "geometry".
        settings: The keywords with which `reconstruct_scan` reads the scan as it was read here.
        index: The slice, or the cone's row, that was looked at.
        findings: What a job would correct in it.
        warnings: What is wrong with it.
        sinogram: That slice's prepared data.
        image: A quick, coarse FBP of it.
        geometry_file: The text of a file that describes the scanner.
        hardware: The device and the backend.
        files: Those that were written.
    """

    geometry: Geometry
    is_guessed: bool
    contents: dict[str, str]
    assumptions: list[str]
    settings: dict[str, Any]
    index: int
    findings: list[str]
    warnings: list[str]
    sinogram: Tensor = field(repr=False)
    image: Tensor = field(repr=False)
    geometry_file: str = field(repr=False)
    hardware: str
    files: list[Path] = field(default_factory=list)


def inspect_scan(
    scan: Source, output: PathLike | None = None, *, geometry: GeometryLike | None = None, **settings: Any
) -> Inspection:
    """What `wtv inspect` says. The arguments are those of `reconstruct_scan`.

    `output` is a folder for a picture and, if no geometry is given, a geometry file to edit. Those that are there
    are kept, unless `overwrite` is given.
    """
    with errors_for_callers():
        folder = None if output is None else PATH.checked("output", output)
        return inspected(scan, folder, geometry, Settings.of(**settings), Console(None, as_keywords))[0]


def inspected(
    source: Source, folder: Path | None, geometry: GeometryLike | None, settings: Settings, console: Console
) -> tuple[Inspection, Look]:
    device = choose_device(settings.device)
    console.warns = False
    with console.running():
        look = look_at(source, geometry, settings.reading, settings.chosen)
        picture, draft = files_for(look, folder or Path())
        wanted = [picture, *[draft] * (geometry is None)] if folder else []
        wanted = [path for path in wanted if settings.overwrite or not path.exists()]
        for path in wanted:
            check_output(path, look.scan.files, overwrite=settings.overwrite)
        console.is_brief = True
        warn_of_misplaced_views(look.richest, settings)
        look = replace(look, scan=with_better_angles(look.scan, device))
        scan = reduced(look.scan, settings)
        if look.guessed and "arc_deg" in look.guessed.values:
            scan = replace(scan, statement=scan.statement.opening("arc"))
        is_cone = isinstance(scan.geometry, Panel)
        check_beam(scan)
        read, plan = planned(scan, settings, device, is_volume=is_cone)
        row = min(look.index // settings.bin, len(scan) - 1) if is_cone else look.index
        ready, amounts = plan.sample(read, [row], device)
        sinogram, weights = ready["sinogram"][0], ready["ray_weights"][0] if "ray_weights" in ready else None
        warn_of_missing_data(plan.geometry, sinogram)
        misfit = None if plan.corrections else explain_misfit(plan, read)
        lines = (
            *plan.contradictions,
            misfit,
            too_tall_for_a_fan(look.scan, range(len(look.scan))),
            NO_OBJECT * (plan.contrast == 0),
        )
        for line in filter(None, lines):
            warn_of(line)

    found = Found.of(look.scan, settings, plan).geometry
    inspection = Inspection(
        found,
        look.is_guessed,
        _contents(look),
        [console.worded(line) for line in look.assumptions],
        {name: value for name, value in vars(look.reading).items() if value is not None and value is not False},
        look.index,
        plan.findings + describe(amounts),
        console.warnings,
        sinogram.cpu(),
        _quick_slice(in_plane(plan.geometry), sinogram).cpu(),
        draft_geometry(look, found),
        hardware(plan.projector, device),
    )
    if picture in wanted:
        from wtv_torch.evaluation.plots import first_look, save_figure  # Matplotlib is slow to import.

        title = f"FBP of {row_name(look)} {look.index}" + ", under a guessed geometry" * look.is_guessed
        figure = first_look(marked_sinogram(sinogram, weights), inspection.image, title)
        save_figure(figure, picture, overwrite=settings.overwrite)
    if draft in wanted:
        with new_output(draft, overwrite=settings.overwrite) as temporary:
            temporary.write_text(inspection.geometry_file, "utf-8")
    inspection.files.extend(wanted)
    return inspection, look


def files_for(look: Look, folder: Path) -> tuple[Path, Path]:
    """The picture, and the geometry file."""
    stem = look.scan.path.resolve().stem if isinstance(look.scan.path, Path) else "scan"
    return folder / f"{stem}-inspect.png", folder / f"{stem}-geometry.yaml"


def row_name(look: Look) -> str:
    return "row" if isinstance(look.scan.geometry, Panel) else "slice"


def _contents(look: Look) -> dict[str, str]:
    contents, geometry = look.contents, look.scan.geometry
    degrees = np.rad2deg(geometry.angles)
    slices = f"{len(look.scan)} {row_name(look)}" + "s" * (len(look.scan) > 1)
    frames = [f"{array.shape[0]} {name}" for name in ("flat", "dark") if (array := getattr(contents, name))]
    is_counts = look.reading.flat is not None or (contents.flat is not None and not look.reading.line_integrals)
    counts = "raw counts" + f", with {' and '.join(frames)} frames" * bool(frames)
    cell = f", cells of {geometry.detector_spacing:.4g} {look.scan.unit}" * bool(look.scan.unit)
    beam = f"{geometry.beam} beam{cell}, from {degrees[0]:.5g} to {degrees[-1]:.5g} degrees"
    return {
        "file": f"{contents.kind} of shape {contents.data.shape}, {contents.data.dtype}",
        "scan": f"{slices}, {geometry.views} views, {geometry.detector_count} cells",
        "values": counts if is_counts else "line integrals",
        "geometry": beam + " (a guess)" * look.is_guessed,
    }


def _quick_slice(geometry: Geometry, sinogram: Tensor) -> Tensor:
    factor = -(-geometry.detector_count // MOST_PIXELS)
    coarse = binned_geometry(geometry, factor).covering()
    return filtered_backprojection(Projector(coarse), binned(sinogram, None, factor)[0], "hann")
