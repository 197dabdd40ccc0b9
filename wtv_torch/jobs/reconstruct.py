"""The job from end to end: what `wtv reconstruct` and `reconstruct_scan` both run."""

import math
import sys
from dataclasses import replace
from typing import Any

from wtv_torch.core.devices import fitting_batch_size
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import PathLike
from wtv_torch.core.listening import warn_of
from wtv_torch.core.memory import free_memory, is_out_of_memory, resident_memory
from wtv_torch.core.outputs import nearest_folder
from wtv_torch.geometry import Panel
from wtv_torch.geometry.volume import MARGIN
from wtv_torch.io.decoded import caching_in
from wtv_torch.io.scan import Scan
from wtv_torch.io.sinograms import GeometryLike, Source, described, scan_of
from wtv_torch.io.voxel import Voxel
from wtv_torch.io.writers.table import writer_for
from wtv_torch.jobs.assembly import assemble, level_factor
from wtv_torch.jobs.budget import Budget
from wtv_torch.jobs.config import used_settings, with_config
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.estimate import DISK_BYTES_A_SECOND, Estimate, seconds_for
from wtv_torch.jobs.finish import finish, finish_dry_run
from wtv_torch.jobs.found import Found
from wtv_torch.jobs.job import Job
from wtv_torch.jobs.opening import check_beam, check_outputs, check_room, first_line, is_brief
from wtv_torch.jobs.recipe import Recipe
from wtv_torch.jobs.request import Request
from wtv_torch.jobs.result import ScanResult
from wtv_torch.jobs.runner import Runner
from wtv_torch.jobs.scanner import (
    ContradictionError,
    on_its_side,
    reduced,
    too_tall_for_a_fan,
    warn_of_misplaced_views,
    with_better_angles,
)
from wtv_torch.jobs.series import run_series, times_of
from wtv_torch.jobs.settings import Settings
from wtv_torch.jobs.wording import as_keywords, errors_for_callers
from wtv_torch.operators.projector import hardware
from wtv_torch.reconstruction.result import IMAGES

LONG_SECONDS = 3600
ON_ITS_SIDE = "the rotation axis lies along the rows of the projections"


def reconstruct_scan(
    scan: Source,
    output: PathLike | None = None,
    *,
    geometry: GeometryLike | None = None,
    config: PathLike | None = None,
    progress: bool = True,
    **settings: Any,
) -> ScanResult:
    """From a scanner's data to images, exactly as `wtv reconstruct` does it.

    Args:
        scan: A file or folder that `open_scan` reads; or an array or tensor of (slices, views, cells), or of one slice.
        output: The file to stream to. A job that was interrupted resumes when it is called again. With None the image
            is kept in memory.
        geometry: A `Geometry`, a geometry file, or a dict of that file's keys. It is needed unless the scan holds one.
        config: A file that `save_config` wrote. It fills in the geometry and the settings that are not given.
        progress: Whether the job tells on standard error what it read, and how far it is.
        settings: The command's flags, each as a keyword of its name; see `Settings`.

    >>> import torch
    >>> from wtv_torch import ParallelBeamGeometry, Projector, random_phantoms
    >>> K = Projector(ParallelBeamGeometry((32, 32), torch.arange(24) * torch.pi / 24, 32))
    >>> reconstruct_scan(K(random_phantoms(2, size=32)), geometry={"beam": "parallel", "arc_deg": 180}).image.shape
    torch.Size([2, 32, 32])
    """
    with errors_for_callers():
        geometry, checked = configured(config, geometry, settings)
        if (checked.devices or 1) * (checked.num_nodes or 1) > 1:
            raise InputError("Lightning spreads a job over devices and nodes; call lightning_modules.reconstruct_scan")
        result = run(Request.of(scan, output, geometry, checked, Runner(), caller_console(progress=progress)))
    assert result is not None
    return result


def configured(
    config: PathLike | None, geometry: Any, settings: dict[str, Any]
) -> tuple[GeometryLike | None, Settings]:
    settings = with_config(config, settings | {"geometry": geometry})
    settings.pop("scan", None)
    return settings.pop("geometry"), Settings.of(**settings)


def caller_console(*, progress: bool) -> Console:
    return Console(sys.stderr if progress else None, as_keywords)


def run(request: Request) -> ScanResult | None:
    """None for a process that has done its share, and leaves the finishing to another."""
    recipe = Recipe.of(request.settings)
    with request.console.running(), caching_in(request.output and nearest_folder(request.output)):
        whole = _opened(request)
        if picks := times_of(whole, request.settings):
            return run_series(request, whole, picks, lambda own: _run(own, recipe, _opened(own)))
        return _run(request, recipe, whole)


def _opened(request: Request) -> Scan:
    reading = replace(request.settings.reading, time=request.settings.time or 0)
    return scan_of(request.source, described(request.geometry), reading)[0]


