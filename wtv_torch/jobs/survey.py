"""What is settled once for a job, from a few slices: the scanner, the level to solve on, and the scan's error."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor

from wtv_torch.calibration.plan import Plan, Reader, error_units, stacked
from wtv_torch.calibration.planning import FEW_SLICES
from wtv_torch.core.errors import InputError
from wtv_torch.core.listening import announce
from wtv_torch.core.rounding import rounded
from wtv_torch.geometry import Panel, VectorGeometry
from wtv_torch.geometry.orbit import VectorPanel
from wtv_torch.geometry.volume import in_plane
from wtv_torch.io.scan import Scan
from wtv_torch.jobs.conveyor import RowReader
from wtv_torch.jobs.recipe import Recipe
from wtv_torch.jobs.scanner import ContradictionError, planned
from wtv_torch.jobs.settings import Settings
from wtv_torch.operators.gradient import squared_gradient
from wtv_torch.operators.levels import Level
from wtv_torch.operators.projector import Projector
from wtv_torch.operators.smoothing import smoothed
from wtv_torch.parameters.choice import NO_EDGES, USUAL_STRENGTH
from wtv_torch.parameters.error import carried_error, quick_error
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.preprocessing.grid import holding_geometry
from wtv_torch.reconstruction.choice import shared_choice
from wtv_torch.reconstruction.climb import climbed, in_one_go, rungs_below
from wtv_torch.reconstruction.lower_bound import above
from wtv_torch.reconstruction.resolution import Rays, Resolution, can_choose, supported_resolution
from wtv_torch.reconstruction.routing import finished
from wtv_torch.reconstruction.slices import Slices
from wtv_torch.reconstruction.survey import survey_volume
from wtv_torch.reconstruction.volumes import Volume

FEWEST_PIXELS = 8
PIXEL_EDGES = 26
"""How much of the fourth power of an image's steps a blur of one pixel takes, if its edges are one pixel wide."""
Rows = Callable[[list[int]], Rays]


@dataclass(frozen=True)
class Course:
    """How each part of a job is read, prepared and solved."""

    read: RowReader
    plan: Plan
    level: Level
    solver: Slices | Volume
    """On that level."""
    is_chosen: bool = False
    """Whether the data chose the level."""
    hull_share: float = 1.0
    feed: Plan | None = None
    """If the solver's rays follow the panel's motion: the plan that leaves the data where they are."""


def on_level(level: Level, ready: Mapping[str, Tensor]) -> dict[str, Tensor]:
    sinogram, weights = level.rays(ready["sinogram"], ready.get("ray_weights"))
    return {"sinogram": sinogram} | ({} if weights is None else {"ray_weights": weights})


def _with_moved_rays(course: Course) -> Course:
    """Resampling blurs the data, and loses what left the panel. On coarser pixels, or for a roll alone, that does
    not show in the image, and a circle's kernels are faster."""
    plan, geometry = course.plan, course.plan.geometry
    is_rigid = isinstance(geometry, Panel) or not plan.motion.reach(plan.count, geometry.detector_count)
    is_alike = isinstance(geometry, Panel) or not (plan.motion.roll or course.level.fine.depth)
    if not (plan.motion.shifts.any() and is_rigid and is_alike and course.level.factor == 1) or geometry.arc_radius:
        return course
    projector = Projector(VectorGeometry.of(geometry, plan.motion.moved(geometry.to_vectors())), plan.backend)
    solver, feed = replace(course.solver, projector=projector), replace(plan, resamples=False)
    return replace(course, level=Level(projector, 1), solver=solver, feed=feed)


