"""Few-view CT with network-guided weighted total variation: tensors in, tensors out."""

import importlib
from typing import TYPE_CHECKING, Any

from wtv_torch.core.distance import relative_error
from wtv_torch.core.errors import BackendError, BackendWarning, InputError, ScanWarning
from wtv_torch.core.memory import prefer_huge_pages
from wtv_torch.evaluation.metrics import psnr, ssim
from wtv_torch.geometry import ConeBeamGeometry, FanBeamGeometry, Geometry, ParallelBeamGeometry, VectorGeometry
from wtv_torch.geometry.astra import from_astra, to_astra
from wtv_torch.methods.pipeline import Reconstruction
from wtv_torch.methods.reconstruct import reconstruct
from wtv_torch.methods.table import METHODS, Method
from wtv_torch.methods.tuning import Tuning, tune
from wtv_torch.networks import load_model
from wtv_torch.operators.deepinv import to_deepinv
from wtv_torch.operators.fbp import fbp
from wtv_torch.operators.gradient import gradient, gradient_adjoint, gradient_magnitude
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.weights import edge_field, weight_map
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.preparation.axis import estimate_detector_offset
from wtv_torch.preparation.counts import line_integrals
from wtv_torch.preparation.prepare import Prepared, prepare
from wtv_torch.simulation.noise import add_noise, add_photon_noise
from wtv_torch.simulation.phantoms import random_phantoms, synthetic_image
from wtv_torch.simulation.scanner import Faults, simulate
from wtv_torch.solver.algebraic import cgls, sirt
from wtv_torch.solver.solve import Progress, Solution, solve

if TYPE_CHECKING:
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

_WITH_FILES = {
    **dict.fromkeys(("Scan", "open_images", "open_scan", "open_slices", "read_geometry", "write_scan"), "io"),
    **dict.fromkeys(("ViewsCurve", "views_curve"), "jobs.curve"),
    **dict.fromkeys(("Inspection", "inspect_scan"), "jobs.inspect"),
    "ScanResult": "jobs.result",
    "Settings": "jobs.settings",
    "reconstruct_scan": "jobs.reconstruct",
}


def __getattr__(name: str) -> Any:
    # These read and write files, whose libraries a caller with tensors need not wait for.
    if name not in _WITH_FILES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_WITH_FILES[name]}"), name)


prefer_huge_pages()
