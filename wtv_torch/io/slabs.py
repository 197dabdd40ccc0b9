"""A `VolumeJob` whose batches are slabs: stretches of slices that are solved together, from the rows that see them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.devices import is_out_of_memory
from wtv_torch.core.errors import InputError
from wtv_torch.core.limits import RAYS_AT_ONCE
from wtv_torch.geometry import ConeBeamGeometry
from wtv_torch.geometry.coverage import warn_of_missing_data
from wtv_torch.geometry.volume import Slab
from wtv_torch.io.stack import Stack
from wtv_torch.io.volume import CORRECTIONS, VolumeJob
from wtv_torch.methods.pipeline import IMAGES, Reconstruction, joined
from wtv_torch.methods.table import METHODS
from wtv_torch.methods.volumes import Volume, spanned
from wtv_torch.preparation.signal import holds_object


class SlabJob(VolumeJob):
    """Writes the slices `numbers` of the volume. The other arguments are those of `VolumeJob`."""

    def __init__(self, volume: Volume, numbers: range, reference: Stack | None, *arguments: Any, **named: Any) -> None:
        self.volume, self.numbers, self.reference = volume, numbers, reference
        super().__init__(*arguments, **named)

    @property
    def count(self) -> int:
        return len(self.numbers)

    def solve(self, batch: Mapping[str, Any]) -> Reconstruction:
        """A batch's slices, each with its slab's parameters. If memory runs out they are solved in halves."""
        numbers = self.numbers[batch["first"] :][: self.batch_size]
        return self._solved(numbers, batch["rays"], self.volume.slab(spanned(numbers)).rows)

    def sinograms(self, indices: list[int], device: torch.device) -> dict[str, Tensor]:
        """The rows whose rays cross the axis in these slices."""
        rows = np.clip(self._axis_rows(np.array(self.numbers)[indices]).round(), 0, self.plan.count - 1)
        return self.plan.sample(self.read, rows.astype(int).tolist(), device)[0]

    def most_telling(self, suspect: int, device: torch.device) -> dict[str, Tensor]:
        return self.plan.sample(self.read, [self.volume.survey.row or 0], device)[0]

    def fbp(self, index: int, device: torch.device) -> Tensor:
        plain = Volume(self.volume.projector, self.volume.survey, METHODS["fbp"])
        slab = plain.slab(self.numbers[index : index + 1])
        return plain.solve(slab, **self._rays(slab, device)[0]).image[0]

    def _prepare(self, first: int, device: torch.device) -> dict[str, Any]:
        numbers = self.numbers[first : first + self.batch_size]
        slab = self.volume.slab(spanned(numbers))
        rays, amounts = self._rays(slab, device)
        warn_of_missing_data(self.plan.geometry, rays["sinogram"], self.plan.contrast)
        by_row = {CORRECTIONS + name: values for name, values in amounts.items()}
        by_row["contrast"] = torch.cat([holds_object(part) for part in rays["sinogram"].split(16)]).cpu().numpy()
        # Each slice is told the most that was done to the rows in its shadow.
        ends = self._axis_rows(np.array(numbers)[:, None] + [-0.5, 0.5]) - slab.rows.start + 0.5
        ends = ends.astype(int).clip(0, len(rays["sinogram"]) - 1)
        self._prepared[first] = {
            name: np.array([max(values[low : max(high, low + 1)], key=abs) for low, high in ends])
            for name, values in by_row.items()
        }
        return {"first": first, "rays": rays}

    def _rays(self, slab: Slab, device: torch.device) -> tuple[dict[str, Tensor], dict[str, np.ndarray]]:
        ready, amounts = self.plan.rows(self.read, slab.rows or range(1))
        return {name: ready[name].to(device) for name in ("sinogram", "ray_weights") if name in ready}, amounts

    def _solved(self, numbers: range, rays: Mapping[str, Tensor], held: range) -> Reconstruction:
        slab = self.volume.slab(spanned(numbers))
        rows = slice(slab.rows.start - held.start, slab.rows.stop - held.start) if slab.rows else slice(None)
        given = {name: values[rows] for name, values in rays.items()}
        if self.reference:
            given["reference"] = torch.from_numpy(self.reference[numbers[0] : numbers[-1] + 1]).to(given["sinogram"])
        try:
            result = self.volume.solve(slab, **given)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            if len(numbers) == 1:
                raise InputError("the thinnest slab does not fit in memory; free some, or use --bin") from error
        else:
            tensors = {name: values for name, values in vars(result).items() if torch.is_tensor(values)}
            by_slice: dict[str, Any] = {
                name: values[:: numbers.step] if name in IMAGES else values.expand(len(numbers))
                for name, values in tensors.items()
            }
            return replace(result, **by_slice)
        half = len(numbers) // 2
        return joined([self._solved(part, rays, held) for part in (numbers[:half], numbers[half:])])

    def _axis_rows(self, slices: np.ndarray) -> np.ndarray:
        if isinstance(cone := self.plan.geometry, ConeBeamGeometry):
            return cone.plane_row + (slices - cone.plane_slice) * cone.rows_a_slice
        return slices.astype(float)

    def _settings(self) -> tuple[object, ...]:
        return *super()._settings(), self.volume.survey

    def _stretches(self) -> list[slice]:
        wanted = [spanned(self.numbers)] if self.numbers.step == 1 else [range(each, each + 1) for each in self.numbers]
        step = max(1, RAYS_AT_ONCE // math.prod(self.plan.geometry.sinogram_shape))
        firsts = sorted({row - row % step for each in wanted for row in self.volume.slab(each).rows})
        return [slice(first, first + step) for first in firsts]
