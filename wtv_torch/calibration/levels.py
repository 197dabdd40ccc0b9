"""Whether cross-validation confirms the air and the drift that the margins show."""

from dataclasses import replace

import numpy as np
import torch

from wtv_torch.calibration.coarse import CoarseScan, Scanner
from wtv_torch.calibration.cross_validation import cross_validate
from wtv_torch.geometry import Geometry


def confirmed_faults(coarse: CoarseScan, scanner: Scanner) -> frozenset[str]:
    """What a wide object leaves in every ray looks like air, and a larger grid explains a little air as well as
    taking it off does. So the more is taken off, the more it must help."""
    coarse = replace(coarse, is_cut_off=False)
    faults = frozenset(() if _is_slab(coarse, scanner.geometry) else coarse.faults)
    for name in "drift", "air":
        if name in faults:
            without = faults - {name, "drift"}
            trials = (coarse.trial(replace(scanner, faults=each)) for each in (faults, without))
            taken = float(torch.stack(list(coarse.faults.values())).sum(0).abs().max())
            bar = np.clip(coarse.contrast / taken, 0.4, 3 if name == "air" else 1)
            faults = faults if cross_validate(coarse, *trials).likeliest < bar else without
    return faults


def _is_slab(coarse: CoarseScan, geometry: Geometry) -> bool:
    """Whether air and drift together go with the secant of the tilt. No grid holds so wide an object, to test it."""
    if len(coarse.faults) < 2:
        return False
    depths = (coarse.faults["air"] + coarse.faults["drift"]).mean((0, 2)).double().cpu().numpy()
    angles = np.array(geometry.angles)[coarse.views]
    basis, inverse = np.stack([np.cos(angles), np.sin(angles)], 1), 1 / depths.clip(min=1e-9)
    return bool((inverse - basis @ np.linalg.lstsq(basis, inverse, rcond=None)[0]).std() < 0.4 * inverse.std())
