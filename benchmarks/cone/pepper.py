"""A measured cone-beam scan from 45 of its 180 views, against FDK from the same views."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.datasets import data_folder
from benchmarks.results import Results, parser_for
from lightning_modules.cli import main as wtv
from wtv_torch import ConeBeamGeometry, Projector
from wtv_torch.evaluation.metrics import scan_error
from wtv_torch.io import open_scan
from wtv_torch.operators.fbp import filtered_backprojection

GEOMETRY = (
    "beam: cone\ndetector_spacing: 0.4\nsource_distance: 410.66\nsource_detector_distance: 553.74\narc_deg: 360\n"
)
OPEN_BEAM, EVERY = 2159, 4
DEGREES = -5, -3, 0, 3, 5


def measure(kept: Path | None) -> dict[str, Any]:
    path = data_folder() / "scans/pepper/projections"
    with tempfile.TemporaryDirectory() as folder:
        (geometry_file := Path(folder, "pepper.yaml")).write_text(GEOMETRY)
        output = kept or Path(folder, "out.npy")
        if wtv(
            ["reconstruct", str(path), f"--geometry={geometry_file}", "--flat=auto", f"--every={EVERY}", f"-o={output}"]
        ):
            raise SystemExit("the pepper failed")
        volume, scan = torch.from_numpy(np.load(output)), open_scan(path, geometry_file, flat=OPEN_BEAM)
    geometry, projections, few = scan.geometry, scan.read()["sinogram"], slice(None, None, EVERY)
    assert isinstance(geometry, ConeBeamGeometry)
    reference = filtered_backprojection(Projector(geometry), projections).clamp(min=0)
    fdk = filtered_backprojection(Projector(geometry.select_views(few)), projections[:, few]).clamp(min=0)
    found = {}
    for degrees in DEGREES:
        index = round(
            geometry.plane_slice + math.tan(math.radians(degrees)) * geometry.source_distance / geometry.pixel_size
        )
        found[str(degrees)] = [float(scan_error(each[index], reference[index])) for each in (fdk, volume)]
    return found


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--keep", type=Path, metavar="NPY", help="keep the volume there")
    options = parser.parse_args()
    results = Results.from_options("cone-pepper", options)
    found = results.get("errors", measure, options.keep)
    rows = [[degrees, f"{fdk:.3f}", f"{own:.3f} ({own / fdk:.2f})"] for degrees, (fdk, own) in found.items()]
    results.table("cone pepper", ["degrees off the source's plane", "FDK", "default"], rows)


if __name__ == "__main__":
    main()
