"""Filtered back projection."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.errors import unknown_name
from wtv_torch.core.limits import MAX_CELLS
from wtv_torch.core.listening import warn_of
from wtv_torch.core.validation import check_finite, without_waiting
from wtv_torch.geometry import ConeBeamGeometry, Geometry, Panel, VectorGeometry
from wtv_torch.geometry.cone import STEEPEST_DEG
from wtv_torch.geometry.coverage import redundancy_weights, scanned_arc, warn_of_missing_data
from wtv_torch.geometry.orbit import VectorPanel
from wtv_torch.geometry.rays import arc_cells, fan_angles
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.layout import unpack
from wtv_torch.kernels.volume import VolumeBackend
from wtv_torch.operators.learned_fbp import learned_maps, learned_shares
from wtv_torch.operators.library import register
from wtv_torch.operators.linear_maps import apply_packed, full_precision, refusing
from wtv_torch.operators.projector import Projector, empty_result, own_axes, projector_of, shaped_sinogram
from wtv_torch.operators.samples import each_sample
from wtv_torch.operators.smoothing import blurred

VALUES_AT_ONCE = 2**23
# Windows on the ramp, as functions of the frequency in cycles a cell.
FILTERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hamming": lambda frequency: 0.54 + 0.46 * np.cos(2 * np.pi * frequency),
    "hann": lambda frequency: 0.5 + 0.5 * np.cos(2 * np.pi * frequency),
}


def fbp(projector: Projector, sinogram: Tensor, filter: str = "ramp") -> Tensor:
    """The image by filtered back projection; linear and differentiable in the sinogram.

    It is (..., rows, columns), in attenuation per unit of length. The views may be uneven, shuffled or repeated.
    A `ScanWarning` tells of an arc under 180 degrees, or an object wider than the detector.
    For a cone beam this is FDK (Feldkamp, Davis and Kress, 1984), which is exact only in the source's plane. On
    an orbit that is no circle it is approximate, and a warning says so.

    Args:
        projector: The scanner, as a `Projector`.
        sinogram: Line integrals of (..., views, cells), or for a volume (..., detector_rows, views, cells).
        filter: "ramp", "shepp-logan", "cosine", "hamming" or "hann".
    """
    sinogram = shaped_sinogram(projector, sinogram)
    if filter not in FILTERS:
        raise unknown_name("filter", filter, FILTERS)
    if projector.samples is not None:
        return each_sample(partial(fbp, filter=filter), projector.samples, sinogram, len(projector.shapes[1]))
    if projector.is_traced(sinogram):
        return _fbp(sinogram, projector.poses, projector.scanner, filter)[0]
    with without_waiting():
        check_finite("sinogram", sinogram)
        warn_of_missing_data(projector.geometry, sinogram)
    warn_if_approximate(projector.geometry)
    return filtered_backprojection(projector, sinogram, filter)


_fbp = register(
    "fbp",
    "str filter -> Tensor",
    lambda data, poses, scanner, filter: (filtered_backprojection(projector_of(poses, scanner), data, filter),),
    lambda data, poses, scanner, filter: (empty_result(data, scanner, is_image=True),),
    lambda data, poses, scanner, filter: {0: own_axes(scanner)},
)


def warn_if_approximate(geometry: Geometry) -> None:
    if isinstance(geometry, VectorGeometry) and not geometry.circle:
        warn_of(
            "FBP is only approximate on an orbit that is no circle; the other methods follow its rays", stacklevel=3
        )


def filtered_backprojection(projector: Projector, sinogram: Tensor, filter: str = "ramp") -> Tensor:
    """`fbp` without its checks and warnings."""
    geometry, (image_shape, rays) = projector.geometry, projector.shapes
    shape = *sinogram.shape[: -len(rays)], *image_shape
    if not sinogram.numel():
        return sinogram.new_zeros(shape)
    if (learned := projector.learned) and projector.depth:
        image = filtered_backprojection(projector.fixed(), sinogram, filter)
        return refusing(image, "FBP of a volume has no gradient in the geometry; use K.adjoint", learned.learned)
    if isinstance(geometry, VectorGeometry) and geometry.circle:
        projector = projector.for_geometry(geometry := geometry.circle)
    if isinstance(geometry, Panel):
        of_volume = _feldkamp if isinstance(geometry, ConeBeamGeometry) else _on_any_orbit
        volumes = [of_volume(projector, geometry, each, filter) for each in sinogram.reshape(-1, *rays)]  # type: ignore[arg-type]
        return (volumes[0] if len(volumes) == 1 else torch.stack(volumes)).reshape(shape)
    return _filtered_and_smeared(projector, sinogram.reshape(-1, *rays[-2:]), filter, learned).reshape(shape)


def _feldkamp(projector: Projector, geometry: ConeBeamGeometry, projections: Tensor, filter: str) -> Tensor:
    """Beyond the panel its last rows are repeated, or the ends of an object that is taller than the cone would fade."""
    seen = geometry.crossed_slices(range(geometry.detector_rows))
    made = range(max(seen.start, 0), min(seen.stop, geometry.slices))
    if not made:
        return projections.new_zeros(geometry.volume_shape)
    cosines = 1 / np.hypot(1, geometry.row_slopes[:, None, None] * np.cos(fan_angles(geometry)))
    projections = projections * projections.new_tensor(cosines)
    if geometry.rows_a_slice > 1.9:
        projections = blurred(projections.movedim(0, -1), 0.29 * geometry.rows_a_slice).movedim(-1, 0)
    needed = geometry.shadow_of(made)
    steepest = (
        geometry.rows_a_slice * geometry.source_distance / geometry.pixel_size * math.tan(math.radians(STEEPEST_DEG))
    )
    first = max(needed.start, math.ceil(geometry.plane_row - steepest + 1e-3))
    last = max(min(needed[-1], math.floor(geometry.plane_row + steepest - 1e-3)), first)
    rows = torch.arange(first, last + 1, device=projections.device).clamp(0, geometry.detector_rows - 1)
    taller = projector.for_geometry(geometry.select(range(first, last + 1), made))
    volume = _filtered_and_smeared(taller, projections[rows], filter)
    return pad(volume, (0, 0, 0, 0, made.start, geometry.slices - made.stop)) if len(made) < geometry.slices else volume


def _on_any_orbit(projector: Projector, geometry: VectorPanel, projections: Tensor, filter: str) -> Tensor:
    """Each voxel's mean of the filtered views that see it. The adjoint's own pattern cancels in that mean."""
    (balanced, padding), rows = _balanced(geometry), geometry.detector_rows
    response = projections.new_tensor(ramp_response(balanced, filter))
    # A voxel enters and leaves a helix's beam gently.
    heights = np.sin(np.pi * (np.arange(rows) + 0.5) / rows) ** (2 * (geometry.views_a_point < geometry.views))
    fade, length = projections.new_tensor(heights)[:, None, None], 2 * (len(response) - 1)
    level = np.hypot(*geometry.poses.ahead[:, :2].T)[:, None]
    weights = projections.new_tensor(view_weights(geometry) * level)
    filtered = [
        torch.fft.irfft(torch.fft.rfft(pad(part * weights, padding), length) * response, length)[
            ..., : balanced.detector_count
        ]
        for part in projections.split(max(1, VALUES_AT_ONCE // (geometry.views * length)))
    ]
    arc, wider = scanned_arc(geometry), projector.for_geometry(balanced)
    seen = wider.adjoint(
        fade * projections.new_tensor(arc.shares / arc.length)[:, None].expand(balanced.sinogram_shape)
    )
    return wider.adjoint(fade * torch.cat(filtered)) / (seen + 1e-3 * seen.amax()).clamp(min=1e-30)


def _filtered_and_smeared(projector: Projector, slices: Tensor, filter: str, learned: Geometry | None = None) -> Tensor:
    geometry = projector.geometry
    balanced, padding = _balanced(geometry)
    backend = projector.for_geometry(balanced.on_flat_detector()).backend_for(slices)
    if (key := ("fbp", filter, geometry)) not in backend.constants:
        tables = view_weights(geometry), ramp_response(balanced, filter), *_onto_flat(balanced)
        backend.constants[key] = [backend.table(table, torch.long if table.dtype == int else None) for table in tables]
    weights, response, *onto_flat = backend.constants[key]
    length = 2 * (len(response) - 1)
    weights = weights * learned_shares(learned).to(weights)[:, None] if learned else weights

    def filtered(views: Tensor) -> Tensor:
        views = torch.fft.irfft(torch.fft.rfft(pad(views * weights, padding), length) * response, length)
        views = views[..., : balanced.detector_count]
        return (views[..., onto_flat[0]] * onto_flat[1]).sum(-1) if onto_flat else views.contiguous()

    with full_precision(slices):
        parts = [filtered(part) for part in slices.split(max(1, VALUES_AT_ONCE // (geometry.views * length)))]
        packed = backend.pack(torch.cat(parts) if len(parts) > 1 else parts[0])
        if learned:
            changes = learned_maps(learned, lambda each: _padded(each, padding).on_flat_detector())
            image = backend.smear_through(packed, backend.shadow_maps + changes.to(packed))
        elif not packed.requires_grad:
            image = backend.smear(packed)
        elif hasattr(backend, "smear_adjoint"):
            image = apply_packed(packed, _Smear(backend), adjoint=False)  # type: ignore[arg-type]
        else:
            image = (VolumeBackend.smear if backend.depth else Backend.smear)(backend, packed)  # type: ignore[arg-type]
    return unpack(image, backend.depth.slices if backend.depth else len(slices))


@dataclass(frozen=True)
class _Smear:
    """FBP's back projection as a linear map, for a backend that has a kernel for its transpose."""

    backend: Any

    def apply(self, packed: Tensor, *, adjoint: bool) -> Tensor:
        return self.backend.smear_adjoint(packed) if adjoint else self.backend.smear(packed)


