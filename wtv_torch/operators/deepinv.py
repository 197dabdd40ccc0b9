"""A projector as deepinv's physics. deepinv is imported only when it is asked for."""

from typing import Any

from torch import Tensor

from wtv_torch.core.errors import InputError, optional
from wtv_torch.geometry import VectorGeometry
from wtv_torch.operators.fbp import fbp
from wtv_torch.operators.projector import Projector


def to_deepinv(projector: Projector, **options: Any) -> Any:
    """A `deepinv.physics.LinearPhysics`, from (batch, channels, rows, columns) to (batch, channels, views, cells).

    It also has the method `fbp`. As is usual there, a parameter that a call is given stays for later calls: `angles`
    in radians, or the `vectors` of a geometry that has those, or one of the noise model's.

    Args:
        projector: K.
        options: For the constructor, such as `noise_model`.
    """

    class Tomography(optional("deepinv", "to_deepinv").physics.LinearPhysics):  # type: ignore[misc]
        def __init__(self) -> None:
            super().__init__(**options)
            self.projector = projector

        def A(self, x: Tensor, **parameters: Any) -> Tensor:
            self.update_parameters(**parameters)
            return self.projector(x)

        def A_adjoint(self, y: Tensor, **parameters: Any) -> Tensor:
            self.update_parameters(**parameters)
            return self.projector.adjoint(y)

        def fbp(self, y: Tensor, filter: str = "ramp", **parameters: Any) -> Tensor:
            self.update_parameters(**parameters)
            return fbp(self.projector, y, filter)

        def update_parameters(self, **parameters: Any) -> None:
            for name, value in parameters.items():
                if value is None or name == "seed" or hasattr(self.noise_model, name):
                    continue
                geometry = self.projector.geometry
                if name != (poses := "vectors" if isinstance(geometry, VectorGeometry) else "angles"):
                    raise InputError(f"this physics takes {poses} and its noise model's parameters, and not {name}")
                self.projector = Projector(geometry.with_poses(value), projector.backend)

    return Tomography()
