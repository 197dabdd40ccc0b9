"""What the user is told of a scan that does not fit its description: the cause, with a cure that the fit confirms."""

from collections.abc import Collection, Iterator

import numpy as np
from torch import Tensor

from wtv_torch.calibration.coarse import Scanner
from wtv_torch.calibration.downsampling import Rows
from wtv_torch.calibration.fit import SLICE_LEVELS, Fit
from wtv_torch.calibration.search import STATED_BAR
from wtv_torch.calibration.unknowns import PATHS, size_of
from wtv_torch.geometry import ConeBeamGeometry, FanBeamGeometry, Geometry
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preprocessing.counts import looks_like_counts, open_beam

NO_OBJECT = "no slice shows an object above its noise; check the flat field, and that these are the right slices"
MISFIT = "the data do not fit the geometry: "
GOOD_MISFIT = 0.01
"""Up to here a finished image is not looked into."""
BAD_MISFIT = 0.15
"""From here on the user is warned even if no cause is found."""
LEAST_WRONG = 0.5
"""In pixels: a stated offset or shift that is off by less is not warned of."""


def most_suspect(misfits: Tensor, contrasts: Tensor) -> int | None:
    """The slice to look into, if any: the one that fits worst, of those that hold a good part of the object."""
    misfits = misfits * (contrasts >= 0.25 * contrasts.amax()) * (contrasts > 0)
    return int(misfits.argmax()) if misfits.amax() > GOOD_MISFIT else None


def wrong_values(rows: Rows) -> str | None:
    """A line if the data are no line integrals."""
    own = rows.read([rows.sample_rows[len(rows.sample_rows) // 2]], list(range(rows.geometry.views)))
    values = own.values.cpu().numpy()
    if values.mean() < 0 and np.quantile(values, 0.98) < float(own.contrast) / 10:
        cure = -own.values
        line = "the line integrals are negative, as if the logarithm had the wrong sign; multiply them by -1"
    elif looks_like_counts(values[0]):
        cure = -(own.values / open_beam(values).item()).clamp(min=1e-3).log()
        line = "they look like raw counts whose logarithm is missing; give --flat FIELD, or --flat auto"
    else:
        return None

    def misfit(sinogram: Tensor) -> float:
        one = Rows.of(in_plane(rows.geometry), sinogram, own.weights)
        coarse = one.downsampled(*SLICE_LEVELS[0])
        trials = (coarse.trial(Scanner(one.geometry, faults=frozenset(each))) for each in ((), coarse.faults))
        # Counts are mostly the open beam, which any large image explains.
        return min(float(trial.residual.norm()) for trial in trials) / max(one.contrast, 1e-30)

    return MISFIT + line if misfit(cure) ** 2 < STATED_BAR * misfit(own.values) ** 2 else None


def contradictions(fit: Fit, given: Scanner, stated: Collection[str]) -> Iterator[str]:
    """A line for each stated thing that the fit contradicts, with the value that fits."""
    was, now = given.geometry, fit.scanner.geometry
    least = LEAST_WRONG * max(was.cells_a_pixel, 1)
    wrong = {name for name in fit.freed if name in stated and size_of(fit.scanner, given, name) > least}
    if fit.is_on_its_side:
        yield MISFIT + "the axis lies along the projections' rows; exchange slices and cells in --axes"
        return
    if "direction" in wrong:
        yield MISFIT + "the table turns in the other direction; change the sign of arc_deg, or of every angle"
    if "arc" in wrong:
        yield MISFIT + arc_message(was, float(np.ptp(now.angles) / np.ptp(was.angles)))
    if "distance" in wrong and isinstance(now, FanBeamGeometry):
        fault = f"the fan is {'wider' if now.source_radius < was.source_radius else 'narrower'} than it is said to be;"
        fault = fault if was.beam != "parallel" else "the beam is not parallel; with `beam: fan` or `cone`,"
        yield f"{MISFIT}{fault} {distances(now)} would fit"
    if "offset" in wrong:
        cells = size_of(fit.scanner, given, "offset")
        cure = f"set detector_offset: {now.detector_offset:.4g}, or leave it out"
        yield f"{MISFIT}the axis is {cells:.1f} cells from where it is said to be; {cure}"
    if "row" in wrong and isinstance(now, ConeBeamGeometry):
        yield f"{MISFIT}the source faces another row; set row_offset: {now.row_offset:.4g}, or leave it out"
    if "roll" in wrong:
        cure = f"set detector_roll_deg: {np.rad2deg(fit.scanner.motion.roll):.2f}, or leave it and detector_offset out"
        yield f"{MISFIT}the axis is tilted on the detector; {cure}"
    if wrong & set(PATHS):
        cells = size_of(fit.scanner, given, "jitter")
        yield f"{MISFIT}the views are shifted by about {cells:.1f} cells; check view_shifts, or let them be fitted"
    if "lower_bound" in wrong:
        yield f"{MISFIT}some attenuation is negative; set lower_bound to {fit.scanner.lower_bound:.3g}"


def doubts(fit: Fit) -> Iterator[str]:
    """What is wrong, and has no value that would mend it."""
    if fit.unevenness:
        yield (
            f"{MISFIT}the table did not turn evenly, and some views lie about {np.rad2deg(fit.unevenness):.0f} degrees "
            "from where they are said to be; look for lost or repeated frames, or list each one's under angles_deg"
        )
    span = np.ptp(fit.scanner.motion.shifts[:, 0])
    if fit.freed & set(PATHS) and span > fit.scanner.geometry.detector_count / 2:
        yield (
            f"the views seem to be shifted over {span:.0f} cells, most of the detector, so the fit may have failed; "
            "look for views that are dim or out of order, or give view_shifts"
        )
    if fit.left_over > BAD_MISFIT:
        yield (
            f"no image fits the data ({fit.left_over:.0%} is left over), and none of the usual mistakes explains it; "
            "check the distances, the angles, the order of the views and of the axes, and that the orbit is a circle"
        )


def distances(geometry: FanBeamGeometry) -> str:
    return f"source_distance: {geometry.source_distance:.4g} and detector_distance: {geometry.detector_distance:.4g}"


def arc_message(geometry: Geometry, factor: float) -> str:
    step, span = step_and_span(geometry)
    arc = np.rad2deg(span + step) * np.sign(geometry.angles[-1] - geometry.angles[0])
    if abs(factor * span - span - step) < step / 2 and abs(np.sin(span + step)) < step / 4:
        return (
            f"the first and last views are alike, so the last lies at {arc:.0f} degrees and not a step before; "
            f"set arc_deg: {arc * (1 + step / span):.6g}, or list the angles"
        )
    if abs(factor * 180 / np.pi - 1) < 0.1:
        return "the angles are degrees and not radians; list them under angles_deg"
    # The fit is good to a degree or two, and arcs are mostly round numbers.
    is_round = abs((factor * arc + 5) % 10 - 5) < 2.5 and abs(factor - 1) > 0.05
    found = round(factor * arc / 10) * 10 if is_round else round(factor * arc)
    return f"the views span {abs(found)} degrees and not {abs(arc):.0f}; set arc_deg: {found}"


def step_and_span(geometry: Geometry) -> tuple[float, float]:
    span = float(np.ptp(geometry.angles))
    return span / max(geometry.views - 1, 1), span
