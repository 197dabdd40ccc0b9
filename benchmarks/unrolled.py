"""The model `unrolled`, beside the stored figures of best TV and the default."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import datasets, fair, scans
from benchmarks.cone import scans as cones
from benchmarks.full_size import scans as full_size
from benchmarks.full_size.clock import clocked, job
from benchmarks.measured_scans import BINNED, DENSER, UNBINNED
from benchmarks.orbits.__main__ import PHOTONS, scan_of
from benchmarks.results import Results, parser_for, stored
from benchmarks.trust import __main__ as trust
from benchmarks.trust import large as trust_large
from benchmarks.trust.structures import STRUCTURES
from wtv_torch import Geometry, Projector, reconstruct, simulate
from wtv_torch.evaluation.metrics import scan_error
from wtv_torch.evaluation.plots import image_grid

MODEL = "unrolled"
Row = tuple[str, list[float], list[float], list[float]]
"""A set, and for each of its cases the error of best TV, of the default and of the model."""


def of_binned(name: str) -> Tensor:
    return scans.command(name, f"--model={MODEL}")[0]


def measured_rows() -> Iterator[Row]:
    """Whole jobs, from the scanner's file."""
    known = stored("scans")
    tv, default = ([known[f"{name}/{label}"]["error"] for name in BINNED] for label in ("best TV", "default"))
    own = [float(scan_error(of_binned(name), scans.expert(name)[2]).mean()) for name in BINNED]
    yield "9 binned measured scans", tv, default, own
    known = stored("full-size-scans")
    for views, steps in (45, {name: scan.every for name, scan in UNBINNED.items()}), (120, DENSER):
        tv, default = (
            [known[f"{name}/{step}/{label}"]["error"] for name, step in steps.items()]
            for label in ("best TV", "default")
        )
        images: dict[str, Any] = {
            name: full_size.by_default(name, step, model=MODEL).image for name, step in steps.items()
        }
        yield (
            f"6 unbinned, from about {views} views",
            tv,
            default,
            [full_size.error_of(*each) for each in images.items()],
        )


def simulated_rows() -> Iterator[Row]:
    known = stored("fair")
    for title, (name, *protocol) in fair.CASES.items():
        scan = fair.scan_of(fair.images_of(name)[0], *protocol)
        own = float(datasets.errors(scan, datasets.run(scan, model=MODEL).image).sum())
        yield title, [sum(known[f"{title}/best TV"])], [sum(known[f"{title}/default"])], [own]


def drawn_rows() -> Iterator[Row]:
    """Under the paper's protocol its own weights are far better than TV, so they are the measure."""
    scan = datasets.scan(datasets.test_images("coule")[::4], 45, 0.01)
    runs: list[dict[str, Any]] = [{"method": "tv-wl1", **datasets.tuned(scan, "tv-wl1")}, {}, {"model": MODEL}]
    tuned, default, own = ([float(datasets.errors(scan, datasets.run(scan, **each).image).sum())] for each in runs)
    yield "COULE as in the paper, over tuned `tv-wl1`", tuned, default, own


def volume_rows() -> Iterator[Row]:
    known = stored("cone-volumes")
    for name in cones.VOLUMES:
        projector, rays, truth = cones.fair_scan(name)
        own = cones.error(reconstruct(projector, rays, model=MODEL).image, truth)
        yield f"a cone: {name}", [known[f"{name}/best TV"]], [known[f"{name}/default"]], [own]
    known = stored("orbits")
    for name in "helix", "slanted panel", "laminography":
        geometry, counts, truth = scan_of(name)
        image: Any = job(counts, geometry=geometry, flat=PHOTONS, model=MODEL).image
        yield name, [known[name]["tv"]], [known[name]["auto"]], [cones.error(image, truth)]


def errors(*sets: Iterator[Row]) -> dict[str, dict[str, list[float]]]:
    return {
        title: {"default": np.divide(default, tv).tolist(), MODEL: np.divide(own, tv).tolist()}
        for title, tv, default, own in chain(*sets)
    }


