"""Argument checks shared by every public function."""

import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from wtv_torch.core.errors import InputError

PerSlice = float | Tensor
"""One number for all slices, or a tensor with one value a slice."""
_waits = ContextVar("waits", default=True)


def holds(condition: Tensor) -> bool:
    """Whether a condition is true everywhere. Meta tensors have no values to object to."""
    return condition.is_meta or bool(condition.all())


@contextmanager
def without_waiting() -> Iterator[None]:
    """In here, values are checked on a CPU alone: the host would have to wait for any other device."""
    token = _waits.set(False)
    try:
        yield
    finally:
        _waits.reset(token)


def is_checked(tensor: Tensor) -> bool:
    """Whether its values are looked at. A graph that is being traced has none."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return tensor.is_cpu or (_waits.get() and not tensor.is_meta)


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return number


def finite_number(name: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    return number


def check_slices(name: str, tensor: Tensor, shape: Sequence[int] | None = None) -> None:
    """Check the type and the last axes of a stack of images or sinograms. Reads no values."""
    if not isinstance(tensor, Tensor):
        raise InputError(f"{name} must be a torch.Tensor, got {type(tensor).__name__}; use torch.as_tensor")
    if tensor.dtype not in (torch.float32, torch.float64):
        raise InputError(f"{name} must be float32 or float64, got {tensor.dtype}; convert it with .float()")
    if tensor.ndim < 2:
        raise InputError(f"{name} needs at least two axes, got shape {tuple(tensor.shape)}")
    if shape is not None and (found := tuple(tensor.shape[-len(shape) :])) != (needed := tuple(shape)):
        swapped = "; its last two axes look swapped" if found == (*needed[:-2], needed[-1], needed[-2]) else ""
        if len(needed) == 3 and found == (needed[1], needed[0], needed[2]):
            swapped = "; the detector's rows come before the views"
        axes = ", ".join(map(str, needed))
        raise InputError(f"{name} has shape {tuple(tensor.shape)}, but the geometry needs (..., {axes}){swapped}")


def check_finite(name: str, tensor: Tensor) -> None:
    # A sum is one cheap pass, and is finite only if every term is.
    if is_checked(tensor) and not tensor.sum().isfinite() and (count := int((~tensor.isfinite()).sum())):
        raise InputError(f"{name} holds {count} NaN or infinite values")


def promote_half(tensor: Tensor) -> Tensor:
    """Lift what autocast produces back to float32, the least precision that line integrals need."""
    is_half = isinstance(tensor, Tensor) and tensor.dtype in (torch.float16, torch.bfloat16)
    return tensor.float() if is_half else tensor


def per_slice(name: str, value: PerSlice, slices: Tensor, *, positive: bool = False) -> Tensor:
    """`value` as a checked, non-negative tensor with the batch shape, dtype and device of `slices`."""
    batch = slices.shape[:-2]
    values = (
        value.to(slices.dtype) if isinstance(value, Tensor) else torch.tensor(value, dtype=slices.dtype, device="cpu")
    )
    if is_checked(values) and not (values.isfinite() & (values > 0 if positive else values >= 0)).all():
        raise InputError(f"{name} must be finite and {'positive' if positive else 'not negative'}, got {value}")
    values = values.to(slices.device)
    if values.ndim and values.numel() == batch.numel():
        return values.reshape(batch)
    try:
        return values.expand(batch)
    except RuntimeError:
        raise InputError(
            f"{name} has shape {tuple(values.shape)}; give one number, or one a slice: shape {tuple(batch)}"
        ) from None


def check_field(name: str, field: Tensor, components: Sequence[int] = (2,)) -> None:
    """A vector at each pixel, laid out as `gradient` returns it."""
    check_slices(name, field)
    if field.ndim < 3 or field.shape[-3] not in components:
        raise InputError(f"{name} must have shape (..., {components[-1]}, rows, columns), got {tuple(field.shape)}")


def matching_slices(name: str, tensor: Tensor, shape: Sequence[int], like: Tensor, *, signed: bool = True) -> Tensor:
    """A checked stack of `shape`, spread over the batch of `like` and cast to its dtype."""
    tensor = promote_half(tensor)
    check_slices(name, tensor, shape)
    if tensor.device != like.device:
        raise InputError(f"{name} is on {tensor.device}, but the sinogram is on {like.device}")
    check_finite(name, tensor)
    if not signed and tensor.numel() and is_checked(tensor) and tensor.amin() < 0:
        raise InputError(f"{name} must not be negative")
    try:
        return tensor.to(like.dtype).expand(*like.shape[:-2], *shape)
    except RuntimeError:
        raise InputError(
            f"{name} has batch shape {tuple(tensor.shape[:-2])}, where {tuple(like.shape[:-2])} is needed"
        ) from None
