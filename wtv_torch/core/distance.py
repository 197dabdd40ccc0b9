"""The distance that tuning, the checks and the metrics all go by."""

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.core.validation import check_slices


def relative_error(image: Tensor, reference: Tensor) -> Tensor:
    """RE = |image - reference| / |reference|, which is 0 for equal images even if they are blank.

    Args:
        image: (..., rows, columns). The result has one value a slice.
        reference: The true images, of the same shape.
    """
    check_pair(image, reference)
    error = torch.linalg.vector_norm(image - reference, dim=(-2, -1))
    return error / torch.linalg.vector_norm(reference, dim=(-2, -1)).masked_fill(error == 0, 1)


def check_pair(image: Tensor, reference: Tensor) -> None:
    check_slices("image", image)
    check_slices("reference", reference)
    if image.shape != reference.shape:
        raise InputError(f"the image has shape {tuple(image.shape)}, but the reference has {tuple(reference.shape)}")
