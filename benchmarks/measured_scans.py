"""Measured scans from seven scanners: how a user would describe each, and the reference that it is judged by."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.datasets import data_folder
from wtv_torch import Geometry, Projector
from wtv_torch.io import open_scan
from wtv_torch.operators.binning import binned, binned_geometry
from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.gaps import bridged

PARALLEL = {"beam": "parallel"}
INDUSTRIAL = {"detector_spacing": 1, "detector_distance": 0, "arc_deg": -360}
PEPPER = {"detector_spacing": 0.2, "source_distance": 410.66, "detector_distance": 143.08, "arc_deg": 360}
SAVU_ROWS = slice(67, 91, 23)
"""One row through the dense sample, and one through its holder."""


@dataclass(frozen=True)
class Measured:
    path: str
    cells: int
    cells_a_pixel: int
    every: int
    scanner: dict[str, Any]
    reading: dict[str, str]
    offset: float = 0.0
    """In cells, from all views by their mirror images or the sharpest FBP. Only the reference and baselines know it."""
    slices: slice = field(default_factory=lambda: slice(0, 2, 1))

    def files(self, folder: Path) -> tuple[Path, dict[str, Any]]:
        """The scan, and `open_scan`'s arguments for it, with its geometry written into `folder`."""
        scanner = self.scanner
        magnification = 1 + scanner.get("detector_distance", 0) / scanner.get("source_distance", 1)
        pixel = self.cells_a_pixel * scanner.get("detector_spacing", 1) / magnification
        grid = {"image_shape": self.cells // self.cells_a_pixel, "pixel_size": pixel}
        (folder / "geometry.json").write_text(json.dumps(scanner | grid))
        path = data_folder() / "scans" / self.path
        return path, {"geometry": folder / "geometry.json", **self.reading}


TURNED = {"axes": "cells,views"}
SCANS = {
    "motor": Measured("industrial/cast_pore_motor75.mat", 694, 3, 8, INDUSTRIAL | {"source_distance": 3492}, TURNED),
    "casting": Measured("industrial/casting.2.225.mat", 1380, 6, 8, INDUSTRIAL | {"source_distance": 8696}, TURNED),
    "tooth": Measured("tooth/tooth.h5", 640, 2, 4, PARALLEL, {}, 23.55),
    "neutron": Measured(
        "neutron/sinogram_360_neutron_image.tif",
        503,
        2,
        10,
        PARALLEL | {"angles_deg": np.linspace(0, 360, 459).tolist()},
        {"flat": "auto"},
        6.0,
    ),
    "savu": Measured("savu", 160, 1, 2, PARALLEL | {"angles_deg": "angles.txt"}, {}, -6.4, SAVU_ROWS),
    "dendrite": Measured("dendrite/RealDataDend.mat", 1260, 4, 8, PARALLEL | {"angles": "anglesRad"}, TURNED, 1.8),
    "pepper": Measured("pepper/20201111_bell_pepper_sinogram_full_low_dose_binned_4.mat", 560, 2, 8, PEPPER, {}, -4.9),
}
IMAT = Measured("imat/sinogram.tiff", 924, 1, 25, PARALLEL | {"arc_deg": 360}, {}, 1.26)
BONES = {"detector_spacing": 1, "source_distance": 520, "detector_distance": 0, "arc_deg": 240, "slice_spacing": 1}
BINNED = SCANS | {
    "imat": replace(IMAT, cells_a_pixel=4),
    "bones": Measured(
        "bones", 150, 1, 5, BONES, {"flat": "auto", "axes": "views,slices,cells"}, -0.57, slice(74, 76, 1)
    ),
}
"""Of `bones`, the two rows at the source's plane."""
UNBINNED = {
    name: replace(IMAT if name == "imat" else SCANS[name], cells_a_pixel=1, every=every)
    for name, every in {"imat": 25, "casting": 8, "motor": 8, "dendrite": 8, "neutron": 10, "tooth": 4}.items()
}
"""With pixels of one cell, from about 45 views."""
DENSER = {"imat": 9, "casting": 3, "motor": 3, "dendrite": 3, "neutron": 4, "tooth": 2}
"""The `--every` that leaves about 120 views."""


def by_hand(measured: Measured, folder: Path) -> tuple[Geometry, Tensor]:
    """All views as an expert would prepare them, without `prepare`: true offset, air at 0, and cells binned."""
    path, arguments = measured.files(folder)
    scan = open_scan(path, **arguments).select(measured.slices)
    geometry, values, factor = scan.geometry, scan.read_raw()["sinogram"], measured.cells_a_pixel
    values = bridged(values.nan_to_num(posinf=0), values.isfinite())
    rim = max(3, measured.cells // 50)
    air = torch.cat([values[..., :rim], values[..., -rim:]], dim=-1).flatten(1).median(1).values
    geometry = replace(geometry, detector_offset=measured.offset * geometry.detector_spacing)
    return binned_geometry(geometry, factor), binned(values - air[:, None, None], None, factor)[0]


def clamped_fbp(geometry: Geometry, sinogram: Tensor, filter: str = "ramp") -> Tensor:
    return filtered_backprojection(Projector(geometry), sinogram, filter).clamp(min=0)
