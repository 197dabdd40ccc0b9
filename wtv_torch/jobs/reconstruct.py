"""The job from end to end: what `wtv reconstruct` and `reconstruct_scan` both run."""

import math
import os
import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from wtv_torch.core.devices import choose_device, fitting_batch_size
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import PathLike, atomic_write, nearest_folder
from wtv_torch.core.listening import warn_of
from wtv_torch.core.memory import free_memory, resident_memory
from wtv_torch.io.scan import Scan
from wtv_torch.io.sinograms import GeometryLike, Source, described, scan_of
from wtv_torch.io.spool import spooling_in
from wtv_torch.io.voxel import Voxel
from wtv_torch.io.writers.images import Images
from wtv_torch.io.writers.table import write_result, writer_for
from wtv_torch.jobs.budget import Budget
from wtv_torch.jobs.conclusions import check, method_that_ran
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.estimate import DISK_BYTES_A_SECOND, Estimate, seconds_for, size_of
from wtv_torch.jobs.job import CORRECTIONS, PER_SLICE, Job
from wtv_torch.jobs.opening import check_outputs, first_line, is_brief, stamp_of
from wtv_torch.jobs.parts import PartsInMemory
from wtv_torch.jobs.recipe import Recipe
from wtv_torch.jobs.report import report_page
from wtv_torch.jobs.result import ScanResult
from wtv_torch.jobs.scanner import reduced, too_tall_for_a_fan, warn_of_repeated_end
from wtv_torch.jobs.settings import Settings, checked_path
from wtv_torch.jobs.survey import Surveyor
from wtv_torch.jobs.team import Team
from wtv_torch.jobs.wording import as_keywords, errors_for_callers
from wtv_torch.methods.pipeline import IMAGES
from wtv_torch.operators.projector import hardware
from wtv_torch.preparation.corrections import describe

LONG_SECONDS = 3600


def reconstruct_scan(
    scan: Source,
    output: PathLike | None = None,
    *,
    geometry: GeometryLike | None = None,
    progress: bool = True,
    **settings: Any,
) -> ScanResult:
    """From a scanner's data to images, exactly as `wtv reconstruct` does it.

    Args:
        scan: A file or folder that `open_scan` reads; or an array or tensor of (slices, views, cells), or of one slice.
        output: The file to stream to. A job that was interrupted resumes when it is called again. With None the image
            is kept in memory.
        geometry: A `Geometry`, a geometry file, or a dict of that file's keys. It is needed unless the scan holds one.
        progress: Whether a job that takes more than a moment tells of itself on standard error.
        settings: The command's flags, each as a keyword of its name; see `Settings`.

    >>> from wtv_torch import ParallelBeamGeometry, Projector, random_phantoms
    >>> K = Projector(ParallelBeamGeometry((32, 32), torch.arange(24) * torch.pi / 24, 32))
    >>> reconstruct_scan(K(random_phantoms(2, size=32)), geometry={"beam": "parallel", "arc_deg": 180}).image.shape
    torch.Size([2, 32, 32])
    """
    with errors_for_callers():
        checked = Settings.of(**settings)
        if (checked.devices or 1) * (checked.num_nodes or 1) > 1:
            raise InputError("Lightning spreads a job over devices and nodes; call lightning_modules.reconstruct_scan")
        result = Request.of(scan, output, geometry, checked, Team(), caller_console(progress=progress)).run()
    assert result is not None
    return result


def caller_console(*, progress: bool) -> Console:
    return Console(sys.stderr if progress else None, as_keywords)


