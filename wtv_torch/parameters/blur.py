"""A detector's blur, as the noise in air shows it, and the data without it.

A blur that spreads the noise as it spreads the signal costs the data nothing: the filter that makes the noise white
again makes the shadows sharp. What the detector adds after the blur is a floor, under which nothing is regained.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from wtv_torch.core.medians import nanmedian
from wtv_torch.core.validation import holds
from wtv_torch.operators.gaps import bridged
from wtv_torch.parameters.error import typical_weight

STRETCH = 16
"""In cells: the stretches of air whose spectra are taken. Few scans have wider margins."""
WIDEST = 2.5
"""In cells. So short a stretch cannot tell a wider blur from a smooth error."""
STEEPEST = 4
"""The power of the frequency by which the spectrum of a shadow with a kink falls."""
LEAST_FLOOR = 0.01
"""No frequency is raised more than tenfold, whatever air suggests."""
CERTAINTY = 4.0
"""In standard errors."""


class Blur(NamedTuple):
    """One value a slice."""

    deviation: Tensor
    """Of a Gaussian, in cells; 0 unless the noise shows one beyond doubt."""
    floor: Tensor
    """The power of the noise that is not blurred, over that of the rest before its blur."""


@torch.no_grad()
def blur_in_air(sinogram: Tensor, ray_weights: Tensor | None = None) -> Blur:
    """For each of (slices, views, cells).

    What stays from view to view, as a stale flat field does, is no blur however smooth it is. Nor may it be raised,
    if it is sharp. So the changes between views must show the blur too, and the milder of the two counts.
    """
    if sinogram.shape[-1] < STRETCH or sinogram.shape[-2] < 2:
        return Blur(*sinogram.new_zeros(2, len(sinogram)))
    values = _stretches(sinogram / sinogram.abs().amax((-2, -1), keepdim=True))
    # No matter casts a negative shadow, so what swings about 0 is noise.
    is_air = -4 * values.amin(-1) > values.amax(-1).abs()
    if ray_weights is not None:
        is_air &= _stretches(ray_weights).amin(-1) > 0
    own, changes = _fitted(values, is_air), _fitted(values.diff(dim=1), is_air[:, 1:] & is_air[:, :-1])
    # Behind the object fewer photons arrive, and the same noise of the electronics counts for more.
    share = 1 if ray_weights is None else typical_weight(ray_weights, sinogram) / ray_weights.amax((-2, -1))
    floor = (own.floor.maximum(changes.floor) / share).nan_to_num(1).clamp(LEAST_FLOOR, 1)
    return Blur(own.deviation.minimum(changes.deviation), floor)


def sharpened(sinogram: Tensor, ray_weights: Tensor | None, blur: Blur) -> Tensor:
    """(slices, views, cells) under the filter that makes their noise white. Those with no blur stay as they are."""
    if holds(blur.deviation == 0):
        return sinogram
    values, cells = sinogram if ray_weights is None else bridged(sinogram, ray_weights > 0), sinogram.shape[-1]
    # Turned about each end, a shadow that is cut off goes on with its slope.
    line = torch.lerp(values[..., :1], values[..., -1:], torch.linspace(0, 1, cells).to(values))
    rest = values - line
    spectrum = torch.fft.rfft(torch.cat([rest, -rest.flip(-1)[..., 1:-1]], -1))
    deviation, floor = (each[:, None, None] for each in blur)
    gain = ((1 + floor) / (_transfer(deviation, torch.linspace(0, 0.5, cells).to(values)) ** 2 + floor)).sqrt()
    return torch.where(deviation > 0, line + torch.fft.irfft(gain * spectrum)[..., :cells], sinogram)


def _stretches(rays: Tensor) -> Tensor:
    return rays.unfold(-1, STRETCH, STRETCH // 2)


def _fitted(stretches: Tensor, is_air: Tensor) -> Blur:
    """Faint matter and a flickering beam make air smoother than white noise, too. Their power falls ever more slowly
    with the frequency, and a blur's ever faster. So a Gaussian must beat every power law."""
    power = _powers(stretches).masked_fill(~is_air[..., None], math.nan).flatten(1, 2)
    spectrum = nanmedian(power.mT).log().nan_to_num(0, neginf=0)
    steps = torch.linspace(0, 1, 51).to(spectrum)
    step, floor = torch.cartesian_prod(steps, 1e-5 ** steps[::2]).T
    frequencies = torch.fft.fftfreq(4 * STRETCH).to(spectrum).abs()
    gaussians = _transfer(WIDEST * step[:, None], frequencies) ** 2
    power_laws = (STRETCH / 2 * frequencies).clamp(min=0.5) ** (-STEEPEST * step[:, None])
    (miss, best), (rival, _) = (_misses(spectrum, each + floor[:, None]).min(1) for each in (gaussians, power_laws))
    # The logarithm of the median of n powers has a variance of 2 / n, and a poor fit tells of a larger one.
    variance = torch.maximum(2 / is_air.sum((1, 2)), miss / (spectrum.shape[1] - 3))
    return Blur(WIDEST * step[best] * (rival - miss > CERTAINTY**2 * variance), floor[best])


def _powers(stretches: Tensor) -> Tensor:
    """Under Hann's window, at the frequencies that neither a level nor a mirror image reaches."""
    window = torch.hann_window(STRETCH, dtype=stretches.real.dtype, device=stretches.device)
    return torch.fft.fft(stretches * window)[..., 2 : STRETCH // 2].abs().square()


def _misses(spectrum: Tensor, models: Tensor) -> Tensor:
    """(slices, models): the squared distance from each model as the window shows it, whatever its size."""
    places = torch.arange(models.shape[1]).to(models)
    waves = torch.exp(2j * math.pi * places[:, None] * places[:STRETCH] / len(places))
    return (spectrum[:, None] - (models @ _powers(waves)).log()).var(-1, correction=0) * spectrum.shape[1]


def _transfer(deviation: Tensor, frequencies: Tensor) -> Tensor:
    """Of a Gaussian that is sampled at the cells, for cycles a cell from 0 to 0.5."""
    places = torch.arange(-4 * WIDEST, 4 * WIDEST + 1).to(frequencies)
    taps = (-0.5 * (places / deviation.clamp(min=1e-3)) ** 2).softmax(-1)
    return taps @ torch.cos(2 * math.pi * places[:, None] * frequencies)
