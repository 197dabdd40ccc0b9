"""From a job whose parts are done, or from a dry run, to its files and its result."""

from contextlib import ExitStack
from dataclasses import replace

import torch

from wtv_torch.core.outputs import new_output
from wtv_torch.geometry.coverage import warn_of_missing_data
from wtv_torch.io.voxel import Voxel
from wtv_torch.io.writers.images import Images
from wtv_torch.io.writers.table import writer_for
from wtv_torch.jobs.conclusions import check, method_that_ran
from wtv_torch.jobs.job import CORRECTIONS, PER_SLICE, Job
from wtv_torch.jobs.parts import PartsInMemory
from wtv_torch.jobs.recipe import Recipe
from wtv_torch.jobs.report import report_page
from wtv_torch.jobs.request import Request
from wtv_torch.jobs.result import ScanResult
from wtv_torch.preparation.corrections.table import describe


def finish(request: Request, job: Job, result: ScanResult, voxel: Voxel, recipe: Recipe) -> ScanResult:
    console, count, settings, outputs = request.console, len(job.numbers), request.settings, request.outputs
    console.stage("Checking the result")
    summary = job.summary()
    amounts = {name.removeprefix(CORRECTIONS): values for name, values in summary.items()}
    console.tell(corrections := describe(amounts, result.slices))
    check(job, summary, request.device)
    notes = job.notes | method_that_ran(recipe.method, job.notes, summary)
    result = replace(result, findings=result.findings + corrections, method=notes["method"], figures=summary)
    notes |= {"resolution": result.resolution} | ({} if result.detail is None else {"detail": result.detail})
    notes |= {"detector_roll_deg": result.detector_roll_deg} if result.detector_roll_deg else {}
    notes |= {"findings": "\n".join(result.findings), "warnings": "\n".join(result.warnings)}
    page = settings.report and report_page(job, result, notes, request.file_names, settings, request.device)

    console.stage("Writing")
    overwrite, geometry = settings.overwrite, result.geometry
    notes |= {name: summary[name].tolist() for name in PER_SLICE if name in summary}
    # All appear together at the end, or a job that is killed here would be refused for those that it has written.
    with ExitStack() as written:
        for output in outputs:
            scratch = job.parts.folder if output.parent == outputs[0].parent else None
            place = new_output(output, overwrite=overwrite, image_shape=geometry.image_shape, scratch=scratch)
            images = Images(job.batches(), count, geometry, voxel, notes, result.view_shifts)
            writer_for(output).write(written.enter_context(place), images)
        for path, text in (settings.report, page), (settings.save_geometry, result.geometry_file):
            if path and text:
                written.enter_context(new_output(path, overwrite=overwrite)).write_text(text, "utf-8", "replace")
    if isinstance(job.parts, PartsInMemory):
        return replace(result, held=torch.from_numpy(job.parts.take_images((count, *result.geometry.image_shape))))
    job.parts.remove()
    return replace(result, output=request.output)


def finish_dry_run(request: Request, job: Job, result: ScanResult) -> ScanResult:
    """Tell what the job would correct in the survey's slices, and find missing there."""
    course, rows = job.course, list(job.course.plan.telling) or [0]
    ready, amounts = course.plan.sample(course.read, rows, request.device)
    warn_of_missing_data(course.plan.geometry, ready["sinogram"], course.plan.contrast)
    lines = describe(amounts, rows)
    request.console.tell(lines)
    if path := request.settings.save_geometry:
        with new_output(path, overwrite=request.settings.overwrite) as temporary:
            temporary.write_text(result.geometry_file, "utf-8")
    return replace(result, findings=result.findings + lines)
