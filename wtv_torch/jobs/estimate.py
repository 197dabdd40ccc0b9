"""How long a job will take: its count of steps, times what a few steps of each kind take on this machine."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch

from wtv_torch.geometry import Geometry, Panel
from wtv_torch.jobs.conveyor import RowReader
from wtv_torch.jobs.recipe import Recipe
from wtv_torch.jobs.reconstructor import Reconstructor, on_level
from wtv_torch.networks.unrolled_model import VOLUME_PASSES, first_iterations
from wtv_torch.operators.levels import Level, halvings
from wtv_torch.operators.projector import Projector
from wtv_torch.parameters.measurement import CORRECTION_ITERATIONS, PILOT_ITERATIONS, cells_merged
from wtv_torch.reconstruction.default import MIN_ITERATIONS
from wtv_torch.reconstruction.table import Method

TRIAL_SIDE, TRIAL_VIEWS, TRIAL_SLICES = 256, 24, 32
TRIAL_ROWS, TRIAL_VIEWS_OF_A_VOLUME = 160, 6
"""A thin slab takes several times as long for each slice, so a volume is timed thick, and with few views."""
DISK_BYTES_A_SECOND = 2e8
PAIRS_TO_START = 14
"""Projections and adjoints outside a grid's iterations: the operator's norm, FBP and the misfit."""
PAIRS_A_PASS = 2
PASSES_A_PIXEL, PASSES_AN_ITERATION = 250, 7
"""Over an array of the image's size: once for a grid, and in each of its iterations."""


@dataclass(frozen=True)
class Estimate:
    """What a job takes after its calibration."""

    seconds: float
    memory: int
    """In bytes, on the device that solves; and likewise for the `disk`."""
    disk: int

    def __str__(self) -> str:
        needs = f"{size_of(self.memory)} of memory" + f" and {size_of(self.disk)} of disk" * bool(self.disk)
        return f"This will take about {duration(self.seconds)}, with {needs}"


def duration(seconds: float) -> str:
    """
    >>> duration(0.2), duration(100), duration(4000), duration(9000)
    ('1 s', '100 s', '67 min', '2.5 h')
    """
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def size_of(count: float) -> str:
    return f"{count / 2**30:.1f} GiB" if count >= 2**30 else f"{math.ceil(count / 2**20)} MiB"


@torch.no_grad()
def seconds_for(reconstructor: Reconstructor, read: RowReader, recipe: Recipe, parts: list[range]) -> float:
    """For one process to do these parts."""
    level, solver, plan, device = reconstructor.level, reconstructor.solver, reconstructor.plan, read.device
    slabs = [solver.slab(level.slices_for(part)) for part in parts]
    slices, rows = (sum(len(getattr(slab, name)) for slab in slabs) for name in ("solved", "rows"))
    some = range(plan.count // 2, plan.count)[: min(plan.rows_at_once, len(slabs[0].rows) * level.rows or 1, 16)]
    preparing = _timed(lambda: on_level(level, plan.rows(read, some)[0]), device, 1) / len(some)

    top = replace(level.geometry, image_shape=solver.grid)
    a_sample = _seconds_a_sample(level.projector.for_geometry(top), len(slabs[0].rows) or 1, device)
    spare = torch.ones(2**22, device=device)
    a_pass = _timed(lambda: spare + spare, device) / len(spare)
    a_guess = 0.0
    if recipe.model and recipe.method.is_guided:
        blank = spare.new_ones(*((1, 128, 128) if spare.is_cpu else (8, TRIAL_SIDE, TRIAL_SIDE)))
        a_guess = _timed(partial(recipe.model.rehearse, blank), device) / blank.numel()

    pixels, method = slices * math.prod(top.image_shape), solver.method
    iterations, guesses = _steps(method, recipe, top, is_volume=bool(level.fine.depth))
    cells = top.cells_a_pixel / (cells_merged(level.projector) if method.trust else 1)
    pairs = iterations + PAIRS_TO_START if method.solves else 1.5
    passes = PASSES_A_PIXEL * method.solves + PASSES_AN_ITERATION * iterations
    seconds = preparing * rows * level.rows
    seconds += pixels * (pairs * top.views_a_point * cells * a_sample + passes * a_pass + guesses * a_guess)
    if method.needs_error(has_lam="lam" in recipe.notes) and getattr(solver, "error", 0) is None:
        small = Level(Projector(top), 2 ** halvings(solver.grid)).geometry
        seconds += 150 * slices * math.prod(small.image_shape) * small.views * a_sample
    enlarging = 40 * a_pass * (level.factor > 1) * math.prod(plan.geometry.image_shape)
    return seconds + enlarging * sum(map(len, parts))


def _steps(method: Method, recipe: Recipe, geometry: Geometry, *, is_volume: bool) -> tuple[float, float]:
    """The iterations, and the network's passes."""
    most, sparseness = (
        recipe.notes.get("max_iterations", method.max_iterations),
        max(geometry.image_shape) / geometry.views,
    )
    if method.iterates:
        return most, 0
    guesses = recipe.model.info.passes if recipe.model and method.is_guided else 0
    usual = max(10 + 2 * sparseness, MIN_ITERATIONS) if method.trust else 25 + 5 * sparseness
    final = (most if recipe.notes.get("tolerance") == 0 else min(usual, most)) * (method.penalty is not None)
    if method.is_blind:
        guesses += VOLUME_PASSES * is_volume
        # The coarse passes and the trust network take about as much as one more pass.
        pilot = first_iterations(geometry) + PILOT_ITERATIONS * method.maps_reliance
        return pilot + PAIRS_A_PASS * (guesses + 3) + final, guesses + 1
    corrections = CORRECTION_ITERATIONS * min(max(sparseness / 4, 1), 6) * max(guesses - 1, 0)
    return (PILOT_ITERATIONS + corrections + final) * method.solves, guesses


def _seconds_a_sample(projector: Projector, at_once: int, device: torch.device) -> float:
    """Of a projection and an adjoint, for each pixel, view and cell in a pixel's shadow."""
    if device.type == "cpu":
        projector = Level(projector, 2 ** halvings(projector.geometry.image_shape, 2 * TRIAL_SIDE)).projector
        most = TRIAL_VIEWS_OF_A_VOLUME if projector.depth else TRIAL_VIEWS
        views = slice(None, None, -(-projector.geometry.views // most))
        projector = projector.for_geometry(projector.geometry.select_views(views))
    geometry, count = projector.geometry, min(at_once, TRIAL_ROWS if projector.depth else TRIAL_SLICES)
    if isinstance(geometry, Panel):
        rows = range(geometry.detector_rows)[max(geometry.detector_rows - count, 0) // 2 :][:count]
        crossed, count = geometry.crossed_slices(rows), math.ceil(len(rows) / geometry.rows_a_slice)
        first = (crossed.start + crossed.stop - count) // 2
        projector = Projector(geometry.select(rows, range(first, first + count)), projector.backend)
    elif projector.depth:
        projector = projector.coupled(count)
    images = torch.ones(count, *geometry.image_shape, device=device)
    backend = projector.backend_for(images)
    packed = backend.pack(images)
    seconds = _timed(lambda: backend.apply(backend.apply(packed, adjoint=False), adjoint=True), device)
    return seconds / (images.numel() * geometry.views_a_point * geometry.cells_a_pixel)


def _timed(work: Callable[[], object], device: torch.device, rounds: int = 2) -> float:
    """The quickest round, since the first may build kernels."""
    times = []
    for _ in range(rounds):
        began = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - began)
    return min(times)
