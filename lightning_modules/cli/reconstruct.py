"""`wtv reconstruct`."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from lightning_modules.cli.many import for_scan, run_all, scans_named
from lightning_modules.cli.options import settings_from
from lightning_modules.jobs import spread_job
from wtv_torch import InputError, Settings
from wtv_torch.core.launcher import is_first_process
from wtv_torch.jobs.config import with_config
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.result import ScanResult


def run(options: Namespace) -> None:
    given = with_config(options.config, vars(options) | {"scan": options.scan or None})
    settings, named = settings_from(Namespace(**given)), given["scan"]
    if not named or (options.output is None and not settings.dry_run):
        missing = "-o/--output" if named else "SCAN"
        raise InputError(f"the following arguments are required: {missing}; see `wtv reconstruct --help`")
    scans = scans_named(named if isinstance(named, list) else [Path(named)])

    def one(scan: Path, output: Path | None, settings: Settings) -> ScanResult | None:
        def worded(line: str) -> str:
            return line if len(scans) == 1 or line.startswith(str(scan)) else f"{scan}: {line}"

        console = Console(sys.stdout if is_first_process() else None, worded, tells_findings=True)
        result = spread_job(scan, output, given["geometry"], settings, console)
        if result and not settings.dry_run:
            for each in result.times or [result]:
                _print_summary(each)
            if settings.report and not result.times:
                print(f"Wrote {settings.report}")
        return result

    if len(scans) > 1:
        run_all(scans, options.output, settings, one)
    else:
        one(*for_scan(scans[0], options.output, settings))


def _print_summary(result: ScanResult) -> None:
    figures, count, (rows, columns) = result.figures, len(result.slices), result.image_shape
    if not figures:
        print(f"Kept {result.output}")
        return
    print(f"Wrote {result.output}: {count} slice{'s' * (count > 1)} of {rows} x {columns}, by {result.method}")
    if result.resolution > 1:
        print(f"solved on  pixels {result.resolution:g} times as wide")
    for name in ("lam", "eta", "iterations", "misfit") if "lam" in figures else ("misfit",):
        if name in figures and not np.isnan(figures[name]).any():
            values = figures[name][figures["contrast"] > 0] if figures["contrast"].any() else figures[name]
            spread = f" (median; {values.min():.4g} to {values.max():.4g})" if np.ptp(values) else ""
            print(f"{name:<11}{np.median(values):.4g}{spread}")
    if "lam" in figures:
        print(f"converged  {int(figures['converged'].sum())} of {count}")
    print(f"device     {result.hardware}")
