"""The paper's figures."""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure

from benchmarks import datasets
from benchmarks.paper.experiment import Experiment
from wtv_torch import Measurement, Progress, weight_map
from wtv_torch.evaluation.plots import curves, image_grid

NETWORKS = "FBP-Net-Wℓ1", "FBP-GNet-Wℓ1"


def weight_curves() -> Figure:
    steps = torch.linspace(0, 0.5, 400)
    pairs = torch.stack([0 * steps, steps], dim=1)[:, None]
    lines = {
        f"eta = {eta:g}": (steps.tolist(), weight_map(pairs, eta)[:, 0, 0].tolist())
        for eta in (2e-5, 2e-3, 2e-2, 0.1, 0.5)
    }
    return curves(lines, "gradient magnitude of the guess", "weight, with p = 0.3")


def crops(
    experiment: Experiment, labels: Sequence[str], squares: Sequence[tuple[int, int, int]], white: float
) -> Figure:
    scan = _shown(experiment)
    assert scan.reference is not None
    panels = {"truth": scan.reference[0]}
    for label in labels:
        image = datasets.run_as_proven(scan, experiment.method(label), **experiment.parameters(label)).image
        panels[f"{label}, RE {datasets.errors(scan, image)[0]:.3f}"] = image[0]
    shrink = 256 // experiment.size
    return image_grid(
        [panels], (0, white), [(top // shrink, left // shrink, side // shrink) for top, left, side in squares]
    )


def error_history(experiment: Experiment, labels: Sequence[str]) -> Figure:
    scan, iterations = _shown(experiment), 20 if experiment.quick else 200

    def history(label: str) -> tuple[list[int], list[float]]:
        seen: list[Progress] = []
        start = torch.zeros(experiment.size, experiment.size, device=scan.sinogram.device)
        options = {"start": start, "tolerance": 0, "max_iterations": iterations, "callback": seen.append}
        datasets.run_as_proven(scan, experiment.method(label), **experiment.parameters(label), **options)
        return [step.iteration for step in seen], [float(datasets.errors(scan, step.image)) for step in seen]

    return curves({label: history(label) for label in labels}, "iteration, from a start at zero", "relative error", "y")


def noise_curves(sweep: Sequence[Experiment]) -> Figure:
    levels = [experiment.noise for experiment in sweep]
    lines = {
        label: (levels, [experiment.scores(label)["re"][0] for experiment in sweep])
        for label in ("global TV", *NETWORKS)
    }
    for label in NETWORKS:
        lines[f"{label[:-4]} alone"] = levels, [experiment.scores(label)["guess re"][0] for experiment in sweep]
    return curves(lines, "noise level (the networks were trained at 0.005)", "mean relative error", "y")


def noise_images(sweep: Sequence[Experiment]) -> Figure:
    rows = []
    for experiment in sweep:
        row: dict[str, torch.Tensor] = {}
        for label in NETWORKS:
            result = datasets.run_as_proven(
                _shown(experiment), experiment.method(label), **experiment.parameters(label)
            )
            assert result.guess is not None
            row |= {f"{label[:-4]}, noise {experiment.noise}": result.guess[0], label: result.image[0]}
        rows.append(row)
    return image_grid(rows, (0, 0.7))


def _shown(experiment: Experiment) -> Measurement:
    """The middle test image."""
    test = experiment.test
    assert test.reference is not None
    middle = [len(test.sinogram) // 2]
    return Measurement(test.projector, test.sinogram[middle], reference=test.reference[middle])
