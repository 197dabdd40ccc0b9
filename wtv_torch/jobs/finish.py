"""From a job whose parts are done, or from a dry run, to its files and its result."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import torch

from wtv_torch.core.outputs import new_output
from wtv_torch.geometry.coverage import warn_of_missing_data
from wtv_torch.io.names import files_of, is_for_each_slice
from wtv_torch.io.voxel import Voxel
from wtv_torch.io.writers.images import Images, Region
from wtv_torch.io.writers.table import writer_for
from wtv_torch.jobs.conclusions import check
from wtv_torch.jobs.config import config_text, used_settings
from wtv_torch.jobs.job import Job
from wtv_torch.jobs.parts import PartsInMemory
from wtv_torch.jobs.reconstructor import CORRECTIONS, PER_SLICE
from wtv_torch.jobs.report import report_page
from wtv_torch.jobs.request import Request
from wtv_torch.jobs.result import ScanResult
from wtv_torch.preprocessing.corrections import describe


def finish(request: Request, job: Job, result: ScanResult, voxel: Voxel) -> ScanResult:
    console, count, settings, outputs = request.console, len(job.numbers), request.settings, request.outputs
    console.stage("Checking the result")
    summary = job.summary()
    amounts = {name.removeprefix(CORRECTIONS): values for name, values in summary.items()}
    console.tell(corrections := describe(amounts, result.slices))
    check(job, summary)
    result = replace(result, findings=result.findings + corrections, figures=summary)
    notes = job.notes | {"resolution": result.resolution}
    notes |= {"detector_roll_deg": result.detector_roll_deg} if result.detector_roll_deg else {}
    if region := result.region:
        notes["region"] = ",".join(f"{each.start}:{each.stop}" for each in region)
    notes |= {"findings": "\n".join(result.findings), "warnings": "\n".join(result.warnings)}
    page = (
        report_page(job, result, voxel, notes, request.file_names, settings, request.device)
        if settings.report
        else None
    )

    console.stage("Writing")
    notes |= {name: summary[name].tolist() for name in PER_SLICE if name in summary}
    # All appear together at the end, or a job that is killed here would be refused for those that it has written.
    with ExitStack() as written:
        for output in outputs:
            scratch = job.parts.folder if output.parent == outputs[0].parent else None
            batches = ({name: _cropped(each, region) for name, each in batch.items()} for batch in job.batches())
            images = Images(
                batches, result.slices, result.geometry, voxel, notes, result.view_shifts, region, job.parts.key
            )
            parts = images.each_alone() if is_for_each_slice(output) else [images]
            for path, part in zip(files_of(output, result.slices), parts, strict=True):
                place = new_output(path, overwrite=settings.overwrite, image_shape=result.image_shape, scratch=scratch)
                writer_for(output).write(written.enter_context(place), part)
        write_texts(written, request, result, page)
    if isinstance(job.parts, PartsInMemory):
        held = _cropped(job.parts.take_images((count, *result.geometry.image_shape)), region)
        return replace(result, held=torch.from_numpy(held).contiguous())
    job.parts.remove()
    return replace(result, output=request.output)


def finish_dry_run(request: Request, job: Job, result: ScanResult) -> ScanResult:
    """Tell what the job would correct in the calibration's slices, and find missing there."""
    plan, rows = job.plan, list(job.plan.sample_rows) or [0]
    ready, amounts = plan.sample(job.read, rows, request.device)
    warn_of_missing_data(plan.geometry, ready["sinogram"], plan.contrast)
    lines = describe(amounts, rows)
    request.console.tell(lines)
    result = replace(result, findings=result.findings + lines)
    with ExitStack() as written:
        write_texts(written, request, result)
    return result


def write_texts(written: ExitStack, request: Request, result: ScanResult, page: str | None = None) -> None:
    settings = request.settings
    config = settings.save_config and config_text(used_settings(request.source, request.geometry, settings), result)
    for path, text in (
        (settings.report, page),
        (settings.save_geometry, result.geometry_file),
        (settings.save_config, config),
    ):
        if path and text:
            written.enter_context(new_output(path, overwrite=settings.overwrite)).write_text(text, "utf-8", "replace")


def _cropped(values: np.ndarray, region: Region | None) -> np.ndarray:
    if region is None or values.ndim < 3:
        return values
    return values[:, region[0].start : region[0].stop, region[1].start : region[1].stop]
