"""What each method keeps of structures that no network has seen, and what it takes over from a wrong guess."""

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
from wtv_torch import Faults, Measurement, Projector, Reconstruction, load_model, simulate
from wtv_torch.evaluation.metrics import scan_error
from wtv_torch.evaluation.plots import image_grid
from wtv_torch.networks.unrolled_model import AnyModel
from wtv_torch.parameters.choice import USUAL_STEP, USUAL_STRENGTH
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


def under(guess: Tensor, method: str, model: AnyModel, run: Callable[..., Reconstruction]) -> Tensor:
    """Left-out views cannot judge a guess that is given, so `auto` takes its usual choice, which follows the guess."""
    given = replace(datasets.with_guess(method, model, guess), chooses=False, on_sharp=None)
    if method != "auto":
        return run(given).image
    ruled = run(given, max_iterations=1)
    assert ruled.lam is not None
    assert ruled.eta is not None
    return run(given, lam=USUAL_STRENGTH * ruled.lam, eta=USUAL_STEP * ruled.eta).image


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

    @cache  # noqa: B019, a trial lives as long as the run
    def guesses(self, model: AnyModel, is_default: bool) -> tuple[Tensor, Tensor]:
        guess = model.varied_guess if is_default else model.guess
        return guess(self.plain), guess(self.marked)

    def images(self, model: AnyModel, method: str) -> dict[str, Tensor]:
        guess, own = self.guesses(model, method == "auto")
        cases = {
            "plain": (self.plain, guess),
            "own": (self.marked, own),
            "blind": (self.marked, guess),
            "invented": (self.plain, guess + self.added),
        }
        return {case: under(given, method, model, partial(datasets.run, scan)) for case, (scan, given) in cases.items()}

    def changes(self, model: AnyModel, method: str) -> dict[str, dict[str, Share]]:
        images = self.images(model, method)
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


def picture(model: AnyModel) -> Figure:
    scan, index = trial(next(iter(PROTOCOLS))), SLICES // 2
    assert scan.marked.reference is not None
    images, level = scan.images(model, "auto"), float(image_level(scan.marked.reference[index]))
    titles = {"own": "own guess", "blind": "the guess lacks them", "invented": "only the guess has them"}
    panels = {"truth with the structures": scan.marked.reference} | {titles[case]: images[case] for case in titles}
    tissue = float(scan.marked.reference[index][scan.shapes["large faint lesion"][index] > 0].median())
    window = tissue - 0.3 * level, tissue + 0.3 * level
    return image_grid([{title: image[index] for title, image in panels.items()}], window)


def main() -> None:
    results, model, rows = Results("trust", parser_for(__doc__).parse_args()), load_model("general"), []
    for scan in *PROTOCOLS, MEASURED:
        own = results.get(f"test/{scan}/general/auto", lambda scan: trial(scan).changes(model, "auto"), scan)
        tv = results.get(f"test/{scan}/tv", lambda scan: trial(scan).kept_by_best_tv(), scan)
        shares = tv, own["own"], own["invented"]
        rows.append([scan, *(" / ".join(str(round(each[name][0])) for each in shares) for name in STRUCTURES)])
    results.table("trust", ["scan", *STRUCTURES], rows)
    results.figure("trust", picture, model)


if __name__ == "__main__":
    main()
