"""Which stored axis holds the slices, the views and the cells."""

import itertools
import re

import numpy as np

from wtv_torch.core.errors import InputError, UnsettledError
from wtv_torch.io.stack import StoredArray

AXES = ("slices", "views", "cells")
CLEARLY = 3
"""How many times steadier the sums must be along another axis, for that one to be the views."""


def axis_order(array: StoredArray, axes: str | None, views: set[int] | None, cells: int | None) -> list[int]:
    """The stored axes in the order of `AXES`. `views` and `cells` are what the geometry allows, or None for any."""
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
    if min(stack.shape[1:]) < 8 or (given := unsteadiness(middle := stack.one(len(stack) // 2))) < 0.15:
        return None
    if (turned := (*AXES[: len(array.shape) - 2], "cells", "views")) in others and CLEARLY * unsteadiness(
        middle.T
    ) < given:
        return ",".join(turned)
    if (projections := ("views", "slices", "cells")) in others and len(stack) >= 8:
        across = array.stack([1, 0, 2])
        if CLEARLY * unsteadiness(across.one(len(across) // 2)) < given:
            return ",".join(projections)
    return None
