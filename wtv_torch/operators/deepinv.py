"""A projector as deepinv's physics. deepinv is imported only when it is asked for."""

from typing import Any

from torch import Tensor

from wtv_torch.operators.fbp import filtered_backprojection
from wtv_torch.operators.projector import Projector


def to_deepinv(projector: Projector, **options: Any) -> Any:
    """A `deepinv.physics.LinearPhysics`, from (batch, channels, rows, columns) to (batch, channels, views, cells).

    `options`, such as `noise_model`, go to its constructor. It also has the method `fbp`.
    """
    from deepinv.physics import LinearPhysics

    class Tomography(LinearPhysics):
        def A(self, x: Tensor, **_: Any) -> Tensor:
            return projector(x)

        def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
            return projector.adjoint(y)

        def fbp(self, y: Tensor, **_: Any) -> Tensor:
            return filtered_backprojection(projector, y)

    return Tomography(**options)
