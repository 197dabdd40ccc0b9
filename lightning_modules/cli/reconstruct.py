"""`wtv reconstruct`."""

import hashlib
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_modules.cli.jobs import Request
from lightning_modules.cli.options import (
    check_output,
    hardware,
    print_findings,
    recorded_warnings,
    reduced,
    scan_from,
)
from lightning_modules.cli.report import report_page
from lightning_modules.cluster import Cluster
from wtv_torch import METHODS, InputError, Method, ScanWarning, load_model
from wtv_torch.core.devices import choose_device
from wtv_torch.core.files import atomic_write
from wtv_torch.geometry.volume import in_plane
from wtv_torch.io.results import check_ending
from wtv_torch.io.volume import CORRECTIONS, Solver, VolumeJob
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
    model_name = options.model or (METHODS[name].default_model if name in METHODS else None)
    model = model or (load_model(model_name) if model_name else None)
    method = resolve_method(name, model)
    with recorded_warnings() as warned:
        whole = scan_from(options)
        notes: dict[str, Any] = {"method": name} | settings
        if model is not None:
            notes |= {"model": Path(str(model_name)).name, "model_digest": _digest(model)}
        if name == "gt-wl1" and reduced(whole, options).reference is None:
            raise InputError(
                f"{options.scan}: gt-wl1 needs true images, and this scan holds none; use another --method"
            )
        request = Request(options, outputs, notes, method, settings, model, device, cluster)
        job, solve, numbers, voxel = request.job_for(whole)
        try:
            finishes = _work(job, solve, device, cluster)
        except BaseException:
            job.abandon()
            raise
        if finishes:
            summary = job.summary()
            notes = _conclusions(job, summary, numbers, method, warned, device)
            page = options.report and report_page(job, summary, numbers, notes, options, device)
            job.finish(summary, voxel, notes)
            _print_summary(job, notes["method"], summary)
            print(
                f"device     {hardware(job.plan.projector, device)}"
                + f", {cluster.size} processes" * (cluster.size > 1)
            )
            if page:
                with atomic_write(options.report) as temporary:
                    temporary.write_text(page, "utf-8", errors="replace")
                print(f"Wrote {options.report}")


def _work(job: VolumeJob, solve: Solver, device: torch.device, cluster: Cluster) -> bool:
    if cluster.size > 1:
        # Lightning takes seconds to import, which one device need not wait for.
        from lightning_modules.distributed import run_distributed

        return run_distributed(job, solve, device, cluster)
    job.begin()
    for first, batch in job.batches(device):
        job.save(first, solve(batch))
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
    if method.on_sharp:
        kinds = summary.get("sharp", [False])
        names = [name for name, sharp in (("net-robust", False), ("tv-wl1", True)) if sharp in kinds]
        notes["method"], method = " and ".join(names), METHODS[names[0]] if len(names) == 1 else METHODS["tv"]
    if method.uses_eta and "p" not in job.notes:
        notes["p"] = method.p
    return notes


def _check(job: VolumeJob, summary: dict[str, np.ndarray], warned: list[str], device: torch.device) -> None:
    """Name the cause of a high misfit, and of slices that did not converge."""
    suspect = most_suspect(torch.from_numpy(summary["misfit"]), torch.from_numpy(summary["contrast"]))
    if suspect is not None:
        ready = job.most_telling(suspect, device)
        weights = ready["ray_weights"][0] if "ray_weights" in ready else None
        line = explain_misfit(in_plane(job.plan.geometry), ready["sinogram"][0], weights)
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
        warnings.warn(f"{failed} of {job.count} slices did not converge{cause}", ScanWarning, stacklevel=1)


def _print_summary(job: VolumeJob, method: str, summary: dict[str, np.ndarray]) -> None:
    count, (rows, columns) = job.count, job.plan.geometry.image_shape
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
