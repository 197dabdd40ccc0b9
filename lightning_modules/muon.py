"""Muon for convolutions. torch's own takes matrices only, and works in bfloat16, which most CPUs emulate."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.9


class Muon(torch.optim.Optimizer):
    """Momentum with each layer's update made orthogonal (Jordan et al., 2024); Adam's rule for thin parameters.

    Both kinds of update are scaled to one size, so one learning rate serves. Only the layers' weights decay.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr})
        self.weight_decay = weight_decay

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    if self.weight_decay and parameter.ndim > 1:
                        parameter.mul_(1 - group["lr"] * self.weight_decay)
                    with torch.autocast(parameter.device.type, enabled=False):
                        parameter.sub_(self._update(parameter.grad, self.state[parameter]), alpha=group["lr"])
        return loss

    @staticmethod
    def _update(gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
        momentum = state.setdefault("momentum", torch.zeros_like(gradient)).lerp_(gradient, 1 - MOMENTUM)
        if gradient.ndim < 2 or min(gradient.shape[:2]) < 4:
            power = state.setdefault("power", gradient.square()).lerp_(gradient.square(), 0.01)
            return momentum / (power.sqrt() + 1e-12)
        matrix = gradient.lerp(momentum, MOMENTUM).flatten(1)
        return 0.2 * max(matrix.shape) ** 0.5 * _orthogonalise(matrix).view(gradient.shape)


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Push every singular value towards 1, by five Newton-Schulz steps. They run on the small Gram matrix."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalise(matrix.T).T.contiguous()
    matrix = matrix / (matrix.norm() + 1e-20)
    gram = whole = matrix @ matrix.T
    for index in range(5):
        step = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        step.diagonal().add_(3.4445)
        whole = step @ whole if index else step
        gram = step @ gram @ step if index < 4 else gram
    return whole @ matrix
