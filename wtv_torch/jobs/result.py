"""What a job gives back."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import Geometry
from wtv_torch.io.names import files_of
from wtv_torch.io.results import open_slices
from wtv_torch.io.writers.images import Region
from wtv_torch.jobs.estimate import Estimate


@dataclass(frozen=True)
class ScanResult:
    """A reconstructed scan, and how it came about.

    Attributes:
        geometry: The output's grid, and the scanner as it was found.
        slices: The numbers of the slices that the image holds.
        findings: One line for each thing that was found or corrected.
        warnings: One line for each thing that is wrong. Each was also a `ScanWarning`.
        method: The one that ran.
        resolution: The width of the pixels that were solved, in those of the output.
        unit: That of all lengths, if it is known.
        figures: One value a slice of each that the method has: "lam", "eta", "iterations", "converged", "misfit" and
            "error"; and "contrast", "noise" (over the size of the data), and
            "corrections/NAME" for the amount of each correction.
        estimate: The `seconds`, and the bytes of `memory` and `disk`, that were foreseen. None for a brief job.
        hardware: The device and the backend.
        output: The file that was written.
        detector_roll_deg: The panel's turn in its own plane, as it was given or found.
        view_shifts: (views, 2), in cells and rows of the scan as it is stored; None if no view is shifted.
        geometry_file: The text of a file that describes that scanner, for the scan as it is stored.
        region: The rows and the columns of that grid which the image holds; None for all.
        times: For a time series, the result of each time. The others then describe the first.
    """

    geometry: Geometry
    slices: range
    findings: list[str]
    warnings: list[str]
    method: str
    resolution: float
    unit: str | None
    estimate: Estimate | None
    hardware: str
    figures: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    output: Path | None = None
    held: Tensor | None = field(default=None, repr=False)
    detector_roll_deg: float = 0.0
    view_shifts: np.ndarray | None = field(default=None, repr=False)
    geometry_file: str = field(default="", repr=False)
    region: Region | None = None
    times: tuple["ScanResult", ...] = field(default=(), repr=False)

    @cached_property
    def image(self) -> Tensor | None:
        """(slices, rows, columns) on the CPU, or (times, slices, rows, columns) for a series.

        An output is read when this is first asked for. A dry run has none, nor have PNG and DICOM, which round it.
        """
        if images := [each.image for each in self.times if each.image is not None]:
            return torch.stack(images)
        if self.output is None or self.output.suffix.lower() in (".png", ".dcm"):
            return self.held
        parts = [torch.from_numpy(open_slices(path)[:]) for path in files_of(self.output, self.slices)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    @property
    def image_shape(self) -> tuple[int, int]:
        return (len(self.region[0]), len(self.region[1])) if self.region else self.geometry.image_shape
