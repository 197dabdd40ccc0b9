"""The batches that the training and the reconstruction module take."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from wtv_torch import Geometry, InputError, Measurement, Projector
from wtv_torch.operators.projector import shaped_sinogram
from wtv_torch.reconstruction.reconstruct import measure

TENSORS = "sinogram", "reference", "ray_weights", "error"


class ScanBatch(Mapping[str, Any]):
    """A data module's "sinogram", "reference" and "geometry"; and "ray_weights" and "error", if it has them.

    It is made when it is first read, on the device that it was last moved to. So a step that reuses earlier scans pays
    for no new one.
    """

    def __init__(self, make: Callable[[torch.device], Measurement], device: torch.device | str = "cpu") -> None:
        self._make, self._device = make, torch.device(device)

    def to(self, device: torch.device | str, **_: Any) -> "ScanBatch":
        if "measurement" not in vars(self):
            return ScanBatch(self._make, device)
        moved = {name: self[name].to(device) for name in TENSORS if name in self}
        return ScanBatch(lambda _: replace(self.measurement, **moved), device)

    @cached_property
    def measurement(self) -> Measurement:
        return self._make(self._device)

    @cached_property
    def _entries(self) -> dict[str, Any]:
        tensors = {name: each for name in TENSORS if (each := getattr(self.measurement, name)) is not None}
        return tensors | {"geometry": self.measurement.projector.geometry}

    def __getitem__(self, name: str) -> Any:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


Batch = Tensor | Sequence[Tensor] | Mapping[str, Any]


def arguments_of(batch: Batch, projector: Projector | None) -> dict[str, Any]:
    """Those of `reconstruct`. `projector` serves a batch that brings no geometry."""
    if not isinstance(batch, Mapping):
        parts = [batch] if isinstance(batch, Tensor) else batch
        if not isinstance(parts, Sequence) or not 1 <= len(parts) <= 2:
            raise InputError(f"a batch is a sinogram, a (sinogram, reference) pair, or a dict of {', '.join(TENSORS)}")
        batch = dict(zip(TENSORS, parts, strict=False))
    if "sinogram" not in batch:
        raise InputError(f"the batch has no 'sinogram' among its keys: {', '.join(map(str, batch))}")
    if isinstance(batch, ScanBatch):
        projector = batch.measurement.projector
    elif (geometry := batch.get("geometry")) is not None:
        is_shared = not isinstance(geometry, Geometry) and len(set(geometry)) == 1
        projector = Projector(geometry[0] if is_shared else geometry, projector.backend if projector else "auto")
    if (projector := batch.get("projector", projector)) is None:
        raise InputError("give the module a geometry, or batches that have one under the key 'geometry'")
    return {"projector": projector} | {name: batch[name] for name in TENSORS if batch.get(name) is not None}


def measurements_of(batch: Batch, projector: Projector | None, *, needs_error: bool) -> list[Measurement]:
    """With their references; one for each geometry in the batch."""
    if isinstance(batch, ScanBatch):
        return [batch.measurement]
    tensors = arguments_of(batch, projector)
    projector = tensors.pop("projector")
    shaped_sinogram(projector, tensors["sinogram"])
    if "reference" not in tensors:
        raise InputError("training needs (sinogram, reference) pairs, or dicts that have both")

    def measured(own: Projector, error: Tensor | None = None, **arrays: Tensor) -> Measurement:
        measurement = measure(own, **arrays)
        # The network must meet the inputs that `reconstruct` will give it.
        if error is None:
            return measurement.with_error() if needs_error else measurement
        return measurement.with_error(error.to(measurement.sinogram).flatten())

    if projector.samples is None:
        return [measured(projector, **tensors)]
    return [
        measured(own, **dict(zip(tensors, each, strict=True)))
        for own, *each in zip(projector.samples, *tensors.values(), strict=True)
    ]
