"""Folders of true images, split by patient, and of true volumes."""

import math
import random
from collections import Counter
from pathlib import Path

import numpy as np
import torch

from wtv_torch import InputError
from wtv_torch.core.files import reading
from wtv_torch.io.images import find_objects, stack_images
from wtv_torch.io.readers.pictures import ImageSource


class ImageFolder:
    """Copies are dropped, since one on each side of the split would leak. With no shape, images keep their own."""

    def __init__(self, folder: Path, shape: tuple[int, int] | None, validation_fraction: float, seed: int) -> None:
        sources = find_objects(folder)
        images = stack_images(sources, shape or (max(max(source.shape) for source in sources),) * 2)[:]
        distinct = sorted({hash(image.tobytes()): index for index, image in reversed(list(enumerate(images)))}.values())
        nested = len({source.path.parent for source in sources}) > 1

        def patient(source: ImageSource) -> str:
            return source.patient or str(source.path.parent if nested else source.path)

        self.images, self.patients = torch.from_numpy(images[distinct]), [patient(sources[index]) for index in distinct]
        order = list(dict.fromkeys(self.patients))
        if len(order) < 2:
            raise InputError(f"{folder}: it holds one patient or image, and validation needs another")
        random.Random(seed).shuffle(order)
        held_out = order[: min(max(1, round(validation_fraction * len(order))), len(order) - 1)]
        self.training_indices = [index for index, name in enumerate(self.patients) if name not in held_out]
        self._series = [[index for index, own in enumerate(self.patients) if own == name] for name in held_out]
        for slices in self._series:
            random.Random(seed).shuffle(slices)

    def read(self, indices: list[int]) -> torch.Tensor:
        return self.images[indices]

    def validation_index(self, turn: int) -> int:
        """Patients take turns, so that a long series does not fill the validation set."""
        slices = self._series[turn % len(self._series)]
        return slices[turn // len(self._series) % len(slices)]

    def sampling_weights(self) -> list[float]:
        """For the training images, so that no patient dominates."""
        slices = Counter(self.patients)
        return [1 / math.sqrt(slices[self.patients[index]]) for index in self.training_indices]


def read_volumes(folder: Path) -> list[torch.Tensor]:
    """Its .npy files, with negative values set to 0."""
    volumes = []
    for path in sorted(folder.glob("*.npy")):
        with reading(path, "volume"):
            volume = torch.from_numpy(np.load(path).astype(np.float32))
            if volume.ndim != 3 or not volume.isfinite().all() or not (volume > 0).any():
                raise InputError("a volume has three axes and finite values, of which some are above 0")
        volumes.append(volume.clamp_(min=0))
    if not volumes:
        raise InputError(f"{folder}: it holds no .npy file")
    return volumes
