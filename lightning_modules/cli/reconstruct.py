"""`wtv reconstruct`."""

import hashlib
import warnings
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_modules.cli.options import (
    check_output,
    hardware,
    planned,
    print_findings,
    recorded_warnings,
    scan_from,
)
from lightning_modules.cli.report import report_page
from lightning_modules.cluster import Cluster
from wtv_torch import METHODS, InputError, Method, ScanWarning, load_model, reconstruct
from wtv_torch.core.devices import choose_device, fitting_batch_size
from wtv_torch.core.files import atomic_write
from wtv_torch.core.launcher import is_first_process
from wtv_torch.io.results import check_ending
from wtv_torch.io.volume import CORRECTIONS, VolumeJob
from wtv_torch.io.voxel import Voxel
from wtv_torch.methods.pieces import Pieces
from wtv_torch.methods.reconstruct import method_name, resolve_method
from wtv_torch.networks import Model
from wtv_torch.preparation.causes import NO_OBJECT, explain_misfit, most_suspect
from wtv_torch.preparation.corrections import describe

SETTINGS = "lam", "eta", "p", "max_iterations", "tolerance"


def run(options: Namespace) -> None:
    outputs = [options.output, *([options.preview] if options.preview else [])]
    for output in outputs:
        check_ending(output)
        check_output(output, options.scan, options.flat, options.dark)
    if options.report:
        if options.report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{options.report}: the report is a web page; end its name in .html")
        check_output(options.report, options.scan, options.geometry)
    device = choose_device(options.device)
    cluster = Cluster.of(options.devices, options.num_nodes, device)
    model = None if options.model is None else load_model(options.model)
    settings = {key: getattr(options, key) for key in SETTINGS if getattr(options, key) is not None}
    name = method_name(options.method, model, stated=bool(settings.keys() & {"lam", "eta", "p"}))
    method = resolve_method(name, model)
    with recorded_warnings() as warned:
        whole = scan_from(options)
        numbers = range(len(whole))[options.slices]
        scan, read, plan = planned(
            whole.select(options.slices), options, device, needs_error=method.needs_error(has_lam="lam" in settings)
        )
        if name == "gt-wl1" and "reference" not in read(slice(1)):
            raise InputError(
                f"{options.scan}: gt-wl1 needs true images, and this scan holds none; use another --method"
            )
        if is_first_process():
            print_findings(plan.findings)

        notes: dict[str, Any] = {"method": name} | settings
        if len(numbers) < len(whole):
            notes["slices"] = f"{numbers.start}:{numbers.stop}:{numbers.step}"
        if model is not None:
            notes |= {"model": Path(options.model).name, "model_digest": _digest(model)}
        shape = plan.grid or plan.geometry.image_shape
        network = 0 if model is None else model.working_bytes(shape, device)
        fitting = fitting_batch_size(replace(plan.geometry, image_shape=shape), device, cluster.devices, network)
        job = VolumeJob(read, plan, outputs, notes, options.batch_size or min(fitting, -(-plan.count // cluster.size)))
        # A resumed run keeps its first batches, and solves them in pieces if there is less memory now.
        solve = partial(reconstruct, plan.projector, method=method, check=False, **settings)
        try:
            finishes = _work(job, Pieces(solve, options.batch_size or fitting), device, cluster)
        except BaseException:
            job.abandon()
            raise
        if finishes:
            summary = job.summary()
            notes = _conclusions(job, summary, numbers, method, warned, device)
            page = options.report and report_page(job, summary, numbers, notes, options, device)
            job.finish(summary, Voxel(plan.geometry.pixel_size, scan.slice_step, scan.unit), notes)
            _print_summary(job, notes["method"], summary)
            print(f"device     {hardware(plan.projector, device)}" + f", {cluster.size} processes" * (cluster.size > 1))
            if page:
                with atomic_write(options.report) as temporary:
                    temporary.write_text(page, "utf-8", errors="replace")
                print(f"Wrote {options.report}")


def _work(job: VolumeJob, pieces: Pieces, device: torch.device, cluster: Cluster) -> bool:
    if cluster.size > 1:
        # Lightning takes seconds to import, which one device need not wait for.
        from lightning_modules.distributed import run_distributed

        return run_distributed(job, pieces, device, cluster)
    job.begin()
    for first, batch in job.batches(device):
        job.save(first, pieces(batch))
    return True


def _conclusions(
    job: VolumeJob,
    summary: dict[str, np.ndarray],
    numbers: range,
    method: Method,
    warned: list[str],
    device: torch.device,
) -> dict[str, Any]:
    """Tell what was corrected and what is wrong, and return all that is to be stored with the result."""
    amounts = {name.removeprefix(CORRECTIONS): values for name, values in summary.items()}
    print_findings(corrections := describe(amounts, numbers))
    _check(job, summary, warned, device)
    notes = job.notes | {"findings": "\n".join(job.plan.findings + corrections), "warnings": "\n".join(warned)}
    if "sharp" in summary:
        names = [name for name, sharp in (("tv-contours", False), ("tv-wl1", True)) if sharp in summary["sharp"]]
        notes["method"], method = " and ".join(names), METHODS[names[0]] if len(names) == 1 else METHODS["tv"]
    if method.uses_eta and "p" not in job.notes:
        notes["p"] = method.p
    return notes


def _check(job: VolumeJob, summary: dict[str, np.ndarray], warned: list[str], device: torch.device) -> None:
    """Name the cause of a high misfit, and of slices that did not converge."""
    suspect = most_suspect(torch.from_numpy(summary["misfit"]), torch.from_numpy(summary["contrast"]))
    if suspect is not None:
        ready, _ = job.plan.sample(job.read, [suspect], device)
        weights = ready["ray_weights"][0] if "ray_weights" in ready else None
        line = explain_misfit(job.plan.geometry, ready["sinogram"][0], weights)
        # The same cure may have been named before the run.
        if line and not any(
            key in line and key in earlier for key in ("detector_offset", "alike") for earlier in warned
        ):
            warnings.warn(line, ScanWarning, stacklevel=1)
    is_explained = (summary["misfit"] > 0) & (summary["misfit"] < 0.5)
    if not (summary["contrast"].any() or is_explained.any()):
        warnings.warn(NO_OBJECT, ScanWarning, stacklevel=1)
    if failed := int((~summary["converged"]).sum()):
        is_limited = "max_iterations" in job.notes or "tolerance" in job.notes
        cause = "; see --max-iterations"
        if warned and not is_limited:
            cause = ", because of the fault in the data that is named above"
        elif "lam" in job.notes and not is_limited:
            cause = "; a --lam far below the scan's error is slow, so leave it out, or see --max-iterations"
        warnings.warn(f"{failed} of {job.plan.count} slices did not converge{cause}", ScanWarning, stacklevel=1)


def _print_summary(job: VolumeJob, method: str, summary: dict[str, np.ndarray]) -> None:
    count, (rows, columns) = job.plan.count, job.plan.geometry.image_shape
    print(f"Wrote {job.outputs[0]}: {count} slice{'s' * (count > 1)} of {rows} x {columns}, by {method}")
    for name in ("lam", "eta", "iterations", "misfit") if "lam" in summary else ("misfit",):
        if name in summary:
            values = summary[name][summary["contrast"] > 0] if summary["contrast"].any() else summary[name]
            spread = f" (median; {values.min():.4g} to {values.max():.4g})" if np.ptp(values) else ""
            print(f"{name:<11}{np.median(values):.4g}{spread}")
    if "lam" in summary:
        print(f"converged  {int(summary['converged'].sum())} of {count}")


def _digest(model: Model) -> str:
    # A model of format version 1 has no passes, and keeps the digest that earlier results name.
    digest = hashlib.sha256(repr(model.info).replace(", passes=1)", ")").encode())
    for tensor in model.state_dict().values():
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()[:16]
