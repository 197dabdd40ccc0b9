"""Which stored axis holds the slices, the views and the cells."""

import itertools
import re

import numpy as np

from wtv_torch.core.errors import InputError, UnsettledError
from wtv_torch.io.stack import StoredArray

AXES = ("slices", "views", "cells")
PROJECTIONS = ("views", "slices", "cells")
FEWEST = 8
"""Of views."""
STEADY = 0.15
"""The most that the views' sums vary, as a share of what their values do."""
CLEARLY = 3
"""How many times steadier the sums must be along another axis, for that one to be the views."""


def axis_order(
    array: StoredArray, axes: str | None, views: set[int] | None, cells: int | None, *, is_folder: bool = False
) -> list[int]:
    """The stored axes in the order of `AXES`. `views` and `cells` are what the geometry allows, or None for any.

    A folder's files are sinograms or projections, whichever the geometry or else their sums tell.
    """
    shape = array.shape
    if len(shape) not in (2, 3):
        raise InputError(f"it has shape {shape}, but sinograms are (views, cells) or (slices, views, cells)")
    wanted = AXES[-len(shape) :]
    names = wanted if axes is None else tuple(re.findall(r"\w+", axes.lower()))
    if sorted(names) != sorted(wanted):
        raise InputError(f"it has shape {shape}, so --axes must be some order of {','.join(wanted)}; got '{axes}'")

    def order(names: tuple[str, ...]) -> list[int]:
        return [names.index(name) for name in wanted]

    def fits(names: tuple[str, ...]) -> bool:
        return (views is None or shape[names.index("views")] in views) and cells in (None, shape[names.index("cells")])

    others = [other for other in itertools.permutations(wanted) if fits(other) and other != names]
    others.sort(key=lambda other: other[-1] != "cells")
    if axes is None and is_folder and PROJECTIONS in others and len(shape) == 3 and shape[0] > 2:
        if fits(names) and (told := _views_by_sums(array)) is None:
            message = "its files may be sinograms or projections: pass --axes slices,views,cells or --axes "
            raise UnsettledError(message + ",".join(PROJECTIONS), {"axes": ",".join(PROJECTIONS)})
        return order(PROJECTIONS if not fits(names) or told == 0 else names)
    if not fits(names):
        stated = [f"{max(views)} views"] if views else []
        needs = " of ".join(stated + [f"{cells} cells"] * bool(cells))
        flags = " or ".join(f"--axes {','.join(other)}" for other in others)
        cure = f"its axes look swapped: pass {flags}" if others else "correct the geometry file"
        likeliest = {"axes": ",".join(others[0])} if others else None
        raise UnsettledError(f"it has shape {shape}, but the geometry has {needs}; {cure}", likeliest)
    if axes is None and views is None and others and (better := _by_mass(array, others)):
        message = f"it has shape {shape}, and by their sums its views lie along another axis: pass --axes {better}"
        raise UnsettledError(f"{message}, or --axes {','.join(names)} if that is wrong", {"axes": better})
    return order(names)


def _by_mass(array: StoredArray, others: list[tuple[str, ...]]) -> str | None:
    """Every view sees the whole object, so all views sum alike; cells and slices do not."""

    def unsteadiness(values: np.ndarray) -> float:
        values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
        return float(values.mean(1).std() / (values.std() + 1e-300))

    stack = array.stack()
    middle, turned = stack.one(len(stack) // 2), (*AXES[: len(array.shape) - 2], "cells", "views")
    given = unsteadiness(middle)
    if turned in others and min(middle.shape) >= FEWEST and given > max(STEADY, CLEARLY * unsteadiness(middle.T)):
        return ",".join(turned)
    # No other slice need be read if this one is plainly a sinogram.
    is_open = PROJECTIONS in others and min(array.shape) >= FEWEST and _share_of_sums(_binned(middle), 0) > STEADY
    if is_open and _views_by_sums(array) == 0:
        return ",".join(PROJECTIONS)
    return None


def _views_by_sums(array: StoredArray) -> int | None:
    """Which of the first two axes holds the views, if that is clear: along it the shadow moves, and its sum stays."""
    if min(array.shape[:2]) < FEWEST <= max(array.shape[:2]):
        return int(array.shape[1] >= FEWEST)
    stack = array.stack()
    bins = np.stack([_binned(stack.one(index)) for index in np.linspace(0, len(stack) - 1, FEWEST).astype(int)])
    shares = [_share_of_sums(bins, axis) for axis in (0, 1)]
    best = int(np.argmin(shares))
    return best if shares[best] < STEADY and 2 * shares[best] < shares[1 - best] else None


def _binned(rows: np.ndarray) -> np.ndarray:
    """Sixteen wide cells, which hold little noise."""
    starts = np.unique(np.arange(16) * rows.shape[1] // 16)
    return np.add.reduceat(np.nan_to_num(rows, posinf=0, neginf=0), starts, 1, float)


def _share_of_sums(values: np.ndarray, axis: int) -> float:
    """How much of their change along an axis is one of the sum over the cells."""
    change, floor = values - values.mean(axis, keepdims=True), 1e-6 * np.abs(values).mean() + 1e-300
    return float((change.mean(-1).std() + floor) / (change.std() + floor))
