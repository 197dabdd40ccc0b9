"""The discrete gradient D: forward differences, zero across the border."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from wtv_torch.core.validation import check_field, check_slices


def gradient(image: Tensor) -> Tensor:
    """D x, from (..., rows, columns) to (..., 2, rows, columns): horizontal differences, then vertical.

    >>> gradient(torch.tensor([[0.0, 1.0, 3.0]]))[0]
    tensor([[1., 2., 0.]])
    """
    check_slices("image", image)
    return torch.stack(differences(image), dim=-3)


def gradient_adjoint(field: Tensor) -> Tensor:
    """The transpose of `gradient`, which is minus the divergence."""
    check_field("field", field)
    return differences_adjoint(*field.unbind(-3))


def gradient_magnitude(image: Tensor) -> Tensor:
    """|D x| at each pixel. Where it is zero, and has no derivative, the subgradient zero is used."""
    squared = squared_gradient(image)
    flat = squared == 0
    return squared.masked_fill(flat, 1).sqrt().masked_fill(flat, 0)


def squared_gradient(image: Tensor) -> Tensor:
    check_slices("image", image)
    horizontal, vertical = differences(image)
    return torch.addcmul(horizontal * horizontal, vertical, vertical)


def differences(image: Tensor) -> tuple[Tensor, Tensor]:
    return pad(image.diff(dim=-1), (0, 1)), pad(image.diff(dim=-2), (0, 0, 0, 1))


def differences_adjoint(horizontal: Tensor, vertical: Tensor) -> Tensor:
    across = pad(horizontal[..., :-1], (1, 1)).diff(dim=-1)
    down = pad(vertical[..., :-1, :], (0, 0, 1, 1)).diff(dim=-2)
    return -(across + down)
