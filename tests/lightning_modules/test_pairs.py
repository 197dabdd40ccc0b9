"""A network that climbs is trained on every level of a job."""

import torch

from lightning_modules import pairs
from tests.helpers import distance
from tests.scanner import GEOMETRY, noisy, truth
from wtv_torch import Measurement, Projector, load_model


def test_each_pass_of_each_level_lies_over_its_truth(monkeypatch):
    monkeypatch.setattr(pairs, "SMALL_SIDE", 32)
    monkeypatch.setattr(pairs, "VOLUMES", 0)
    scan = Measurement(Projector(GEOMETRY), noisy()[None], reference=truth()[None]).with_error(torch.zeros(1))
    stacks = [stack[0] for stack, _ in pairs.training_pairs(load_model("general"), scan, climbs=True)]
    assert [stack.shape for stack in stacks] == [(8, 32, 32)] * 3 + [(8, 64, 64)]
    assert max(distance(stack[0], stack[-1]) for stack in stacks) < 0.1
