"""Geometries to and from those of the ASTRA toolbox, which is imported only when it is asked for."""

from typing import Any

import numpy as np

from wtv_torch.core.errors import InputError
from wtv_torch.geometry.base import Geometry
from wtv_torch.geometry.fan import FanBeamGeometry
from wtv_torch.geometry.parallel import ParallelBeamGeometry


def to_astra(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    """ASTRA's projection geometry and volume geometry. A shifted detector makes the first a `_vec` geometry."""
    import astra

    if geometry.arc_radius:
        raise InputError("ASTRA has no curved detector")
    if geometry.beam == "cone":
        raise InputError("to_astra converts the geometries of slices; for the central one, pass the cone's `fan`")
    rows, columns = geometry.image_shape
    right, top = columns * geometry.pixel_size / 2, rows * geometry.pixel_size / 2
    detector = geometry.detector_spacing, geometry.detector_count, np.array(geometry.angles)
    if isinstance(geometry, FanBeamGeometry):
        scanner = astra.create_proj_geom("fanflat", *detector, geometry.source_distance, geometry.detector_distance)
    else:
        scanner = astra.create_proj_geom("parallel", *detector)
    if geometry.detector_offset:
        scanner = astra.geom_postalignment(scanner, geometry.detector_offset / geometry.detector_spacing)
    return scanner, astra.create_vol_geom(rows, columns, -right, right, -top, top)


def from_astra(projection_geometry: dict[str, Any], volume_geometry: dict[str, Any]) -> Geometry:
    """The geometry of ASTRA's `parallel` or `fanflat`, or of a `_vec` form that turns rigidly about the axis."""
    import astra

    kind = projection_geometry["type"]
    if kind not in ("parallel", "parallel_vec", "fanflat", "fanflat_vec"):
        raise InputError(f"wtv takes ASTRA's parallel and fanflat geometries, and this one is {kind}")
    vectors = (projection_geometry if kind.endswith("_vec") else astra.geom_2vec(projection_geometry))["Vectors"]
    # As complex numbers, turned back to angle 0, every view must be the same.
    source, centre, cell = (np.asarray(vectors)[:, 0::2] + 1j * np.asarray(vectors)[:, 1::2]).T
    turned = np.stack([source, centre, cell]) * np.abs(cell) / cell
    source, centre, spacing = turned[:, 0]
    if not np.allclose(turned, turned[:, :1], rtol=0, atol=1e-5 * np.abs(turned).max()) or abs(
        source.real
    ) > 1e-5 * abs(source):
        raise InputError("wtv needs a scanner that turns rigidly about the axis, with its detector square to the beam")
    if kind.startswith("fan") and source.imag > 0:
        raise InputError("its cells run the other way along the detector; reverse them, and their vector")
    angles = projection_geometry.get("ProjectionAngles", np.unwrap(np.angle(cell)))
    shape, pixel = _grid(volume_geometry)
    shared = shape, angles, projection_geometry["DetectorCount"], spacing.real
    offset = centre.real if abs(centre.real) > 1e-9 * spacing.real else 0.0
    if kind.startswith("parallel"):
        return ParallelBeamGeometry(*shared, pixel, offset)
    return FanBeamGeometry(*shared, -source.imag, round(centre.imag, 12), pixel, offset)


def _grid(volume: dict[str, Any]) -> tuple[tuple[int, int], float]:
    rows, columns = volume["GridRowCount"], volume["GridColCount"]
    window = [volume["option"][f"Window{edge}"] for edge in ("MinX", "MaxX", "MinY", "MaxY")]
    pixel = (window[1] - window[0]) / columns
    if not np.allclose(window, np.array([-columns, columns, -rows, rows]) * pixel / 2, rtol=1e-6, atol=0):
        raise InputError("wtv needs square pixels on a grid that is centred on the axis")
    return (rows, columns), pixel