def _run(request: Request, recipe: Recipe, whole: Scan, *remarks: str) -> ScanResult | None:
    settings, named = request.settings, [request.source, request.geometry]
    inputs = *named, settings.flat, settings.dark, settings.model, *whole.files
    sized = reduced(whole, settings)
    check_outputs(request.outputs, settings, inputs, sized.numbers(settings.chosen), sized.geometry.image_shape)
    if settings.save_config:
        used_settings(request.source, request.geometry, settings)
    whole = with_better_angles(replace(whole, remarks=(*whole.remarks, *remarks)), request.device)
    scan = reduced(whole, settings)
    numbers = scan.numbers(settings.chosen)
    try:
        job, result = _calibrated(request, recipe, whole, scan, numbers)
    except ContradictionError as error:
        if not error.is_on_its_side:
            raise
        if settings.axes:
            raise InputError(f"{whole.path}: {ON_ITS_SIDE}; give --axes {on_its_side(whole)}") from None
        request.console.warnings.clear()
        request = replace(request, settings=replace(settings, axes=on_its_side(whole)))
        return _run(
            request, recipe, _opened(request), f"{ON_ITS_SIDE}, so the scan is read with --axes {request.settings.axes}"
        )
    if settings.dry_run:
        return finish_dry_run(request, job, result)
    try:
        finishes = request.runner.run(job, request.device)
    except BaseException:
        job.parts.remove_if_empty()
        raise
    voxel = Voxel(result.geometry.pixel_size, scan.slice_step * numbers.step, scan.unit)
    return finish(request, job, result, voxel) if finishes else None


def _calibrated(request: Request, recipe: Recipe, whole: Scan, scan: Scan, numbers: range) -> tuple[Job, ScanResult]:
    """`scan` is `whole` as the settings reduce it, and `numbers` are its slices that are wanted."""
    settings, console, device, runner = request.settings, request.console, request.device, request.runner
    is_volume = isinstance(scan.geometry, Panel) or settings.couple_slices
    factor, is_oracle = level_factor(scan, settings), recipe.notes["method"] == "gt-wl1"
    if is_oracle and (scan.reference is None or factor > 1):
        raise InputError(f"{scan.path}: gt-wl1 needs true images on the grid that is solved; use another --method")
    # What cannot fit is refused before anything is spent on it.
    fitting_batch_size(scan.geometry, device, arrays=6 if factor > 1 else 40)
    if not settings.dry_run:
        check_room(request.output, len(numbers) * math.prod(scan.geometry.image_shape))
    check_beam(scan)
    console.is_brief = is_brief(scan, len(numbers) + 2 * MARGIN * is_volume) and not settings.dry_run
    console.say(read := first_line(scan, len(numbers)))

    console.stage("Calibrating")
    if line := too_tall_for_a_fan(whole, numbers):
        warn_of(line)
    warn_of_misplaced_views(whole, settings)
    keeps_everything = any(writer_for(output).keeps_everything for output in request.outputs)
    images = list(IMAGES) if keeps_everything else ["image", *["reliance"] * bool(settings.report)]
    method = replace(recipe.method, maps_reliance="reliance" in images)
    try:
        reader, module = assemble(scan, settings, method, images, device)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise InputError("the calibration does not fit in memory; free some, or use --resolution or --bin") from error
    console.tell(module.plan.findings)

    notes = dict(recipe.notes)
    if len(numbers) < len(scan.numbers(slice(None))):
        notes["slices"] = f"{numbers.start}:{numbers.stop}:{numbers.step}"
    if settings.time is not None:
        notes["time"] = settings.time
    if settings.views:
        notes["views"] = "{0.start}:{0.stop}:{0.step}".format(range(whole.geometry.views)[settings.views])
    if settings.couple_slices and not isinstance(scan.geometry, Panel):
        notes["couple_slices"] = True
    budget = Budget(module.level, module.solver, numbers, len(images), recipe.model, device, request.output is None)
    size = settings.batch_size or budget.part_size(free_memory(device), runner.devices, runner.size)
    module = replace(module, reference=scan.reference if is_oracle else None, piece_size=size)
    job = Job(module, reader, numbers, notes, request.output, size, console)

    geometry = module.plan.geometry
    found = Found.of(whole, settings, module.plan)
    result = ScanResult(
        geometry,
        numbers,
        module.plan.findings,
        console.warnings,
        notes["method"],
        factor,
        scan.unit,
        None if console.is_brief else _estimate(request, recipe, job, budget, whole.decoded_bytes),
        hardware(module.level.projector, device) + f", {runner.size} processes" * (runner.size > 1),
        detector_roll_deg=found.roll_deg,
        view_shifts=found.view_shifts,
        geometry_file=found.geometry_file(),
        region=settings.region_in(geometry.image_shape),
    )
    if console.is_brief:  # Only now, so that a small job that is refused prints its error alone.
        console.say(read, always=True)
    _announce(console, result)
    return job, result


def _estimate(request: Request, recipe: Recipe, job: Job, budget: Budget, decoded_bytes: int) -> Estimate:
    request.console.step("timing a few steps")
    parts, disk = budget.parts(job.part_size), 2 * budget.result_bytes * bool(request.output)
    seconds = seconds_for(job.reconstructor, job.read, recipe, parts) / min(request.runner.size, len(parts))
    job.seconds_a_slice = seconds / len(job.numbers)
    memory = budget.needed(job.part_size) + resident_memory(request.device)
    return Estimate(seconds + disk / DISK_BYTES_A_SECOND, memory, disk + decoded_bytes)


def _announce(console: Console, result: ScanResult) -> None:
    if result.estimate:
        console.say(str(result.estimate))
    if result.estimate and result.estimate.seconds > LONG_SECONDS:
        coarser = f"--resolution {math.ceil(4 * result.resolution)}"
        console.say(f"For a quick look, give --slices {result.slices[len(result.slices) // 2]} or {coarser}")
