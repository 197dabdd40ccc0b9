"""Few-view CT with network-guided weighted total variation: tensors in, tensors out."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wtv_torch.calibration.axis import estimate_detector_offset
    from wtv_torch.calibration.prepare import Prepared, prepare
    from wtv_torch.core.distance import relative_error
    from wtv_torch.core.errors import BackendError, BackendWarning, InputError, ScanWarning
    from wtv_torch.evaluation.metrics import psnr, ssim
    from wtv_torch.geometry import ConeBeamGeometry, FanBeamGeometry, Geometry, ParallelBeamGeometry, VectorGeometry
    from wtv_torch.geometry.astra import from_astra, to_astra
    from wtv_torch.io.geometry_file import read_geometry
    from wtv_torch.io.images import open_images
    from wtv_torch.io.results import open_slices
    from wtv_torch.io.scan import Scan, write_scan
    from wtv_torch.io.sinograms import open_scan
    from wtv_torch.jobs.curve import ViewsCurve, views_curve
    from wtv_torch.jobs.inspect import Inspection, inspect_scan
    from wtv_torch.jobs.reconstruct import reconstruct_scan
    from wtv_torch.jobs.result import ScanResult
    from wtv_torch.jobs.settings import Settings
    from wtv_torch.networks import load_model
    from wtv_torch.operators.deepinv import to_deepinv
    from wtv_torch.operators.fbp import fbp
    from wtv_torch.operators.gradient import gradient, gradient_adjoint, gradient_magnitude
    from wtv_torch.operators.projector import Projector
    from wtv_torch.operators.weights import edge_field, weight_map
    from wtv_torch.parameters.measurement import Measurement
    from wtv_torch.preprocessing.counts import line_integrals
    from wtv_torch.reconstruction.reconstruct import reconstruct
    from wtv_torch.reconstruction.result import Reconstruction
    from wtv_torch.reconstruction.table import METHODS, Method
    from wtv_torch.reconstruction.tuning import Tuning, tune
    from wtv_torch.simulation.noise import add_noise, add_photon_noise
    from wtv_torch.simulation.phantoms import random_phantoms, synthetic_image
    from wtv_torch.simulation.scanner import Faults, simulate
    from wtv_torch.solver.algebraic import cgls, sirt
    from wtv_torch.solver.solve import Progress, Solution, solve

__all__ = [
    "METHODS",
    "BackendError",
    "BackendWarning",
    "ConeBeamGeometry",
    "FanBeamGeometry",
    "Faults",
    "Geometry",
    "InputError",
    "Inspection",
    "Measurement",
    "Method",
    "ParallelBeamGeometry",
    "Prepared",
    "Progress",
    "Projector",
    "Reconstruction",
    "Scan",
    "ScanResult",
    "ScanWarning",
    "Settings",
    "Solution",
    "Tuning",
    "VectorGeometry",
    "ViewsCurve",
    "add_noise",
    "add_photon_noise",
    "cgls",
    "edge_field",
    "estimate_detector_offset",
    "fbp",
    "from_astra",
    "gradient",
    "gradient_adjoint",
    "gradient_magnitude",
    "inspect_scan",
    "line_integrals",
    "load_model",
    "open_images",
    "open_scan",
    "open_slices",
    "prepare",
    "psnr",
    "random_phantoms",
    "read_geometry",
    "reconstruct",
    "reconstruct_scan",
    "relative_error",
    "simulate",
    "sirt",
    "solve",
    "ssim",
    "synthetic_image",
    "to_astra",
    "to_deepinv",
    "tune",
    "views_curve",
    "weight_map",
    "write_scan",
]

_NAMES = {
    "core.distance": "relative_error",
    "core.errors": "BackendError BackendWarning InputError ScanWarning",
    "evaluation.metrics": "psnr ssim",
    "geometry": "ConeBeamGeometry FanBeamGeometry Geometry ParallelBeamGeometry VectorGeometry",
    "geometry.astra": "from_astra to_astra",
    "io.geometry_file": "read_geometry",
    "io.images": "open_images",
    "io.results": "open_slices",
    "io.scan": "Scan write_scan",
    "io.sinograms": "open_scan",
    "jobs.curve": "ViewsCurve views_curve",
    "jobs.inspect": "Inspection inspect_scan",
    "jobs.reconstruct": "reconstruct_scan",
    "jobs.result": "ScanResult",
    "jobs.settings": "Settings",
    "reconstruction.pipeline": "Reconstruction",
    "reconstruction.reconstruct": "reconstruct",
    "reconstruction.table": "METHODS Method",
    "reconstruction.tuning": "Tuning tune",
    "networks": "load_model",
    "operators.deepinv": "to_deepinv",
    "operators.fbp": "fbp",
    "operators.gradient": "gradient gradient_adjoint gradient_magnitude",
    "operators.projector": "Projector",
    "operators.weights": "edge_field weight_map",
    "parameters.measurement": "Measurement",
    "calibration.axis": "estimate_detector_offset",
    "preprocessing.counts": "line_integrals",
    "calibration.prepare": "Prepared prepare",
    "simulation.noise": "add_noise add_photon_noise",
    "simulation.phantoms": "random_phantoms synthetic_image",
    "simulation.scanner": "Faults simulate",
    "solver.algebraic": "cgls sirt",
    "solver.solve": "Progress Solution solve",
}


def __getattr__(name: str) -> Any:
    # Each name is imported at its first use, so `wtv --help` need not wait for torch, nor tensors for file formats.
    for module, names in _NAMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        if name == module.split(".")[0]:
            return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


# Small pages can take Linux longer to hand over than a sum takes to fill. torch reads this at its first tensor.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
if "torch" in sys.modules:
    # An exported program needs torch.ops.wtv, which these register.
    __getattr__("fbp"), __getattr__("solve")
