"""A model as callers meet it: on a projector, and a sinogram of any batch shape."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.operators.linear_maps import refusing
from wtv_torch.operators.projector import Projector, checked_sinogram
from wtv_torch.operators.samples import each_sample


def on_sinogram(guess: Callable[[Projector, Tensor], Tensor], projector: Projector, sinogram: Any) -> Tensor:
    """`guess` takes a flat stack of slices, or the rows of one volume."""
    if not isinstance(projector, Projector) or sinogram is None:
        raise InputError("a model is called on a projector and a sinogram: model(K, y)")
    sinogram, (image, rays) = checked_sinogram(projector, sinogram), projector.shapes
    if projector.samples is not None:
        return each_sample(partial(on_sinogram, guess), projector.samples, sinogram, len(rays))
    stacks = sinogram.reshape(-1, *rays) if projector.depth else [sinogram.reshape(-1, *rays)]
    images = torch.cat([guess(projector.fixed(), stack) for stack in stacks])
    images = refusing(images, "a model has no gradient in the geometry; detach it", projector.poses)
    return images.reshape(*sinogram.shape[: -len(rays)], *image)
