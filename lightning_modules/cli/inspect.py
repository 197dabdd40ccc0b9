"""`wtv inspect`."""

import shlex
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

from lightning_modules.cli.options import check_output, hardware, planned, reading_from, too_tall_for_a_fan
from wtv_torch import Projector, ScanWarning
from wtv_torch.core.devices import choose_device
from wtv_torch.core.files import atomic_write
from wtv_torch.evaluation.plots import first_look, save_figure
from wtv_torch.evaluation.report import marked_sinogram
from wtv_torch.geometry import ConeBeamGeometry, Geometry
from wtv_torch.geometry.coverage import warn_of_missing_data
from wtv_torch.io.first_look import Look, draft_geometry, look_at
from wtv_torch.operators.binning import binned, binned_geometry
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.preparation.causes import NO_OBJECT, explain_misfit
from wtv_torch.preparation.corrections import describe

MOST_VIEWS, MOST_PIXELS = 360, 400


def run(options: Namespace) -> None:
    stem = options.scan.resolve().stem
    picture, draft = options.output / f"{stem}-inspect.png", options.output / f"{stem}-geometry.yaml"
    check_output(picture)
    device = choose_device(options.device)
    look = look_at(options.scan, options.geometry, reading_from(options), options.slices)
    _print_contents(look)

    options.every *= -(-look.scan.geometry.views // options.every // MOST_VIEWS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ScanWarning)
        _, read, plan = planned(look.richest, options, device, needs_error=False)
        ready, amounts = plan.sample(read, [0], device)
        sinogram, weights = ready["sinogram"][0], ready["ray_weights"][0] if "ray_weights" in ready else None
        warn_of_missing_data(plan.geometry, sinogram)
    problems = [str(each.message) for each in caught] + [explain_misfit(plan.geometry, sinogram, weights) or ""]
    problems += [too_tall_for_a_fan(look.scan, range(len(look.scan))) or ""]
    problems += [NO_OBJECT] * (plan.contrast == 0)
    kind = "row" if look.scan.geometry.beam == "cone" else "slice"
    _print(f"{kind} {look.index}", plan.findings + describe(amounts) or ["needs no correction"])
    _print("wrong", list(dict.fromkeys(filter(None, problems))) or ["nothing that wtv can see"])
    _print("device", [hardware(plan.projector, device)])

    title = f"FBP of {kind} {look.index}" + ", under a guessed geometry" * look.is_guessed
    save_figure(first_look(marked_sinogram(sinogram, weights), _quick_slice(plan.geometry, sinogram), title), picture)
    print(f"Wrote {picture}")
    # The file may hold someone's edits.
    if options.geometry is None and draft.exists():
        print(f"Kept {draft}, which was there")
    elif options.geometry is None:
        with atomic_write(draft) as temporary:
            temporary.write_text(draft_geometry(look, plan.geometry), "utf-8")
        print(f"Wrote {draft}" + ": check it, since the file does not tell its geometry" * look.is_guessed)
    print("Next:", _command(look, options, options.geometry or (draft if look.is_guessed else None)))


def _print_contents(look: Look) -> None:
    contents, geometry = look.contents, look.scan.geometry
    degrees = np.rad2deg(geometry.angles)
    _print("file", [f"{contents.kind} of shape {contents.data.shape}, {contents.data.dtype}"])
    slices = f"{len(look.scan)} {'row' if geometry.beam == 'cone' else 'slice'}" + "s" * (len(look.scan) > 1)
    _print("scan", [f"{slices}, {geometry.views} views, {geometry.detector_count} cells"])
    frames = [f"{array.shape[0]} {name}" for name in ("flat", "dark") if (array := getattr(contents, name))]
    is_counts = look.reading.flat is not None or (contents.flat is not None and not look.reading.line_integrals)
    _print(
        "values",
        ["raw counts" + f", with {' and '.join(frames)} frames" * bool(frames) if is_counts else "line integrals"],
    )
    cell = f", cells of {geometry.detector_spacing:.4g} {look.scan.unit}" * bool(look.scan.unit)
    line = f"{geometry.beam} beam{cell}, from {degrees[0]:.5g} to {degrees[-1]:.5g} degrees"
    _print("geometry", [line + " (a guess)" * look.is_guessed])
    _print("assumed", look.assumptions)


def _print(label: str, lines: list[str]) -> None:
    for line in lines:
        print(f"{label:<11}{line}")


def _quick_slice(geometry: Geometry, sinogram: torch.Tensor) -> torch.Tensor:
    factor = -(-geometry.detector_count // MOST_PIXELS)
    coarse = binned_geometry(geometry, factor).covering()
    return filtered_backprojection(Projector(coarse), binned(sinogram, None, factor)[0], "hann")


def _command(look: Look, options: Namespace, geometry: Path | None) -> str:
    words = ["wtv", "reconstruct", str(options.scan), *(["--geometry", str(geometry)] if geometry else [])]
    for name, value in vars(look.reading).items():
        if value is not None and value is not False:
            words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
    cone = look.scan.geometry
    index = cone.slices // 2 if isinstance(cone, ConeBeamGeometry) else look.index
    words += ["--slices", f"{index}:{index + 1}"] * (len(look.scan) > 1)
    return shlex.join([*words, "-o", "slices.tif", "--report", "report.html"])
