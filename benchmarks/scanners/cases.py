"""The default on small simulated scans that each have one fault of a kind that users report."""

from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.datasets import data_folder
from benchmarks.results import Results, parser_for
from benchmarks.scanners.judging import best_shift, quiet_job

NAMES = (
    *("clean_slice", "jitter", "tilt_series", "interior", "lamella", "phase_fringes", "metal_and_scatter"),
    *("clean_cone", "rolled_panel", "drifting_sample", "dithered_stage", "half_fan_cone", "unstated_row_offset"),
    *("raised_panel", "interior_cone"),
)
FLAGS = {"phase_fringes": {"phase": "auto"}}


def measure(name: str, is_corrected: bool) -> dict[str, Any]:
    folder = data_folder() / "cases" / name
    flags = FLAGS.get(name, {}) if is_corrected else {"no_corrections": True}
    result = quiet_job(folder / "scan.npy", geometry=folder / "geometry.json", flat=20_000, **flags)
    assert result.image is not None
    image, truth = result.image.numpy(), np.load(folder / "truth.npz")["truth"].astype(np.float32)
    # Metal reads low however well the rest comes out.
    inside = ~ndimage.binary_dilation(truth > 10 * np.median(truth[truth > 0]), iterations=2)
    return {"error": best_shift(image, truth, inside)[1], "warnings": result.warnings}


def main() -> None:
    results, rows = Results.from_options("scanners-cases", parser_for(__doc__).parse_args()), []
    for name in NAMES:
        plain, fitted = (results.get(f"{name}/{each}", measure, name, each) for each in (False, True))
        rows.append(
            [name.replace("_", " "), f"{plain['error']:.3f}", f"{fitted['error']:.3f}", len(fitted["warnings"])]
        )
    results.table("cases", ["scan", "RE without corrections", "by default", "warnings"], rows)


if __name__ == "__main__":
    main()
