import numpy as np
import pytest
import torch

from tests.helpers import distance
from wtv_torch import (
    InputError,
    add_noise,
    add_photon_noise,
    relative_error,
)


def test_noise_has_its_level_in_each_slice():
    clean = torch.rand(3, 20, 30) * torch.tensor([1, 100, 0.01])[:, None, None]
    levels = torch.tensor([0.01, 0.02, 0.05])
    assert distance(relative_error(add_noise(clean, levels), clean), levels) < 1e-4


def test_photon_noise_has_poisson_variance_and_matching_weights():
    noisy, weights = add_photon_noise(torch.full((200, 200), 50.0), photons=1e4, attenuation=0.04)
    counted = 1e4 * np.exp(-2)
    assert float(noisy.mean()) == pytest.approx(50, rel=1e-3)
    assert float(noisy.std()) == pytest.approx(1 / (0.04 * np.sqrt(counted)), rel=0.03)
    assert float(weights.mean()) == pytest.approx(np.exp(-2), rel=1e-2)
    with pytest.raises(InputError, match="no photon"):
        add_photon_noise(torch.full((9, 9), 50.0), photons=1e4)
