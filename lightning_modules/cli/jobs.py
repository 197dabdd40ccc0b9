"""From the flags of `wtv reconstruct` to its job: batches of slices, or slabs of a volume."""

import warnings
from argparse import Namespace
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from lightning_modules.cli.options import planned, print_findings, reduced, too_tall_for_a_fan
from lightning_modules.cluster import Cluster
from wtv_torch import Method, Projector, ScanWarning, reconstruct
from wtv_torch.core.devices import fitting_batch_size, free_memory
from wtv_torch.core.launcher import is_first_process
from wtv_torch.io.scan import Scan
from wtv_torch.io.slabs import SlabJob
from wtv_torch.io.volume import Solver, VolumeJob
from wtv_torch.io.voxel import Voxel
from wtv_torch.methods.pieces import Pieces
from wtv_torch.methods.volumes import Volume
from wtv_torch.networks import Model
from wtv_torch.parameters.survey import Survey
from wtv_torch.preparation.plan import Plan
from wtv_torch.preparation.survey import survey_volume

SHARE_FOR_SLABS = 0.93
"""Of the free memory."""


class Work(NamedTuple):
    job: VolumeJob
    solve: Solver
    numbers: range
    """Those of the slices that are written."""
    voxel: Voxel


@dataclass(frozen=True)
class Request:
    options: Namespace
    outputs: list[Path]
    notes: dict[str, Any]
    method: Method
    settings: dict[str, Any]
    """The parameters, and the solver's options, that are given."""
    model: Model | None
    device: torch.device
    cluster: Cluster

    def job_for(self, whole: Scan) -> Work:
        scan = reduced(whole, self.options)
        numbers = scan.numbers(self.options.slices)
        if line := too_tall_for_a_fan(whole, numbers):
            warnings.warn(line, ScanWarning, stacklevel=1)
        notes = dict(self.notes)
        if len(numbers) < len(scan.numbers(slice(None))):
            notes["slices"] = f"{numbers.start}:{numbers.stop}:{numbers.step}"
        if scan.geometry.beam == "cone":
            return self._slabs(whole, numbers, notes)
        if self.options.couple_slices:
            return self._slabs(whole, numbers, notes | {"couple_slices": True})
        return self._slices(whole, numbers, notes)

    def _slices(self, whole: Scan, numbers: range, notes: dict[str, Any]) -> Work:
        options, needs_error = self.options, self.method.needs_error(has_lam="lam" in self.settings)
        scan, read, plan = planned(whole.select(options.slices), options, self.device, needs_error=needs_error)
        _tell(plan)
        shape = plan.grid or plan.geometry.image_shape
        grid = replace(plan.geometry, image_shape=shape)
        fitting = fitting_batch_size(grid, self.device, self.cluster.devices, self._network_bytes(shape))
        batch_size = options.batch_size or min(fitting, -(-plan.count // self.cluster.size))
        job = VolumeJob(read, plan, self.outputs, notes, batch_size, reported=bool(options.report))
        # A resumed run keeps its first batches, and solves them in pieces if there is less memory now.
        solve = partial(reconstruct, plan.projector, method=self.method, check=False, **self.settings)
        voxel = Voxel(plan.geometry.pixel_size, scan.slice_step, scan.unit)
        return Work(job, Pieces(solve, options.batch_size or fitting), numbers, voxel)

    def _slabs(self, whole: Scan, numbers: range, notes: dict[str, Any]) -> Work:
        options, scan = self.options, reduced(whole, self.options)
        reference, whole = scan.reference if notes["method"] == "gt-wl1" else None, replace(whole, reference=None)
        solver_options = dict(self.settings)
        lam, eta, p = (solver_options.pop(name, None) for name in ("lam", "eta", "p"))

        def coupled(projector: Projector) -> Projector:
            return projector.coupled(len(scan), scan.slice_step)

        # What cannot fit is refused before anything is spent on it.
        unseen = Survey(1, 1, 1, 1, scan.geometry.image_shape)
        self._thickness(Volume(coupled(Projector(scan.geometry)), unseen, self.method), numbers)
        _, read, plan = planned(whole, options, self.device, needs_error=False, is_volume=True)
        error = None if self.method.needs_error(has_lam="lam" in self.settings) else 0.0
        projector = coupled(plan.projector)
        survey = survey_volume(
            projector, lambda rows: plan.sample(read, rows, self.device)[0], error, solves=self.method.solves
        )
        _tell(plan := plan.on_grid(survey.grid))
        volume = Volume(projector, survey, self.method, lam, eta, p, solver_options)
        size = options.batch_size or self._thickness(volume, numbers)
        job = SlabJob(volume, numbers, reference, read, plan, self.outputs, notes, size, reported=bool(options.report))
        return Work(job, job.solve, numbers, Voxel(plan.geometry.pixel_size, scan.slice_step * numbers.step, scan.unit))

    def _thickness(self, volume: Volume, numbers: range) -> int:
        free = free_memory(self.device) / (1 if self.device.type == "cuda" else self.cluster.devices)
        memory = SHARE_FOR_SLABS * free - self._network_bytes(volume.survey.grid)
        return volume.thickest_slab(numbers, memory, -(-len(numbers) // self.cluster.size))

    def _network_bytes(self, shape: tuple[int, int]) -> int:
        return 0 if self.model is None else self.model.working_bytes(shape, self.device)


def _tell(plan: Plan) -> None:
    if is_first_process():
        print_findings(plan.findings)
