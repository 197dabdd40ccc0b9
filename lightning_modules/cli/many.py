"""`wtv reconstruct` on several scans, in one process."""

import glob
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from wtv_torch import InputError, ScanResult, Settings
from wtv_torch.core.errors import ExistsError
from wtv_torch.core.launcher import is_first_process
from wtv_torch.jobs.settings import FILES

NAME = "{name}"
Run = Callable[[Path, Path | None, Settings], ScanResult | None]


def scans_named(patterns: list[Path]) -> list[Path]:
    """A pattern is expanded here if no shell has done so."""
    found = [
        [each] if each.exists() else sorted(map(Path, glob.glob(str(each)))) or [each]  # noqa: PTH207, it may be absolute
        for each in patterns
    ]
    return list(dict.fromkeys(path for paths in found for path in paths))


def for_scan(scan: Path, output: Path | None, settings: Settings) -> tuple[Path, Path | None, Settings]:
    """With the scan's name in those of the files that are written."""

    def named(path: Path | None) -> Path | None:
        return path and Path(str(path).replace(NAME, _name(scan)))

    return scan, named(output), replace(settings, **{name: named(getattr(settings, name)) for name in FILES})  # type: ignore[arg-type]


def run_all(scans: list[Path], output: Path | None, settings: Settings, run: Run) -> None:
    _check_names(scans, [output, *(getattr(settings, name) for name in FILES)])
    outcomes, failed = {}, 0
    for scan in scans:
        job = for_scan(scan, output, settings)
        try:
            warnings = len(result.warnings) if (result := run(*job)) else 0
            outcomes[scan] = "done" + f", with {warnings} warning{'s' * (warnings > 1)}" * bool(warnings)
        except Exception as error:  # Whatever is wrong with one scan, the others may be fine.
            if isinstance(error, ExistsError) and error.path not in (getattr(job[2], name) for name in FILES):
                outcomes[scan] = f"skipped: {error.path} exists"
                continue
            outcomes[scan], failed = (
                f"failed: {str(error).removeprefix(f'{scan}: ') or type(error).__name__}",
                failed + 1,
            )
            print(f"wtv: {scan} {outcomes[scan]}", file=sys.stderr)
    if is_first_process():
        width = max(len(str(scan)) for scan in scans)
        print("", *(f"{scan!s:{width}}  {outcome}" for scan, outcome in outcomes.items()), sep="\n")
    if failed:
        raise InputError(f"{failed} of {len(scans)} scans failed")


def _name(scan: Path) -> str:
    return scan.resolve().name if scan.is_dir() else scan.stem


def _check_names(scans: list[Path], outputs: list[Path | None]) -> None:
    for path in filter(None, outputs):
        if NAME not in str(path):
            raise InputError(
                f"{path}: {len(scans)} scans need a file each; put {NAME} in it, as in '{NAME}{path.suffix}'"
            )
    seen: dict[str, Path] = {}
    for scan in scans if any(outputs) else ():
        # Many disks take no notice of case.
        if (other := seen.setdefault(_name(scan).casefold(), scan)) is not scan:
            raise InputError(f"{other} and {scan} have one name, and so would their outputs; run them apart")