def _balanced(geometry: Geometry) -> tuple[Geometry, tuple[int, int]]:
    """The detector with its short side made as long as the other, and the cells that this adds before and after.

    The ramp spreads a view beyond the detector's end, and pixels whose shadow falls there need that tail.
    """
    added = min(int(2 * abs(geometry.detector_offset) / geometry.detector_spacing), geometry.detector_count)
    added = min(added, MAX_CELLS - geometry.detector_count)
    padding = (added, 0) if geometry.detector_offset > 0 else (0, added)
    return _padded(geometry, padding), padding


def _padded(geometry: Geometry, padding: tuple[int, int]) -> Geometry:
    before, after = padding
    return (
        geometry.with_cells(geometry.detector_count + before + after, shift=(after - before) / 2)
        if any(padding)
        else geometry
    )


def view_weights(geometry: Geometry) -> np.ndarray:
    return scanned_arc(geometry).shares[:, None] * np.cos(fan_angles(geometry)) * redundancy_weights(geometry)


def ramp_response(geometry: Geometry, filter: str) -> np.ndarray:
    """The filter's frequency response."""
    # Sampling the ramp in space, not in frequency, gives it the constant term that keeps the background at zero.
    length = 2 ** int(np.ceil(np.log2(2 * geometry.detector_count)))
    lag = np.abs(np.fft.fftfreq(length, 1 / length)).round()
    taps = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0)
    taps[0] = 1 / 4
    if geometry.arc_radius:
        # Cells are evenly spaced in angle, and distances go with the angle's sine.
        taps /= (
            np.sinc(np.minimum(lag, geometry.detector_count) * geometry.detector_spacing / geometry.arc_radius / np.pi)
            ** 2
        )
    frequency = np.fft.rfftfreq(length)
    response = np.fft.rfft(taps).real * FILTERS[filter](frequency)
    if geometry.cells_a_pixel > 1.9:
        # A large pixel is the mean over its width. A sample at its centre would carry the noise of single cells.
        response *= np.sinc(frequency * geometry.cells_a_pixel)
    return response * geometry.magnification / geometry.detector_spacing


def _onto_flat(geometry: Geometry) -> tuple[np.ndarray, ...]:
    """For a curved detector: the two cells, and their shares, that give each cell of `on_flat_detector` its value.

    Filtered views are moved there so that one back projection serves all. The cosines turn its depth into a distance.
    """
    if not geometry.arc_radius:
        return ()
    angles, (per_radian, first) = fan_angles(geometry.on_flat_detector()), arc_cells(geometry)
    places = per_radian * angles[:, None] + first
    cells = np.floor(places).astype(int) + np.arange(2)
    shares = (1 - np.abs(places - cells)) * (cells >= 0) * (cells < geometry.detector_count)
    return cells.clip(0, geometry.detector_count - 1), shares * np.cos(angles[:, None]) ** 2
