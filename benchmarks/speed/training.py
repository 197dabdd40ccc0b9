"""A training step of the manual's Learned Primal-Dual, on wtv's projector and on deepinv's. It needs deepinv."""

import time
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.manual import snippets
from benchmarks.results import ROOT, Results, parser_for
from wtv_torch import ParallelBeamGeometry, Projector, random_phantoms
from wtv_torch.core.devices import choose_device, device_name
from wtv_torch.core.errors import optional
from wtv_torch.geometry import even_angles

SIDE, VIEWS, BATCH, ROUNDS = 128, 60, 4, 3


class Theirs(nn.Module):
    """deepinv's `Tomography`, as the example calls it."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.physics = optional("deepinv", "this benchmark").physics.Tomography(
            VIEWS, SIDE, normalize=True, device=device
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.physics.A(images)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return self.physics.A_adjoint(sinograms)

    def norm(self) -> float:
        return 1.0


class Nothing(nn.Module):
    """Crops and pads, which leaves the time of the networks alone."""

    def __init__(self, cells: int) -> None:
        super().__init__()
        self.padding = 0, cells - SIDE, 0, VIEWS - SIDE

    def forward(self, images: Tensor) -> Tensor:
        return nn.functional.pad(images, self.padding)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return nn.functional.pad(sinograms, [-each for each in self.padding])

    def norm(self) -> float:
        return 1.0


def seconds(operator: nn.Module, device: torch.device, *, is_compiled: bool) -> float:
    names: dict[str, Any] = {}
    exec(snippets(ROOT / "docs/examples.md")[0][1], names)
    network = names["PrimalDual"](operator).to(device)
    run, optimizer = torch.compile(network) if is_compiled else network, torch.optim.Adam(network.parameters(), 1e-5)
    images, times = random_phantoms(BATCH, SIDE)[:, None].to(device), []
    sinograms = operator(images)
    for _ in range(1 + ROUNDS):
        began = time.perf_counter()
        optimizer.zero_grad()
        (loss := nn.functional.mse_loss(run(sinograms, images.flip(0)), images)).backward()
        optimizer.step()
        loss.item()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def main() -> None:
    results, device = Results("training-step", parser_for(__doc__).parse_args()), choose_device()
    theirs = Theirs(device)
    cells = theirs(torch.zeros(1, 1, SIDE, SIDE, device=device)).shape[-2]
    ours = Projector(ParallelBeamGeometry((SIDE, SIDE), even_angles(VIEWS, 180), cells))
    runs = {
        "wtv": (ours, False),
        "wtv, compiled": (ours, True),
        "deepinv": (theirs, False),
        "no operator": (Nothing(cells), False),
    }
    times = [
        results.get(name, lambda *run: seconds(run[0], device, is_compiled=run[1]), *run) for name, run in runs.items()
    ]
    results.table("training step", ["seconds on", *runs], [[device_name(device), *(f"{each:.2f}" for each in times)]])


if __name__ == "__main__":
    main()
