"""The scanner as a value: one file a beam, its rays, and which lines it measures."""

from wtv_torch.geometry.base import Geometry, even_angles
from wtv_torch.geometry.cone import ConeBeamGeometry
from wtv_torch.geometry.fan import FanBeamGeometry
from wtv_torch.geometry.parallel import ParallelBeamGeometry

__all__ = ["ConeBeamGeometry", "FanBeamGeometry", "Geometry", "ParallelBeamGeometry", "even_angles"]
