"""What each idea is worth: the mean RE on eight validation images, with lam and eta tuned on them for each row."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Tensor

from benchmarks import datasets
from benchmarks.beyond import candidates
from benchmarks.paper.experiment import Experiment
from benchmarks.results import Results, parser_for
from lightning_modules import ImageDataModule
from wtv_torch import Method, load_model, weight_map
from wtv_torch.methods.pipeline import Pipeline
from wtv_torch.networks import Model

CASES = {"chest": ("chest", "mayo", 0.005), "phantom": ("coule", "coule", 0.01)}


class Ablation:
    def __init__(self, name: str, results: Results) -> None:
        self.name, self.model = name, load_model(name)
        self.images, paper_set, self.noise = CASES[name]
        self.scan = datasets.scan(datasets.validation_images(self.images, 8), 45, self.noise, seed=1)
        self.paper = Experiment(paper_set, 45, self.noise, results, quick=False)

    @cached_property
    def guess(self) -> Tensor:
        return self.model.guess(self.scan)

    def error(self, image: Tensor) -> float:
        return float(datasets.errors(self.scan, image).mean())

    def tuned(self, method: str | Method) -> float:
        return self.error(datasets.run_as_proven(self.scan, method, **datasets.tuned(self.scan, method)).image)

    def own(self, method: str) -> Method:
        return datasets.with_guess(method, self.model, self.guess)

    def alone(self, passes: int) -> float:
        """The shipped weights, run this many times and with no mirrors."""
        model = Model(replace(self.model.info, passes=passes, mirrors=False))
        networks: Any = model.network, self.model.network
        networks[0].start_from(networks[1])
        return self.error(model.guess(self.scan))

    def blended(self) -> float:
        """The best of four lam around the anchored method's rule."""
        lam, eta = Pipeline(self.scan, self.own("net-anchored")).parameters()
        half = lam[:, None, None] * weight_map(self.guess, eta) / 2
        tried = ([(factor * half, None), (factor * half, self.guess)] for factor in (1, 2, 4, 8))
        return min(self.error(candidates.solve_terms(self.scan, terms, self.guess.clamp(min=0))) for terms in tried)

    def through_solver(self) -> float:
        folder = str(datasets.data_folder() / "chest") if self.name == "chest" else None
        data = ImageDataModule(folder, noise=self.noise, augmentation="anatomy" if folder else "none")
        assert isinstance(self.model, Model)
        model = candidates.trained_through_solver(self.model, data, self.guess.device)
        return self.tuned(datasets.with_guess("net-wl1", model, model.guess(self.scan)))

    def rows(self) -> dict[str, Callable[[], float]]:
        return {
            "global TV": lambda: self.tuned("tv"),
            "the paper's Net on FBP, alone": lambda: self.error(
                Pipeline(self.scan, self.paper.method("FBP-Net-Wℓ1")).guess
            ),
            "Wℓ1 from the paper's Net": lambda: self.tuned(self.paper.method("FBP-Net-Wℓ1")),
            "the shipped network on TV, alone: one pass": lambda: self.alone(1),
            "two passes": lambda: self.alone(2),
            "three passes": lambda: self.alone(3),
            "four passes": lambda: self.alone(4),
            "three passes and mirrors (`net`)": lambda: self.error(self.guess),
            "Wℓ1 from that guess (`net-wl1`)": lambda: self.tuned(self.own("net-wl1")),
            "Wℓ1, fine-tuned through the solver": self.through_solver,
            "anchored (`net-anchored`)": lambda: self.tuned(self.own("net-anchored")),
            "half plain, half anchored": self.blended,
            "directional (`net-directional`)": lambda: self.tuned(self.own("net-directional")),
            "directional, no veto": lambda: self.tuned(replace(self.own("net-directional"), vets_guess=False)),
        }


def main() -> None:
    results = Results.from_options("ablation", parser_for(__doc__).parse_args())
    table: dict[str, list[str]] = {}
    for name in CASES:
        for label, compute in Ablation(name, results).rows().items():
            table.setdefault(label, []).append(f"{results.get(f'{name}/{label}', compute):.4f}")
    header = ["", "chest slices, noise 0.005", "COULE, noise 0.01"]
    results.table("ablation", header, [[label, *cells] for label, cells in table.items()])


if __name__ == "__main__":
    main()
