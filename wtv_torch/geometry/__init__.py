"""The scanner as a value: one file a beam, its rays, and which lines it measures."""

from wtv_torch.geometry.fan import FanBeamGeometry, even_angles

__all__ = ["FanBeamGeometry", "even_angles"]
