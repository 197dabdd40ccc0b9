"""What a finished job has to say of its result."""

from typing import Any

import numpy as np
import torch

from wtv_torch.core.listening import warn_of
from wtv_torch.jobs.job import Job
from wtv_torch.methods.table import METHODS, Method
from wtv_torch.preparation.alignment import explain_misfit
from wtv_torch.preparation.causes import NO_OBJECT, most_suspect


def method_that_ran(method: Method, notes: dict[str, Any], summary: dict[str, np.ndarray]) -> dict[str, Any]:
    """Its name, and its p."""
    name = notes["method"]
    if method.on_sharp:
        kinds = summary.get("sharp", [False])
        names = [name for name, sharp in (("net-robust", False), ("tv-wl1", True)) if sharp in kinds]
        name, method = " and ".join(names), METHODS[names[0]] if len(names) == 1 else METHODS["tv"]
    return {"method": name} | ({"p": method.p} if method.uses_eta and "p" not in notes else {})


def check(job: Job, summary: dict[str, np.ndarray], device: torch.device) -> None:
    """Name the cause of a high misfit, and of slices that did not converge."""
    plan, warned = job.course.plan, job.console.warnings
    suspect = most_suspect(torch.from_numpy(summary["misfit"]), torch.from_numpy(summary["contrast"]))
    # With corrections the survey has fitted the scanner, and has told what it could not mend.
    if suspect is not None and not plan.corrections and (line := explain_misfit(plan, job.course.read, device)):
        warn_of(line)
    is_explained = (summary["misfit"] > 0) & (summary["misfit"] < 0.5)
    if not (summary["contrast"].any() or is_explained.any()):
        warn_of(NO_OBJECT)
    if failed := int((~summary["converged"]).sum()):
        is_limited = "max_iterations" in job.notes or "tolerance" in job.notes
        cause = "; see --max-iterations"
        if warned and not is_limited:
            cause = ", because of the fault in the data that is named above"
        elif "lam" in job.notes and not is_limited:
            cause = "; a --lam far below the scan's error is slow, so leave it out, or see --max-iterations"
        warn_of(f"{failed} of {len(job.numbers)} slices did not converge{cause}")
