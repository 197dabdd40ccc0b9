"""The network's 3 x 3 convolution with its bias and ReLU, several times as fast on a CPU as torch's own."""

import ctypes
import functools
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.grad import conv2d_input, conv2d_weight

from wtv_torch.core.errors import BackendError
from wtv_torch.kernels.native.calls import pointer
from wtv_torch.kernels.native.compiler import load_kernels

LANES = 16
GROUP = 24
"""Tiles at a time. They are transformed, multiplied and transformed back while they are in the cache."""
_ALONG_AN_AXIS = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]
"""From a filter's three taps to Winograd's six points, times 24."""


class Layer(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_int64) for name in ("batch", "rows", "columns", "inputs", "outputs", "threads"))

    @property
    def work(self) -> int:
        return self.batch * self.rows * self.columns * self.inputs * self.outputs // LANES


def serves(images: Tensor, weight: Tensor) -> bool:
    """Tracing, vmap and autocast need torch's own operations."""
    is_plain = type(images) is Tensor and not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch.is_autocast_enabled("cpu")
        or torch._C._are_functorch_transforms_active()
    )
    fits = all(each.is_cpu and each.dtype == torch.float32 for each in (images, weight)) and len(weight) % LANES == 0
    return is_plain and fits and _kernels() is not None


def rectified_convolution(images: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """relu(conv2d(images, weight, bias, padding=1)), with the channels last in memory."""
    images = images.permute(0, 2, 3, 1)
    if spare := -images.shape[-1] % LANES:
        images, weight = pad(images, (0, spare)), pad(weight, (0, 0, 0, 0, 0, spare))
    return _Convolution.apply(images.contiguous(), weight, bias.contiguous()).permute(0, 3, 1, 2)


def plain_convolution(images: Tensor, weight: Tensor) -> Tensor:
    """conv2d(images, weight, padding=1), for a multiple of `LANES` channels that are last in memory."""
    return _Convolution.apply(images.permute(0, 2, 3, 1).contiguous(), weight, None).permute(0, 3, 1, 2)


def add_widened(total: Tensor, images: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """total += conv_transpose2d(images, weight, bias, stride=2), for a 2 x 2 weight and with no gradient."""
    images, total = (each.permute(0, 2, 3, 1).contiguous() for each in (images, total))
    layer = Layer(*images.shape, total.shape[-1], torch.get_num_threads())
    arrays = images, weight.permute(2, 0, 3, 1).contiguous(), bias.contiguous(), total
    _kernels().widen(ctypes.byref(layer), *map(pointer, arrays))
    return total.permute(0, 3, 1, 2)


class _Convolution(torch.autograd.Function):
    """With a bias it is rectified too."""

    @staticmethod
    def forward(ctx: Any, images: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        out = _convolved(images, weight, bias)
        ctx.save_for_backward(images, weight, None if bias is None else out)
        return out

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, Tensor | None]:
        images, weight, out = ctx.saved_tensors
        gradient = (gradient if out is None else torch.ops.aten.threshold_backward(gradient, out, 0)).contiguous()
        in_bias = None if out is None else gradient.flatten(0, 2).sum(0)
        if torch.is_grad_enabled():  # For a second derivative.
            shown, given = (each.permute(0, 3, 1, 2) for each in (images, gradient))
            in_images = conv2d_input(shown.shape, weight, given, padding=1).permute(0, 2, 3, 1)
            return in_images, conv2d_weight(shown, weight.shape, given, padding=1), in_bias
        in_images = _convolved(gradient, weight.transpose(0, 1).flip(2, 3), None) if ctx.needs_input_grad[0] else None
        return in_images, _correlated(images, gradient), in_bias


def _convolved(images: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    points = _to_points() @ weight.permute(2, 3, 1, 0).reshape(9, -1)
    out = images.new_empty(*images.shape[:-1], len(weight))
    _call("convolve", images, out, images, points, bias, out)
    return out


def _correlated(images: Tensor, gradient: Tensor) -> Tensor:
    channels = images.shape[-1], gradient.shape[-1]
    sums = images.new_zeros(torch.get_num_threads(), 36, channels[0] * channels[1])
    _call("correlate", images, gradient, images, gradient, sums)
    return (_to_points().T @ sums.sum(0)).view(3, 3, *channels).permute(3, 2, 0, 1)


def _call(name: str, before: Tensor, after: Tensor, *arrays: Tensor | None) -> None:
    layer = Layer(*before.shape, after.shape[-1], torch.get_num_threads())
    scratch = before.new_empty(layer.threads * 36 * (GROUP * (layer.inputs + layer.outputs) + 2 * LANES))
    pointers = (None if array is None else pointer(array) for array in (*arrays, scratch))
    getattr(_kernels(), name)(ctypes.byref(layer), *pointers)


@functools.cache
def _to_points() -> Tensor:
    along = torch.tensor(_ALONG_AN_AXIS, dtype=torch.float64, device="cpu") / 24
    return torch.kron(along, along).float()


@functools.cache
def _kernels() -> Any:
    try:
        return load_kernels(REAL="float", LANES=LANES, GROUP=GROUP, NETWORK=1)
    except BackendError:  # The projector says so.
        return None
