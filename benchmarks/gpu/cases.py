"""The scanners that operators are timed on. Pixels are 1 wide."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wtv_torch import ConeBeamGeometry, FanBeamGeometry, Geometry, ParallelBeamGeometry, VectorGeometry, random_phantoms
from wtv_torch.geometry import even_angles
from wtv_torch.geometry.orbit import orbit_vectors


@dataclass(frozen=True)
class Case:
    geometry: Geometry
    slices: int
    circle: ConeBeamGeometry | None = None
    """For a cone or a helix, the scanner as it would be with no rise."""
    rise_per_turn: float = 0.0

    def images(self, device: torch.device) -> Tensor:
        side = self.geometry.image_shape[0]
        return random_phantoms(1, side).to(device).repeat(self.slices, 1, 1)


def cases(*, tiny: bool) -> dict[str, Case]:
    def shrunk(count: int) -> int:
        return max(count // 32, min(count, 8)) if tiny else count

    def parallel(slices: int, side: int, views: int) -> Case:
        side = shrunk(side)
        return Case(ParallelBeamGeometry((side, side), even_angles(shrunk(views), 180), side), shrunk(slices))

    def cone(side: int, views: int, turns: int = 1) -> Case:
        side, angles = shrunk(side), even_angles(shrunk(views), 360 * turns)
        cells, rise = 3 * side // 2, side / 2 * (turns > 1)
        rows = cells // turns
        circle = ConeBeamGeometry((side, side), angles, cells, 1.4, 4 * side, 2 * side, detector_rows=rows, slices=side)
        helix = VectorGeometry.of(circle, orbit_vectors(circle.fan, circle.row_spacing, 0, rise, 0))
        return Case(helix if rise else circle, side, circle, rise)

    fan = FanBeamGeometry.standard(shrunk(256), shrunk(45))
    return {
        "fan, 1 of 256 from 45": Case(fan, 1),
        "fan, 32 of 256 from 45": Case(fan, shrunk(32)),
        "parallel, 32 of 512 from 512": parallel(32, 512, 512),
        "cone, 256 from 90": cone(256, 90),
        "helix, 256 from 180": cone(256, 180, turns=2),
        "parallel, 16 of 2048 from 900": parallel(16, 2048, 900),
        "cone, 512 from 180": cone(512, 180),
    }
