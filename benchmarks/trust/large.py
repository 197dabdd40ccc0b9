"""The trust test in a volume, and at 1024 pixels."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, interpolate

from benchmarks import datasets
from benchmarks.cone.scans import error, fine_volume, least, scanner
from benchmarks.full_size.baseline import best_tv
from benchmarks.results import Results, parser_for
from benchmarks.trust.structures import STRUCTURES, planted
from wtv_torch import FanBeamGeometry, Geometry, Measurement, Projector, reconstruct, simulate
from wtv_torch.preprocessing.grid import middle
from wtv_torch.reconstruction.pipeline import guess_for
from wtv_torch.reconstruction.reconstruct import resolve_method

THICKNESS = 6
"""Of a structure in the volume, in slices."""


def large_slices() -> tuple[Geometry, Tensor, dict[str, Tensor]]:
    fine = interpolate(datasets.test_images("mayo", 512)[6::20, None], 2048, mode="bicubic")[:, 0].clamp(min=0)
    return FanBeamGeometry.standard(1024, 90), fine, planted(avg_pool2d(fine, 2))


def volume() -> tuple[Geometry, Tensor, dict[str, Tensor]]:
    """32 slices of the chest, with the structures in two layers."""
    geometry: Any = scanner(160).with_rows(56, 1)
    fine = fine_volume("chest", 160)[128:192].cpu()
    layers = planted(avg_pool3d(fine[None], 2)[0, 8::16])
    profiles = ((torch.arange(64) - torch.tensor([[16.5], [48.5]])).abs() < THICKNESS).float()
    shapes = {name: torch.einsum("lz,lyx->zyx", profiles, layer) for name, layer in layers.items()}
    return replace(geometry, slices=32), fine, shapes


def trial(geometry: Geometry, fine: Tensor, structures: dict[str, Tensor]) -> dict[str, dict[str, float]]:
    scan = simulate(geometry, fine, 0.005, fair=True, generator=torch.Generator().manual_seed(0))
    made = {name: simulate(geometry, shape, fair=True) for name, shape in structures.items()}
    added, lines = (torch.stack([each[key] for each in made.values()]).sum(0) for key in ("reference", "sinogram"))
    projector, plain, judge = Projector(geometry), scan["sinogram"], partial(error, truth=scan["reference"])
    tv = partial(reconstruct, projector, method="tv", error=0.0, check=False)
    if projector.depth:
        lam = least(lambda lam: judge(tv(plain, lam=lam).image), float(tv(plain).lam.median()), 2**0.5)[0]  # type: ignore[union-attr]
    else:
        lam = best_tv(geometry, plain, judge)[1]

    default = resolve_method("auto", None)

    def false_guess(scan: Measurement) -> Tensor:
        """A cone is solved on more slices and pixels than it writes, and the guess must be whole on all of them."""
        guess = guess_for(scan, default)
        places = scan.asked_slices or range(len(guess))
        guess[places.start : places.stop] += middle(added, scan.projector.geometry.image_shape)
        return guess

    own, misled = (
        reconstruct(projector, plain, each, check=False).image
        for each in (default, replace(default, guess=false_guess))
    )
    changes = {
        "best TV": tv(plain + lines, lam=lam).image - tv(plain, lam=lam).image,
        "default": reconstruct(projector, plain + lines, check=False).image - own,
        "invented": misled - own,
    }
    shapes = {name: each["reference"] for name, each in made.items()}
    return {
        case: {name: float(100 * (change * shape).sum() / shape.square().sum()) for name, shape in shapes.items()}
        for case, change in changes.items()
    }


def main() -> None:
    results, rows = Results("trust-large", parser_for(__doc__).parse_args()), []
    for title, case in {"1024 pixels, 90 views": large_slices, "a cone, 45 views": volume}.items():
        found = results.get(title, lambda case: trial(*case()), case)
        rows.append([title, *(" / ".join(str(round(each[name])) for each in found.values()) for name in STRUCTURES)])
    results.table("trust: large", ["scan", *STRUCTURES], rows)


if __name__ == "__main__":
    main()
