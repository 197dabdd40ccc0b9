"""True images that are a tensor or a dataset."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from wtv_torch import InputError
from wtv_torch.core.validation import check_finite


class ImageTensors:
    """Each is read when it is needed. The last ones validate, since neighbours in a series are alike."""

    def __init__(self, images: Any, shape: tuple[int, int], validation_fraction: float) -> None:
        self._images, self._shape = images, shape
        self._held_out = min(max(1, round(validation_fraction * len(images))), len(images) - 1)
        self.training_indices = list(range(len(images) - self._held_out))

    def read(self, indices: list[int]) -> Tensor:
        images = (image_of(self._images, index)[None, None] for index in indices)
        return torch.cat([interpolate(each, self._shape, mode="bilinear", antialias=True)[0] for each in images])

    def validation_index(self, turn: int) -> int:
        return len(self.training_indices) + turn % self._held_out

    def sampling_weights(self) -> list[float]:
        return [1.0] * len(self.training_indices)


def image_of(images: Any, index: int) -> Tensor:
    if not hasattr(images, "__len__") or len(images) < 2:
        raise InputError("images needs a length of at least 2, since one is kept for validation")
    item = images[index]
    image = torch.as_tensor(item[0] if isinstance(item, tuple | list) else item)
    if image.shape[:-2] not in ((), (1,)) or image.ndim < 2 or not image.is_floating_point():
        raise InputError(
            f"image {index} is {image.dtype} of shape {tuple(image.shape)}; give floats of (rows, columns) or "
            "(1, rows, columns)"
        )
    check_finite(f"image {index}", image)
    return image.reshape(image.shape[-2:]).float()
