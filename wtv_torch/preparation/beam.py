"""A beam that is brighter in the middle, under a flat field that does not know it."""

import numpy as np

from wtv_torch.preparation.sinogram import over_views, running_median

CERTAINTY = 5
"""In standard errors."""
LEAST_BOW = 0.015
"""As a share of the contrast."""


def bowed_beam(values: np.ndarray, contrast: float) -> tuple[float, bool]:
    """`Air.bow`, from margins that both brighten up to the shadow; and whether they show that it is a parabola.

    Whatever is left behind the object is an image too, so no left-out view can tell a wrong bow. The margins must.
    """
    if (cells := values.shape[1]) < 32:
        return 0.0, False
    typical = over_views(values - values[:, [0, 1, -2, -1]].mean(1, keepdims=True))
    smooth, across = running_median(typical, cells // 64 * 2 + 3), np.linspace(-1, 1, cells)
    left, right = (int(each[: cells // 2].argmin()) for each in (smooth, smooth[::-1]))
    if min(left, right) < max(cells // 32, 4):
        return 0.0, False
    margins = np.arange(left), np.arange(cells - right, cells)
    air = np.concatenate(margins)
    powers = across[air, None] ** np.array([0, 1, 2, 4])
    parabola, quartic = (np.linalg.lstsq(powers[:, :count], typical[air], rcond=None)[0] for count in (3, 4))
    fitted, error = np.split(powers @ quartic, [left]), (typical[air] - powers @ quartic).std(ddof=4)
    change = min(each.std() * len(each) ** 0.5 for each in fitted)
    if change <= CERTAINTY * error or parabola[2] <= LEAST_BOW * contrast:
        return 0.0, False
    # Ends that darken by themselves, as beside a collimator, curve far more than a parabola of their slope.
    curve = abs(quartic[3]) + error * np.linalg.norm(np.linalg.pinv(powers)[3])
    return float(parabola[2]), bool(curve < parabola[2] / 2)
