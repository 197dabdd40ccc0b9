from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import disc_sinogram, distance, ellipsoid_chords, small_cone, turn, with_beam
from wtv_torch import FanBeamGeometry, Projector
from wtv_torch.operators.levels import Level
from wtv_torch.operators.resampling import enlarged


@pytest.mark.parametrize("beam", ["flat", "curved", "parallel"])
@pytest.mark.parametrize("factor", [2, 3, 4.5])
def test_merged_rays_are_those_of_the_levels_geometry(beam, factor):
    angles = np.random.default_rng(0).permutation(turn(803))
    fine = with_beam(FanBeamGeometry((101, 90), angles, 203, 1.5, 400, 200, detector_offset=4.0), beam)
    level = Level(Projector(fine), factor)
    merged, _ = level.rays(disc_sinogram(fine, (9, -5), 35)[None])
    assert level.geometry.views <= 803 // 4
    assert distance(merged[0], disc_sinogram(level.geometry, (9, -5), 35)) < 0.008 + 0.003 * factor


def test_merged_rows_are_those_of_the_levels_cone():
    fine = replace(small_cone(96, 6), detector_rows=91, row_offset=2.0)
    level = Level(Projector(fine), 3)
    merged, _ = level.rays(ellipsoid_chords(fine))
    assert distance(merged, ellipsoid_chords(level.geometry)) < 0.025


def test_rays_with_no_weight_do_not_count():
    level = Level(Projector(FanBeamGeometry((32, 32), turn(8), 32, 1.0, 400, 0)), 2)
    values, weights = torch.ones(2, 1, 8, 32)
    values[..., 5], weights[..., 5] = 9, 0
    merged, trust = level.rays(values, weights)
    assert distance(merged, torch.ones(1, 8, 16)) < 1e-4
    assert trust[0, 0, 1:4].tolist() == [1, 0.5, 1]


def test_enlarging_keeps_the_centre_and_draws_neither_blocks_nor_ringing():
    def bump(count, width):
        places = (torch.arange(count) - (count - 1) / 2) * width
        return torch.exp(-((places - 7) ** 2 + (places[:, None] + 4) ** 2) / 300)[None]

    assert distance(enlarged(bump(34, 3), 3, (100, 100)), bump(100, 1)) < 0.02
    step = enlarged((torch.arange(10) > 4).float().expand(1, 4, 10), 4, (16, 40))[0, 0]
    assert (step.min(), step.max()) == (0, 1)
    assert 0 <= step.diff().min() < step.diff().max() < 0.35
