"""What each idea is worth: the mean RE on eight validation images, with lam and eta tuned on them for each row."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from benchmarks import datasets
from benchmarks.beyond import candidates
from benchmarks.paper.experiment import Experiment
from benchmarks.results import Results, parser_for
from lightning_modules import ImageDataModule
from wtv_torch import Method, load_model, weight_map
from wtv_torch.reconstruct import Pipeline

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
        return self.error(datasets.run(self.scan, method, **datasets.tuned(self.scan, method)).image)

    def own(self, method: str) -> Method:
        return datasets.with_guess(method, self.model, self.guess)

    def best_of(self, method: str, terms: Callable[[Tensor, Tensor], list[candidates.Term]]) -> float:
        """The best of three lam around a method's rule, for terms that are made from its lam and its weights."""
        lam, eta = Pipeline(self.scan, self.own(method)).parameters()
        tried = (
            terms(factor * lam[:, None, None].expand_as(self.guess), weight_map(self.guess, eta))
            for factor in (0.5, 1, 2)
        )
        return min(self.error(candidates.solve_terms(self.scan, each, self.guess.clamp(min=0))) for each in tried)

    def through_solver(self) -> float:
        folder = str(datasets.data_folder() / "chest") if self.name == "chest" else None
        data = ImageDataModule(folder, noise=self.noise, augmentation="anatomy" if folder else "none")
        model = candidates.trained_through_solver(self.model, data, self.guess.device)
        return self.tuned(datasets.with_guess("net-wl1", model, model.guess(self.scan)))

    def rows(self) -> dict[str, Callable[[], float]]:
        def no_mirrors() -> float:
            return self.error(self.model.to(self.guess.device)(self.scan).detach())

        return {
            "global TV": lambda: self.tuned("tv"),
            "the paper's Net on FBP, alone": lambda: self.error(
                Pipeline(self.scan, self.paper.method("FBP-Net-Wℓ1")).guess
            ),
            "Wℓ1 from the paper's Net": lambda: self.tuned(self.paper.method("FBP-Net-Wℓ1")),
            "the shipped network on TV, alone, no mirrors": no_mirrors,
            "the same with mirrors (`net`)": lambda: self.error(self.guess),
            "Wℓ1 from it (`net-wl1`)": lambda: self.tuned(self.own("net-wl1")),
            "Wℓ1, fine-tuned through the solver": self.through_solver,
            "weights that follow the edge's direction": lambda: self.best_of(
                "net-wl1", lambda lam, weights: [(lam, None, candidates.directional(self.guess, weights))]
            ),
            "half plain, half anchored": lambda: self.best_of(
                "net-anchored",
                lambda lam, weights: [(lam * weights / 2, anchor, None) for anchor in (None, self.guess)],
            ),
            "anchored, no veto": lambda: self.tuned(replace(self.own("net-anchored"), vets_guess=False)),
            "anchored (`net-anchored`)": lambda: self.tuned(self.own("net-anchored")),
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