@dataclass(frozen=True)
class Request:
    source: Source
    output: Path | None
    geometry: GeometryLike | None
    settings: Settings
    team: Team
    console: Console
    device: torch.device

    @classmethod
    def of(
        cls,
        source: Source,
        output: PathLike | None,
        geometry: GeometryLike | None,
        settings: Settings,
        team: Team,
        console: Console,
    ) -> "Request":
        path = None if output is None else checked_path("output", output)
        return cls(source, path, geometry, settings, team, console, choose_device(settings.device))

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.output, self.settings.preview) if path]

    def run(self) -> ScanResult | None:
        """None for a process that has done its share, and leaves the finishing to another."""
        settings = self.settings
        check_outputs(
            self.outputs, settings, [self.source, self.geometry, settings.flat, settings.dark, settings.model]
        )
        recipe = Recipe.of(settings)
        with self.console.running(), spooling_in(self.output and nearest_folder(self.output)):
            whole = scan_of(self.source, described(self.geometry), settings.reading)[0]
            check_outputs(self.outputs, settings, whole.files)
            job, result, voxel = self._surveyed(whole, recipe)
            if settings.dry_run:
                return result
            try:
                finishes = self.team.run(job, self.device)
            except BaseException:
                job.parts.remove_if_empty()
                raise
            return self._finished(job, result, voxel, recipe) if finishes else None

    def _surveyed(self, whole: Scan, recipe: Recipe) -> tuple[Job, ScanResult, Voxel]:
        settings, console, device, team = self.settings, self.console, self.device, self.team
        scan, notes = reduced(whole, settings), dict(recipe.notes)
        labels = numbers = scan.numbers(settings.chosen)
        surveyor = Surveyor(scan, settings, recipe, device)
        if notes["method"] == "gt-wl1" and (scan.reference is None or surveyor.factor > 1):
            raise InputError(f"{scan.path}: gt-wl1 needs true images on the grid that is solved; use another --method")
        # What cannot fit is refused before anything is spent on it.
        fitting_batch_size(scan.geometry, device, arrays=6 if surveyor.may_be_coarse else 40)
        self._check_room(len(numbers) * math.prod(scan.geometry.image_shape))
        console.is_brief = is_brief(scan, len(numbers)) and not settings.dry_run
        console.say(first_line(scan, len(numbers)))
        console.stage("Surveying")

        if line := too_tall_for_a_fan(whole, numbers):
            warn_of(line)
        warn_of_repeated_end(whole, range(len(scan)) if surveyor.is_volume else numbers, settings)
        if len(numbers) < len(scan.numbers(slice(None))):
            notes["slices"] = f"{numbers.start}:{numbers.stop}:{numbers.step}"
        if settings.couple_slices and scan.geometry.beam != "cone":
            notes["couple_slices"] = True
        depth = scan.slice_step * numbers.step
        if not surveyor.is_volume:
            scan, numbers = scan.select(settings.chosen), range(len(numbers))
        reference = scan.reference if notes["method"] == "gt-wl1" else None
        course = Surveyor(replace(scan, reference=None), settings, recipe, device).course()
        plan, factor = course.plan, course.level.factor
        console.tell(plan.findings)

        keeps_everything = any(writer_for(output).keeps_everything for output in self.outputs)
        images = list(IMAGES) if keeps_everything else ["image", *["reliance"] * bool(settings.report)]
        budget = Budget(course.level, course.solver, numbers, len(images), recipe.model, device)
        result_bytes = 4 * len(numbers) * math.prod(plan.geometry.image_shape) * len(images)
        held = result_bytes * (self.output is None and device.type == "cpu")
        free = (free_memory(device) - held) / (1 if device.type == "cuda" else team.devices)
        size = settings.batch_size or budget.part_size(max(free, 0), team.size)
        how = replace(settings.reading, flat=None, dark=None), settings.every, settings.bin, settings.equal_weights
        stamp = how, self.output and stamp_of(whole, self.source, settings.flat, settings.dark)
        job = Job(course, numbers, reference, images, notes, stamp, self.output, size, size, console)

        detail = factor * plan.geometry.pixel_size if course.is_chosen else None
        on = hardware(course.level.projector, device) + f", {team.size} processes" * (team.size > 1)
        found = notes["method"], factor, detail, scan.unit, None, on
        result = ScanResult(plan.geometry, labels, plan.findings, console.warnings, *found)
        if not console.is_brief:
            console.step("timing a few steps")
            disk = 2 * result_bytes * bool(self.output)
            seconds = seconds_for(course, recipe, budget.parts(size), device) / min(team.size, len(budget.parts(size)))
            memory = budget.needed(size) + held + resident_memory(device)
            result = replace(
                result, estimate=Estimate(seconds + disk / DISK_BYTES_A_SECOND, memory, disk + whole.decoded_bytes)
            )
            job.seconds_a_slice = seconds / len(numbers)
            self._announce(result)
        return job, result, Voxel(plan.geometry.pixel_size, depth, scan.unit)

    def _check_room(self, voxels: int) -> None:
        """For the result alone, so that a job is never refused that could be resumed."""
        room: float
        if self.output and self.output.suffix.lower() not in (".png", ".gz"):
            room, place = shutil.disk_usage(nearest_folder(self.output)).free, f"the disk of {self.output}"
        else:
            room, place = math.inf if self.output else free_memory(torch.device("cpu")), "memory"
        if 4 * voxels > room and not self.settings.dry_run:
            cure = "name an output file" if self.output is None else "free some"
            raise InputError(
                f"the result takes {size_of(4 * voxels)}, and {place} has {size_of(room)} free; {cure}, check the "
                "geometry's grid, or use --slices or --bin"
            )

    def _announce(self, result: ScanResult) -> None:
        assert result.estimate is not None
        if result.detail_line:
            self.console.say(f"Detail of {result.detail_line}")
        self.console.say(str(result.estimate))
        if result.estimate.seconds > LONG_SECONDS:
            coarser = f"--resolution {math.ceil(4 * result.resolution)}"
            self.console.say(f"For a quick look, give --slices {result.slices[len(result.slices) // 2]} or {coarser}")

    def _finished(self, job: Job, result: ScanResult, voxel: Voxel, recipe: Recipe) -> ScanResult:
        console, count, settings = self.console, len(job.numbers), self.settings
        console.stage("Checking the result")
        summary = job.summary()
        amounts = {name.removeprefix(CORRECTIONS): values for name, values in summary.items()}
        console.tell(corrections := describe(amounts, result.slices))
        check(job, summary, self.device)
        notes = job.notes | method_that_ran(recipe.method, job.notes, summary)
        result = replace(result, findings=result.findings + corrections, method=notes["method"], figures=summary)
        notes |= {"resolution": result.resolution} | ({} if result.detail is None else {"detail": result.detail})
        notes |= {"findings": "\n".join(result.findings), "warnings": "\n".join(result.warnings)}
        named = {"scan": self.source, "--geometry": self.geometry, "--output": self.output}
        inputs = {"scan": "an array"} | {
            name: str(it) for name, it in named.items() if isinstance(it, str | os.PathLike)
        }
        page = settings.report and report_page(job, result, notes, inputs, settings, self.device)

        console.stage("Writing")
        notes |= {name: summary[name].tolist() for name in PER_SLICE if name in summary}
        for output in self.outputs:
            scratch = job.parts.folder if output.parent == self.outputs[0].parent else None
            batches = job.parts.load(count, skipped=["contrast"])
            write_result(output, Images(batches, count, result.geometry, voxel, notes), scratch)
        if page and settings.report:
            with atomic_write(settings.report) as temporary:
                temporary.write_text(page, "utf-8", errors="replace")
        if isinstance(job.parts, PartsInMemory):
            return replace(result, held=torch.from_numpy(job.parts.take_images((count, *result.geometry.image_shape))))
        job.parts.remove()
        return replace(result, output=self.output)
