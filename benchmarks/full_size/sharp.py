"""Exact ellipses with a fine crack, at 1024 pixels from 180 views: what the choice of a level loses, and svmbir."""

import os
import tempfile
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.full_size import objects
from benchmarks.full_size.baseline import best_tv
from benchmarks.full_size.clock import clocked, job
from benchmarks.results import Results, parser_for
from wtv_torch import line_integrals, relative_error

SIZE, VIEWS = 1024, 180
GEOMETRY = objects.scanner(SIZE, VIEWS)
CRACK = np.array([[0.02, 0.32, 0.1, 0.75 / SIZE, 0.2, -1.0]])
"""A pixel and a half wide at its widest, and empty."""
SHAPES = np.vstack([objects.ellipses(), CRACK])


@cache
def scan(photons: int) -> tuple[Tensor, float]:
    return objects.counted(objects.chords(SHAPES, GEOMETRY)[None], photons)


def sinogram(photons: int) -> Tensor:
    counts, attenuation = scan(photons)
    return line_integrals(counts, photons)[0] / attenuation


@cache
def truth() -> tuple[Tensor, Tensor]:
    """The image, and the crack alone."""
    return objects.picture(SHAPES, SIZE)[None], objects.picture(CRACK, SIZE)[None]


def judged(image: Tensor) -> dict[str, float]:
    whole, crack = truth()
    kept = ((image - (whole - crack)) * crack).sum() / crack.square().sum()
    return {"error": float(relative_error(image, whole)), "crack": float(kept)}


def by_wtv(photons: int, resolution: str) -> dict[str, Any]:
    counts, attenuation = scan(photons)
    result, seconds = clocked(lambda: job(counts, geometry=GEOMETRY, flat=photons, resolution=resolution))
    assert result.image is not None
    return judged(result.image / attenuation) | {"seconds": seconds, "resolution": result.resolution}


def by_tv(photons: int) -> dict[str, Any]:
    return judged(best_tv(GEOMETRY, sinogram(photons), lambda image: judged(image)["error"])[0])


def by_svmbir(photons: int) -> dict[str, Any]:
    """Its system matrix is on the disk before the clock starts."""
    from benchmarks.speed import rival

    case = rival.Case(GEOMETRY, sinogram(photons), torch.empty(0), relative_error)
    with tempfile.TemporaryDirectory() as scratch:
        folder = os.environ.get("SVMBIR_CACHE", scratch)
        rival.by_svmbir(case, folder, {"max_iterations": 1})
        image, seconds = clocked(lambda: rival.by_svmbir(case, folder, {}))
    return judged(image) | {"seconds": seconds}


def main() -> None:
    results, rows = Results.from_options("full-size-sharp", parser_for(__doc__).parse_args()), []
    for photons in 20_000, 300:
        found = {
            "default": results.get(f"{photons}/default", by_wtv, photons, "auto"),
            "`--resolution full`": results.get(f"{photons}/full", by_wtv, photons, "full"),
        }
        if photons > 300:
            found["best TV"] = results.get(f"{photons}/best TV", by_tv, photons)
            found["svmbir's default"] = results.get(f"{photons}/svmbir", by_svmbir, photons)
        for name, each in found.items():
            rest = (f"{each[key]:.3g}" if key in each else "" for key in ("resolution", "seconds"))
            rows.append([photons, name, f"{each['error']:.4f}", f"{each['crack']:.0%}", *rest])
    results.table("full size sharp", ["photons", "by", "RE", "the crack's contrast", "resolution", "seconds"], rows)


if __name__ == "__main__":
    main()
