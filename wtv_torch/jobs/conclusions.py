"""What a finished job has to say of its result."""

import numpy as np
import torch

from wtv_torch.calibration.causes import BAD_MISFIT, NO_OBJECT, most_suspect
from wtv_torch.calibration.misfit import explain_misfit
from wtv_torch.core.listening import warn_of
from wtv_torch.geometry import VectorGeometry
from wtv_torch.jobs.job import Job
from wtv_torch.operators.fbp import warn_if_approximate


def unexplained_shares(summary: dict[str, np.ndarray]) -> np.ndarray:
    """The misfit beyond the noise, in each slice that holds an object."""
    squares = np.nan_to_num(summary["misfit"] ** 2 - (1.5 * summary["noise"]) ** 2)
    return np.sqrt(squares.clip(min=0)) * (summary["contrast"] > 0)


def check(job: Job, summary: dict[str, np.ndarray]) -> None:
    """Name the cause of a high misfit, and of slices that did not converge."""
    plan, warned = job.plan, job.console.warnings
    suspect = most_suspect(torch.from_numpy(summary["misfit"]), torch.from_numpy(summary["contrast"]))
    # With corrections the calibration has fitted the scanner, and has told what it could not mend.
    if suspect is not None and not plan.corrections and (line := explain_misfit(plan, job.read)):
        warn_of(line)
    unexplained = unexplained_shares(summary)
    if job.notes["method"] == "fbp":
        warn_if_approximate(plan.geometry)
    elif isinstance(plan.geometry, VectorGeometry):
        # No fit has looked at the vectors, so the image's own misfit must tell.
        if suspect is not None and (left := unexplained[suspect]) > BAD_MISFIT / 3:
            warn_of(
                f"no image fits the data ({left:.0%} is left over); check the orbit: the order of its views, the "
                "senses of its steps, its rise and its lean, and the detector's offset, none of which is fitted off a "
                "circle"
            )
    elif (bad := unexplained > 2 * BAD_MISFIT).any() and not any(" fit" in line for line in warned):
        worst = f"in slice {job.numbers[unexplained.argmax()]}, the misfit beyond the noise is {unexplained.max():.0%}"
        warn_of(f"{bad.sum()} of {len(bad)} slices fit their data badly, so they may show false features; {worst}")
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
