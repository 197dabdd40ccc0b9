"""Whether the air and the drift that the margins show pass the judge."""

from dataclasses import replace

import numpy as np
import torch

from wtv_torch.calibration.cross_validation import error_ratio
from wtv_torch.calibration.sketch import Scanner, Sketch
from wtv_torch.geometry import Geometry


def judged_faults(sketch: Sketch, scanner: Scanner) -> frozenset[str]:
    """What a wide object leaves in every ray looks like air, and a larger grid explains a little air as well as
    taking it off does. So the more is taken off, the more it must help."""
    sketch = replace(sketch, is_cut_off=False)
    faults = frozenset(() if _is_slab(sketch, scanner.geometry) else sketch.faults)
    for name in "drift", "air":
        if name in faults:
            without = faults - {name, "drift"}
            trials = (sketch.trial(replace(scanner, faults=each)) for each in (faults, without))
            taken = float(torch.stack(list(sketch.faults.values())).sum(0).abs().max())
            bar = np.clip(sketch.contrast / taken, 0.4, 3 if name == "air" else 1)
            faults = faults if error_ratio(sketch, *trials)[0] < bar else without
    return faults


def _is_slab(sketch: Sketch, geometry: Geometry) -> bool:
    """Whether air and drift together go with the secant of the tilt. No grid holds so wide an object, to judge it."""
    if len(sketch.faults) < 2:
        return False
    depths = (sketch.faults["air"] + sketch.faults["drift"]).mean((0, 2)).double().cpu().numpy()
    angles = np.array(geometry.angles)[sketch.views]
    basis, inverse = np.stack([np.cos(angles), np.sin(angles)], 1), 1 / depths.clip(min=1e-9)
    return bool((inverse - basis @ np.linalg.lstsq(basis, inverse, rcond=None)[0]).std() < 0.4 * inverse.std())
