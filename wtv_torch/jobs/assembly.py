"""A job's `Reconstructor`, from its settings and a few slices: the scanner, the grid, and the scan's error."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from wtv_torch.calibration.calibrate import FEW_SLICES
from wtv_torch.calibration.plan import Plan, error_units, stacked
from wtv_torch.core.errors import InputError
from wtv_torch.core.listening import announce
from wtv_torch.core.rounding import rounded
from wtv_torch.geometry import Panel, VectorGeometry
from wtv_torch.io.scan import Scan
from wtv_torch.jobs.conveyor import RowReader
from wtv_torch.jobs.reconstructor import Reconstructor, on_level
from wtv_torch.jobs.scanner import ContradictionError, planned
from wtv_torch.jobs.settings import Settings
from wtv_torch.operators.levels import Level
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.error import carried_error, quick_error
from wtv_torch.parameters.survey import Survey
from wtv_torch.preprocessing.grid import holding_geometry
from wtv_torch.reconstruction.slices import Slices
from wtv_torch.reconstruction.survey import survey_volume
from wtv_torch.reconstruction.table import METHODS, Method
from wtv_torch.reconstruction.volumes import Volume

FEWEST_PIXELS = 8


def level_factor(scan: Scan, settings: Settings) -> float:
    """The width of the solved pixels, in those of the output."""
    factor = 1.0 if isinstance(settings.resolution, str) else settings.resolution
    if factor > 1 and (side := max(scan.geometry.image_shape)) < FEWEST_PIXELS * factor:
        raise InputError(
            f"--resolution is the width of the solved pixels in those of the output, so {factor:g} would "
            f"leave {side / factor:.2g} of its {side}; for pixels twice as wide, give --resolution 2"
        )
    return factor


@torch.no_grad()
def assemble(
    scan: Scan, settings: Settings, method: Method, images: list[str], device: torch.device
) -> tuple[RowReader, Reconstructor]:
    is_volume = isinstance(scan.geometry, Panel) or settings.couple_slices
    read, plan = planned(replace(scan, reference=None), settings, device, is_volume=is_volume)
    if plan.contradictions:
        raise ContradictionError(plan)
    projector = plan.projector.coupled(len(scan), scan.slice_step) if is_volume else plan.projector
    level, options = Level(projector, level_factor(scan, settings)), settings.for_solver
    method = replace(method, lower_bound=plan.lower_bound, find_error=quick_error)
    has_lam = settings.lam is not None
    solving: dict[str, Any] = {name: options.pop(name, None) for name in ("lam", "eta", "p")} | {
        "solver_options": options
    }
    solver: Slices | Volume
    if is_volume:
        solver = Volume(level.projector, _of_volume(level, read, plan, method, has_lam=has_lam), method, **solving)
        if solver.grid != level.geometry.image_shape:
            rows, columns = (round(side * level.factor) for side in solver.grid)
            plan = plan.on_grid((rows, columns))
    else:
        grid, is_tall = level.shape_for(plan.grid or plan.geometry.image_shape), plan.count > FEW_SLICES
        is_shared = is_tall and plan.sample_rows and method.needs_error(has_lam=has_lam)
        error = _shared_error(level, read, plan) if is_shared else None
        solver = Slices(level.projector, grid, error, method, **solving, shares_grid=is_tall)
    reconstructor = Reconstructor(plan, level, solver, images)
    # Methods that do not soften their data gain more from resampling's blur than they lose.
    return read, _with_moved_rays(reconstructor) if method.trust else reconstructor


def _with_moved_rays(reconstructor: Reconstructor) -> Reconstructor:
    """Resampling blurs the data, and loses what left the panel. On coarser pixels, or for a roll alone, that does
    not show in the image, and a circle's kernels are faster."""
    plan, level, geometry = reconstructor.plan, reconstructor.level, reconstructor.plan.geometry
    is_rigid = isinstance(geometry, Panel) or not plan.motion.reach(plan.count, geometry.detector_count)
    is_alike = isinstance(geometry, Panel) or not (plan.motion.roll or level.fine.depth)
    if not (plan.motion.shifts.any() and is_rigid and is_alike and level.factor == 1) or geometry.arc_radius:
        return reconstructor
    projector = Projector(VectorGeometry.of(geometry, plan.motion.moved(geometry.to_vectors())), plan.backend)
    solver = replace(reconstructor.solver, projector=projector)
    return replace(reconstructor, level=Level(projector, 1), solver=solver, moves_rays=True)


def _shared_error(level: Level, read: RowReader, plan: Plan) -> float:
    announce("finding the scan's error")
    ready = plan.sample(read, list(plan.sample_rows), read.device)[0]
    sample = level.rays(ready["sinogram"], ready.get("ray_weights"))
    holding = Projector(holding_geometry(level.geometry, *sample), plan.backend)
    return rounded((quick_error(holding, *sample) / error_units(level.geometry, *sample)).quantile(0.5))


def _of_volume(level: Level, read: RowReader, plan: Plan, method: Method, *, has_lam: bool) -> Survey:
    announce("finding the volume's scales")
    survey = survey_volume(level.projector, _rows_on(level, read, plan), method, has_lam=has_lam)
    if not (plan.motion and method.solves):
        return survey
    # Resampling smooths the finest noise, by which all of it is measured, and the error has made up for that.
    still = _rows_on(level, read, replace(plan, resamples=False))
    whole, error = (
        replace(survey, noise=survey_volume(level.projector, still, METHODS["fbp"]).noise),
        torch.tensor(survey.error),
    )
    return replace(whole, error=rounded(carried_error(error, survey.scales(error), whole.scales(error), 1)))


def _rows_on(level: Level, read: RowReader, plan: Plan) -> Callable[[list[int]], dict[str, Tensor]]:
    @lru_cache(64)
    def row(number: int) -> dict[str, Tensor]:
        fine = list(level.fine_rows(range(number, number + 1), plan.count))
        return on_level(level, plan.sample(read, fine, read.device)[0])

    return lambda numbers: stacked(map(row, numbers))
