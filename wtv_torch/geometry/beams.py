"""The beams by name, as files know them."""

from typing import Any

from wtv_torch.core.errors import unknown_name
from wtv_torch.geometry.base import Geometry
from wtv_torch.geometry.cone import ConeBeamGeometry
from wtv_torch.geometry.fan import FanBeamGeometry
from wtv_torch.geometry.parallel import ParallelBeamGeometry
from wtv_torch.geometry.vectors import VectorGeometry

BEAMS: dict[str, type[Geometry]] = {
    kind.beam: kind for kind in (FanBeamGeometry, ParallelBeamGeometry, ConeBeamGeometry)
}


def settings_of(geometry: Geometry) -> dict[str, Any]:
    """Plain values that `geometry_from` turns back into the geometry. A fan beam goes without saying."""
    return ({} if geometry.beam == "fan" else {"beam": geometry.beam}) | geometry.as_dict()


def geometry_from(beam: str = "fan", **arguments: Any) -> Geometry:
    if beam not in BEAMS:
        raise unknown_name("beam", beam, BEAMS)
    return VectorGeometry(beam=beam, **arguments) if "vectors" in arguments else BEAMS[beam](**arguments)
