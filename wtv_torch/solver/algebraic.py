"""SIRT and CGLS: the baselines that have no penalty. Both start from 0, and their count of iterations regularises."""

import torch
from torch import Tensor

from wtv_torch.core.listening import announce
from wtv_torch.core.validation import matching_slices, whole_number
from wtv_torch.operators.projector import Projector, checked_sinogram

SIRT_ITERATIONS, CGLS_ITERATIONS = 200, 20


def sirt(
    projector: Projector, sinogram: Tensor, iterations: int = SIRT_ITERATIONS, *, ray_weights: Tensor | None = None
) -> Tensor:
    """The simultaneous iterative reconstruction technique (Gilbert, 1972), with negative values set to 0 in each step.

    Args:
        projector: K.
        sinogram: Line integrals of shape (..., views, cells), or (..., rows, views, cells) for a cone beam.
        iterations: How many to run.
        ray_weights: How much to trust each ray; 0 ignores it.
    """
    sinogram, weights, image = _begun(projector, sinogram, iterations, ray_weights)
    a_ray, a_pixel = weights * _inverse(projector(image + 1)), _inverse(projector.adjoint(weights))
    for done in range(iterations):
        announce(f"SIRT, iteration {done + 1}")
        image = (image + a_pixel * projector.adjoint(a_ray * (sinogram - projector(image)))).clamp(min=0)
    return image


def cgls(
    projector: Projector, sinogram: Tensor, iterations: int = CGLS_ITERATIONS, *, ray_weights: Tensor | None = None
) -> Tensor:
    """Conjugate gradients on the weighted least squares, with no bound. The arguments are those of `sirt`."""
    sinogram, weights, image = _begun(projector, sinogram, iterations, ray_weights)
    axes = tuple(range(-len(projector.shapes[0]), 0))

    def squared(values: Tensor) -> Tensor:
        return values.double().square().sum(axes, keepdim=True)

    residual = sinogram * (roots := weights.sqrt())
    direction = projector.adjoint(roots * residual)
    size = squared(direction)
    for done in range(iterations):
        announce(f"CGLS, iteration {done + 1}")
        change = roots * projector(direction)
        step = (size * _inverse(squared(change))).to(image)
        image, residual = image + step * direction, residual - step * change
        descent, before = projector.adjoint(roots * residual), size
        direction = descent + ((size := squared(descent)) * _inverse(before)).to(image) * direction
    return image


def _begun(
    projector: Projector, sinogram: Tensor, iterations: int, ray_weights: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    sinogram, (image, rays) = checked_sinogram(projector, sinogram), projector.shapes
    whole_number("iterations", iterations)
    weights = torch.ones_like(sinogram) if ray_weights is None else ray_weights
    weights = matching_slices("ray_weights", weights, rays[-2:], sinogram, signed=False)
    return sinogram, weights, sinogram.new_zeros(*sinogram.shape[: -len(rays)], *image)


def _inverse(values: Tensor) -> Tensor:
    return (values > 0) / values.masked_fill(values <= 0, 1)
