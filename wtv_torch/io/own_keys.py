"""What a scan says of its own scanner, and how a geometry file changes that."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from wtv_torch.geometry.beams import settings_of
from wtv_torch.geometry.cone import PANEL_FIELDS
from wtv_torch.io.contents import Contents
from wtv_torch.io.geometry_file import IN_VECTORS, Description
from wtv_torch.io.geometry_keys import DISTANCES, LENGTHS, LISTS, plain
from wtv_torch.io.voxel import MILLIMETRES


def over_own_keys(given: Description, contents: Contents) -> Description:
    """The given keys, and those of the scan that they do not replace, in the unit that they name."""
    stated, own, replaced = given.values, _own_keys(contents, given.values), set[str]()
    if stated.keys() & {*LISTS, "arc_deg"}:
        replaced |= {*LISTS, "vectors"}
    if "vectors" in stated:
        replaced |= {*IN_VECTORS, "beam", "detector"}
    if "source_detector_distance" in stated:
        replaced |= {"detector_distance"}
    if "detector_distance" in stated:
        replaced |= {"source_detector_distance"}
    if stated.get("beam", "cone") != "cone" and "vectors" not in own.keys() - replaced:
        replaced |= set(PANEL_FIELDS)
    if stated.get("beam") == "parallel":
        replaced |= {*DISTANCES, "detector"}
    scale = MILLIMETRES[own["unit"]] / MILLIMETRES[stated["unit"]] if "unit" in own.keys() & stated.keys() else 1
    kept = {key: scale * value if key in LENGTHS else value for key, value in own.items() if key not in replaced}
    return replace(given, values=kept | stated, knows_cell="detector_spacing" in kept.keys() - stated.keys())


def _own_keys(contents: Contents, stated: Mapping[str, Any]) -> dict[str, Any]:
    """What the scan says of its scanner, under the keys of a geometry file."""
    if contents.header:
        return contents.header
    if contents.geometry is not None:
        keys = {"beam": contents.geometry.beam, "unit": contents.unit} | settings_of(contents.geometry)
        keys |= {"angles": None} | ({} if contents.is_own_file else {"detector_offset": None})
        return {key: plain(value) for key, value in keys.items() if value is not None}
    keys = {"beam": "parallel"} if contents.is_parallel and not stated.keys() & {*DISTANCES, "vectors"} else {}
    # A file that states the cell's width may count in any unit.
    is_own_cell = contents.cell_mm and not stated.keys() & {"detector_spacing", "vectors"}
    return keys | ({"detector_spacing": contents.cell_mm, "unit": "mm"} if is_own_cell else {})
