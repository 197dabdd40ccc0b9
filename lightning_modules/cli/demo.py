"""`wtv demo`."""

import time
from argparse import Namespace
from pathlib import Path

import h5py
import torch
from tqdm import tqdm

from wtv_torch import FanBeamGeometry, Projector, add_noise, load_model, random_phantoms, reconstruct
from wtv_torch.core.devices import choose_device
from wtv_torch.core.outputs import check_output
from wtv_torch.evaluation.metrics import scores
from wtv_torch.evaluation.plots import Crop, image_grid, save_figure
from wtv_torch.io.readers.hdf5 import attributes
from wtv_torch.io.scan import write_scan
from wtv_torch.operators.projector import hardware

VIEWS, NOISE, SLICES = 45, 0.01, 4
SEED = 7
"""The shipped model was trained and tuned on the phantoms of seed 0."""
METHODS = {"FBP": "fbp", "TV": "tv", "Ψ-Wℓ1": "net-wl1"}


def run(options: Namespace) -> None:
    picture, scan = options.output / "demo.png", options.output / "scan.h5"
    # A second run keeps what the first one wrote.
    kept = [picture] * (picture.exists() and not options.overwrite) + [scan] * _is_own_scan(scan)
    for path in {picture, scan} - set(kept):
        check_output(path, overwrite=options.overwrite)
    device = choose_device(options.device)
    truth = random_phantoms(SLICES, seed=SEED).to(device)
    projector, model = Projector(FanBeamGeometry.standard(views=VIEWS)), load_model("phantom")
    sinogram = add_noise(projector(truth), NOISE, torch.Generator().manual_seed(SEED))

    table = [
        f"{SLICES} phantoms, {VIEWS} views, noise {NOISE}, on {hardware(projector, device)}",
        f"{'':8}{'RE':>8}{'PSNR':>8}{'SSIM':>8}{'seconds':>9}",
    ]
    panels = {"Truth": truth[0]}
    for label, method in tqdm(METHODS.items(), unit="method", leave=False, disable=None):
        started = time.perf_counter()
        result = reconstruct(projector, sinogram, method, model)
        image = result.image.cpu()
        seconds = time.perf_counter() - started
        found = scores(image, truth.cpu(), 1.0)
        table.append(
            f"{label:8}{found['re'].mean():8.4f}{found['psnr'].mean():8.2f}{found['ssim'].mean():8.4f}{seconds:9.2f}"
        )
        panels[f"{label}, RE {found['re'][0]:.3f}"] = image[0]
    assert result.weights is not None
    panels["Weights"] = result.weights[0]

    if picture not in kept:
        save_figure(image_grid([panels], crops=[_busiest(result.weights[0])]), picture, overwrite=options.overwrite)
    if scan not in kept:
        batches = [{"sinogram": sinogram, "reference": truth}]
        write_scan(scan, projector.geometry, batches, overwrite=options.overwrite, noise=NOISE, seed=SEED)
    first, second = (f"{'Kept' if path in kept else 'Wrote'} {path}" for path in (picture, scan))
    print(*table, first, f"{second}, to try `wtv reconstruct --model phantom` on", sep="\n")


def _is_own_scan(path: Path) -> bool:
    return h5py.is_hdf5(path) and {"noise": NOISE, "seed": SEED}.items() <= attributes(path).items()


def _busiest(weights: torch.Tensor, side: int = 56) -> Crop:
    """The square with the most edges."""
    means = torch.nn.functional.avg_pool2d(weights[None], side, stride=4)[0]
    top, left = divmod(int(means.argmin()), means.shape[1])
    return 4 * top, 4 * left, side
