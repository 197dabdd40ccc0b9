"""A job as it is asked for."""

import os
from dataclasses import dataclass
from pathlib import Path

import torch

from wtv_torch.core.devices import choose_device
from wtv_torch.core.files import PathLike
from wtv_torch.io.sinograms import GeometryLike, Source
from wtv_torch.jobs.console import Console
from wtv_torch.jobs.kinds import PATH
from wtv_torch.jobs.runner import Runner
from wtv_torch.jobs.settings import Settings


@dataclass(frozen=True)
class Request:
    source: Source
    output: Path | None
    geometry: GeometryLike | None
    settings: Settings
    runner: Runner
    console: Console
    device: torch.device

    @classmethod
    def of(
        cls,
        source: Source,
        output: PathLike | None,
        geometry: GeometryLike | None,
        settings: Settings,
        runner: Runner,
        console: Console,
    ) -> "Request":
        path = None if output is None else PATH.checked("output", output)
        return cls(source, path, geometry, settings, runner, console, choose_device(settings.device))

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.output, self.settings.preview) if path]

    @property
    def file_names(self) -> dict[str, str]:
        named = {"scan": self.source, "--geometry": self.geometry, "--output": self.output}
        return {"scan": "an array"} | {name: str(it) for name, it in named.items() if isinstance(it, str | os.PathLike)}
