"""What a user or a header says of a scanner."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Statement:
    """What is said of a scanner beyond its `Geometry`, and what of that is only a default."""

    open: frozenset[str] = frozenset()
    """Of "offset", "row", "distance", "arc" and "direction", those that are to be fitted; and "grid" and "slices", if
    these are to follow the beam."""
    roll_deg: float | None = None
    shifts: np.ndarray | None = None
    """(views, 2)"""
    aspect: float = 1.0
    insists: bool = False
    """Whether the offset is fitted even if the given one does as well."""
    lower_bound: float | None = None
    views_on_arc: int | None = None
    """If only an arc is stated, how many stored views share it. The last may repeat the first, or some be lost."""

    def opening(self, *names: str) -> "Statement":
        return replace(self, open=self.open | set(names))

    def with_shifts(self, change: Callable[[np.ndarray], np.ndarray]) -> "Statement":
        return self if self.shifts is None else replace(self, shifts=change(self.shifts))
