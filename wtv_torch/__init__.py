"""Few-view fan-beam CT with network-guided weighted total variation: tensors in, tensors out."""

from wtv_torch.alignment import estimate_detector_offset
from wtv_torch.counts import line_integrals
from wtv_torch.errors import BackendError, BackendWarning, InputError, ScanWarning
from wtv_torch.fbp import fbp
from wtv_torch.geometry import FanBeamGeometry
from wtv_torch.gradient import gradient, gradient_adjoint, gradient_magnitude
from wtv_torch.measurement import Measurement
from wtv_torch.methods import METHODS, Method
from wtv_torch.metrics import psnr, relative_error, ssim
from wtv_torch.networks import load_model
from wtv_torch.noise import add_noise, add_photon_noise
from wtv_torch.phantoms import random_phantoms, synthetic_image
from wtv_torch.projector import Projector
from wtv_torch.reconstruct import Reconstruction, reconstruct
from wtv_torch.solver.solve import Progress, Solution, solve
from wtv_torch.tuning import Tuning, tune
from wtv_torch.weights import edge_field, weight_map

__all__ = [
    "METHODS",
    "BackendError",
    "BackendWarning",
    "FanBeamGeometry",
    "InputError",
    "Measurement",
    "Method",
    "Progress",
    "Projector",
    "Reconstruction",
    "ScanWarning",
    "Solution",
    "Tuning",
    "add_noise",
    "add_photon_noise",
    "edge_field",
    "estimate_detector_offset",
    "fbp",
    "gradient",
    "gradient_adjoint",
    "gradient_magnitude",
    "line_integrals",
    "load_model",
    "psnr",
    "random_phantoms",
    "reconstruct",
    "relative_error",
    "solve",
    "ssim",
    "synthetic_image",
    "tune",
    "weight_map",
]
