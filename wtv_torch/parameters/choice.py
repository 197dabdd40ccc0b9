"""What left-out views chose for the default method; see `reconstruction.choice`."""

from typing import NamedTuple

import torch
from torch import Tensor

NO_EDGES = 1e6
"""An eta so many times as large makes any penalty plain TV."""
USUAL_STRENGTH, USUAL_STEP = 2.0, 1 / 3
"""A settled guess bears so many times the rule's lam and eta. They were set on simulations of other images than the
test's, and on the measured scans that are not set aside."""


class Choice(NamedTuple):
    """One value a slice, or one for a volume."""

    strength: Tensor
    """lam over the rule's."""
    step: Tensor
    """eta over the rule's."""
    is_sharp: Tensor
    """Whether the paper's weights, on the data as they are, beat all the rest."""

    @property
    def is_guided(self) -> Tensor:
        """False for plain TV."""
        return self.step < NO_EDGES

    def for_finer_levels(self, whiteness: Tensor) -> "Choice":
        """A small grid cannot see the detail that a strong guided penalty would erase. So more than the rule's lam is
        kept only as far as its error is noise, which every level has, and only up to the usual strength."""
        most = (self.strength**whiteness).clamp(max=USUAL_STRENGTH)
        return self._replace(strength=self.strength.minimum(most).where(self.is_guided, self.strength))

    @classmethod
    def shared(cls, strength: float, step: float, like: Tensor) -> "Choice":
        never = torch.zeros_like(like, dtype=torch.bool)
        return cls(torch.full_like(like, strength), torch.full_like(like, step), never)
