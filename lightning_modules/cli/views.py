"""`wtv views`."""

import json
import sys
from argparse import Namespace
from dataclasses import asdict

from wtv_torch import InputError
from wtv_torch.core.outputs import check_output
from wtv_torch.evaluation.plots import curves, save_figure
from wtv_torch.io.sinograms import described, scan_of
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.curve import curve_of
from wtv_torch.jobs.settings import KINDS, Settings


def run(options: Namespace) -> None:
    if options.output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{options.output}: the plot's name must end in .png, .pdf or .svg")
    given = {name: value for name, value in vars(options).items() if name in KINDS}
    del given["views"]  # Here they are counts.
    scan = scan_of(options.scan, described(options.geometry), Settings.of(**given).reading)[0]
    check_output(options.output, scan.files, overwrite=options.overwrite)
    curve = curve_of(options.scan, options.geometry, options.views, given, Console(sys.stderr))
    lines = {name: (curve.views, errors) for name, errors in curve.errors.items()}
    figure = curves(lines, "views", f"error against {curve.against}", log="xy")
    axes = figure.axes[0]
    axes.set_xticks(curve.views, list(map(str, curve.views)))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(lambda error, _: f"{error:g}" * (f"{error:e}"[0] in "2357"))
    save_figure(figure, options.output, overwrite=options.overwrite)
    matches = curve.views_to_match("TV")
    if options.json:
        print(json.dumps(asdict(curve) | {"views_for_tv": matches}))
        return
    print(f"Relative error against {curve.against}:")
    print("".join(f"{name:>10}" for name in ("views", *curve.errors)), " views for TV to match the default")
    for views, match, *errors in zip(curve.views, matches, *curve.errors.values(), strict=True):
        print(f"{views:10}" + "".join(f"{error:10.4f}" for error in errors), " -" if match is None else f" {match:.0f}")
    print(f"Wrote {options.output}")
