"""The cells' errors are found again, and what is round or stays in its place is spared."""

import numpy as np
import pytest
import torch

from benchmarks.full_size import objects
from tests.helpers import turn
from tests.preprocessing.stripes import ERRORS, round_scan
from tests.scanner import noisy
from wtv_torch import ParallelBeamGeometry, line_integrals
from wtv_torch.preprocessing.gains import _least_squares
from wtv_torch.preprocessing.mirror import Mirror
from wtv_torch.preprocessing.rings import without_rings
from wtv_torch.preprocessing.sinogram import Sinogram


def taken_off(values, geometry, weights=1.0):
    values = torch.as_tensor(values, dtype=torch.float32)[None]
    mirror = Mirror(geometry, torch.full((1, 1, 1), -geometry.detector_offset / geometry.detector_spacing))
    levelled, _ = without_rings(Sinogram(values, torch.as_tensor(weights).expand_as(values)), mirror)
    return (values - levelled.values)[0].mean(0).numpy()


def least_squares(*arrays):
    return _least_squares(*map(torch.from_numpy, arrays)).numpy()


@pytest.mark.parametrize("cells", [4, 5, 20, 35, 300])
def test_the_banded_estimate_is_that_of_dense_least_squares(cells):
    random, second = np.random.default_rng(0), np.diff(np.eye(cells), 2, axis=0)
    (bends, variance), spreads = random.uniform(0.1, 3, (2, cells - 2)), random.uniform(0.1, 3, cells)
    normal = second.T / variance @ second + np.diag(1 / spreads)
    wanted = np.linalg.solve(normal, second.T @ (bends / variance))
    assert least_squares(bends, variance, spreads) == pytest.approx(wanted)


def test_an_error_that_dwarfs_all_else_is_found():
    errors = 1e10 * (np.arange(20) == 9)
    assert least_squares(np.diff(errors, 2), np.ones(18), errors**2) == pytest.approx(errors)


@pytest.mark.parametrize(("kind", "most"), list(zip(ERRORS, (0.1, 0.3, 0.8), strict=True)))
def test_the_errors_of_cells_are_taken_off(kind, most):
    geometry, left = objects.scanner(512, 90), []
    for seed in range(12):
        counts, _ = objects.counted(objects.chords(objects.ellipses(seed), geometry), 30000)
        values = line_integrals(counts, 30000)[0].numpy()
        errors = ERRORS[kind](geometry.detector_count, np.random.default_rng(seed))
        # An image shows their steps.
        left.append(np.diff(errors - taken_off(values + errors, geometry)).std() / np.diff(errors).std())
    assert np.median(left) < most
    assert max(left) < 1.05


def test_cylinders_tubes_and_rolls_are_no_rings():
    for seed in *range(200), 14651, 14926:
        passed, geometry = round_scan(seed)
        assert not taken_off(-np.log(passed), geometry, passed).any(), seed


def test_a_wire_on_the_axis_and_a_tube_outlast_the_levelling_of_all_cells():
    geometry = ParallelBeamGeometry((128, 128), turn(60), 128)
    values = noisy(geometry, [((0, 0), 0.7, 0.5), ((0, 0), 40, 0.1), ((0, 0), 39.2, -0.1)]).numpy()
    errors = 0.01 * np.random.default_rng(0).normal(size=128)
    found = taken_off(values + errors, geometry)
    assert np.count_nonzero(found) == 128
    assert np.abs(found - errors).max() < 0.05 * values.max()


def test_levelling_all_cells_does_not_blur_the_rim_of_a_cylinder():
    geometry = ParallelBeamGeometry((128, 128), turn(60), 128)
    values = noisy(geometry, [((0, 0), 44.7, 0.01)]).numpy()
    errors = 0.015 * np.random.default_rng(0).normal(size=(20, 128))
    # Over many detectors, what is taken off averages to what it takes of the object.
    taken = np.mean([taken_off(values + each, geometry) - each for each in errors], axis=0)
    assert np.abs(taken).max() < 0.015


def test_the_rim_of_a_cylinder_that_all_but_fills_the_detector_is_no_ring():
    generator = torch.Generator().manual_seed(0)
    for offset, room, away in (torch.rand(300, 3, generator=generator) * torch.tensor([3, 6, 0.6])).tolist():
        geometry = ParallelBeamGeometry((56, 56), turn(50), 56, detector_offset=offset)
        values = noisy(geometry, [((away, 0), 28 - offset - room, 0.035)])
        assert not taken_off(values, geometry).any(), (offset, room, away)


def test_wires_that_a_short_arc_hardly_moves_are_no_rings():
    geometry = ParallelBeamGeometry((128, 128), np.deg2rad(np.linspace(-10, 10, 31)), 128)
    assert not taken_off(noisy(geometry, [((place, 0), 0.6, 0.5) for place in (-17.5, 6.5, 25.5)]), geometry).any()
