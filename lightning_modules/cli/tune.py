"""`wtv tune`."""

import json
import sys
from argparse import Namespace
from dataclasses import asdict

import torch
from tqdm import tqdm

from lightning_modules.cli.options import settings_from
from wtv_torch import InputError, load_model, tune
from wtv_torch.core.devices import choose_device, fitting_batch_size
from wtv_torch.core.outputs import check_output
from wtv_torch.evaluation.plots import save_figure, tuning_plot
from wtv_torch.geometry import Panel
from wtv_torch.geometry.volume import slab_for
from wtv_torch.io.sinograms import described, scan_of
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.opening import check_beam
from wtv_torch.jobs.scanner import planned, reduced, warn_of_misplaced_views
from wtv_torch.operators.projector import Projector, hardware
from wtv_torch.preprocessing.corrections import describe
from wtv_torch.preprocessing.signal import spread_evenly

SHOWN = 10


def run(options: Namespace) -> None:
    if options.output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{options.output}: the plot's name must end in .png, .pdf or .svg")
    device = choose_device(options.device)
    settings = settings_from(options, "slices", "p")
    scan = scan_of(options.scan, described(options.geometry), settings.reading)[0]
    check_output(options.output, scan.files, overwrite=options.overwrite)
    warn_of_misplaced_views(scan, settings)
    fitting_batch_size((scan := reduced(scan, settings)).geometry, device)
    read, plan = planned(scan, settings, device, is_volume=isinstance(scan.geometry, Panel))
    wanted: range | None
    if isinstance(panel := plan.geometry, Panel):
        check_beam(scan)
        wanted = range(panel.slices)[max(panel.slices - options.slices, 0) // 2 :][: options.slices]
        slab = slab_for(panel, plan.count, wanted)
        data, amounts = plan.rows(read, slab.rows or range(1))
        data = {name: each[:, slab.own_views] for name, each in data.items()}
        if scan.reference:
            data["reference"] = torch.from_numpy(scan.reference[wanted.start : wanted.stop]).to(device)
        projector = Projector(slab.views_of(panel).select(slab.rows or range(1)))
    else:
        data, amounts = plan.sample(read, spread_evenly(torch.ones(plan.count), options.slices), device)
        projector, wanted = plan.projector, None
    Console(sys.stdout, tells_findings=True).tell(plan.findings + describe(amounts))
    with tqdm(unit=" trials", leave=False, disable=None, delay=1) as bar:
        tuning = tune(
            projector,
            data["sinogram"],
            options.method,
            load_model(options.model, options.network) if options.model and options.network else options.model,
            reference=None if options.no_reference else data.get("reference"),
            ray_weights=data.get("ray_weights"),
            p=options.p,
            slices=wanted,
            callback=lambda _: bar.update(),
        )
    save_figure(tuning_plot(tuning), options.output, overwrite=options.overwrite)
    if options.json:
        trials = [asdict(trial) for trial in tuning.trials]
        found = {"against_reference": tuning.against_reference, "device": hardware(plan.projector, device)}
        print(json.dumps(asdict(tuning.best) | found | {"trials": trials}))
        return
    judged = "images" if tuning.against_reference else "held-out views"
    names = [name for name, value in asdict(tuning.best).items() if value is not None]
    print(f"Relative error of the {judged}, in {len(tuning.trials)} trials on {hardware(plan.projector, device)}:")
    print("".join(f"{name:>12}" for name in names))
    for trial in sorted(tuning.trials, key=lambda trial: trial.error)[:SHOWN]:
        print("".join(f"{getattr(trial, name):12.4g}" for name in names))
    print(f"Wrote {options.output}")
    print("Best:", *(f"--{name} {getattr(tuning.best, name):.4g}" for name in names if name != "error"))
