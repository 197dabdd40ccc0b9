"""The discrete gradient D: forward differences, zero across the border.

With a `coupling`, the slices on the third axis from the end are a volume. Their differences times the coupling,
which is a pixel's width over the distance between slices, are then a third component.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import check_field, check_slices

Coupling = Tensor | float | None


def gradient(image: Tensor, coupling: float | None = None) -> Tensor:
    """D x, from (..., rows, columns) to (..., 2, rows, columns): horizontal differences, then vertical.

    With a `coupling` (1 for cubic voxels), from (..., slices, rows, columns) to (..., slices, 3, rows, columns).

    >>> gradient(torch.tensor([[0.0, 1.0, 3.0]]))[0]
    tensor([[1., 2., 0.]])
    """
    _check(image, coupling)
    return torch.stack(differences(image, coupling), dim=-3)


def gradient_adjoint(field: Tensor, coupling: float | None = None) -> Tensor:
    """The transpose of `gradient`, which is minus the divergence.

    Args:
        field: (..., 2, rows, columns), or for a volume (..., slices, 3, rows, columns).
        coupling: For a volume, a pixel's width over the distance between slices.
    """
    check_field("field", field, [2 if coupling is None else 3])
    return differences_adjoint(field.unbind(-3), coupling)


def gradient_magnitude(image: Tensor, coupling: float | None = None) -> Tensor:
    """|D x| at each pixel. Where it is zero, and has no derivative, the subgradient zero is used.

    Args:
        image: (..., rows, columns), which is the shape of the result.
        coupling: For a volume, a pixel's width over the distance between slices.
    """
    squared = squared_gradient(image, coupling)
    flat = squared == 0
    return squared.masked_fill(flat, 1).sqrt().masked_fill(flat, 0)


def squared_gradient(image: Tensor, coupling: float | None = None) -> Tensor:
    _check(image, coupling)
    parts = differences(image, coupling)
    return dot(parts, parts)


def differences(image: Tensor, coupling: Coupling = None) -> list[Tensor]:
    parts = [pad(image.diff(dim=-1), (0, 1)), pad(image.diff(dim=-2), (0, 0, 0, 1))]
    return parts if coupling is None else [*parts, coupling * pad(image.diff(dim=-3), (0, 0, 0, 0, 0, 1))]


def differences_adjoint(parts: Sequence[Tensor], coupling: Coupling = None) -> Tensor:
    divergence = pad(parts[0][..., :-1], (1, 1)).diff(dim=-1) + pad(parts[1][..., :-1, :], (0, 0, 1, 1)).diff(dim=-2)
    if coupling is not None:
        divergence = divergence + pad((coupling * parts[2])[..., :-1, :, :], (0, 0, 0, 0, 1, 1)).diff(dim=-3)
    return -divergence


def dot(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    """Of two fields, each given by its components."""
    total = first[0] * second[0]
    for one, other in zip(first[1:], second[1:], strict=True):
        total = torch.addcmul(total, one, other)
    return total


def _check(image: Tensor, coupling: float | None) -> None:
    check_slices("image", image)
    if coupling is not None and image.ndim < 3:
        raise InputError(f"a coupling needs (..., slices, rows, columns), got shape {tuple(image.shape)}")
