"""From true images to a scan, with as much of a real scanner in it as is asked for."""

from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import PerSlice, check_slices, finite_number
from wtv_torch.geometry import Geometry, Panel
from wtv_torch.operators.linear_maps import refusing
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.smoothing import blurred
from wtv_torch.simulation.noise import add_noise, add_photon_noise, slice_norm, standard_normal

FINENESS = 2
"""How many times finer than the reconstruction's a fair simulation's pixels and cells are."""


@dataclass(frozen=True)
class Faults:
    """What a real scanner adds to line integrals. Each is off at 0."""

    blur: float = 0.0
    """The standard deviation, in cells, of the detector's blur. It spreads the noise too."""
    hardening: float = 0.0
    """The share by which each slice's thickest ray reads too low; thinner rays lose less."""
    gains: float = 0.0
    """An error for each cell, the same in all views, which makes rings: its norm over the sinogram's."""
    drift: float = 0.0
    """An error for each view, the same in all cells: its norm over the sinogram's."""

    def __post_init__(self) -> None:
        for field in fields(self):
            if finite_number(field.name, getattr(self, field.name)) < 0:
                raise InputError(f"{field.name} must not be negative, got {getattr(self, field.name)}")
        if self.hardening >= 1:
            raise InputError(f"hardening is a share, and must be under 1; got {self.hardening}")


def simulate(
    geometry: Geometry,
    images: Tensor,
    noise: PerSlice = 0.0,
    *,
    fair: bool = False,
    faults: Faults | None = None,
    photons: PerSlice | None = None,
    attenuation: PerSlice = 1.0,
    generator: torch.Generator | None = None,
) -> dict[str, Tensor]:
    """A scan of the images: "sinogram", "reference" and, with `photons`, "ray_weights", as `reconstruct` takes them.

    Args:
        geometry: The scanner.
        images: Of the geometry's shape, or with `fair` twice as many rows and columns. For a cone beam they are
            volumes, with `fair` of twice as many slices too, and the noise and the faults are one for all rows.
        noise: As in `add_noise`.
        fair: Project the finer images onto cells half as wide, and average pairs of cells. The data are then not
            made by the projector that reconstructs them. The reference is the images, averaged 2 x 2.
        faults: What else the scanner gets wrong.
        photons: As in `add_photon_noise`.
        attenuation: Likewise.
        generator: The source of all that is random.

    >>> from wtv_torch import FanBeamGeometry
    >>> scan = simulate(FanBeamGeometry.standard(16, 9), torch.ones(32, 32), fair=True, faults=Faults(blur=0.7))
    >>> scan["sinogram"].shape, scan["reference"].shape
    (torch.Size([9, 32]), torch.Size([16, 16]))
    """
    faults = faults or Faults()
    check_slices("images", images, source_shape(geometry, fair=fair))
    is_cone, scanner = isinstance(geometry, Panel), _finer(geometry) if fair else geometry
    sinogram = projector_for(scanner)(images)
    if scanner.learned is None:
        sinogram = refusing(sinogram, "a fair simulation has no gradient in the vectors", geometry.learned)
    scan = {"reference": images}
    if fair:
        sinogram = _halved(sinogram, [-1, -3] if is_cone else [-1])
        scan["reference"] = _halved(images, [-1, -2, -3] if is_cone else [-1, -2])

    def as_slices(rays: Tensor) -> Tensor:
        return rays.flatten(-3, -2) if is_cone else rays

    shape = sinogram.shape
    sinogram = hardened(as_slices(sinogram), faults.hardening)
    if photons is not None:
        sinogram, weights = add_photon_noise(sinogram, photons, attenuation, generator)
        scan["ray_weights"] = weights.view(shape)
    sinogram = blurred(add_noise(sinogram, noise, generator), faults.blur).reshape(shape)
    if is_cone:
        sinogram = blurred(sinogram.movedim(-3, -1), faults.blur).movedim(-1, -3).contiguous()
    views = sinogram[..., :1, :, :1] if is_cone else sinogram[..., :1]
    for level, pattern in (faults.gains, sinogram[..., :1, :]), (faults.drift, views):
        if level:
            error = as_slices(standard_normal(pattern, generator).expand(shape))
            sinogram = sinogram + (level * slice_norm(as_slices(sinogram)) / slice_norm(error) * error).reshape(shape)
    return scan | {"sinogram": sinogram}


def source_shape(geometry: Geometry, *, fair: bool) -> tuple[int, ...]:
    """The shape of the images, or of the volume, that `simulate` takes."""
    return projector_for(_finer(geometry) if fair else geometry).shapes[0]


def _halved(values: Tensor, axes: list[int]) -> Tensor:
    for axis in axes:
        values = values.unflatten(axis, (-1, FINENESS)).mean(axis)
    return values


@lru_cache(maxsize=32)
def projector_for(geometry: Geometry) -> Projector:
    """Kept, since a training run meets the same few geometries in every step."""
    return Projector(geometry)


def _finer(geometry: Geometry) -> Geometry:
    rows, columns = (FINENESS * side for side in geometry.image_shape)
    grid: dict[str, Any] = {"image_shape": (rows, columns), "pixel_size": geometry.pixel_size / FINENESS}
    if isinstance(geometry, Panel):
        geometry, grid["slices"] = (
            geometry.with_rows(FINENESS * geometry.detector_rows, 1 / FINENESS),
            FINENESS * geometry.slices,
        )
    return replace(geometry.with_cells(FINENESS * geometry.detector_count, 1 / FINENESS), **grid)


def hardened(sinogram: Tensor, loss: float, peak: Tensor | None = None) -> Tensor:
    """A ray as thick as `peak`, by default each slice's thickest, reads too low by the share `loss`."""
    if not loss:
        return sinogram
    peak = sinogram.amax((-2, -1), keepdim=True).clamp(min=1e-30) if peak is None else peak
    return sinogram / (1 + loss / (1 - loss) * sinogram.clamp(min=0) / peak)
