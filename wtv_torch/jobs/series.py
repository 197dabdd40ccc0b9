"""A time series is a job for each time, and all use the scanner as the first time shows it."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import yaml

from wtv_torch.core.errors import ExistsError
from wtv_torch.core.listening import warn_of
from wtv_torch.io.names import file_for_time
from wtv_torch.io.scan import Scan
from wtv_torch.io.times import repeated_turns
from wtv_torch.jobs.finish import write_texts
from wtv_torch.jobs.opening import check_outputs
from wtv_torch.jobs.request import Request
from wtv_torch.jobs.result import ScanResult
from wtv_torch.jobs.scanner import ContradictionError, reduced
from wtv_torch.jobs.settings import FILES, Settings

Run = Callable[[Request], ScanResult | None]


def times_of(scan: Scan, settings: Settings) -> list[dict[str, Any]]:
    """For each time of a series, the settings that pick it."""
    if scan.times > 1:
        return [{"time": time} for time in range(scan.times) if settings.time is None]
    return [] if settings.views else [{"views": views} for views in repeated_turns(scan.geometry)]


def run_series(request: Request, scan: Scan, picks: list[dict[str, Any]], run: Run) -> ScanResult | None:
    """Times that an earlier run has finished are kept."""
    settings, console = request.settings, request.console
    inputs = request.geometry, settings.flat, settings.dark, *scan.files
    check_outputs([], replace(settings, report=None, region=None), inputs, range(0), scan.geometry.image_shape)
    requests = [_for_time(request, time, pick) for time, pick in enumerate(picks)]
    sized = reduced(scan, settings)
    in_the_way = [_in_the_way(own, inputs, sized) for own in requests]
    if all(in_the_way):
        raise in_the_way[0]  # type: ignore[misc]
    found = f"the scan is a series of {len(picks)} times, with one result for each"
    if left := scan.geometry.views - picks[-1].get("views", slice(scan.geometry.views)).stop:
        found += f"; the last {left} views make less than half a turn, and are left out"
    console.tell([found])
    first = _foreseen(requests[0], run)
    keys = yaml.safe_load(first.geometry_file)
    if scan.statement.shifts is None:
        keys.pop("view_shifts", None)  # Each time has shaken in its own way.
    results = []
    for time, own in enumerate([] if settings.dry_run else requests):
        console.say(f"Time {time}:", always=True)
        if error := in_the_way[time]:
            console.tell([f"{error.path} exists, and is kept"])
        results.append(replace(first, output=own.output) if error else _calibrated(own, keys, time, run))
    if len(times := tuple(filter(None, results))) < len(results):
        return None
    text = yaml.safe_dump(keys, sort_keys=False, default_flow_style=None)
    whole = replace(times[0] if times else first, findings=[found, *first.findings], geometry_file=text, times=times)
    with ExitStack() as written:
        write_texts(written, request, whole)
    return whole


def _for_time(request: Request, time: int, pick: dict[str, Any]) -> Request:
    settings = request.settings
    files = {name: file_for_time(getattr(settings, name), time) for name in ("preview", "report")}
    own = replace(settings, **dict.fromkeys(FILES) | files | pick)  # type: ignore[arg-type]
    return replace(request, output=file_for_time(request.output, time), settings=own)


def _in_the_way(request: Request, inputs: Iterable[object], scan: Scan) -> ExistsError | None:
    """The refusal for this time's image, if that exists. Any other refusal ends the series before it begins."""
    settings = request.settings
    try:
        check_outputs(request.outputs, settings, inputs, scan.numbers(settings.chosen), scan.geometry.image_shape)
    except ExistsError as error:
        if error.path in (settings.preview, settings.report):
            raise
        return error
    return None


def _foreseen(request: Request, run: Run) -> ScanResult:
    settings = replace(request.settings, dry_run=True, preview=None, report=None)
    result = run(replace(request, output=None, settings=settings))
    assert result is not None
    return result


def _calibrated(request: Request, keys: dict[str, Any], time: int, run: Run) -> ScanResult | None:
    try:
        return run(replace(request, geometry=keys, settings=replace(request.settings, estimate_offset=False)))
    except ContradictionError:
        warn_of(f"time {time} does not fit the scanner of time 0, so it is calibrated alone")
        return run(request)
