"""What a fit found, one line each."""

import math
from collections.abc import Sequence

import numpy as np

from wtv_torch.calibration.causes import distances
from wtv_torch.calibration.fit import Fit
from wtv_torch.calibration.unknowns import PATHS
from wtv_torch.core.listening import warn_of
from wtv_torch.geometry import ConeBeamGeometry, FanBeamGeometry, Geometry
from wtv_torch.preprocessing.motion import Motion

NOTABLE_MISFIT = 0.05
HARDENING = "thick parts read too low, as from beam hardening, which cups the image; see --beam-hardening auto"
AIR_OR_OBJECT = (
    "the detector's ends do not read 0, so the object is taken to be wider than the detector; the data cannot tell "
    "that from a wrong flat field, so check it if there was air beside the object"
)
UNDECIDED = {
    "direction": "the data cannot tell which way the table turns; if the header is misread, the image is mirrored",
    "offset": "the data cannot tell where the axis is; give detector_offset if it is not in the detector's middle",
}


def strays_line(views: Sequence[int]) -> str:
    numbers = ", ".join(map(str, views[:10])) + ", ..." * (len(views) > 10)
    return (
        "views that show nothing or contradict all others (flats, dim or torn frames, wrong angles?) are ignored: "
        f"{len(views)} ({numbers}, counting the views in use from 0)"
    )


def findings_of(fit: Fit, free: set[str], geometry: Geometry, motion: Motion, count: int) -> list[str]:
    """Of the `free` unknowns, which gave this geometry and motion on so many rows."""
    lines, taken = [], fit.freed & free
    if "direction" in taken:
        lines.append("the table turns the other way than the header suggests, so the angles are negated")
    if "arc" in taken:
        lines.append(f"estimated arc_deg: {np.rad2deg(geometry.angles[1] - geometry.angles[0]) * geometry.views:.4g}")
    if "distance" in taken and isinstance(geometry, FanBeamGeometry):
        lines.append(f"estimated {distances(geometry)}; the scale rests on detector_spacing and pixel_size")
    if "offset" in taken:
        cells = round(geometry.detector_offset / geometry.detector_spacing, 2)
        lines.append(f"estimated detector_offset: {geometry.detector_offset:.4g} ({cells} cells)")
    if "row" in taken and isinstance(geometry, ConeBeamGeometry):
        lines.append(f"estimated row_offset: {geometry.row_offset:.4g} (the source faces row {geometry.plane_row:.1f})")
        if abs(geometry.row_offset) > count * geometry.row_spacing:
            warn_of(
                "the rays come from far above or below the panel, as in laminography; if the axis leans, the image "
                "is sheared, since only an upright axis can be described"
            )
    if "roll" in taken:
        degrees, cells = math.degrees(motion.roll), math.tan(motion.roll) * motion.aspect * (count - 1)
        tilt = f"the axis is tilted by {degrees:.2f} degrees on the panel"
        if geometry.beam != "cone":
            tilt = f"the axis is tilted, by {cells:.2g} cells from the first slice to the last"
            tilt = f"{lines.pop()} at the middle slice; {tilt}" if "offset" in taken else tilt
        lines.append(f"{tilt} (detector_roll_deg: {degrees:.2f})")
    if taken & set(PATHS):
        sideways, upwards = np.ptp(motion.shifts, axis=0)
        how = "each is shifted by itself" if "jitter" in taken else "the object or the panel drifts"
        lines.append(
            f"estimated view_shifts: {how}, over {sideways:.2g} cells" + f" and {upwards:.2g} rows" * bool(upwards)
        )
        if upwards > count / 5 and geometry.beam == "cone":
            warn_of(
                f"the object rises by {upwards:.0f} rows during the scan, as in a helix; the views are moved back, but "
                "only a circular orbit can be described, so the image is blurred and its ends are missing"
            )
    if "lower_bound" in taken:
        lines.append(
            "the data show negative attenuation, as when the flat fields are taken through a liquid, so values down to "
            f"{fit.scanner.lower_bound:.3g} are kept"
        )
    lines += [line for name, line in UNDECIDED.items() if name in fit.undecided]
    if fit.is_hardened:
        lines.append(HARDENING)
    if fit.left_over > NOTABLE_MISFIT and not fit.freed - free:
        lines.append(f"{fit.left_over:.0%} of the data fits no image, beyond the noise, and no cause was found")
    return lines
