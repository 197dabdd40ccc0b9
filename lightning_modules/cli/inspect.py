"""`wtv inspect`."""

import shlex
import sys
from argparse import Namespace
from pathlib import Path

from lightning_modules.cli.options import settings_from
from wtv_torch.geometry import Panel
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.inspect import Inspection, files_for, inspected, row_name


def run(options: Namespace) -> None:
    found, look = inspected(options.scan, options.output, options.geometry, settings_from(options), Console(sys.stdout))
    for label, line in found.contents.items():
        _print(label, [line])
    _print("assumed", found.assumptions)
    _print(f"{row_name(look)} {found.index}", found.findings or ["needs no correction"])
    _print("wrong", found.warnings or ["nothing that wtv can see"])
    _print("device", [found.hardware])
    picture, draft = files_for(look, options.output)
    guessed = draft if found.is_guessed else None
    for path in picture, *[draft] * (options.geometry is None):
        if path in found.files:
            print(f"Wrote {path}" + ": check it, since the file does not tell its geometry" * (path == guessed))
        else:
            print(f"Kept {path}, which was there; --overwrite replaces it")
    geometry = options.geometry or guessed
    print("Next:", _command(found, options.scan, geometry, len(look.scan)))


def _print(label: str, lines: list[str]) -> None:
    for line in lines:
        print(f"{label:<11}{line}")


def _command(found: Inspection, scan: Path, geometry: Path | None, rows: int) -> str:
    words = ["wtv", "reconstruct", str(scan), *(["--geometry", str(geometry)] if geometry else [])]
    for name, value in found.settings.items():
        words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
    index = found.geometry.slices // 2 if isinstance(found.geometry, Panel) else found.index
    words += ["--slices", f"{index}:{index + 1}"] * (rows > 1)
    return shlex.join([*words, "-o", "slices.tif", "--report", "report.html"])
