"""The scanner as a value: one file a beam, its rays, and which lines it measures."""

from wtv_torch.geometry.base import Geometry, even_angles
from wtv_torch.geometry.cone import ConeBeamGeometry
from wtv_torch.geometry.fan import FanBeamGeometry
from wtv_torch.geometry.panel import Panel
from wtv_torch.geometry.parallel import ParallelBeamGeometry
from wtv_torch.geometry.vectors import VectorGeometry

__all__ = [
    "ConeBeamGeometry",
    "FanBeamGeometry",
    "Geometry",
    "Panel",
    "ParallelBeamGeometry",
    "VectorGeometry",
    "even_angles",
]