class Surveyor:
    def __init__(self, scan: Scan, settings: Settings, recipe: Recipe, device: torch.device) -> None:
        self.scan, self.is_simulated = replace(scan, reference=None), scan.reference is not None
        self.settings, self.recipe, self.device = settings, recipe, device
        self.is_volume = isinstance(scan.geometry, Panel) or settings.couple_slices
        self.factor = 1.0 if isinstance(settings.resolution, str) else settings.resolution
        if self.factor > 1 and (side := max(scan.geometry.image_shape)) < FEWEST_PIXELS * self.factor:
            raise InputError(
                f"--resolution is the width of the solved pixels in those of the output, so {self.factor:g} would "
                f"leave {side / self.factor:.2g} of its {side}; for pixels twice as wide, give --resolution 2"
            )

    @property
    def may_be_coarse(self) -> bool:
        return self.factor > 1 or (self.recipe.climbs and self.settings.resolution == "auto")

    @torch.no_grad()
    def course(self) -> Course:
        read, plan = planned(self.scan, self.settings, self.device, is_volume=self.is_volume)
        if plan.contradictions:
            raise ContradictionError(plan)
        projector = plan.projector.coupled(len(self.scan), self.scan.slice_step) if self.is_volume else plan.projector

        @cache
        def row(index: int) -> dict[str, Tensor]:
            return plan.sample(read, [index], self.device)[0]

        def rays(rows: list[int]) -> Rays:
            ready = stacked(row(min(max(index, 0), plan.count - 1)) for index in rows)
            return ready["sinogram"], ready.get("ray_weights")

        if self._is_drawn(plan, rays):
            level = Level(projector, 1)
            solving: dict[str, Any] = self._solving(level, plan) | {"strategy": above(plan.lower_bound, finished)}
            return Course(read, plan, level, Slices(projector, plan.grid or plan.geometry.image_shape, None, **solving))
        found = self._resolution(plan, projector, rays)
        level = Level(projector, found.factor if found else self.factor)
        announce("finding the scan's error")
        solver = self._volume(level, read, plan) if self.is_volume else self._slices(level, plan, rays, found)
        if self.is_volume and solver.grid != level.geometry.image_shape:
            rows, columns = (round(side * level.factor) for side in solver.grid)
            plan = plan.on_grid((rows, columns))
        course = Course(read, plan, level, solver, bool(found), found.hull_share if found else 1.0)
        # Methods that do not soften their data gain more from resampling's blur than they lose.
        return _with_moved_rays(course) if self.recipe.method.softens_data else course

    def _is_drawn(self, plan: Plan, rays: Rows) -> bool:
        """A drawn phantom is exact on its own grid alone, and a climb would blur it. Only a simulation can be one."""
        is_open = self.recipe.climbs and self.factor == 1 and not self.is_volume and rungs_below(plan.projector)
        if not (is_open and self.is_simulated and plan.telling):
            return False
        # It only spares other simulations the full grid. There, left-out views decide.
        pilot = Measurement(plan.projector, *rays(list(plan.telling[:1]))).pilot
        steep, blurred = (squared_gradient(each).double().square().sum() for each in (pilot, smoothed(pilot, 1.0)))
        return bool(steep > PIXEL_EDGES * blurred)

    def _resolution(self, plan: Plan, projector: Projector, rays: Rows) -> Resolution | None:
        if self.settings.resolution != "auto" or not (self.recipe.climbs and plan.telling and can_choose(projector)):
            return None
        if isinstance(plan.geometry, VectorPanel):
            return None  # The trials are of slices.
        announce("finding the finest detail that the data support")

        @cache
        def thick(factor: float) -> Rays:
            """About each telling row, the mean of as many as a volume merges."""
            count = Level(projector, factor).rows
            steps = range(-(count // 2), count // 2 + 1)
            sinogram, weights = rays([row + step for row in plan.telling for step in steps])
            if count == 1:
                return sinogram, weights
            shares = sinogram.new_tensor([min(count / 2 + 0.5 - abs(step), 1) / count for step in steps])[:, None, None]

            def mean(values: Tensor) -> Tensor:
                return (values.unflatten(0, (-1, len(steps))) * shares).sum(1)

            return mean(sinogram), None if weights is None else mean(weights)

        holding = holding_geometry(in_plane(plan.geometry), *thick(1))
        slices, is_whole_job = Projector(holding, plan.backend), plan.count == len(plan.telling)
        return supported_resolution(slices, thick, self.recipe.method.with_strength(1.0), is_whole_job=is_whole_job)

    def _slices(self, level: Level, plan: Plan, rays: Rows, found: Resolution | None) -> Slices:
        grid = level.shape_for(plan.grid or plan.geometry.image_shape)
        error, choice, solving = None, None, self._solving(level, plan)
        is_tall = plan.count > FEW_SLICES
        is_shared = is_tall or (found and plan.count == 1)
        if self.recipe.needs_error and plan.telling and is_shared:
            sample = level.rays(*rays(list(plan.telling)))
            holding = Projector(holding_geometry(level.geometry, *sample), plan.backend)
            errors = found.error if found else quick_error(holding, *sample)
            error = rounded((errors / error_units(level.geometry, *sample)).quantile(0.5))
            if is_tall and self.recipe.climbs:
                known = Measurement(holding, *sample, error=error * error_units(level.geometry, *sample))
                choice = shared_choice(known, solving["method"])
                # Only a slice's own data may ask for more smoothing than usual. These few may lack its detail.
                choice = choice if choice and choice[0] <= USUAL_STRENGTH and choice[1] < NO_EDGES else None
        return Slices(level.projector, grid, error, **solving, choice=choice, shares_grid=is_tall)

    def _volume(self, level: Level, read: Reader, plan: Plan) -> Volume:
        rows, solves = self._rows_on(level, read, plan), self.recipe.method.solves
        survey = survey_volume(level.projector, rows, None if self.recipe.needs_error else 0.0, solves=solves)
        if plan.motion and solves:
            # Resampling smooths the finest noise, by which all of it is measured, and the error has made up for that.
            still = self._rows_on(level, read, replace(plan, resamples=False))
            whole = replace(survey, noise=survey_volume(level.projector, still, solves=False).noise)
            error = torch.tensor(survey.error)
            survey = replace(whole, error=rounded(carried_error(error, survey.scales(error), whole.scales(error), 1)))
        return Volume(level.projector, survey, **self._solving(level, plan)).with_choice(rows)

    def _rows_on(self, level: Level, read: Reader, plan: Plan) -> Callable[[list[int]], dict[str, Tensor]]:
        @lru_cache(64)
        def row(number: int) -> dict[str, Tensor]:
            fine = list(level.fine_rows(range(number, number + 1), plan.count))
            return on_level(level, plan.sample(read, fine, self.device)[0])

        return lambda numbers: stacked(map(row, numbers))

    def _solving(self, level: Level, plan: Plan) -> dict[str, Any]:
        options, method = self.settings.for_solver, self.recipe.method
        stated = {name: options.pop(name, None) for name in ("lam", "eta", "p")}
        # A drawn phantom is exact on its own grid only.
        method = method if level.factor == 1 else replace(method, on_sharp=None)
        strategy = above(plan.lower_bound, climbed if self.recipe.climbs else in_one_go)
        return stated | {"method": method, "solver_options": options, "strategy": strategy}
