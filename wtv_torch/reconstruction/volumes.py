"""A volume, or a slab of one, through the same pipeline as slices."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from wtv_torch.geometry import Geometry, Panel
from wtv_torch.geometry.volume import Slab, slab_for
from wtv_torch.kernels.selection import solving_arrays
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.parameters.survey import Survey
from wtv_torch.preprocessing.grid import extended, middle
from wtv_torch.reconstruction.result import IMAGES, Reconstruction
from wtv_torch.reconstruction.running import run_method
from wtv_torch.reconstruction.table import Method, contour_weights
from wtv_torch.solver.solve import Progress

CPU = torch.device("cpu")


@dataclass(frozen=True)
class Volume:
    """One method on one volume, any stretch of whose slices can be solved from the rows that see it."""

    projector: Projector
    survey: Survey
    method: Method
    lam: float | Tensor | None = None
    eta: float | Tensor | None = None
    p: float | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def grid(self) -> tuple[int, int]:
        return self.survey.grid

    @property
    def findings(self) -> tuple[object, ...]:
        """All that was found from the data."""
        return (self.survey,)

    def slab(self, wanted: range) -> Slab:
        assert self.projector.depth is not None
        slab = slab_for(self._holding, self.projector.depth.rows, wanted)
        is_cone = isinstance(self._holding, Panel)
        return replace(slab, solved=wanted) if is_cone and not self.method.solves else slab

    def working_bytes(self, wanted: range, device: torch.device = CPU) -> int:
        """About the most memory that these slices take to solve. The counts of arrays are measured."""
        slab, geometry, method = self.slab(wanted), self._holding, self.method
        a_voxel, a_ray = solving_arrays(self.projector.backend, device)
        has_guess = method.uses_eta or method.is_guided
        a_voxel = a_voxel + (20 if has_guess else 13) if method.solves or has_guess else 4
        a_voxel += 11 * (method.penalty is contour_weights)
        voxels = (len(slab.solved) + 4) * geometry.image_shape[0] * geometry.image_shape[1]
        rays = len(slab.rows) * len(slab.views or geometry.angles) * geometry.detector_count
        return 4 * (a_voxel * voxels + (a_ray + has_guess) * rays)

    def solve(
        self,
        slab: Slab,
        sinogram: Tensor,
        ray_weights: Tensor | None = None,
        reference: Tensor | None = None,
        start: Tensor | None = None,
    ) -> Reconstruction:
        """The wanted slices, from the slab's rows and views. `reference` and `start` are of the wanted slices.

        What the beam never meets is left at 0.
        """
        if not slab.rows:
            # Any row will give a result of the right form.
            nothing = sinogram.new_zeros(1, *sinogram.shape[1:])
            return self.solve(replace(slab, rows=range(1), solved=slab.wanted[:1]), nothing, None, reference, start)
        shape, places = self.projector.geometry.image_shape, slab.places

        def as_wanted(images: Tensor) -> Tensor:
            numbers = torch.arange(places.start, places.stop, device=images.device)
            kept = numbers.clamp(0, len(images) - 1)
            return middle(images, shape)[kept].mul_((kept == numbers)[:, None, None])

        options: dict[str, Any] = dict(self.solver_options) | (
            {} if start is None else {"start": self._on_slab(slab, start)}
        )
        if callback := self.solver_options.get("callback"):
            options["callback"] = lambda seen: callback(Progress(seen.iteration, as_wanted(seen.image)))
        given = {"lam": self.lam, "eta": self.eta, "error": self.survey.error if self.method.solves else None}
        numbers = {
            name: torch.as_tensor(value).to(sinogram).reshape(1) for name, value in given.items() if value is not None
        }
        measurement = self.measurement(slab, sinogram, ray_weights, reference)
        result = run_method(measurement, self.method, numbers, self.p, options)
        images: dict[str, Any] = {
            name: as_wanted(image) for name in IMAGES if (image := getattr(result, name)) is not None
        }
        if isinstance(cone := self._holding, Panel) and not self.method.solves and len(slab.solved) < cone.slices:
            # These rays cross slices that were not made, too.
            result.misfit = sinogram.new_full((1,), torch.nan)
        return replace(result, **images)

    def measurement(
        self, slab: Slab, sinogram: Tensor, ray_weights: Tensor | None = None, reference: Tensor | None = None
    ) -> Measurement:
        shape, reference = self.projector.geometry.image_shape, self._on_slab(slab, reference)
        return Measurement(
            self._projector_for(slab), sinogram, ray_weights, reference, None, shape, slab.places, self.survey
        )

    def _on_slab(self, slab: Slab, images: Tensor | None) -> Tensor | None:
        return None if images is None else middle(extended(images, slab.places, len(slab.solved)), self.grid)

    @functools.cached_property
    def _holding(self) -> Geometry:
        return replace(self.projector.geometry, image_shape=self.survey.grid)

    def _projector_for(self, slab: Slab) -> Projector:
        geometry, depth = self._holding, self.projector.depth
        assert depth is not None
        if isinstance(geometry, Panel):
            return Projector(slab.geometry_in(geometry), self.projector.backend)
        return Projector(geometry, self.projector.backend).coupled(len(slab.rows), geometry.pixel_size / depth.coupling)
