"""A network's weights on the device of the data, while the network itself stays where it is."""

from typing import Any

import torch
from torch import Tensor, nn


class PlacedWeights:
    """Moves the weights in one transfer, and again only when they have changed."""

    def __init__(self) -> None:
        self._source = torch.empty(0, device="cpu")
        self._copies: dict[tuple[torch.device, torch.dtype], dict[str, Tensor]] = {}

    def like(self, network: nn.Module, data: Tensor) -> dict[str, Tensor]:
        weights = {name: tensor for name, tensor in network.state_dict().items() if tensor.is_floating_point()}
        if not next(iter(weights.values())).is_cpu or data.is_cpu:
            return {name: tensor.to(data) for name, tensor in weights.items()}
        flat = torch.cat([tensor.flatten() for tensor in weights.values()])
        if not torch.equal(flat, self._source):
            self._source, self._copies = flat, {}
        if (key := (data.device, data.dtype)) not in self._copies:
            parts = flat.to(data).split([tensor.numel() for tensor in weights.values()])
            # Copies of their own, since convolutions want their weights aligned.
            self._copies[key] = {
                name: part.view(weights[name].shape).clone() for name, part in zip(weights, parts, strict=True)
            }
        return self._copies[key]

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled or copied model carries no device's tensors along.
        return PlacedWeights, ()
