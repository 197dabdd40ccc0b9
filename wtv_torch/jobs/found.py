"""The scanner as a job found it, told for the scan as it is stored, so that it can be given back."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import yaml

from wtv_torch.calibration.plan import Plan
from wtv_torch.geometry import ConeBeamGeometry, FanBeamGeometry, Geometry, VectorGeometry
from wtv_torch.geometry.beams import settings_of
from wtv_torch.io.scan import Scan
from wtv_torch.jobs.scanner import reduced
from wtv_torch.jobs.settings import Settings


@dataclass(frozen=True, eq=False)
class Found:
    geometry: Geometry
    roll_deg: float
    view_shifts: np.ndarray | None
    """(views, 2). Those of views that `every` left out lie between their neighbours'."""
    lengths: dict[str, Any]
    """The unit and a stack's slice_spacing, if they are known."""

    @classmethod
    def of(cls, whole: Scan, settings: Settings, plan: Plan) -> "Found":
        """The plan is of `whole` as the settings reduce it."""
        scan = reduced(whole, settings)
        stored, given, found, motion = whole.geometry, scan.geometry, plan.geometry, plan.motion
        lengths = {key: each for key in ("unit", "slice_spacing") if (each := getattr(whole, key))}
        if isinstance(stored, VectorGeometry):
            return cls(stored, math.degrees(motion.roll), whole.statement.shifts, lengths)
        is_cone = isinstance(stored, ConeBeamGeometry)
        offset = stored.detector_offset + found.detector_offset - given.detector_offset
        changes: dict[str, Any] = {"detector_offset": offset}
        if found.angles != given.angles:
            scale = (found.angles[-1] - found.angles[0]) / (given.angles[-1] - given.angles[0])
            changes["angles"] = found.angles[0] + scale * (np.array(stored.angles) - given.angles[0])
        if isinstance(found, FanBeamGeometry):
            changes |= {"source_distance": found.source_distance, "detector_distance": found.detector_distance}
        for key in ("row_offset", "slice_offset") if is_cone else ():
            changes[key] = getattr(stored, key) + getattr(found, key) - getattr(given, key)
        geometry = replace(stored, **changes)
        if found.image_shape != given.image_shape:
            geometry = geometry.covering(stored.pixel_size)
        shifts, views = whole.statement.shifts, np.arange(stored.views)
        if shifts is None and motion.shifts.any():
            own = np.broadcast_to(motion.shifts, (given.views, 2)) * [settings.bin, settings.bin if is_cone else 1]
            shifts = np.stack(
                [np.interp(views, views[settings.views or slice(None)][:: settings.every], each) for each in own.T], 1
            )
        return cls(geometry, math.degrees(motion.roll), shifts, lengths)

    def geometry_file(self) -> str:
        keys = {"beam": self.geometry.beam} | settings_of(self.geometry) | self.lengths
        keys |= {"detector_roll_deg": self.roll_deg}
        keys |= {"angles_deg": np.rad2deg(keys.pop("angles"))} if "angles" in keys else {}
        keys |= {} if self.view_shifts is None else {"view_shifts": self.view_shifts}
        return yaml.safe_dump(
            {key: _plain(each) for key, each in keys.items()}, sort_keys=False, default_flow_style=None
        )


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | np.ndarray):
        return [_plain(each) for each in value]
    return float(f"{value:.12g}") if isinstance(value, float) else value
