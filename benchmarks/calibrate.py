"""Fit the rules for lam and eta in wtv_torch/reconstruction/table.py, on validation images of three kinds."""

import argparse

import torch
from torch.nn.functional import avg_pool2d

from benchmarks.datasets import scan, validation_images
from wtv_torch import METHODS, FanBeamGeometry, Faults, Measurement, Projector, simulate
from wtv_torch.reconstruction.rule_fit import grid_search
from wtv_torch.reconstruction.table import RULES

VIEWS = (30, 90, 24, 45, 140, 60, 36, 45)
NOISE = (0.0015, 0.06)
FAIR = [
    (256, 45, Faults()),
    (128, 30, Faults(blur=0.5)),
    (128, 20, Faults()),
    (256, 30, Faults(blur=0.8, gains=0.002)),
    (128, 60, Faults()),
    (128, 45, Faults(blur=0.6, drift=0.003)),
]
"""Sizes, views and faults for tv-contours. The paper's methods are fitted under the paper's protocol."""
EFFORT = {"tv": (8, 3, 1), "tv-wl1": (8, 3, 3), "tv-contours": (8, 3, 3)}
"""Batches, and the grid's size. The grid is centred on the current rule, so run again while the rule moves."""


def mixed_scans() -> list[Measurement]:
    """Batches of eight chest slices, five COULE images and three phantoms, each at its own noise level."""
    parts = [
        validation_images(name, share * len(VIEWS)).split(share)
        for name, share in (("chest", 8), ("coule", 5), ("phantom", 3))
    ]
    generator = torch.Generator().manual_seed(0)
    scans = []
    for turn, views in enumerate(VIEWS):
        noise = NOISE[0] * (NOISE[1] / NOISE[0]) ** torch.rand(16, generator=generator)
        scans.append(scan(torch.cat([part[turn] for part in parts]), views, noise, seed=turn))
    return scans


def fair_scans() -> list[Measurement]:
    """Anatomy, a walnut and phantoms, through the fair simulator. Every other batch has a scanner's faults."""
    shares = {"chest": 4, "body": 3, "walnut": 3, "phantom": 6}
    parts = [validation_images(name, share * len(FAIR), 512).split(share) for name, share in shares.items()]
    generator = torch.Generator().manual_seed(0)
    scans = []
    for turn, (size, views, faults) in enumerate(FAIR):
        images = avg_pool2d(torch.cat([part[turn] for part in parts]), 256 // size)
        noise = 0.001 * 40 ** torch.rand(len(images), generator=generator)
        geometry = FanBeamGeometry.standard(size, views)
        scan = simulate(geometry, images, noise, fair=True, faults=faults, generator=generator)
        scans.append(Measurement(Projector(geometry), scan["sinogram"], reference=scan["reference"]).with_error())
    return scans


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(RULES))
    options = parser.parse_args()
    for name in options.methods:
        scans = fair_scans() if name == "tv-contours" else mixed_scans()
        batches, lams, etas = EFFORT.get(name, (2, 3, 3))
        found = grid_search(scans[:batches], METHODS[name], lams, etas, texture=True)
        rule = found.best_rule()
        excess = found.errors_of(rule) / found.errors.amin((1, 2)) - 1
        print(f'"{name}": Rule({rule.lam}, {rule.eta}),  # over the best of the grid: {excess.mean():.1%}', flush=True)


if __name__ == "__main__":
    main()
