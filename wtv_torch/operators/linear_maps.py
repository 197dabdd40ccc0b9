"""A backend's projection and adjoint under autograd, with their derivatives in a learned geometry."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from wtv_torch.core.errors import InputError
from wtv_torch.geometry import Geometry, Panel, VectorGeometry
from wtv_torch.kernels.base import Backend
from wtv_torch.kernels.layout import lanes_last
from wtv_torch.kernels.orbit import vectors_gradient


def full_precision(tensor: Tensor) -> torch.autocast:
    """A context in which autocast leaves this tensor's device alone."""
    return torch.autocast("cpu" if tensor.is_meta else tensor.device.type, enabled=False)


def apply_packed(stack: Tensor, backend: Backend, *, adjoint: bool, learned: Geometry | None = None) -> Tensor:
    """K or its adjoint on slices, or on a packed stack. `learned` is the backend's geometry, if that has gradients."""
    return _LinearMap.apply(stack, learned and learned.learned, backend, learned, adjoint)


def refusing(result: Tensor, what: str, *sources: Tensor | None) -> Tensor:
    """The result, with an error in place of the gradient that it lacks in these sources."""
    wanting = [each for each in sources if each is not None and each.requires_grad]
    return result + _Refusal.apply(what, *wanting).to(result) if wanting and torch.is_grad_enabled() else result


class _LinearMap(torch.autograd.Function):
    """The derivative of a linear map is its transpose, which is this function again."""

    @staticmethod
    def forward(stack: Tensor, poses: Tensor | None, backend: Backend, learned: Any, adjoint: bool) -> Tensor:
        with full_precision(stack):
            if stack.ndim == 3:
                # Detached, or autograd would take the result for a view, and forbid changing it in place.
                return backend.apply_to_slices(stack, adjoint=adjoint).detach()
            return backend.apply(lanes_last(stack), adjoint=adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        stack, poses, ctx.backend, ctx.learned, ctx.adjoint = inputs
        if poses is not None:
            ctx.save_for_backward(stack, poses)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,), of_stack, of_poses = gradients, None, None
        if ctx.needs_input_grad[0]:
            of_stack = apply_packed(gradient, ctx.backend, adjoint=not ctx.adjoint, learned=ctx.learned)
        if ctx.needs_input_grad[1]:
            stack, poses = ctx.saved_tensors
            images, rays = (gradient, stack) if ctx.adjoint else (stack, gradient)
            of_poses = _poses_gradient(ctx.learned, images.detach(), rays.detach()).to(poses)
            of_poses = refusing(of_poses, "the gradient in a geometry has no derivative", gradient, stack, poses)
        return of_stack, of_poses, None, None, None


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, what: str, *sources: Tensor) -> Tensor:
        ctx.what = what
        return sources[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise InputError(ctx.what)


def _poses_gradient(geometry: Geometry, images: Tensor, rays: Tensor) -> Tensor:
    """That of sum(rays * K images), in the geometry's angles or vectors. The stacks may be packed."""
    if geometry.arc_radius:
        raise InputError("projections onto a curved detector have no gradient in the angles; detach them")
    images, rays = (each.flatten(0, -3) for each in (images, rays))
    if isinstance(geometry, Panel):
        images, rays = images[None, : geometry.slices], rays[None, : geometry.detector_rows]
    else:
        images, rays = images[:, None], rays[:, None]
    vectors = torch.tensor(geometry.to_vectors())
    gradient = vectors_gradient(VectorGeometry.of(geometry, np.asarray(vectors)), vectors, images, rays)
    if isinstance(geometry, VectorGeometry):
        return gradient
    # A change of angle turns all of a view's vectors about the axis.
    vectors, gradient = (
        each.unflatten(1, (-1, 3 if isinstance(geometry, Panel) else 2)) for each in (vectors, gradient)
    )
    return (vectors[..., 0] * gradient[..., 1] - vectors[..., 1] * gradient[..., 0]).sum(1)
