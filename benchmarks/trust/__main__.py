"""What the default keeps of structures that no network has seen, and what it takes over from a wrong guess."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import datasets
from benchmarks.measured_scans import SCANS, by_hand, clamped_fbp
from benchmarks.results import Results, parser_for
from benchmarks.trust.structures import STRUCTURES, planted
from wtv_torch import Faults, Measurement, Method, Projector, simulate
from wtv_torch.evaluation.metrics import scan_error
from wtv_torch.evaluation.plots import image_grid
from wtv_torch.reconstruction.reconstruct import resolve_method
from wtv_torch.solver.scales import image_level

SLICES = 8
PROTOCOLS = {
    "45 views, noise 0.005": (45, 0.005, Faults()),
    "30 views, noise 0.02": (30, 0.02, Faults()),
    "90 views, noise 0.01, faults": (90, 0.01, Faults(blur=0.6, gains=0.002, drift=0.005)),
}
MEASURED = "casting"
Share = list[float]
"""In percent: the mean over the slices, and its standard error."""


def under(guess: Tensor) -> Method:
    """The default, on a guess that is given. It may be of the middle of the grid, or of a volume's asked slices."""
    return resolve_method("auto", lambda _: guess)


class Trial:
    """One scan with and without the structures, whose projections are added to its sinogram."""

    def __init__(self, plain: Measurement, judge: Callable[[Tensor], Tensor]) -> None:
        assert plain.reference is not None
        made = {
            name: simulate(plain.projector.geometry, fine, fair=True) for name, fine in planted(plain.reference).items()
        }
        self.shapes = {name: each["reference"] for name, each in made.items()}
        self.added, lines = (
            torch.stack([each[key] for each in made.values()]).sum(0) for key in ("reference", "sinogram")
        )
        self.plain, self.marked = (
            plain,
            replace(plain, sinogram=plain.sinogram + lines, reference=plain.reference + self.added),
        )
        self.judge = judge

    def shares(self, change: Tensor) -> dict[str, Share]:
        found = {
            name: 100 * (change * shape).sum((1, 2)) / shape.square().sum((1, 2)) for name, shape in self.shapes.items()
        }
        return {name: [float(share.mean()), float(share.std() / len(share) ** 0.5)] for name, share in found.items()}

    def kept_by_best_tv(self) -> dict[str, Share]:
        before, lam = datasets.best_tv_and_lam(self.plain.projector, self.plain.sinogram, self.judge, centre=3)
        return self.shares(datasets.run(self.marked, "tv", lam=lam, tolerance=3e-4).image - before)

    def images(self) -> dict[str, Tensor]:
        plain, own = datasets.run(self.plain), datasets.run(self.marked)
        assert plain.guess is not None
        wrong = {"blind": (self.marked, plain.guess), "invented": (self.plain, plain.guess + self.added)}
        return {"plain": plain.image, "own": own.image} | {
            case: datasets.run(scan, under(guess)).image for case, (scan, guess) in wrong.items()
        }

    def changes(self) -> dict[str, dict[str, Share]]:
        images = self.images()
        return {case: self.shares(image - images["plain"]) for case, image in images.items() if case != "plain"}


@cache
def trial(name: str) -> Trial:
    if name == MEASURED:
        with tempfile.TemporaryDirectory() as folder:
            geometry, sinogram = by_hand(SCANS[name], Path(folder))
        reference, views = clamped_fbp(geometry, sinogram), slice(None, None, SCANS[name].every)
        one = Measurement(Projector(geometry.select_views(views)), sinogram[:, views]).with_error()
        assert one.error is not None
        copies = one.sinogram.repeat(4, 1, 1), None, reference.repeat(4, 1, 1), one.error.repeat(4)
        return Trial(Measurement(one.projector, *copies), partial(scan_error, reference=reference))
    scan = datasets.fair_scan(datasets.test_images("mayo", 512)[2::4], *PROTOCOLS[name])
    return Trial(scan, partial(datasets.errors, scan))


def picture() -> Figure:
    scan, index = trial(next(iter(PROTOCOLS))), SLICES // 2
    assert scan.marked.reference is not None
    images, level = scan.images(), float(image_level(scan.marked.reference[index]))
    titles = {"own": "own guess", "blind": "the guess lacks them", "invented": "only the guess has them"}
    panels = {"truth with the structures": scan.marked.reference} | {titles[case]: images[case] for case in titles}
    tissue = float(scan.marked.reference[index][scan.shapes["large faint lesion"][index] > 0].median())
    window = tissue - 0.3 * level, tissue + 0.3 * level
    return image_grid([{title: image[index] for title, image in panels.items()}], window)


def main() -> None:
    results, rows = Results("trust", parser_for(__doc__).parse_args()), []
    for scan in *PROTOCOLS, MEASURED:
        own = results.get(f"test/{scan}/default", lambda scan: trial(scan).changes(), scan)
        tv = results.get(f"test/{scan}/tv", lambda scan: trial(scan).kept_by_best_tv(), scan)
        shares = tv, own["own"], own["invented"]
        rows.append([scan, *(" / ".join(str(round(each[name][0])) for each in shares) for name in STRUCTURES)])
    results.table("trust", ["scan", *STRUCTURES], rows)
    results.figure("trust", picture)


if __name__ == "__main__":
    main()
