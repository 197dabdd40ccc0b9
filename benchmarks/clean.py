"""On clean simulated scans of all kinds, no correction should act and nothing should be warned of."""

import random
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from benchmarks import datasets
from benchmarks.results import Results, parser_for
from wtv_torch import FanBeamGeometry, Projector, prepare, random_phantoms, reconstruct, relative_error, simulate
from wtv_torch.geometry import even_angles
from wtv_torch.io.images import resize

SCANS = 50


def thin_things(side: int, draw: random.Random) -> Tensor:
    """What a ring or zinger filter is tempted to erase: a wire on the axis, a tube about it, a pin and a crack."""
    y, x = torch.meshgrid(*[(torch.arange(side) - (side - 1) / 2) / side] * 2, indexing="ij")
    radius, tube = torch.hypot(x, y), draw.uniform(0.3, 0.46)
    image = 0.3 * (torch.hypot(x - 0.02, 1.3 * y) < 0.27) * draw.choice([0, 1, 1])
    image = image * ((x - 0.1).abs() > 0.003 * draw.choice([-1, 1]))
    image = image + ((radius < tube) & (radius > tube - draw.choice([0.006, 0.02]))) * draw.choice([0, 0.5, 1])
    image = image + 3 * (radius < 0.009) * draw.choice([0, 1, 1])
    return image + 6 * (torch.hypot(x - draw.uniform(0.02, 0.2), y + 0.01) < 0.008)


def clean_scans(images: Tensor, count: int, seed: int) -> Iterator[tuple[str, FanBeamGeometry, dict[str, Tensor]]]:
    draw, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    for index in range(count):
        size, fair = draw.choice([64, 96, 128, 128, 192]), draw.random() < 0.75
        side, kind = size * (1 + fair), ("image", "phantom", "image", "thin")[index % 4]
        if kind == "image":
            image = torch.from_numpy(resize(draw.choice(list(images)).numpy(), (side, side)))
        else:
            image = thin_things(side, draw) if kind == "thin" else random_phantoms(1, side, seed * count + index)[0]
        views, arc = draw.choice([20, 30, 45, 45, 60, 90, 180]), draw.choice([180, 180, 220, 360, 360])
        source, cell = draw.choice([2.5, 7, 5000]) * size, draw.choice([0.6, 1.0, 1.0])
        angles, cells = even_angles(views, arc * draw.choice([1, 1, -1])), round(1.55 * size / cell)
        geometry = FanBeamGeometry((size, size), angles, cells, 1.3 * cell, source, 0.3 * source)
        if arc == 360 and draw.random() < 0.3:
            geometry = replace(geometry, detector_count=int(0.7 * cells), detector_offset=0.15 * cells * 1.3 * cell)
        noise, photons = draw.choice([(0, None), (0.002, None), (0.01, None), (0.04, None), (0, 1e3), (0, 1e5)])
        attenuation = 3 / float(simulate(geometry, image, fair=fair)["sinogram"].max())
        scan = simulate(
            geometry, image, noise, fair=fair, photons=photons, attenuation=attenuation, generator=generator
        )
        yield f"{kind}, {size} pixels, {views} views over {arc}, noise {noise}, photons {photons}", geometry, scan


def measure() -> list[dict[str, Any]]:
    images = torch.cat([datasets.test_images("unseen"), datasets.test_images("mayo")])
    found = []
    for name, geometry, scan in clean_scans(images, SCANS, seed=0):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ready = prepare(geometry, scan["sinogram"], scan.get("ray_weights"))
            image = reconstruct(Projector(ready.geometry), ready.sinogram, ray_weights=ready.ray_weights).image
        change = 0.0
        if ready.findings:
            plain = reconstruct(Projector(geometry), scan["sinogram"], ray_weights=scan.get("ray_weights"), check=False)
            change = float(relative_error(image, plain.image))
        warned = [str(each.message) for each in caught]
        found.append({"scan": name, "warnings": warned, "findings": ready.findings, "change": change})
    return found


def main() -> None:
    results = Results.from_options("clean", parser_for(__doc__).parse_args())
    found = results.get("scans", measure)
    counts = [sum(bool(each[key]) for each in found) for key in ("warnings", "findings")]
    row = [len(found), *counts, f"{max(each['change'] for each in found):.1%}"]
    results.table("clean", ["clean scans", "with a warning", "with a finding", "largest change of an image"], [row])


if __name__ == "__main__":
    main()
