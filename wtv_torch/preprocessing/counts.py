"""From a detector's raw counts to line integrals."""

import math

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.medians import nanmedian
from wtv_torch.core.validation import holds
from wtv_torch.operators.gaps import bridged

DEAD_FRACTION = 0.05
"""A cell whose flat field is under this share of the median cell's is dead."""
OUTLYING = 9
"""In median distances from the median, which is six standard deviations of noise."""
DARK_ROW_FRACTION = 0.01
"""A row whose median cell is under this share of the brightest row's got no beam."""


def line_integrals(counts: Tensor, flat: Tensor | float, dark: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """-log((counts - dark) / (flat - dark)), and ray weights in proportion to the photons that each ray counted.

    Dead cells and rays that counted nothing get weight 0, and a value between their neighbours', so that FBP can use
    the result too. So do all the rays of a slice that got no beam.

    Args:
        counts: (..., views, cells), which is the shape of both results.
        flat: The counts with no object in the beam. It broadcasts against them.
        dark: Those with no beam, likewise.

    >>> line_integrals(torch.tensor([[60.0, 10.0, 60.0]]), flat=torch.tensor([110.0, 10.0, 110.0]), dark=10.0)
    (tensor([[0.6931, 0.6931, 0.6931]]), tensor([[0.5000, 0.0000, 0.5000]]))
    """
    if not isinstance(counts, Tensor):
        raise InputError(f"counts must be a torch.Tensor, got {type(counts).__name__}; use torch.as_tensor")
    return beam_integrals(counts, flat, dark, brightest=None)


def beam_integrals(
    counts: Tensor, flat: Tensor | float, dark: Tensor | float, *, brightest: float | None
) -> tuple[Tensor, Tensor]:
    """`line_integrals` for part of a stack, whose `brightest` slice has that typical beam."""
    counts = counts if counts.dtype == torch.float64 else counts.float()
    flat, dark = (torch.as_tensor(field).to(counts) for field in (flat, dark))
    try:
        signal, beam = (counts - dark).expand_as(counts), (flat - dark).expand_as(counts)
    except RuntimeError:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (counts, flat, dark))
        raise InputError(f"the counts, the flat and the dark do not fit together: their shapes are {shapes}") from None
    # The fields are seldom as large as the counts, and a median is slow.
    views = 1 if beam.ndim > 1 and beam.stride(-2) == 0 else None
    beam = beam[..., :views, :] if views else beam
    typical = typical_beam(beam)
    most = typical.amax() if brightest is None else torch.tensor(brightest)
    if not holds(most > 0):
        raise InputError("the flat field is not brighter than the dark field; are they swapped?")
    usable = (beam > DEAD_FRACTION * typical) & (typical > DARK_ROW_FRACTION * most)
    usable = usable & beam.isfinite() & (signal > 0) & (signal < math.inf)
    depths = torch.where(usable, beam / signal, 1).log()
    return depths if holds(usable) else bridged(depths, usable), torch.where(usable, signal / typical, 0)


def typical_beam(beam: Tensor) -> Tensor:
    """The median cell of each row of flat - dark."""
    return nanmedian(beam.masked_fill(~beam.isfinite(), math.nan))[..., None].nan_to_num(0)


def steadied(frames: np.ndarray) -> np.ndarray:
    """A field's (..., frames, cells), with the median in place of values that are far from the other frames'.

    Those are cosmic rays, a dark taken with the beam on, or a flat with the sample still in it.
    """
    if frames.shape[-2] < 3:
        return frames
    median = np.median(frames, -2, keepdims=True)
    distances = np.abs(frames - median)
    spread = np.median(distances, -2, keepdims=True)
    # A few frames tell a cell's own spread poorly.
    spread = np.maximum(spread, np.nan_to_num(spread, posinf=0).mean(-1, keepdims=True))
    return np.where(distances > OUTLYING * spread, median, frames)


def open_beam(counts: np.ndarray) -> np.ndarray:
    """What each of (slices, views, cells) counts where nothing is in the way: its brightest stretch of cells."""
    counts = np.nan_to_num(counts, posinf=0, neginf=0)
    width = min(max(3, counts.shape[-1] // 32), counts.shape[-1])
    stretches = counts[..., : counts.shape[-1] // width * width].reshape(*counts.shape[:-1], -1, width)
    levels = np.median(stretches, axis=-1)
    brightest = np.median(levels, axis=-2).argmax(-1)
    return np.median(np.take_along_axis(levels, brightest[:, None, None], axis=-1), axis=(-2, -1))


def saturated_at(counts: np.ndarray) -> int | None:
    """The largest number that the detector can count, if a stretch of (views, cells) hardly ever reads less."""
    top = float(np.nan_to_num(counts, posinf=0).max())
    is_stuck = (counts == top).mean(0) > 0.9
    # A few such cells are hot ones, which a correction ignores.
    return int(top) if top + 1 in 2 ** np.arange(8, 21) and 1 / 16 < is_stuck.mean() < 1 else None


def looks_like_counts(values: np.ndarray) -> bool:
    """Line integrals are least in the air beside the object; counts are greatest there."""
    profile = np.median(np.nan_to_num(values, posinf=0, neginf=0), axis=0).astype(float)
    if len(profile) < 8 or profile.min() < -0.01 * profile.max():
        return False
    rim = max(1, len(profile) // 20)
    ends = [np.median(profile[:rim]), np.median(profile[-rim:])]
    if min(ends) > 1.01 * profile.mean() and min(ends) > 0.8 * profile.max():
        return True
    # A detector's whole numbers, under a beam that is brighter in the middle.
    if min(ends) > max(0.6 * profile.max(), 255) and not (profile * 2 % 1).any():
        return True
    # Behind a collimator the air starts further in: at a sharp step, up to a plateau that no ray much exceeds.
    top = np.sort(profile)[-3]
    bright = np.flatnonzero(profile > 0.93 * top)
    if not top > 0 or np.nanquantile(values, 0.99) > 1.15 * top or not len(bright):
        return False
    plateaus = profile[bright[0] :][: max(4, rim // 2)], profile[: bright[-1] + 1][-max(4, rim // 2) :]
    lit = np.flatnonzero(profile > 0.25 * top)
    is_sharp = max(bright[0] - lit[0], lit[-1] - bright[-1]) <= rim // 2 + 1
    return (
        is_sharp and all(part.min() > 0.93 * top for part in plateaus) and profile[lit[0] : lit[-1]].mean() < 0.95 * top
    )
