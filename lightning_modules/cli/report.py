"""`wtv reconstruct --report`."""

from argparse import Namespace
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from wtv_torch.evaluation.report import Shown, report
from wtv_torch.geometry.beams import settings_of
from wtv_torch.io.volume import VolumeJob
from wtv_torch.preparation.causes import most_suspect
from wtv_torch.preparation.signal import spread_evenly

SHOWN = 3


def report_page(
    job: VolumeJob,
    summary: dict[str, np.ndarray],
    numbers: range,
    notes: dict[str, Any],
    options: Namespace,
    device: torch.device,
) -> str:
    """A few slices from through the object, and the one that fits worst."""
    misfits, contrasts = (torch.from_numpy(summary[name]) for name in ("misfit", "contrast"))
    worst = most_suspect(misfits, contrasts)
    indices = sorted({*(spread_evenly(contrasts, SHOWN) or [0]), *([] if worst is None else [worst])})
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
    geometry = job.plan.geometry
    degrees = np.rad2deg(geometry.angles)
    settings = {"wtv": version("wtv"), "beam": geometry.beam} | settings_of(geometry)
    settings["angles"] = f"{len(degrees)}, from {degrees[0]:.6g} to {degrees[-1]:.6g} degrees"
    settings |= {name: note for name, note in notes.items() if name not in ("findings", "warnings")}
    settings |= {
        f"{name} (median)": f"{np.median(summary[name]):.4g}"
        for name in ("lam", "eta", "error", "iterations")
        if name in summary
    }
    settings["converged"] = f"{summary['converged'].sum()} of {len(numbers)}"
    given = {
        name: value
        for name, value in vars(options).items()
        if value is not None and value is not False and name != "slices"
    }
    settings |= {name if name == "scan" else f"--{name.replace('_', '-')}": value for name, value in given.items()}
    lines = {name.capitalize(): notes[name].splitlines() for name in ("warnings", "findings")}
    return report(
        options.scan.name,
        job.plan.projector,
        slices,
        dict(zip(numbers, misfits.tolist(), strict=True)),
        lines,
        settings,
    )
