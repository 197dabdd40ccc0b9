"""What previews and the report show beside the slices."""

import math
from collections.abc import Sequence

import numpy as np

FEWEST_SLICES, TALLEST = 8, 4
"""Of upright sections: the slices that they need, and how many times their width they may be tall."""


def scale_bar(columns: int, pixel: float, unit: str | None) -> tuple[float, str]:
    """The pixels in a round length of up to a third of so many columns, and its label."""
    most = columns * pixel / 3
    decade = 10 ** math.floor(math.log10(most))
    length = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= most)
    return length / pixel, f"{length:g} {unit or 'units'}"


def upright_sections(crosses: Sequence[tuple[np.ndarray, np.ndarray]], stretch: float) -> dict[str, np.ndarray]:
    """With square pixels, from the middle row and column of slices that lie `stretch` pixels apart."""
    if len(crosses) < FEWEST_SLICES or not 2 <= (height := round(len(crosses) * stretch)) <= TALLEST * len(
        crosses[0][0]
    ):
        return {}
    nearest = ((np.arange(height) + 0.5) * len(crosses) / height).astype(int)
    titles = "upright, middle row", "upright, middle column"
    return {title: np.stack(lines)[nearest] for title, lines in zip(titles, zip(*crosses, strict=True), strict=True)}
