"""From the edges of an image to weights for total variation."""

import itertools
from contextlib import nullcontext

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import (
    PerSlice,
    check_finite,
    check_slices,
    finite_number,
    per_slice,
    promote_half,
    without_waiting,
)
from wtv_torch.operators.gradient import differences, dot, gradient, squared_gradient
from wtv_torch.operators.smoothing import blurred, smoothed

DEFAULT_P = 0.3


def weight_map(guess: Tensor, eta: PerSlice, p: float = DEFAULT_P, coupling: float | None = None) -> Tensor:
    """w = (eta / sqrt(eta^2 + |D guess|^2)) ^ (1 - p): 1 where the guess is flat, small on its edges.

    Args:
        guess: (..., rows, columns).
        eta: The step between neighbouring pixels from which a difference counts as an edge, in the guess's unit; one
            number, or one a slice.
        p: From 0 to 1: the smaller, the less an edge costs. 1 gives global TV.
        coupling: For a volume, a pixel's width over the distance between slices.

    >>> weight_map(torch.tensor([[0.0, 0.0, 4.0]]), eta=3.0, p=0.0)
    tensor([[1.0000, 0.6000, 1.0000]])
    """
    check_p(p)
    guess, eta = _checked(guess, eta)
    return power_weights(guess, eta, p, coupling)


def edge_field(guess: Tensor, eta: PerSlice, p: float = DEFAULT_P, coupling: float | None = None) -> Tensor:
    """Weights with a direction, for `solve(edges=...)`: of shape (..., 2, rows, columns), along D guess.

    A step across one of the guess's edges costs `weight_map` of its size, and a step along it costs all of it. With
    a `coupling`, as in `gradient`, the field has three components.

    Args:
        guess: (..., rows, columns). The other arguments are those of `weight_map`.

    >>> edge_field(torch.tensor([[0.0, 0.0, 4.0]]), eta=2.0, p=0.0)[0]
    tensor([[0., 2., 0.]])
    """
    check_p(p)
    guess, eta = _checked(guess, eta)
    return power_edges(guess, eta, p, coupling)


def power_edges(image: Tensor, eta: Tensor, p: float, coupling: float | None = None) -> Tensor:
    """`edge_field` without its checks."""
    steepness = (squared_gradient(image, coupling) / eta**2).clamp(min=1e-12)
    # The root has no derivative at 0, where p = 1 would put it.
    stretch = (torch.expm1((1 - p) * steepness.log1p()) / steepness).clamp(min=1e-20).sqrt()
    return gradient(image, coupling) * (stretch / eta).unsqueeze(-3)


def contour_edges(image: Tensor, eta: Tensor, p: float, reach: float, coupling: float | None = None) -> Tensor:
    """Like `power_edges`, from the direction that the gradients within `reach` pixels agree on.

    That is the structure tensor's leading axis. It bridges a ragged edge, and holds on the crest of a thin line.
    """
    if coupling is not None:
        return _sheet_edges(image.detach() / eta, p, reach, coupling)
    across, down = gradient(image / eta).unbind(-3)
    cosine, sine = (smoothed(part, reach) for part in (across**2 - down**2, 2 * across * down))
    stretch = torch.expm1((1 - p) * torch.hypot(cosine, sine).log1p()).sqrt()
    angle = torch.atan2(sine, cosine) / 2
    return torch.stack([stretch * angle.cos(), stretch * angle.sin()], dim=-3).detach()


def _sheet_edges(volume: Tensor, p: float, reach: float, coupling: float) -> Tensor:
    """In three dimensions the leading axis has no short formula, and a few power iterations find it."""
    parts, tensor = differences(volume, coupling), {}
    for i, j in itertools.combinations_with_replacement(range(3), 2):
        spread = blurred(smoothed(parts[i] * parts[j], reach).movedim(-3, -1), reach * coupling).movedim(-1, -3)
        tensor[i, j] = tensor[j, i] = spread.contiguous()
    axis = [part + 1e-3 * share for part, share in zip(parts, (1.0, 0.7, 0.4), strict=True)]
    for _ in range(4):
        size = dot(axis, axis).sqrt().clamp(min=1e-15)
        unit = [part / size for part in axis]
        axis = [dot([tensor[i, j] for j in range(3)], unit) for i in range(3)]
    leading = dot(axis, axis).sqrt()
    clearness = (2 * leading - tensor[0, 0] - tensor[1, 1] - tensor[2, 2]).clamp(min=0)
    stretch = torch.expm1((1 - p) * clearness.log1p()).sqrt() / leading.clamp(min=1e-15)
    return torch.stack(axis, dim=-3) * stretch.unsqueeze(-3)


def power_weights(image: Tensor, eta: Tensor, p: float, coupling: float | None = None) -> Tensor:
    """`weight_map` without its checks, for use inside a loop; `eta` must broadcast against the image."""
    return torch.exp(torch.log(1 + squared_gradient(image, coupling) / eta**2) * ((p - 1) / 2))


def gaussian_weights(image: Tensor, eta: Tensor, coupling: float | None = None) -> Tensor:
    """w = exp(-|D x|^2 / eta^2), the rule of IRl1-B."""
    # The floor keeps exp away from subnormal numbers, which are slow on a CPU.
    return torch.exp((squared_gradient(image, coupling) / -(eta**2)).clamp(min=-30))


def check_p(p: float) -> None:
    if not (isinstance(p, float) and 0 <= p <= 1) and not 0 <= finite_number("p", p) <= 1:
        raise InputError(f"p must lie in [0, 1], got {p}")


def _checked(guess: Tensor, eta: PerSlice) -> tuple[Tensor, Tensor]:
    guess = promote_half(guess)
    check_slices("guess", guess)
    with nullcontext() if torch.compiler.is_compiling() else without_waiting():
        check_finite("guess", guess)
        return guess, per_slice("eta", eta, guess, positive=True)[..., None, None]
