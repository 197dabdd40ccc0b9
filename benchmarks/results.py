"""Results as small JSON files, which make a run resumable, and as the tables in the docs."""

import argparse
import json
import re
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from wtv_torch.core.files import atomic_write
from wtv_torch.evaluation.plots import save_figure

ROOT = Path(__file__).parent.parent


class Results:
    """The results of one benchmark. With `folder`, everything goes there and the repository is left alone."""

    def __init__(self, name: str, folder: Path | None = None, *, fresh: bool = False) -> None:
        self.folder = folder
        self.path = (folder or ROOT / "benchmarks/results") / f"{name}.json"
        self.values: dict[str, Any] = json.loads(self.path.read_text()) if self.path.exists() and not fresh else {}

    @classmethod
    def from_options(cls, name: str, options: argparse.Namespace) -> "Results":
        quick = Path(tempfile.mkdtemp(prefix="wtv-")) if getattr(options, "quick", False) else None
        return cls(name, options.output or quick, fresh=options.fresh)

    def get(self, key: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        """The stored value, or else `compute(*arguments)`, which is stored at once."""
        if key not in self.values:
            self.values[key] = json.loads(
                json.dumps(compute(*arguments)), parse_float=lambda text: float(f"{float(text):.5g}")
            )
            print(f"{key}: {json.dumps(self.values[key])[:400]}", flush=True)
            lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(self.values.items()))
            with atomic_write(self.path) as temporary:
                temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return self.values[key]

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
    parser.add_argument("--fresh", action="store_true", help="measure everything again, not only what is missing")
    parser.add_argument("--output", type=Path, metavar="DIR", help="write there, and leave the docs alone")
    return parser


def spread(values: Tensor) -> list[float]:
    """The mean and the standard deviation."""
    return [float(values.mean()), float(values.std(correction=0))]


def plus_minus(pair: Sequence[float] | None, digits: int = 4) -> str:
    return "–" if pair is None else f"{pair[0]:.{digits}f} ± {pair[1]:.{digits}f}"
