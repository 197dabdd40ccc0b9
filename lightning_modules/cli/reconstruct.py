"""`wtv reconstruct`."""

import sys
from argparse import Namespace

import numpy as np

from lightning_modules.cli.options import settings_from
from lightning_modules.jobs import spread_job
from wtv_torch import InputError
from wtv_torch.core.launcher import is_first_process
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.result import ScanResult


def run(options: Namespace) -> None:
    if options.output is None and not options.dry_run:
        raise InputError("the following arguments are required: -o/--output; see `wtv reconstruct --help`")
    console = Console(sys.stdout if is_first_process() else None, tells_findings=True)
    result = spread_job(options.scan, options.output, options.geometry, settings_from(options), console)
    if result and not options.dry_run:
        _print_summary(result)
        if options.report:
            print(f"Wrote {options.report}")


def _print_summary(result: ScanResult) -> None:
    figures, count, (rows, columns) = result.figures, len(result.slices), result.geometry.image_shape
    print(f"Wrote {result.output}: {count} slice{'s' * (count > 1)} of {rows} x {columns}, by {result.method}")
    if result.detail_line:
        print(f"detail     {result.detail_line}")
    for name in ("lam", "eta", "iterations", "misfit") if "lam" in figures else ("misfit",):
        if name in figures and not np.isnan(figures[name]).any():
            values = figures[name][figures["contrast"] > 0] if figures["contrast"].any() else figures[name]
            spread = f" (median; {values.min():.4g} to {values.max():.4g})" if np.ptp(values) else ""
            print(f"{name:<11}{np.median(values):.4g}{spread}")
    if "lam" in figures:
        print(f"converged  {int(figures['converged'].sum())} of {count}")
    print(f"device     {result.hardware}")
