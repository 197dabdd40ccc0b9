"""Results as small JSON files, and as the tables in the docs."""

import argparse
import json
import platform
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from wtv_torch.core.devices import choose_device, device_name
from wtv_torch.core.files import atomic_write
from wtv_torch.evaluation.plots import save_figure

ROOT = Path(__file__).parent.parent
STORE = ROOT / "benchmarks/results"


def stored(name: str) -> dict[str, Any]:
    """The values that a benchmark left in the repository."""
    return {key: entry["value"] for key, entry in json.loads((STORE / f"{name}.json").read_text()).items()}


class Results:
    """Those of one run of a benchmark. Each is stored at once, with the commit and the device that measured it."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        is_quick = getattr(options, "quick", False)
        self.folder = options.output or (Path(tempfile.mkdtemp(prefix="wtv-")) if is_quick else None)
        self._path = (self.folder or STORE) / f"{name}.json"
        earlier = json.loads(self._path.read_text()) if options.reuse and self._path.exists() else {}
        self._entries = {key: entry for key, entry in earlier.items() if re.search(options.reuse, key)}

    def get(self, key: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        """`compute(*arguments)`, unless this run has that value already."""
        if key not in self._entries:
            value = json.loads(json.dumps(compute(*arguments)), parse_float=lambda text: float(f"{float(text):.5g}"))
            print(f"{key}: {json.dumps(value)[:400]}", flush=True)
            self._entries[key] = {"commit": _commit(), "device": _device(), "value": value}
            lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(self._entries.items()))
            with atomic_write(self._path) as temporary:
                temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return self._entries[key]["value"]

    def figure(self, name: str, draw: Callable[..., Figure], *arguments: Any) -> None:
        def save() -> str:
            save_figure(draw(*arguments), (self.folder or ROOT / "docs/figures") / f"{name}.png", overwrite=True)
            return f"{name}.png"

        self.get(f"figure/{name}", save)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Print a table, and put it between the docs' markers for `name`."""
        text = "".join(f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows])
        print(f"\n{name}\n{text}")
        marked = re.compile(rf"(?<=<!-- {re.escape(name)} -->\n).*?(?=<!-- end -->)", re.DOTALL)
        for page in [] if self.folder else [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
            if marked.search(content := page.read_text("utf-8")):
                page.write_text(marked.sub(lambda _: text, content, count=1), "utf-8")


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--reuse", metavar="REGEX", help="keep the stored results whose keys match; . resumes a run")
    parser.add_argument("--output", type=Path, metavar="DIR", help="write there, and leave the docs alone")
    return parser


@cache
def _commit() -> str:
    described = subprocess.run(["git", "describe", "--always"], cwd=ROOT, capture_output=True, text=True, check=False)
    return described.stdout.strip()


def _device() -> str:
    cpus = Path("/proc/cpuinfo")
    processor = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    return f"{device_name(choose_device())}, {processor[1] if processor else platform.machine()}"


def spread(values: Tensor) -> list[float]:
    """The mean and the standard deviation."""
    return [float(values.mean()), float(values.std(correction=0))]


def plus_minus(pair: Sequence[float] | None, digits: int = 4) -> str:
    return "–" if pair is None else f"{pair[0]:.{digits}f} ± {pair[1]:.{digits}f}"
