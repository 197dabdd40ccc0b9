"""Time series: a 4D array, or a table that goes round several times."""

import re
from dataclasses import replace

import numpy as np

from wtv_torch.core.errors import InputError, UnsettledError
from wtv_torch.geometry import Geometry, VectorGeometry
from wtv_torch.geometry.coverage import TURN
from wtv_torch.io.stack import StoredArray

SAME_ANGLE = 0.2
"""In steps between two views."""


def at_time(array: StoredArray, axes: str | None, time: int | None) -> tuple[StoredArray, str | None, int]:
    """One scan of a 4D array, the order of its three axes, and how many times there are.

    The times come first unless `axes` names them.
    """
    if len(array.shape) != 4:
        if time:
            raise InputError(f"it has shape {array.shape}, but --time needs four axes; pick a turn with --views")
        return array, axes, 1
    names = re.findall(r"\w+", (axes or "").lower())
    axis = names.index("times") if "times" in names[:4] else 0
    if time is None and array.shape[axis] > 1:
        raise UnsettledError(f"it holds {array.shape[axis]} times; pick one with --time", {"time": 0})
    if (place := time or 0) >= array.shape[axis]:
        raise InputError(f"--time is {time}, but its {array.shape[axis]} times are counted from 0")

    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        return array.fetch((*region[:axis], slice(place, place + 1), *region[axis:])).squeeze(axis)

    one = replace(array, shape=array.shape[:axis] + array.shape[axis + 1 :], fetch=fetch)
    return one, ",".join(name for name in names if name != "times") or None, array.shape[axis]


def merged_turns(geometry: Geometry) -> list[str]:
    """A line if one image is made from several turns. Their angles do not tell whether the object changed."""
    turns = int(np.ptp(geometry.angles) / TURN * geometry.views / max(geometry.views - 1, 1) + 0.05)
    if isinstance(geometry, VectorGeometry) or turns < 2:
        return []
    return [f"the views make {turns} turns, which are merged; if the object changed meanwhile, pick one with --views"]


def repeated_turns(geometry: Geometry) -> list[slice]:
    """The views of each turn, if there are several that all look from the same angles.

    Turns whose views lie between each other's, as under the golden angle, make one denser scan. A last turn that was
    cut short counts if it has half of its views.
    """
    turned = np.abs(np.array(geometry.angles) - geometry.angles[0])
    if isinstance(geometry, VectorGeometry) or len(turned) < 6 or (step := np.median(np.diff(turned))) <= 0:
        return []
    views = int((turned < TURN - step / 2).sum())
    if (
        views < 3
        or len(turned) < 1.9 * views
        or np.abs(turned[views:] - turned[:-views] - TURN).max() > SAME_ANGLE * step
    ):
        return []
    return [slice(first, min(first + views, len(turned))) for first in range(0, len(turned) - (views - 1) // 2, views)]
