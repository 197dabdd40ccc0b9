"""What a network is shown."""

import math
from collections.abc import Callable

from torch import Tensor

from wtv_torch.parameters.measurement import Measurement
from wtv_torch.solver.scales import image_level

DETAIL_GAIN = 3
"""Differences are a few times smaller than images, and a network learns faster from inputs of equal size."""
LATER_INPUTS = 4


def _fbp_input(measurement: Measurement) -> list[Tensor]:
    return [measurement.fbp()]


def _tv_input(measurement: Measurement) -> list[Tensor]:
    return [measurement.pilot, DETAIL_GAIN * measurement.leftover(measurement.pilot)]


def later_input(measurement: Measurement, guess: Tensor, *, knows_views: bool) -> list[Tensor]:
    """The last guess as the data correct it, what that leaves unexplained, and the two images that came before."""
    # Sparser views converge more slowly. Networks that are not told of them were trained on one effort.
    effort = min(max(_columns_a_view(measurement) / 4, 1), 6) if knows_views else 1
    image = measurement.corrected(guess, effort)
    details = measurement.leftover(image), guess - image, measurement.pilot - image
    return [image, *(DETAIL_GAIN * detail for detail in details)]


def _columns_a_view(measurement: Measurement) -> float:
    geometry = measurement.projector.geometry
    return max(geometry.image_shape) / geometry.views_a_point


def conditions(measurement: Measurement, count: int) -> list[Tensor]:
    """The scan's error, the sparseness of its views and its blur, as even images that scale with the object."""
    if not count:
        return []
    pilot = measurement.pilot
    noise, level = measurement.scales.noise[:, None, None], image_level(pilot)
    if measurement.coupling is not None:
        # The network sees each slice at its own level, so one that holds little has more noise than the volume.
        noise = noise * (0.7 * measurement.scales.level / level.clamp(min=1e-30)).clamp(1, 1000)
    error = (noise / 0.2).clamp(0.05, 20).log()
    sparseness = min(max(math.log(_columns_a_view(measurement) / 5), -2), 2)
    values = [0.3 * error, 0.3 * sparseness] + ([0.6 * measurement.blur[:, None, None]] if count > 2 else [])
    return [(level * value).expand_as(pilot) for value in values]  # type: ignore[operator]


INPUTS: dict[str, tuple[int, Callable[[Measurement], list[Tensor]], int]] = {
    "fbp": (1, _fbp_input, 0),
    "tv": (2, _tv_input, 0),
    "tv+error": (2, _tv_input, 2),
    "tv+error+blur": (2, _tv_input, 3),
}
"""What a network can be shown first: the number of images, the function that makes them, and how many conditions."""
