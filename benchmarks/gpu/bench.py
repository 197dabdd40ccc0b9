"""The device, its clock, and the file that results go to."""

import json
import statistics
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from wtv_torch.core.devices import device_name

Figures = dict[str, Any]


@dataclass
class Bench:
    folder: Path
    device: torch.device
    has_failed: bool = False

    @property
    def is_rehearsal(self) -> bool:
        return self.device.type == "cpu"

    def record(self, part: str, case: str, measure: Callable[..., Figures], *arguments: Any) -> None:
        """One line of results.jsonl. A case that fails leaves its traceback there, and the next one runs."""
        try:
            figures = measure(*arguments)
        except Exception:
            self.has_failed, figures = True, {"error": traceback.format_exc(limit=-4)}
        plain = json.loads(json.dumps(figures), parse_float=lambda text: float(f"{float(text):.4g}"))
        where = {"device": device_name(self.device), "torch": torch.__version__, "date": time.strftime("%F")}
        with (self.folder / "results.jsonl").open("a", encoding="utf-8") as file:
            print(json.dumps({"part": part, "case": case} | plain | where), file=file)
        print(f"{part}, {case}: {json.dumps(plain)}")

    def seconds(self, work: Callable[[], object]) -> float:
        self._wait()
        began = time.perf_counter()
        work()
        self._wait()
        return time.perf_counter() - began

    def milliseconds(self, work: Callable[[], object]) -> float:
        """The median of a few rounds, after one that compiles. A short call is repeated, as a solver would."""
        self.seconds(work)
        if (once := self.seconds(work)) > 0.3 or self.is_rehearsal:
            return 1000 * once
        count = min(max(round(0.02 / once), 1), 200)

        def repeat() -> None:
            for _ in range(count):
                work()

        return 1000 * statistics.median(self.seconds(repeat) for _ in range(3)) / count

    def _wait(self) -> None:
        if not self.is_rehearsal:
            torch.cuda.synchronize(self.device)
