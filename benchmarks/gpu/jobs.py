"""Whole jobs and trainings on the device, beside the CPU's."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from benchmarks.gpu.bench import Bench, Figures
from benchmarks.gpu.cases import cases
from benchmarks.measured_scans import BINNED
from lightning_modules import ReconstructionModule
from lightning_modules.cli import main as wtv
from wtv_torch import FanBeamGeometry, Projector, add_noise, random_phantoms, reconstruct_scan, relative_error
from wtv_torch.evaluation.plots import image_grid, save_figure


def scans(bench: Bench, scratch: Path) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """A name, a scan and its settings: a simulated one, and the measured ones that WTV_DATA holds."""
    case = cases(tiny=bench.is_rehearsal)["fan, 32 of 256 from 45"]
    sinograms = Projector(case.geometry)(random_phantoms(2, case.geometry.image_shape[0]))
    yield "simulated", add_noise(sinograms, 0.01), {"geometry": case.geometry}
    for name, measured in BINNED.items() if "WTV_DATA" in os.environ and not bench.is_rehearsal else ():
        path, settings = measured.files(scratch)
        if path.exists():
            yield name, path, settings | {"every": measured.every, "slices": measured.slices}


def compared_job(
    bench: Bench, name: str, scan: Any, settings: dict[str, Any], shown: list[dict[str, Tensor]]
) -> Figures:
    """The default, twice on the device and once on the CPU. Its images join those that are `shown`."""
    results = []

    def run(device: str) -> None:
        results.append(reconstruct_scan(scan, device=device, progress=False, **settings))

    first = bench.seconds(lambda: run(bench.device.type))
    if not bench.is_rehearsal:
        torch.cuda.reset_peak_memory_stats(bench.device)
    times = {"seconds": bench.seconds(lambda: run(bench.device.type)), "cpu_seconds": bench.seconds(lambda: run("cpu"))}
    own, again, on_cpu = (result.image for result in results)
    assert own is not None and again is not None and on_cpu is not None
    white = on_cpu[0].quantile(0.995).clamp(min=1e-30)
    shown.append({name: own[0] / white, "on the CPU": on_cpu[0] / white})
    save_figure(image_grid(shown), bench.folder / "images.png", overwrite=True)
    return times | {
        "first_seconds": first,
        "from_cpu": float(relative_error(own, on_cpu).max()),
        "repeats": torch.equal(own, again),
        "hardware": results[0].hardware,
        "peak_bytes": None if bench.is_rehearsal else torch.cuda.max_memory_allocated(bench.device),
        "foreseen_bytes": results[1].estimate and results[1].estimate.memory,
    }


def trained_and_predicted(bench: Bench, network: str) -> Figures:
    """`wtv fit` in bf16 with these flags, and then its model under `Trainer.predict`."""
    side, steps = (16, 2) if bench.is_rehearsal else (256, 40)
    with tempfile.TemporaryDirectory() as folder:
        flags = f"""{network.format(side=side)} --data.steps_per_epoch={steps} --data.batch_size=4
            --data.validation_images=4 --export.tuning_batches=0 --trainer.max_epochs=1 --trainer.precision=bf16-mixed
            --trainer.enable_progress_bar=false --trainer.accelerator={bench.device.type}"""
        statuses: list[int] = []
        seconds = bench.seconds(
            lambda: statuses.append(wtv(["fit", *flags.split(), f"--trainer.default_root_dir={folder}"]))
        )
        if statuses != [0]:
            raise RuntimeError("`wtv fit` failed; the log says why")
        geometry, truth = FanBeamGeometry.standard(side), random_phantoms(4, side)
        module = ReconstructionModule(geometry, model=f"{folder}/model.safetensors")
    trainer = lightning.Trainer(accelerator=bench.device.type, devices=1, logger=False, enable_progress_bar=False)
    results: Any = trainer.predict(module, DataLoader(add_noise(Projector(geometry)(truth), 0.01), len(truth)))  # type: ignore[arg-type]
    error = float(relative_error(results[0].image.cpu(), truth).mean())
    return {"steps": steps, "seconds": seconds, "predicted_re": error}
