"""What left-out views chose for the default method; see `methods.choice`."""

from typing import NamedTuple

import torch
from torch import Tensor

NO_EDGES = 1e6
"""An eta so many times as large makes any penalty plain TV."""


class Choice(NamedTuple):
    """One value a slice, or one for a volume."""

    strength: Tensor
    """lam over the rule's."""
    is_guided: Tensor
    """False for plain TV."""
    is_sharp: Tensor
    """Whether the paper's weights, on the data as they are, beat all the rest."""

    @classmethod
    def shared(cls, strength: float, is_guided: bool, like: Tensor) -> "Choice":
        return cls(
            torch.full_like(like, strength),
            *(torch.full_like(like, each, dtype=torch.bool) for each in (is_guided, False)),
        )
