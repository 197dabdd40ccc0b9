"""What the data modules share."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, WeightedRandomSampler

from lightning_modules.batches import ScanBatch
from wtv_torch import Geometry, InputError, Measurement
from wtv_torch.core.validation import whole_number
from wtv_torch.geometry import Panel


class ScanDataModule(lightning.LightningDataModule, ABC):
    """Its loaders yield `ScanBatch`es, which `measure` fills on the training device."""

    training_indices: list[int]
    validation_indices: list[int]

    def __init__(self, batch_size: int, steps_per_epoch: int | None, seed: int) -> None:
        super().__init__()
        self.batch_size = whole_number("batch_size", batch_size)
        self.steps_per_epoch = None if steps_per_epoch is None else whole_number("steps_per_epoch", steps_per_epoch)
        self.seed = whole_number("seed", seed, 0)

    @abstractmethod
    def measure(self, indices: list[int], device: torch.device, turn: int | None) -> Measurement:
        """Scans with references. The protocol is drawn at random, or for validation is the one whose `turn` it is."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The data and the protocol, for the model file: plain values, and no paths or identifiers."""

    def sampling_weights(self) -> list[float]:
        return [1.0] * len(self.training_indices)

    def train_dataloader(self) -> DataLoader:
        self.setup("fit")
        indices: Any = self.training_indices
        if self.steps_per_epoch is None:
            return DataLoader(indices, self.batch_size, shuffle=True, collate_fn=self._training_batch)
        sampler = WeightedRandomSampler(self.sampling_weights(), self.steps_per_epoch * self.batch_size)
        return DataLoader(indices, self.batch_size, sampler=sampler, collate_fn=self._training_batch)

    def val_dataloader(self) -> DataLoader:
        self.setup("validate")
        turns: Any = range(-(-len(self.validation_indices) // self.batch_size))
        return DataLoader(turns, batch_size=None, collate_fn=self._turns_batch)

    test_dataloader = predict_dataloader = val_dataloader

    def _training_batch(self, indices: list[int]) -> ScanBatch:
        return ScanBatch(lambda device: self.measure(indices, device, None))

    def _turns_batch(self, turn: Any) -> ScanBatch:
        return ScanBatch(partial(self.validation_batch, turn))

    def validation_batch(self, turn: int, device: torch.device) -> Measurement:
        """The same scans on every call. Turns past the last batch go round again, with other protocols and noise."""
        first = turn % -(-len(self.validation_indices) // self.batch_size) * self.batch_size
        with _seeded(self.seed + turn, device):
            return self.measure(self.validation_indices[first : first + self.batch_size], device, turn)


def choose(options: list[Any], turn: int | None) -> Any:
    return options[int(torch.randint(len(options), ())) if turn is None else turn % len(options)]


def expanded(path: str) -> Path:
    """The path with its environment variables and its ~ filled in."""
    result = Path(os.path.expandvars(path)).expanduser()
    if (unset := re.search(r"\$\{?(\w+)", str(result))) and not result.exists():
        raise InputError(f"{path}: the environment variable {unset[1]} is not set")
    return result


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.manual_seed(seed)
        yield


def of_slices(geometry: Geometry) -> Geometry:
    if isinstance(geometry, Panel):
        raise InputError("networks are trained on slices, and then serve cone beams too; give a fan or a parallel beam")
    return geometry
