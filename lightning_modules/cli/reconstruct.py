"""`wtv reconstruct`."""

import hashlib
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_modules.cli.options import check_output, scan_from
from wtv_torch import InputError, Method, Projector, load_model, reconstruct
from wtv_torch.core.devices import choose_device, fitting_batch_size
from wtv_torch.io.results import check_ending
from wtv_torch.io.volume import VolumeJob
from wtv_torch.methods.reconstruct import method_name, resolve_method
from wtv_torch.networks import Model

SETTINGS = "lam", "eta", "p", "max_iterations", "tolerance"


def run(options: Namespace) -> None:
    outputs = [options.output, *([options.preview] if options.preview else [])]
    for output in outputs:
        check_ending(output)
        check_output(output, options.scan, options.flat, options.dark)
    device = choose_device(options.device)
    model = None if options.model is None else load_model(options.model)
    name = method_name(options.method, model)
    method = resolve_method(name, model)
    scan = scan_from(options)
    if name == "gt-wl1" and scan.reference is None:
        raise InputError(f"{options.scan}: gt-wl1 needs true images, and this scan holds none; use another --method")

    settings = {key: getattr(options, key) for key in SETTINGS if getattr(options, key) is not None}
    notes: dict[str, Any] = {"method": name} | ({"p": method.p} if method.uses_eta else {}) | settings
    if model is not None:
        notes |= {"model": Path(options.model).name, "model_digest": _digest(model)}
    even_share = -(-len(scan) // (options.devices * options.num_nodes))
    fitting = fitting_batch_size(scan.geometry, device, options.devices)
    job = VolumeJob(scan, outputs, notes, options.batch_size or min(fitting, even_share))
    try:
        is_first_process = _work(job, method, settings, device, options)
    except BaseException:
        job.abandon()
        raise
    if is_first_process:
        _report(options.output, notes, job.finish(), scan.geometry.image_shape)


def _work(job: VolumeJob, method: Method, settings: dict[str, Any], device: torch.device, options: Namespace) -> bool:
    if options.devices * options.num_nodes > 1:
        # Lightning takes seconds to import, which one device need not wait for.
        from lightning_modules.distributed import run_distributed
        from lightning_modules.reconstruction import ReconstructionModule

        module = ReconstructionModule(job.scan.geometry, method, backend=options.backend, **settings)
        return run_distributed(job, module, device, options.devices, options.num_nodes)
    projector = Projector(job.scan.geometry, options.backend)
    job.begin()
    for first, batch in job.batches():
        arguments: dict[str, Any] = settings | {name: tensor.to(device) for name, tensor in batch.items()}
        job.save(first, reconstruct(projector, method=method, **arguments))
    return True


def _report(output: Path, notes: dict[str, Any], summary: dict[str, np.ndarray], shape: tuple[int, int]) -> None:
    count, converged = len(summary["converged"]), int(summary["converged"].sum())
    print(f"Wrote {output}: {count} slice{'s' * (count > 1)} of {shape[0]} x {shape[1]}, by {notes['method']}")
    for name in "lam", "eta", "iterations":
        if name in summary and "lam" in summary:
            values = summary[name]
            spread = f" (median; {values.min():.4g} to {values.max():.4g})" if np.ptp(values) else ""
            print(f"{name:<11}{np.median(values):.4g}{spread}")
    if "lam" in summary:
        print(f"converged  {converged} of {count}")
    if converged < count:
        print(
            f"wtv: warning: {count - converged} of {count} slices did not converge; see --max-iterations",
            file=sys.stderr,
        )


def _digest(model: Model) -> str:
    # A model of format version 1 has no passes, and keeps the digest that earlier results name.
    digest = hashlib.sha256(repr(model.info).replace(", passes=1)", ")").encode())
    for tensor in model.state_dict().values():
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()[:16]
