"""Reproduce the paper: train its networks, tune every method on validation images, and test them."""

from typing import Any

import numpy as np

from benchmarks.paper import figures, published
from benchmarks.paper.experiment import ROWS, Experiment
from benchmarks.results import Results, parser_for, plus_minus

CLAIMS = [
    ("weights beat global TV", "FBP-GNet-Wℓ1", "global TV"),
    ("a network beats FBP as the guess", "FBP-GNet-Wℓ1", "FBP-Wℓ1"),
    ("a network beats TV as the guess", "FBP-GNet-Wℓ1", "TV-Wℓ1"),
    ("GNet beats Net", "FBP-GNet-Wℓ1", "FBP-Net-Wℓ1"),
    ("fixed weights beat reweighting", "FBP-GNet-Wℓ1", "IRℓ1-A"),
    ("fixed weights beat reweighting", "FBP-GNet-Wℓ1", "IRℓ1-B"),
]
QUALITY = {"re": 4, "psnr": 2, "ssim": 4}


def beside(ours: Any, theirs: float | None, digits: int = 4) -> str:
    return plus_minus(ours, digits) + ("" if theirs is None else f" ({theirs:.{digits}f})")


def settings(experiment: Experiment, label: str) -> str:
    return ", ".join(f"{value:.3g}" for value in experiment.parameters(label).values())


def synthetic(results: Results, quick: bool) -> None:
    rows = []
    for noise in 0.005, 0.02:
        experiment = Experiment("synthetic", 45, noise, results, quick)
        for label, theirs in published.SCORES[experiment.name].items():
            found = experiment.scores(label)
            keys = [*(f"guess {name}" for name in QUALITY), *QUALITY]
            cells = [
                "–" if value is None else f"{found[key][0]:.{digits}f} ({value:.{digits}f})"
                for key, digits, value in zip(keys, 2 * list(QUALITY.values()), theirs, strict=True)
            ]
            rows.append([noise, label, *cells, settings(experiment, label)])
    header = ["noise", "method", "guess RE", "guess PSNR", "guess SSIM", "RE", "PSNR", "SSIM", "lam, eta"]
    results.table("paper: synthetic", header, rows)
    labels = list(published.SCORES[experiment.name])
    results.figure("paper-weights", figures.weight_curves)
    results.figure("paper-synthetic-crops", figures.crops, experiment, labels, [(135, 135, 88)], 0.6)
    results.figure("paper-synthetic-errors", figures.error_history, experiment, labels)


def coule(results: Results, quick: bool) -> list[Experiment]:
    experiments = [Experiment("coule", *protocol, results, quick) for protocol in ((90, 0.03), (90, 0.05), (45, 0.01))]
    for experiment in experiments:
        rows = []
        for label in ROWS:
            found, theirs = experiment.scores(label), published.COULE[experiment.name].get(label, [None] * 4)
            cells = [
                beside(found.get(key), value)
                for key, value in zip(("guess re", "gradient", "re", "from oracle"), theirs, strict=True)
            ]
            rows.append(
                [label, *cells, settings(experiment, label), plus_minus(experiment.with_paper_parameters(label))]
            )
        header = ["method", "guess RE", "gradient RE", "**RE**", "RE from GT-Wℓ1", "lam, eta", "RE, paper's parameters"]
        results.table(f"paper: {experiment.name}", header, rows)
    labels = ["GT-Wℓ1", *figures.NETWORKS, "IRℓ1-A", "IRℓ1-B"]
    results.figure("paper-coule-crops", figures.crops, experiments[0], labels, [(40, 56, 76), (130, 130, 76)], 1.0)
    return experiments


def mayo(results: Results, quick: bool) -> Experiment:
    experiment = Experiment("mayo", 45, 0.005, results, quick)
    guesses, finals = [], []
    for label in ROWS:
        found, theirs = experiment.scores(label), published.SCORES[experiment.name].get(label, [None] * 7)
        cells = [beside(found[key], value, QUALITY[key]) for key, value in zip(QUALITY, theirs[3:], strict=False)]
        finals.append([label, *cells, settings(experiment, label), plus_minus(experiment.with_paper_parameters(label))])
        if "guess psnr" in found:
            cells = [
                beside(found[f"guess {key}"], value, QUALITY[key]) for key, value in zip(QUALITY, theirs, strict=False)
            ]
            guesses.append([label.removesuffix("-Wℓ1"), *cells, beside(found["gradient"], theirs[6])])
    results.table("paper: mayo", ["method", "**RE**", "PSNR", "SSIM", "lam, eta", "RE, paper's parameters"], finals)
    results.table("paper: mayo guesses", ["guess", "RE", "PSNR", "SSIM", "gradient RE"], guesses)
    results.figure("paper-mayo-errors", figures.error_history, experiment, ["FBP-Wℓ1", *figures.NETWORKS])
    return experiment


def noise_sweep(results: Results, quick: bool) -> None:
    sweep = [
        Experiment("mayo", 45, noise, results, quick, trained_at=0.005) for noise in (0.005, 0.01, 0.015, 0.02, 0.03)
    ]
    columns = [("global TV", "re"), *((label, key) for label in figures.NETWORKS for key in ("guess re", "re"))]
    header = ["noise", "global TV", "FBP-Net", "FBP-Net-Wℓ1", "FBP-GNet", "FBP-GNet-Wℓ1"]
    rows = [
        [experiment.noise, *(plus_minus(experiment.scores(label)[key]) for label, key in columns)]
        for experiment in sweep
    ]
    results.table("paper: noise", header, rows)
    results.figure("paper-noise-errors", figures.noise_curves, sweep)
    results.figure("paper-noise-images", figures.noise_images, [sweep[0], sweep[2]])


def claims(results: Results, experiments: list[Experiment]) -> None:
    def compare(experiment: Experiment, first: str, second: str) -> str:
        ours, other = (np.array(experiment.scores(label)["each"]) for label in (first, second))
        return f"{ours.mean() / other.mean():.2f}, {(ours < other).sum()} of {len(ours)}"

    rows = [
        [claim, second, *(compare(experiment, first, second) for experiment in experiments)]
        for claim, first, second in CLAIMS
    ]
    results.table(
        "paper: claims", ["claim", "FBP-GNet-Wℓ1 against", *(experiment.name for experiment in experiments)], rows
    )


def summary(results: Results, experiments: list[Experiment]) -> None:
    def cell(experiment: Experiment, label: str) -> str:
        theirs = (published.COULE | published.SCORES)[experiment.name].get(label)
        error = theirs and theirs[2 if experiment.name in published.COULE else 3]
        return f"{experiment.scores(label)['re'][0]:.4f}" + (f" ({error:.4f})" if error else "")

    rows = [[label, *(cell(experiment, label) for experiment in experiments)] for label in ROWS]
    results.table("paper: errors", ["method", *(experiment.name for experiment in experiments)], rows)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--quick", action="store_true", help="run every step on tiny images, into a temporary folder")
    options = parser.parse_args()
    results = Results("paper", options)
    synthetic(results, options.quick)
    chest = mayo(results, options.quick)
    noise_sweep(results, options.quick)
    experiments = [*coule(results, options.quick), chest]
    claims(results, experiments)
    summary(results, experiments)


if __name__ == "__main__":
    main()
