"""From the flags that several commands share to objects."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from wtv_torch import InputError
from wtv_torch.core.devices import choose_device
from wtv_torch.io.scan import Scan
from wtv_torch.io.sinograms import open_scan
from wtv_torch.preparation.axis import estimate_detector_offset


def scan_from(options: Namespace) -> Scan:
    names = "dataset", "axes", "flat", "dark", "line_integrals", "angle_unit"
    scan = open_scan(options.scan, options.geometry, **{name: getattr(options, name) for name in names})
    scan = scan.every(options.every)
    if options.size:
        scan = scan.with_geometry(replace(scan.geometry, image_shape=(options.size, options.size)))
    if options.equal_weights and scan.ray_weights:
        scan = replace(scan, ray_weights=scan.ray_weights.map(lambda weights: weights > 0))
    if options.estimate_offset:
        offset = estimate_detector_offset(scan.geometry, scan.sample(3, choose_device(options.device))["sinogram"])
        # Rounded, so that every process and a resumed run go on with the same value.
        cells = round(offset / scan.geometry.detector_spacing, 2)
        scan = scan.with_geometry(replace(scan.geometry, detector_offset=cells * scan.geometry.detector_spacing))
        print(f"Estimated detector_offset: {scan.geometry.detector_offset:.4g} ({cells} cells)", file=sys.stderr)
    return scan


def check_output(output: Path, *inputs: str | Path | None) -> None:
    """Refuse, before any work, an output that would destroy an input or could not be written."""
    if output.is_dir():
        raise InputError(f"{output}: that is a folder; name a file")
    if any(given and Path(given).exists() and output.exists() and output.samefile(given) for given in inputs):
        raise InputError(f"{output}: writing it would overwrite the input; choose another name")
    if not (existing := next(folder for folder in output.absolute().parents if folder.exists())).is_dir():
        raise InputError(f"{output}: {existing} is not a folder; choose another name")
