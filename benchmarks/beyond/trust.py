"""What each method keeps of structures that no network has seen, and what it takes over from a wrong guess."""

import math
from functools import cache
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import avg_pool2d

from benchmarks import datasets
from benchmarks.results import Results, parser_for
from wtv_torch import Measurement, gradient_magnitude, load_model
from wtv_torch.evaluation.plots import image_grid
from wtv_torch.solver.scales import image_level

METHODS = "net", "tv", "net-wl1", "net-anchored", "net-directional"
SLICES = 16
LESION_CONTRAST, STAR_CONTRAST = 0.1, 0.3
"""As shares of the body's level, which is about that of water: 100 HU and 300 HU."""


def structures(images: Tensor) -> tuple[Tensor, Tensor]:
    """Three discs of radius 3 and a five-pointed star for each image, set in its smoothest soft tissue."""
    level = image_level(images)
    smooth = avg_pool2d(images[:, None], 5, 1, 2)[:, 0]
    unfit = gradient_magnitude(smooth) / level + (smooth / level - 1).abs().clamp(min=0.3)
    room = avg_pool2d(unfit[:, None], 15, 1, 7, count_include_pad=False)[:, 0]
    down, right = torch.meshgrid(*(torch.arange(side) for side in images.shape[-2:]), indexing="ij")
    lesions, stars = torch.zeros_like(images), torch.zeros_like(images)
    for index, cost in enumerate(room):
        for turn in range(4):
            row, column = divmod(int(cost.argmin()), cost.shape[1])
            radius, angle = (
                torch.hypot((down - row).float(), (right - column).float()),
                torch.atan2(down - row, right - column),
            )
            if turn == 0:
                stars[index] = radius < 7 + 4 * torch.cos(5 * angle)
            else:
                lesions[index] += radius <= 3
            cost[radius < 22] = math.inf
    return LESION_CONTRAST * level * lesions, STAR_CONTRAST * level * stars


class Trial:
    """Scans of the same slices with the same noise, with and without the structures."""

    def __init__(self, images: Tensor) -> None:
        self.plain = datasets.scan(images, 45, 0.005)
        self.lesions, self.stars = (part.to(self.plain.sinogram) for part in structures(images))
        added, projector = self.lesions + self.stars, self.plain.projector
        self.marked = Measurement(projector, self.plain.sinogram + projector(added), reference=images.to(added) + added)
        self.images: dict[str, dict[str, Tensor]] = {}
        for name in "chest", "phantom":
            model = load_model(name)
            guess = model.guess(self.plain)
            cases = {"plain": (self.plain, guess), "marked": (self.marked, model.guess(self.marked))}
            if name == "chest":
                cases |= {
                    "blind": (self.marked, guess),
                    "invented": (self.plain, guess + added),
                    "other": (self.plain, guess.roll(3, 0)),
                }
            for case, (scan, given) in cases.items():
                methods = {method: datasets.with_guess(method, model, given) for method in METHODS if method != "tv"}
                self.images[f"{name}/{case}"] = {
                    label: datasets.run(scan, method).image for label, method in methods.items()
                }
                self.images[f"{name}/{case}"]["tv"] = self._tv(scan is self.marked)

    def _tv(self, marked: bool) -> Tensor:
        known = self.images.get("chest/marked" if marked else "chest/plain", {}).get("tv")
        return datasets.run(self.marked if marked else self.plain, "tv").image if known is None else known

    def table(self) -> list[list[Any]]:
        def contrast(case: str, shapes: Tensor) -> list[str]:
            changes = (self.images[case][m] - self.images[f"{case.split('/')[0]}/plain"][m] for m in METHODS)
            shares = (100 * (change * shapes).sum((1, 2)) / shapes.square().sum((1, 2)) for change in changes)
            return [f"{share.mean():z.1f} ± {share.std() / len(share) ** 0.5:.1f}" for share in shares]

        def error(case: str) -> list[str]:
            return [f"{datasets.errors(self.plain, self.images[case][method]).mean():.3f}" for method in METHODS]

        rows = []
        for title, case, verb in (
            ("the model's own", "chest/marked", "kept"),
            ("lacks them", "chest/blind", "kept"),
            ("has them, and the object does not", "chest/invented", "invented"),
            ("the wrong model's", "phantom/marked", "kept"),
        ):
            rows += [
                [title, f"lesions {verb}, %", *contrast(case, self.lesions)],
                ["", f"star {verb}, %", *contrast(case, self.stars)],
            ]
        errors = {
            "the model's own": "chest/plain",
            "the wrong model's": "phantom/plain",
            "another slice's": "chest/other",
        }
        return rows + [[title, "RE", *error(case)] for title, case in errors.items()]

    def picture(self) -> Figure:
        index = len(self.stars) // 2
        row, column = (int(value) for value in self.stars[index].nonzero().float().mean(0))
        crop = (slice(max(row - 45, 0), row + 45), slice(max(column - 45, 0), column + 45))
        cases = {
            "own guess": "chest/marked",
            "invented star": "chest/invented",
            "other slice": "chest/other",
            "wrong model": "phantom/marked",
        }
        rows = []
        for title, case in cases.items():
            truth = (self.marked if case.endswith("marked") else self.plain).reference
            assert truth is not None
            rows.append(
                {f"truth ({title})": truth[index][crop]} | {m: self.images[case][m][index][crop] for m in METHODS}
            )
        level = float(image_level(self.marked.pilot[index]))
        return image_grid(rows, (0.5 * level, 1.6 * level))


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--validation", action="store_true", help="use validation slices, on which choices are made")
    options = parser.parse_args()
    results, name = Results.from_options("trust", options), "validation" if options.validation else "test"
    trial = cache(
        lambda: Trial(
            datasets.validation_images("chest", SLICES)
            if options.validation
            else datasets.test_images("mayo")[::2][:SLICES]
        )
    )
    results.table(
        f"trust: {name}",
        ["guess", "measure", *(f"`{method}`" for method in METHODS)],
        results.get(name, lambda: trial().table()),
    )
    if not options.validation:
        results.figure("trust", lambda: trial().picture())


if __name__ == "__main__":
    main()
