"""What all slabs of a volume share, so that no step shows where two of them meet."""

from dataclasses import dataclass

from torch import Tensor

from wtv_torch.solver.scales import Scales


@dataclass(frozen=True)
class Survey:
    """Plain numbers from a few of the volume's rows. `reconstruction.survey` finds them."""

    level: float
    stiffness: float
    noise: float
    typical_weight: float
    grid: tuple[int, int]
    """One that holds the object."""
    row: int | None = None
    """The row that is most like a slice's sinogram, if any holds the object."""
    error: float = 0.0
    texture: float = 0.0

    def scales(self, like: Tensor) -> Scales:
        return Scales(*like.new_tensor([[self.level], [self.stiffness], [self.noise]]))
