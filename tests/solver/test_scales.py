import pytest
import torch

from tests.helpers import disc_sinogram
from wtv_torch import (
    FanBeamGeometry,
)
from wtv_torch.solver.scales import estimate_noise


def test_noise_is_estimated_from_the_data():
    clean = disc_sinogram(FanBeamGeometry.standard(), (10, 20), 80)
    deviations = torch.tensor([0.1, 3.0])
    noisy = clean + deviations[:, None, None] * torch.randn(2, *clean.shape)
    assert (estimate_noise(noisy) / deviations).tolist() == pytest.approx([1, 1], abs=0.06)
