"""What a method gives back."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

IMAGES = "image", "guess", "weights", "reliance"


@dataclass  # Not frozen, or Lightning could not move it between devices.
class Reconstruction:
    """The image and how it came about. What a method does not have is None.

    Images are (..., rows, columns), in attenuation per unit of length. The other tensors have one entry a slice, or
    one a volume.

    Attributes:
        image: The result.
        iterations: How many the solver ran.
        converged: Whether it met its tolerance.
        guess: The image from which the penalty was made.
        weights: The penalty's. For a directional method, those of a step across the guess's edge.
        lam: The strength of the penalty.
        eta: The step between neighbouring pixels from which a difference counted as an edge, in the image's unit.
        p: The exponent of the weights.
        misfit: |K x - y| / |y|, over the rays that have weight.
        error: The error beyond white noise that the parameters allow for, on a ray of weight 1.
        reliance: With a network, an image of how far the result lies from plain TV's, as a share of the object's level.
    """

    image: Tensor
    iterations: Tensor
    converged: Tensor
    guess: Tensor | None = None
    weights: Tensor | None = None
    lam: Tensor | None = None
    eta: Tensor | None = None
    p: float | None = None
    misfit: Tensor | None = None
    error: Tensor | None = None
    reliance: Tensor | None = None


def joined(results: list[Reconstruction], order: list[int]) -> Reconstruction:
    """The results of some slices each, as one. `order` numbers the slices as they come."""
    if len(results) == 1:
        return results[0]
    places = torch.tensor(order).argsort()
    tensors = [name for name, value in vars(results[0]).items() if torch.is_tensor(value)]
    whole: dict[str, Any] = {name: torch.cat([getattr(each, name) for each in results])[places] for name in tensors}
    return replace(results[0], **whole)
