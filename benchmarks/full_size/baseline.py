"""TV at its best on a large grid."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from torch import Tensor

from wtv_torch import METHODS, Geometry, Measurement, Projector, reconstruct
from wtv_torch.operators.binning import binned, binned_geometry
from wtv_torch.operators.resampling import enlarged
from wtv_torch.reconstruction.pipeline import Pipeline

SMALLEST_SIDE = 200


def best_tv(geometry: Geometry, sinogram: Tensor, judge: Callable[[Tensor], float]) -> tuple[Tensor, float]:
    """Global TV on the full grid at the lam that `judge` likes best, and that lam.

    One lam is the same problem on every grid. So the search, in steps of 2 and then of 1.41, walks downhill on coarser
    grids, and goes on on the full one unless that changes the error by under 1%. It has no edge to stop at.
    """
    first = float(Pipeline(Measurement(Projector(geometry), sinogram), METHODS["tv"]).parameters()[0].mean())

    @cache
    def solved(step: int, factor: int) -> Tensor:
        rows, columns = (math.ceil(side / factor) for side in geometry.image_shape)
        grid = replace(
            binned_geometry(geometry, factor), image_shape=(rows, columns), pixel_size=factor * geometry.pixel_size
        )
        start = enlarged(solved(step, 2 * factor), 2, (rows, columns)) if rows > SMALLEST_SIDE else None
        data, lam = binned(sinogram, None, factor)[0], first * 2 ** (step / 2)
        return reconstruct(Projector(grid), data, "tv", lam=lam, error=0.0, check=False, start=start).image

    def error(step: int, factor: int) -> float:
        return judge(enlarged(solved(step, factor), factor, geometry.image_shape))

    best = 4
    for factor, moves in (4, (2, -2)), (2, (1, -1)), (1, (1, -1)):
        if factor == 1 and abs(error(best, 1) / error(best, 2) - 1) < 0.01:
            break
        for move in moves:
            while error(best + move, factor) < 0.999 * error(best, factor):
                best += move
    return solved(best, 1), first * 2 ** (best / 2)
