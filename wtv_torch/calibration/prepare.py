"""All corrections in one call."""

import warnings
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from wtv_torch.calibration.angles import misplaced_views
from wtv_torch.calibration.calibrate import calibrate
from wtv_torch.calibration.statement import Statement
from wtv_torch.core.errors import InputError, ScanWarning, unknown_name
from wtv_torch.core.validation import check_finite, check_slices, matching_slices, promote_half
from wtv_torch.geometry import Geometry, Panel
from wtv_torch.preprocessing.corrections import describe

Offset = Literal["auto", "estimate", "given"]


@dataclass(frozen=True)
class Prepared:
    """A scan that is ready to reconstruct."""

    geometry: Geometry
    """The scanner as it was fitted."""
    sinogram: Tensor
    """The corrected line integrals, in the shape that they had."""
    ray_weights: Tensor | None
    """Of that shape, with 0 for a ray to ignore; None if all count alike."""
    error: Tensor | None
    """For `reconstruct`: each slice's error beyond its white noise. None for a cone beam or a few slices."""
    findings: list[str]
    """One line for each thing that was done."""
    lower_bound: float = 0.0
    """For `reconstruct`. It is negative if the data clearly show negative attenuation."""


def prepare(
    geometry: Geometry,
    sinogram: Tensor,
    ray_weights: Tensor | None = None,
    *,
    offset: Offset | None = None,
    beam_hardening: float | Literal["auto"] | None = None,
    corrections: bool = True,
) -> Prepared:
    """Correct what a scanner gets wrong, where the data show it. The slices are taken as those of one volume, in order.

    Args:
        geometry: The scanner.
        sinogram: Line integrals of shape (..., views, cells), as from `line_integrals`. They need not be finite.
        ray_weights: How much to trust each ray.
        offset: "auto" keeps the geometry's `detector_offset` unless the data clearly say otherwise, and is the default
            if that is 0. "given" keeps it, with a warning if they do. "estimate" replaces it.
        beam_hardening: The a of y + a y^2, or "auto" to find the one that makes the commonest material even.
        corrections: With False, nothing is done that the other arguments do not ask for.

    >>> from wtv_torch import FanBeamGeometry, Projector, random_phantoms
    >>> geometry = FanBeamGeometry.standard(size=32, views=20)
    >>> prepare(geometry, Projector(geometry)(random_phantoms(1, size=32)) + 0.5).findings
    ['air read 0.5 and is set to 0']
    """
    if not isinstance(geometry, Geometry):
        raise InputError(f"the first argument must be a geometry, got {type(geometry).__name__}")
    rays = geometry.sinogram_shape
    sinogram = promote_half(sinogram)
    cone = geometry if isinstance(geometry, Panel) else None
    check_slices("sinogram", sinogram, cone.projection_shape if cone else rays)
    if cone and sinogram.shape[:-3].numel() > 1:
        raise InputError(f"prepare takes one cone-beam scan at a time, got shape {tuple(sinogram.shape)}")
    if not sinogram.numel():
        raise InputError(f"the sinogram holds no slices: its shape is {tuple(sinogram.shape)}")
    if not corrections:
        check_finite("sinogram", sinogram)
    offset = offset or ("given" if geometry.detector_offset else "auto")
    if offset not in ("auto", "estimate", "given"):
        raise unknown_name("offset", offset, ("auto", "estimate", "given"))
    batch = {"sinogram": sinogram.reshape(-1, *rays)}
    if ray_weights is not None:
        batch["ray_weights"] = matching_slices("ray_weights", ray_weights, rays, sinogram, signed=False).reshape(
            -1, *rays
        )

    if line := misplaced_views(geometry, torch.nan_to_num(batch["sinogram"], posinf=0, neginf=0)):
        warnings.warn(line, ScanWarning, stacklevel=2)

    def read(slices: slice) -> dict[str, Tensor]:
        return {name: tensor[slices] for name, tensor in batch.items()}

    statement = Statement(insists=offset == "estimate")
    if offset != "given":
        statement = statement.opening("offset", *["row"] * bool(cone and not getattr(cone, "row_offset", 0)))
    plan = calibrate(
        geometry,
        read,
        len(batch["sinogram"]),
        statement,
        corrections=corrections,
        beam_hardening=beam_hardening,
        is_volume=bool(cone),
        device=sinogram.device,
    )
    for line in plan.contradictions:
        warnings.warn(line, ScanWarning, stacklevel=2)
    ready, amounts = plan.rows(read, range(plan.count))
    weights = ready["ray_weights"].reshape(sinogram.shape) if "ray_weights" in ready else None
    error = ready["error"].reshape(sinogram.shape[:-2]) if "error" in ready else None
    findings = plan.findings + describe(amounts)
    return Prepared(
        plan.geometry, ready["sinogram"].reshape(sinogram.shape), weights, error, findings, plan.lower_bound
    )
