"""Left-out views take plain TV where the guess misleads, and not for a trifle."""

from dataclasses import replace

import pytest
import torch

from benchmarks.full_size import objects
from benchmarks.scanners import draws
from benchmarks.scanners.judging import quiet_job
from tests.scanner import GEOMETRY, noisy
from wtv_torch import Projector, line_integrals, reconstruct
from wtv_torch.parameters.choice import NO_EDGES
from wtv_torch.reconstruction.choice import CANDIDATES, _best


def chosen(gains):
    """Each of nine views is predicted better by these logarithms."""
    misses = torch.zeros(len(CANDIDATES), 1, 9)
    for candidate, gain in gains.items():
        misses[CANDIDATES.index(candidate)] = -gain
    return CANDIDATES[int(_best(misses))]


def test_plain_tv_must_gain_more_than_another_strength():
    plain, stronger = (2.0, NO_EDGES), CANDIDATES[1]
    assert chosen({plain: 0.05}) == CANDIDATES[0]
    assert chosen({plain: 0.05, stronger: 0.01}) == stronger
    assert chosen({plain: 0.15, stronger: 0.01}) == plain


def test_the_grids_error_at_a_sharp_edge_does_not_choose_plain_tv():
    draw = draws.faulty(28)
    result = quiet_job(draw.counts(), geometry=draw.description(), flat=draw.photons, axes="slices,views,cells")
    assert result.method == "net-robust"


@pytest.mark.parametrize(("cells", "seed"), [(2, 3), (3, 10), (4, 1), (6, 2), (8, 10)])
def test_cells_that_are_finer_than_the_pixels_do_not_choose_sharp_weights(cells, seed):
    geometry = replace(GEOMETRY, detector_count=112 * cells, detector_spacing=1.1 / cells)
    assert not reconstruct(Projector(geometry), noisy(geometry, seed=seed), check=False).sharp


@pytest.mark.parametrize("seed", range(8))
def test_nor_do_they_in_dense_scans_of_ellipses(seed):
    cells, photons = 2 + seed % 3, 10000 * 2 ** (seed % 4)
    geometry = replace(objects.scanner(48 * cells, 90), image_shape=(48, 48), pixel_size=cells)
    counts, _ = objects.counted(objects.chords(objects.ellipses(seed)[:6], geometry), photons)
    sinogram, weights = line_integrals(counts, photons)
    assert not reconstruct(Projector(geometry), sinogram, ray_weights=weights, check=False).sharp
