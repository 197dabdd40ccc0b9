"""Geometries to and from those of the ASTRA toolbox, which is imported only when it is asked for.

Both frames are the same. ASTRA stores a volume's rows from the bottom, and a slice's from the top, as wtv does both.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from wtv_torch.core.errors import InputError, unknown_name
from wtv_torch.geometry.base import Geometry
from wtv_torch.geometry.cone import ConeBeamGeometry
from wtv_torch.geometry.fan import FanBeamGeometry
from wtv_torch.geometry.panel import Panel
from wtv_torch.geometry.vectors import VectorGeometry

BEAMS = {"parallel": "parallel", "fanflat": "fan", "cone": "cone", "parallel3d": "parallel"}


def to_astra(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    """ASTRA's projection geometry and volume geometry. A shifted detector makes the first a `_vec` geometry.

    Give ASTRA a volume as `volume.flip(-2)`. Slices and projections need no change.
    """
    import astra

    if geometry.arc_radius:
        raise InputError("wtv does not convert a curved detector; ASTRA has one only for cones, as cyl_cone_vec")
    (rows, columns), pixel = geometry.image_shape, geometry.pixel_size
    window = [side * pixel / 2 for side in (-columns, columns, -rows, rows)]
    kind = {"fan": "fanflat", "cone": "cone"}.get(
        geometry.beam, "parallel3d" if isinstance(geometry, Panel) else "parallel"
    )
    counts, spacings = [geometry.detector_count], [geometry.detector_spacing]
    if isinstance(geometry, Panel):
        counts, spacings = [geometry.detector_rows, *counts], [*spacings, geometry.row_spacing]
        heights = (geometry.slice_offset + side * geometry.slices * pixel / 2 for side in (-1, 1))
        volume = astra.create_vol_geom(rows, columns, geometry.slices, *window, *heights)
    else:
        volume = astra.create_vol_geom(rows, columns, *window)
    is_raised = isinstance(geometry, ConeBeamGeometry) and geometry.row_offset
    if isinstance(geometry, VectorGeometry) or geometry.detector_offset or is_raised:
        return astra.create_proj_geom(f"{kind}_vec", *counts, geometry.to_vectors()), volume
    distances = (geometry.source_distance, geometry.detector_distance) if isinstance(geometry, FanBeamGeometry) else ()
    return astra.create_proj_geom(kind, *spacings, *counts, np.array(geometry.angles), *distances), volume


def from_astra(projection_geometry: dict[str, Any], volume_geometry: dict[str, Any]) -> Geometry:
    """A `VectorGeometry`; or if the scanner turns rigidly about the volume's axis, the class that has its angles.

    Args:
        projection_geometry: From `astra.create_proj_geom`.
        volume_geometry: From `astra.create_vol_geom`.
    """
    import astra

    kind = projection_geometry["type"]
    if kind.removesuffix("_vec") not in BEAMS:
        raise unknown_name("kind of ASTRA geometry", kind, [name + end for name in BEAMS for end in ("", "_vec")])
    beam = BEAMS[kind.removesuffix("_vec")]
    given = projection_geometry if kind.endswith("_vec") else astra.geom_2vec(projection_geometry)
    # ASTRA writes "option" when it makes a geometry, and "options" when it hands one back.
    options = volume_geometry.get("option", {}) | volume_geometry.get("options", {})
    vectors = np.array(given["Vectors"], float)
    axes = "XYZ"[: 2 + (vectors.shape[1] == 12)]
    if ("GridSliceCount" in volume_geometry) != (len(axes) == 3):
        raise InputError("one of ASTRA's two geometries is of slices, and the other of a volume")
    counts = [volume_geometry[f"Grid{name}Count"] for name in ("Col", "Row", "Slice")[: len(axes)]]
    low, high = (
        np.array([options.get(f"Window{end}{axis}", side * count) for axis, count in zip(axes, counts, strict=True)])
        for end, side in (("Min", -0.5), ("Max", 0.5))
    )
    if not np.allclose(sizes := (high - low) / counts, sizes[0], rtol=1e-6, atol=0):
        raise InputError("wtv needs square pixels, and cubic voxels")
    centre = (low + high) / 2
    vectors.reshape(len(vectors), -1, len(axes))[:, int(beam == "parallel") : 2, :2] -= centre[:2]
    cells, panel = given.get("DetectorCount") or given["DetectorColCount"], {}
    if len(axes) == 3:
        panel = {"detector_rows": given["DetectorRowCount"], "slices": counts[2], "slice_offset": centre[2]}
    found = VectorGeometry((counts[1], counts[0]), vectors, cells, beam, sizes[0], **panel)
    if found.circle and "ProjectionAngles" in projection_geometry:
        return replace(found.circle, angles=projection_geometry["ProjectionAngles"])
    return found.circle or found
