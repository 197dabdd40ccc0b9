"""Slices that are solved apart, each on a grid that holds its object."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.calibration.plan import error_units
from wtv_torch.geometry import Geometry
from wtv_torch.geometry.volume import Slab
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.preprocessing.grid import holding_geometries, middle
from wtv_torch.preprocessing.signal import is_blank
from wtv_torch.reconstruction.result import IMAGES, Reconstruction, joined
from wtv_torch.reconstruction.running import run_method
from wtv_torch.reconstruction.table import Method

ARRAYS = 40
"""Of a slice's size, and of its sinogram's: the solver's state, its temporaries and the method's images."""
ALIKE = 0.1
"""Grids whose sides differ by less than this share."""


@dataclass(frozen=True)
class Slices:
    """A stack as a `Volume` whose slices are not coupled, so that a slab needs no rows but its own."""

    projector: Projector
    grid: tuple[int, int]
    """The largest that the calibration's slices are solved on."""
    error: float | None
    """That of all slices, in `error_units`; None if each is to find its own."""
    method: Method
    lam: float | None = None
    eta: float | None = None
    p: float | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    shares_grid: bool = False
    """Whether slices that need about `grid` take it, since a step in the grid's size would show as one in the level."""

    @property
    def findings(self) -> tuple[object, ...]:
        """All that was found from the data."""
        return self.grid, self.error

    def slab(self, wanted: range) -> Slab:
        return Slab(wanted, wanted, wanted)

    def working_bytes(self, wanted: range, device: torch.device | None = None) -> int:
        return 4 * ARRAYS * len(wanted) * (math.prod(self.grid) + math.prod(self.projector.geometry.sinogram_shape))

    def solve(
        self, slab: Slab, sinogram: Tensor, ray_weights: Tensor | None = None, reference: Tensor | None = None
    ) -> Reconstruction:
        stated = {"lam": self.lam, "eta": self.eta}
        given = {name: torch.full_like(sinogram[:, 0, 0], value) for name, value in stated.items() if value is not None}
        if self.error is not None:
            given["error"] = self.error * error_units(self.projector.geometry, sinogram, ray_weights)
        measurement = Measurement(self.projector, sinogram, ray_weights, reference)
        options, usual = dict(self.solver_options), self.grid if self.shares_grid else None
        return on_holding_grids(measurement, self.method, given, self.p, options, usual)


def on_holding_grids(
    measurement: Measurement,
    method: Method,
    given: dict[str, Tensor],
    p: float | None,
    solver_options: dict[str, Any],
    usual: tuple[int, int] | None = None,
) -> Reconstruction:
    geometry = measurement.projector.geometry
    grids = [geometry] * len(measurement.sinogram)
    if method.solves:
        grids = holding_geometries(geometry, measurement.sinogram, measurement.ray_weights)
    if usual and usual != geometry.image_shape:
        shared = replace(geometry, image_shape=usual)
        grids = [shared if abs(max(own.image_shape) / max(usual) - 1) < ALIKE else own for own in grids]
    # A callback is shown all slices at once.
    if solver_options.get("callback"):
        grids = [max(grids, key=lambda grid: grid.image_shape)] * len(grids)
    groups = {grid: [index for index, own in enumerate(grids) if own == grid] for grid in dict.fromkeys(grids)}
    arguments = method, given, p, solver_options
    results = [
        _on_grid(measurement, grid, slices if len(groups) > 1 else slice(None), *arguments)
        for grid, slices in groups.items()
    ]
    return joined(results, [index for slices in groups.values() for index in slices])


def _on_grid(
    whole: Measurement,
    grid: Geometry,
    slices: list[int] | slice,
    method: Method,
    given: dict[str, Tensor],
    p: float | None,
    solver_options: dict[str, Any],
) -> Reconstruction:
    """Some of the slices, solved on a grid of their own, and cut back to the one that was asked for."""
    shape = whole.projector.geometry.image_shape
    given = {name: values[slices] for name, values in given.items()}
    if "start" in given:
        given["start"] = middle(given["start"], grid.image_shape)
    sinogram = whole.sinogram[slices]
    if "lam" not in given and method.penalty is not None:
        # Noise alone has no level to judge a residual by, and would use up every iteration.
        sinogram = sinogram * ~is_blank(sinogram)[:, None, None]
    measurement = Measurement(
        whole.projector.for_geometry(grid),
        sinogram,
        None if whole.ray_weights is None else whole.ray_weights[slices],
        None if whole.reference is None else middle(whole.reference[slices], grid.image_shape),
        asked_shape=shape,
    )
    result = run_method(measurement, method, given, p, solver_options)
    images: dict[str, Any] = {
        name: middle(image, shape) for name in IMAGES if (image := getattr(result, name)) is not None
    }
    return replace(result, **images)
