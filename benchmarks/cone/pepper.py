"""A measured cone beam from a quarter of its views, against FDK of all of them."""

import math
from typing import Any

from benchmarks.datasets import data_folder
from benchmarks.full_size.clock import clocked, job
from benchmarks.results import Results, parser_for
from wtv_torch import ConeBeamGeometry, Projector, fbp, open_scan
from wtv_torch.evaluation.metrics import scan_error

GEOMETRY = {
    "beam": "cone",
    "detector_spacing": 0.4,
    "source_distance": 410.66,
    "detector_distance": 143.08,
    "arc_deg": 360,
}
OPEN_BEAM, EVERY = 2159, 4
DEGREES = -3, 0, 3, 5
"""Off the source's plane."""


def measure() -> dict[str, Any]:
    path = data_folder() / "scans/pepper/projections"
    result, seconds = clocked(lambda: job(path, geometry=GEOMETRY, flat="auto", every=EVERY))
    scan, few = open_scan(path, GEOMETRY, flat=OPEN_BEAM), slice(None, None, EVERY)
    geometry, projections = scan.geometry, scan.read()["sinogram"]
    assert isinstance(geometry, ConeBeamGeometry)
    assert result.image is not None
    heights = (math.tan(math.radians(each)) * geometry.source_distance / geometry.pixel_size for each in DEGREES)
    slices = [round(geometry.plane_slice + height) for height in heights]
    reference = fbp(Projector(geometry), projections).clamp(min=0)[slices]
    volumes = {
        "FDK": fbp(Projector(geometry.select_views(few)), projections[:, few]).clamp(min=0),
        "default": result.image,
    }
    return {"seconds": seconds} | {name: scan_error(each[slices], reference).tolist() for name, each in volumes.items()}


def main() -> None:
    results = Results("cone-pepper", parser_for(__doc__).parse_args())
    found = results.get("pepper", measure)
    rows = [[name, *(f"{error:.3f}" for error in found[name])] for name in ("FDK", "default")]
    results.table("cone pepper", ["degrees off the source's plane", *map(str, DEGREES)], rows)


if __name__ == "__main__":
    main()
