"""A job's error against a truth that it may have put in another place."""

import warnings
from typing import Any

import numpy as np
from scipy import fft, ndimage, optimize

from benchmarks.scanners.draws import Draw
from wtv_torch import Geometry, ScanResult, ScanWarning, reconstruct_scan
from wtv_torch.calibration.unknowns import visible
from wtv_torch.jobs.scanner import ContradictionError

EXPECTED = "the views cover only", "does not fall to zero"
"""Warnings that are true of a limited arc and of a wide object, however good the scanner."""
REMARKS = "is solved on", "fits no image", "cannot tell"
"""Findings that change neither the data nor the scanner."""


def quiet_job(scan: Any, **settings: Any) -> ScanResult:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScanWarning)
        return reconstruct_scan(scan, progress=False, **settings)


def without_offset(geometry: Geometry) -> dict[str, Any]:
    """A geometry file's keys that leave the offset open."""
    keys = {key: each for key, each in geometry.as_dict().items() if key not in ("angles", "detector_offset")}
    return keys | {"beam": geometry.beam, "angles_deg": np.rad2deg(geometry.angles)}


def missed_by(result: ScanResult, shifts: np.ndarray) -> np.ndarray:
    """What a job did not find of each view's shift along the cells, of that which could be found."""
    missed = np.stack([shifts, 0 * shifts], 1) - (0 if result.view_shifts is None else result.view_shifts)
    return visible(missed, np.array(result.geometry.angles))[:, 0]


def field_of_view(draw: Draw) -> np.ndarray:
    across, heights = (np.abs(np.arange(count) - (count - 1) / 2) for count in (draw.side, draw.rows))
    return (np.hypot(across, across[:, None]) < 0.47 * draw.side) & (heights[:, None, None] <= 0.36 * draw.rows)


def error_within(inside: np.ndarray | bool, image: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm((image - truth) * inside) / np.linalg.norm(truth * inside))


def best_shift(image: np.ndarray, truth: np.ndarray, inside: np.ndarray | bool = True) -> tuple[np.ndarray, float]:
    """The rigid shift of (slices, rows, columns) that leaves the least RE within a mask, and that RE."""
    spectrum, axes = fft.fftn(image), [axis for axis, side in enumerate(image.shape) if side > 1]

    def error(shift: np.ndarray) -> float:
        moved = fft.ifftn(ndimage.fourier_shift(spectrum, shift @ np.eye(3)[axes])).real
        return error_within(inside, moved, truth)

    # The image's own place is tried too, since a cut-off object correlates best where its frame does.
    peak = np.unravel_index(fft.ifftn(fft.fftn(truth) * spectrum.conj()).real.argmax(), image.shape)
    found = np.array(
        [(peak[axis] + image.shape[axis] // 2) % image.shape[axis] - image.shape[axis] // 2 for axis in axes]
    )
    start = min(found, 0 * found, key=error)
    simplex = start + 0.5 * np.eye(len(axes) + 1, len(axes), -1)
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-4}
    best = optimize.minimize(error, start, method="Nelder-Mead", options=options)
    return best.x @ np.eye(3)[axes], float(best.fun)


def outcome(draw: Draw, judged: np.ndarray | bool = True, **settings: Any) -> dict[str, Any]:
    """The error within the field of view, and what the job said. One that is refused has an error of 1."""
    given = {"geometry": draw.description(), "flat": draw.photons, "axes": "slices,views,cells"}
    try:
        result = quiet_job(draw.counts(), **given | settings)
    except ContradictionError as error:
        return {"error": 1.0, "changes": [], "warnings": [str(error)]}
    assert result.image is not None
    inside = field_of_view(draw) & judged
    # The truth is drawn anew in the image's place, since moving either would blur it.
    truth = draw.truth(-best_shift(image := result.image.numpy(), draw.truth(), inside)[0])
    return {
        "error": error_within(inside, image, truth),
        "changes": [line for line in result.findings if not any(words in line for words in REMARKS)],
        "warnings": [line for line in result.warnings if not any(words in line for words in EXPECTED)],
    }