def shares(geometry: Geometry, plain: Tensor, marked: Tensor, shapes: dict[str, Tensor]) -> dict[str, list[float]]:
    """Of each structure, in percent: what is kept of it, and what is invented where only the guess has it."""
    run = partial(reconstruct, Projector(geometry), method="net-learned", check=False)
    before, added = run(plain), torch.stack(list(shapes.values())).sum(0)
    assert before.guess is not None
    wrong = before.guess + added
    changes = [each.image - before.image for each in (run(marked), run(plain, model=lambda _: wrong))]
    return {
        name: [float(100 * (each * shape).sum() / shape.square().sum()) for each in changes]
        for name, shape in shapes.items()
    }


def trusts() -> dict[str, dict[str, list[float]]]:
    """With what best TV keeps in front."""
    found = {}
    for name in *trust.PROTOCOLS, trust.MEASURED:
        trial, tv = trust.trial(name), stored("trust")[f"test/{name}/tv"]
        own = shares(trial.plain.projector.geometry, trial.plain.sinogram, trial.marked.sinogram, trial.shapes)
        found[name] = {structure: [tv[structure][0], *own[structure]] for structure in STRUCTURES}
    name, (geometry, fine, structures) = "1024 pixels, 90 views", trust_large.large_slices()
    plain = simulate(geometry, fine, 0.005, fair=True, generator=torch.Generator().manual_seed(0))["sinogram"]
    made = {structure: simulate(geometry, shape, fair=True) for structure, shape in structures.items()}
    marked = plain + torch.stack([each["sinogram"] for each in made.values()]).sum(0)
    own = shares(geometry, plain, marked, {structure: each["reference"] for structure, each in made.items()})
    tv = stored("trust-large")[name]["best TV"]
    return found | {name: {structure: [tv[structure], *own[structure]] for structure in STRUCTURES}}


def seconds() -> dict[str, list[float]]:
    """The default's and the model's, in turns and on one thread."""
    scan = fair.scan_of(fair.images_of("mayo")[0], 0.005, 0.0)
    works: dict[str, Any] = {
        "`reconstruct` of 16 Mayo slices": partial(reconstruct, scan.projector, scan.sinogram),
        "the job on `casting`, unbinned": partial(full_size.by_default, "casting", 8),
    }
    return {name: [clocked(partial(work, model=model))[1] for model in (None, MODEL)] for name, work in works.items()}


def picture() -> Figure:
    rows = []
    for name in scans.SHOWN:
        reference = scans.expert(name)[2][0]
        panels = {
            f"{name}: default": scans.command(name)[0][0],
            MODEL: of_binned(name)[0],
            "FBP of all views": reference,
        }
        rows.append({title: image / (1.1 * reference.quantile(0.995)) for title, image in panels.items()})
    return image_grid(rows)


def main() -> None:
    results = Results(MODEL, parser_for(__doc__).parse_args())

    def cell(ratios: list[float]) -> str:
        return f"{np.mean(ratios):.2f}" + f" ({max(ratios):.2f})" * (len(ratios) > 1)

    sets = results.get("errors", errors, measured_rows(), simulated_rows(), drawn_rows()) | results.get(
        "volumes", errors, volume_rows()
    )
    rows = [[title, *map(cell, found.values())] for title, found in sets.items()]
    results.table("unrolled: errors", ["set", "default", f"`{MODEL}`"], rows)
    rows = [
        [name, *("{} / {} / {}".format(*map(round, each)) for each in found.values())]
        for name, found in results.get("trust", trusts).items()
    ]
    results.table("unrolled: trust", ["scan", *STRUCTURES], rows)
    rows = [
        [name, f"{old:.1f}", f"{new:.1f} ({new / old:.2f})"]
        for name, (old, new) in results.get("seconds", seconds).items()
    ]
    results.table("unrolled: seconds", ["work", "default", f"`{MODEL}`"], rows)
    results.figure(MODEL, picture)


if __name__ == "__main__":
    main()
