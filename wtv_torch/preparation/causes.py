"""Why an image does not fit its data: the usual mistakes, each tried out on a coarse grid."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from wtv_torch.geometry import FanBeamGeometry, Geometry
from wtv_torch.geometry.coverage import TURN
from wtv_torch.geometry.volume import in_plane
from wtv_torch.preparation.air import find_air
from wtv_torch.preparation.axis import find_axis, least_shift, shows_axis
from wtv_torch.preparation.counts import looks_like_counts, open_beam
from wtv_torch.preparation.signal import holds_object
from wtv_torch.preparation.sinogram import Sinogram
from wtv_torch.preparation.sketch import sketch
from wtv_torch.solver.scales import estimate_noise

SIDE = 48
NO_OBJECT = "no slice shows an object above its noise; check the flat field, and that these are the right slices"
GOOD_MISFIT = 0.01
"""Up to here nothing is tried."""
BAD_MISFIT = 0.15
"""From here on the user is told even if no cause is found."""
CURED = 0.7
"""A cause is named if its cure brings the misfit down to this share."""


@dataclass(frozen=True)
class Cause:
    """What to tell the user, if the scan makes more sense in this form."""

    message: str
    geometry: Geometry
    sinogram: Tensor
    handicap: float = 1.0
    """Views that are packed closer see fewer lines twice, and so fit better even when that is wrong."""


def most_suspect(misfits: Tensor, contrasts: Tensor) -> int | None:
    """The slice to look into, if any: the one that fits worst, of those that hold a good part of the object."""
    misfits = misfits * (contrasts >= 0.25 * contrasts.amax()) * (contrasts > 0)
    return int(misfits.argmax()) if misfits.amax() > GOOD_MISFIT else None


@torch.no_grad()
def explain_misfit(geometry: Geometry, sinogram: Tensor, ray_weights: Tensor | None = None) -> str | None:
    """One line on what is wrong with a (views, cells) sinogram or its geometry; None if they fit each other."""
    used = torch.ones_like(sinogram, dtype=torch.bool) if ray_weights is None else ray_weights > 0
    if geometry.views < 8 or geometry.detector_count < 24 or not holds_object(sinogram[None]) > 0:
        return None

    def misfit(geometry: Geometry, sinogram: Tensor) -> float:
        return float(sketch(geometry, sinogram, used, SIDE, strength=0.01).misfit)

    given = misfit(geometry, sinogram)
    if given <= GOOD_MISFIT:
        return None
    causes = [*_of_the_values(geometry, sinogram, used), *_of_the_angles(geometry, sinogram)]
    causes += [*_of_the_axis(geometry, sinogram, used), *_of_the_beam(geometry, sinogram)]
    misfits = [cause.handicap * misfit(cause.geometry, cause.sinogram) for cause in causes]
    if min(misfits) < CURED * given:
        return f"the data do not fit the geometry: {causes[int(np.argmin(misfits))].message}"
    if given > BAD_MISFIT + estimate_noise(sinogram) / sinogram.square().mean().sqrt():
        return (
            f"no image fits the data ({given:.0%} is left over), and none of the usual mistakes explains it; check the "
            "distances, the angles and the order of the views"
        )
    return None


def repeated_end_view(geometry: Geometry, sinogram: Tensor) -> str | None:
    """A line if the last of (slices, views, cells) repeats the first, though the geometry puts it a step short."""
    geometry, (step, span) = in_plane(geometry), _step_and_span(geometry)
    if geometry.views < 12 or abs(span + step - TURN) > step / 4:
        return None
    richest = sinogram[holds_object(sinogram).argmax()]
    ends, *neighbours = ((richest[one] - richest[other]).var() for one, other in ((0, -1), (0, 1), (-2, -1)))
    if not ends < 0.5 * min(neighbours):
        return None
    # Two neighbouring views can be alike by chance, so the cure is tried too.
    used, cured = torch.ones_like(richest), replace(geometry, angles=(1 + step / span) * np.array(geometry.angles))
    before, after = (sketch(each, richest, used, 2 * SIDE).cost for each in (geometry, cured))
    return _end_view_message(geometry) if after < before else None


def _of_the_values(geometry: Geometry, sinogram: Tensor, used: Tensor) -> Iterator[Cause]:
    if sinogram.mean() < 0:
        message = "the line integrals are negative, as if the logarithm had the wrong sign; multiply them by -1"
        yield Cause(message, geometry, -sinogram)
    elif looks_like_counts(values := sinogram.cpu().numpy()):
        beam = float(open_beam(values[None])[0])
        message = "they look like raw counts whose logarithm is missing; give --flat FIELD, or --flat auto"
        yield Cause(message, geometry, -(sinogram / beam).clamp(min=1e-3).log())
    if level := find_air(_on_host(sinogram, used), 0).level:
        message = f"air reads {level:.3g} and not 0; check the flat field, or let `prepare` correct it"
        yield Cause(message, geometry, sinogram - level)


def _of_the_angles(geometry: Geometry, sinogram: Tensor) -> Iterator[Cause]:
    angles = np.array(geometry.angles)
    step, span = _step_and_span(geometry)

    def scaled(factor: float, message: str) -> Cause:
        return Cause(message, replace(geometry, angles=factor * angles), sinogram, 2.0 if abs(factor) < 1 else 1.0)

    if geometry.beam != "parallel":
        yield scaled(-1, "the table turns in the other direction; change the sign of arc_deg, or of every angle")
    for arc, other in (180, 360), (360, 180):
        if abs(span + step - np.deg2rad(arc)) < 1.1 * step:
            yield scaled(other / arc, f"the views span {other} degrees and not {arc}; set arc_deg: {other}")
        if abs(span + step - np.deg2rad(arc)) < step / 4:
            yield scaled(1 + step / span, _end_view_message(geometry))
    if span > 2 * TURN:
        yield scaled(np.pi / 180, "the angles are degrees and not radians; list them under angles_deg")


def _of_the_beam(geometry: Geometry, sinogram: Tensor) -> Iterator[Cause]:
    if geometry.beam == "parallel":
        width = geometry.detector_count * geometry.detector_spacing + 2 * abs(geometry.detector_offset)
        message = "the beam is not parallel; give a geometry with `beam: fan` and its distances"
        for widths, direction in itertools.product((2.5, 6), (1, -1)):
            changes = {
                "image_shape": (1, 1),
                "angles": direction * np.array(geometry.angles),
                "pixel_size": width / 100,
            }
            fan = FanBeamGeometry(**geometry.as_dict() | changes, source_distance=widths * width, detector_distance=0)
            yield Cause(message, fan, sinogram)
    elif isinstance(geometry, FanBeamGeometry):
        for factor, word in (1 / 3, "wider"), (3, "narrower"):
            message = f"the fan is {word} than it is said to be; check the distances and detector_spacing"
            source, behind = factor * geometry.source_distance, factor * geometry.detector_distance
            other = replace(
                geometry,
                image_shape=(1, 1),
                pixel_size=source / 100,
                source_distance=source,
                detector_distance=behind,
                detector="flat",
            )
            yield Cause(message, other, sinogram)


def _of_the_axis(geometry: Geometry, sinogram: Tensor, used: Tensor) -> Iterator[Cause]:
    slices = {0: _on_host(sinogram, used)}
    axis = find_axis(geometry, slices, 1, sinogram.device) if shows_axis(geometry) else None
    if axis and abs(axis.offset - geometry.detector_offset) > 2 * least_shift(geometry):
        yield Cause(offset_message(geometry, axis.offset), replace(geometry, detector_offset=axis.offset), sinogram)


def offset_message(geometry: Geometry, offset: float) -> str:
    cells = (offset - geometry.detector_offset) / geometry.detector_spacing
    return f"the axis is {abs(cells):.1f} cells from where it is said to be; set detector_offset: {offset:.4g}"


def _end_view_message(geometry: Geometry) -> str:
    step, span = _step_and_span(geometry)
    arc = np.rad2deg(span + step) * np.sign(geometry.angles[-1] - geometry.angles[0])
    return (
        f"the first and last views are alike, so the last lies at {arc:.0f} degrees and not a step before; "
        f"set arc_deg: {arc * (1 + step / span):.6g}, or list the angles"
    )


def _step_and_span(geometry: Geometry) -> tuple[float, float]:
    span = float(np.ptp(geometry.angles))
    return span / max(geometry.views - 1, 1), span


def _on_host(sinogram: Tensor, used: Tensor) -> Sinogram:
    return Sinogram(sinogram.cpu().numpy(), used.to(sinogram).cpu().numpy())
