"""Estimates, cut to the digits that do not depend on the order of a sum."""

from torch import Tensor


def rounded(value: float | Tensor) -> float:
    """So that every process, and a run that is resumed, go on with the same value."""
    return float(f"{float(value):.3g}")
