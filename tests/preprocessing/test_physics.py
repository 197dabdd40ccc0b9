"""What line integrals leave out: few photons, scatter, phase, and an object that goes on beyond the detector."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from benchmarks.measured_scans import SCANS
from benchmarks.scanners.draws import Draw
from benchmarks.scanners.judging import outcome, quiet_job
from tests.helpers import distance, turn
from tests.scanner import DISCS, GEOMETRY, PHOTONS, counted, depths, truth
from wtv_torch import InputError, ParallelBeamGeometry, line_integrals, prepare
from wtv_torch.parameters.sharpness import softened
from wtv_torch.preprocessing.phase import retrieved

PARALLEL = ParallelBeamGeometry((96, 96), turn(60, 180), 96, 0.75, 0.75)


def test_few_counts_keep_the_images_level():
    geometry = replace(GEOMETRY, angles=turn(180))
    result = quiet_job(counted(1.5 * depths(geometry), 50), geometry=geometry, flat=50, method="tv")
    inside = ndimage.binary_erosion(truth().numpy() > 0, iterations=3)
    assert float(result.image[0, inside].mean() / (1.5 * truth()[inside].mean())) == pytest.approx(1, abs=0.04)
    assert not any("metal" in line for line in result.findings)


def test_line_integrals_in_another_unit_are_not_taken_for_few_counts():
    sinogram, weights = line_integrals(counted(depths(), 1000), 1000)
    assert prepare(GEOMETRY, 10 * sinogram, weights).findings == []


def test_scatter_behind_metal_is_told_and_does_not_streak():
    discs = [*((centre, radius, level / 2) for centre, radius, level in DISCS), ((8, -4), 2.5, 2), ((-9, 6), 2, 2)]
    counts = counted(-(0.99 * torch.exp(-depths(PARALLEL, discs)) + 0.01).log())
    expected = truth(PARALLEL, discs)
    outside = torch.from_numpy(~ndimage.binary_dilation(expected.numpy() > 0.1, iterations=3))
    mended, plain = (quiet_job(counts, geometry=PARALLEL, flat=PHOTONS, no_corrections=off) for off in (False, True))
    assert any("scatter" in line for line in mended.findings)
    errors = [distance(each.image[0, outside], expected[outside]) for each in (mended, plain)]
    assert errors[0] < 0.6 * errors[1]


class Pinned(Draw):
    """With two to four pins that stop the beam."""

    def ellipsoids(self):
        random = np.random.default_rng(self.seed)
        radii = random.uniform(2, 4, random.integers(2, 5))
        pins = [[*random.uniform(-22, 22, 2), 0, size, size, size, 0, random.uniform(3, 5) / size] for size in radii]
        return np.r_[super().ellipsoids(), pins]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("floor", [0, 0.01])
def test_scatter_is_found_behind_pins_anywhere_and_only_if_it_is_there(seed, floor):
    draw = Pinned(seed, "fan", "short scan", "round", 45, PHOTONS, 4.0)
    counts = draw.counts() + np.random.default_rng(seed).poisson(floor * PHOTONS, (1, 45, 128))
    flat = PHOTONS * (1 + floor)
    result = quiet_job(counts, geometry=draw.description(), flat=flat, method="fbp", dry_run=True)
    assert any("little but scatter" in line for line in result.findings) == bool(floor)


def test_softening_takes_nothing_from_a_ray_that_is_all_but_ignored():
    rays, weights = torch.ones(1, 1, 9), torch.ones(1, 1, 9)
    rays[..., 4], weights[..., 4] = 5, 1e-3
    assert torch.equal(softened(rays, weights, torch.tensor([0.1]), 1, -1), rays)


def test_a_thick_hardened_object_is_not_taken_for_metal():
    hardened = -torch.log((torch.exp(-1.4 * depths()) + torch.exp(-5 * depths())) / 2)
    result = quiet_job(counted(hardened, 10**6), geometry=GEOMETRY, flat=10**6, method="fbp")
    assert not any("metal" in line for line in result.findings)


def test_phase_fringes_are_told_and_their_length_is_found():
    passed = ndimage.gaussian_filter1d(torch.exp(-0.2 * depths(PARALLEL)).numpy(), 0.8)
    counts = counted(-torch.from_numpy(passed - 2.0**2 * ndimage.convolve1d(passed, [1.0, -2, 1])).log())
    plain, mended = (quiet_job(counts, geometry=PARALLEL, flat=PHOTONS, phase=each) for each in (None, "auto"))
    assert ["phase='auto'" in line for line in plain.warnings] == [True]
    assert float(mended.findings[0].split()[7]) == pytest.approx(2.0 * 0.75, rel=0.1)
    errors = [distance(each.image[0], 0.2 * truth(PARALLEL)) for each in (mended, plain)]
    assert errors[0] < 0.4 * errors[1]
    with pytest.raises(InputError, match="needs a bright fringe"):
        quiet_job(counted(depths(PARALLEL)), geometry=PARALLEL, flat=PHOTONS, phase="auto")


def test_paganins_filter_inverts_propagation_in_two_dimensions():
    rows, cells = np.ogrid[-30:30, -40:40]
    bump = 0.3 * np.exp(-(rows**2 + cells**2) / 50)
    bends = [bump * (4 * place**2 / 50**2 - 2 / 50) for place in (cells, rows)]
    fringed = torch.from_numpy(1 - bump + 3**2 * bends[0] + 2**2 * bends[1])
    found = retrieved(-fringed.log()[:, None], 3, 2)[:, 0]
    assert np.allclose(found, -np.log(1 - bump), atol=1e-5)


@pytest.mark.parametrize("seed", [105, 108, 121, 125])
def test_an_interior_is_not_taken_for_air(seed):
    found = outcome(Draw(seed, "parallel", "short scan", "wide", 60, 5000, 4.0), method="fbp")
    assert found["changes"] + found["warnings"] == []


def test_a_thin_grid_stays_thin_on_a_limited_arc():
    slab = ParallelBeamGeometry((48, 192), turn(30, 120, -60), 192, 0.5, 0.5)
    plate = 20 * 0.03 / torch.tensor(slab.angles).cos()[:, None]
    grains = depths(slab, [((x, x % 5 - 2), 7, 0.04) for x in range(-100, 101, 33)])
    result = quiet_job(counted(plate + grains), geometry=slab, flat=PHOTONS, method="tv")
    assert any("solved on 48 x " in line for line in result.findings)
    assert not any("geometry" in line for line in result.warnings)


@pytest.mark.parametrize("name", ["savu", "dendrite"])
def test_uneven_or_noisy_air_in_measured_scans_is_not_taken_for_fringes(data, tmp_path, name):
    path, arguments = SCANS[name].files(tmp_path)
    settings = {"every": SCANS[name].every, "slices": SCANS[name].slices, "method": "fbp", "dry_run": True}
    assert quiet_job(path, **arguments, **settings).warnings == []
