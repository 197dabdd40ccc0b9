"""A job's report."""

from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wtv_torch.evaluation.report import Shown, report
from wtv_torch.evaluation.sections import upright_sections
from wtv_torch.geometry.beams import settings_of
from wtv_torch.io.voxel import Voxel
from wtv_torch.jobs.conclusions import unexplained_shares
from wtv_torch.jobs.job import Job
from wtv_torch.jobs.result import ScanResult
from wtv_torch.jobs.settings import Settings
from wtv_torch.preprocessing.signal import spread_evenly

SHOWN = 3


def report_page(
    job: Job,
    result: ScanResult,
    voxel: Voxel,
    notes: dict[str, Any],
    inputs: dict[str, str],
    given: Settings,
    device: torch.device,
) -> str:
    """A few slices from through the object, and the one that fits worst."""
    summary, numbers = result.figures, result.slices
    misfits, contrasts = (torch.from_numpy(summary[name]) for name in ("misfit", "contrast"))
    unexplained = unexplained_shares(summary)
    worst = [int(unexplained.argmax())] if unexplained.any() else []
    indices = sorted({*(spread_evenly(contrasts, SHOWN) or [0]), *worst})
    ready = job.sinograms(indices, device)
    weights = ready.get("ray_weights", [None] * len(indices))
    slices = [
        Shown(
            numbers[index],
            sinogram,
            trust,
            job.fbp(index, device),
            **{name: each.to(device) for name, each in job.finished(index).items()},
        )
        for index, sinogram, trust in zip(indices, ready["sinogram"], weights, strict=True)
    ]
    geometry = result.geometry
    degrees = np.rad2deg(geometry.angles)
    settings = {"wtv": version("wtv"), "beam": geometry.beam} | settings_of(geometry)
    settings |= {"vectors": "given"} if "vectors" in settings else {}
    settings["angles"] = f"{len(degrees)}, from {degrees[0]:.6g} to {degrees[-1]:.6g} degrees"
    settings |= {name: note for name, note in notes.items() if name not in ("findings", "warnings")}
    settings |= {
        f"{name} (median)": f"{np.median(summary[name]):.4g}"
        for name in ("lam", "eta", "error", "iterations")
        if name in summary
    }
    settings["converged"] = f"{summary['converged'].sum()} of {len(numbers)}"
    settings |= inputs | _stated(given)
    lines = {"Warnings": result.warnings, "Findings": result.findings}
    by_slice = dict(zip(numbers, misfits.tolist(), strict=True))
    row, column = (side // 2 for side in geometry.image_shape)
    crosses = [(image[row].copy(), image[:, column].copy()) for batch in job.batches() for image in batch["image"]]
    upright = upright_sections(crosses, voxel.depth / voxel.width)
    title, projector = Path(inputs["scan"]).name, job.plan.projector
    return report(title, projector, slices, by_slice, lines, settings, result.view_shifts, upright, result.unit)


def _stated(settings: Settings) -> dict[str, Any]:
    stated = {}
    for field in fields(settings):
        value = getattr(settings, field.name)
        if not isinstance(value, str | int | float | Path | slice | None):
            value = f"a given {type(value).__name__}"
        if value != field.default and field.name not in ("slices", "views", "region"):
            stated[f"--{field.name.replace('_', '-')}"] = value
    return stated
