"""One protocol: its scans, its networks, and each method tuned and then tested."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from benchmarks import datasets
from benchmarks.results import ROOT, Results, spread
from wtv_torch import Measurement, Method, Reconstruction, gradient_magnitude, relative_error, synthetic_image
from wtv_torch.evaluation.metrics import scores
from wtv_torch.reconstruction.reconstruct import resolve_method

ROWS: dict[str, tuple[str | Method, str | None]] = {
    "global TV": ("tv", None),
    "GT-Wℓ1": ("gt-wl1", None),
    "TV-Wℓ1": ("tv-wl1", None),
    "FBP-Wℓ1": ("fbp-wl1", None),
    "FBP-Net-Wℓ1": ("net-wl1", "net"),
    "FBP-GNet-Wℓ1": ("net-wl1", "gnet"),
    "IRℓ1-A": ("irl1-a", None),
    "IRℓ1-B": ("irl1-b", None),
}
"""A label, its method and its network. Add a `Method` of your own here, and it joins the COULE and Mayo tables."""

PAPER_PARAMETERS = yaml.safe_load((ROOT / "configs/paper/parameters.yaml").read_text())
PAPER_ITERATIONS = 100
"""These get closer to the minimiser than the paper's 10000 textbook iterations."""
QUICK_TRAINING = ["--model.channels=[4,4]", "--data.steps_per_epoch=3", "--trainer.max_epochs=1", "--data.size=32"]


@dataclass
class Experiment:
    dataset: str
    views: int
    noise: float
    results: Results
    quick: bool
    trained_at: float | None = None
    """The noise that the networks were trained at, if it is not this protocol's."""
    _solved: dict[str, Reconstruction] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return f"synthetic-{self.noise}" if self.dataset == "synthetic" else f"{self.dataset}-{self.views}-{self.noise}"

    @property
    def size(self) -> int:
        return 32 if self.quick else 256

    @cached_property
    def test(self) -> Measurement:
        is_drawn = self.dataset == "synthetic"
        images = synthetic_image(self.size)[None] if is_drawn else datasets.test_images(self.dataset, self.size)
        return datasets.scan(images[:2] if self.quick else images, self.views, self.noise)

    @cached_property
    def validation(self) -> Measurement:
        if self.dataset == "synthetic":
            images = synthetic_image(self.size).flip(0).T[None]
        else:
            source, count = ("chest", 8) if self.dataset == "mayo" else ("coule", 4)
            images = datasets.validation_images(source, count, self.size)
        return datasets.scan(images[:1] if self.quick else images, self.views, self.noise, seed=1)

    def method(self, label: str) -> Method:
        method, network = ROWS[label]
        return resolve_method(method, None if network is None else self._network(network))

    def parameters(self, label: str) -> dict[str, Any]:
        return self.results.get(
            f"{self.name}/{label}/parameters", lambda: datasets.tuned(self.validation, self.method(label))
        )

    def solved(self, label: str) -> Reconstruction:
        if label not in self._solved:
            self._solved[label] = datasets.run_as_proven(self.test, self.method(label), **self.parameters(label))
        return self._solved[label]

    def scores(self, label: str) -> dict[str, Any]:
        return self.results.get(f"{self.name}/{label}/scores", self._scores, label)

    def with_paper_parameters(self, label: str) -> list[float] | None:
        method = ROWS[label][0]
        if not isinstance(method, str):
            return None
        given = PAPER_PARAMETERS[self.name]["weighted" if method.endswith("wl1") else method]

        def measure() -> list[float]:
            result = datasets.run_as_proven(self.test, self.method(label), **given, max_iterations=PAPER_ITERATIONS)
            return spread(datasets.errors(self.test, result.image))

        return self.results.get(f"{self.name}/{label}/paper parameters", measure)

    def _scores(self, label: str) -> dict[str, Any]:
        result, truth = self.solved(label), self.test.reference
        assert truth is not None
        found = scores(result.image, truth, 1.0) | {"converged": result.converged.float()}
        if result.guess is not None and not label.startswith("IR"):
            edges = gradient_magnitude(result.guess), gradient_magnitude(truth)
            found |= {"gradient": relative_error(*edges)}
            found |= {
                f"guess {name}": value
                for name, value in scores(result.guess, truth, 1.0).items()
                if value.isfinite().all()
            }
            if self.dataset == "coule":
                found |= {"from oracle": relative_error(result.image, self.solved("GT-Wℓ1").image)}
        return {name: spread(values) for name, values in found.items()} | {"each": found["re"].tolist()}

    def _network(self, kind: str) -> Path:
        name = f"{self.dataset}-{self.views}-{self.trained_at or self.noise}-{kind}"
        return datasets.fit(
            f"--config={ROOT}/configs/paper/{name}.yaml",
            f"--config={ROOT}/configs/cpu.yaml",
            f"--trainer.max_epochs={8 if self.dataset == 'mayo' else 3}",
            "--export.tuning_batches=0",
            *(QUICK_TRAINING if self.quick else []),
            folder=(self.results.folder or ROOT) / "runs" / name,
        )
