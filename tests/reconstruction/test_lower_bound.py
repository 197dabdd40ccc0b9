"""A bubble in a sample whose flat fields were taken through water."""

import numpy as np
import pytest
import torch

from benchmarks.scanners.judging import quiet_job
from tests.helpers import cvxpy, dense, difference_matrices, distance, turn
from tests.scanner import depths, truth
from wtv_torch import InputError, ParallelBeamGeometry, Projector, prepare, reconstruct, solve

GEOMETRY = ParallelBeamGeometry((96, 96), turn(48, 180), 96)
INSERTS = [((15, -11), 6, 0.01), ((8, 19), 4, 0.02)]
BUBBLES = {
    "in a body": [((2, 1), 36, 0.004), ((-9, 6), 14, -0.012), *INSERTS],
    "alone": [((-9, 6), 16, -0.01), *INSERTS],
}


def scan(discs):
    return depths(GEOMETRY, discs) + 0.004 * torch.randn(48, 96), truth(GEOMETRY, discs)


def test_the_solver_reaches_the_minimiser_over_a_negative_bound():
    projector = Projector(ParallelBeamGeometry((10, 10), turn(7, 180), 15))
    sinogram = projector(torch.randn(10, 10, dtype=torch.float64))
    x = cvxpy.Variable(100)
    steps = cvxpy.norm(cvxpy.vstack([each @ x for each in difference_matrices(10, 10)]), axis=0)
    misfit = cvxpy.sum_squares(dense(projector, (10, 10)).numpy() @ x - sinogram.flatten().numpy())
    cvxpy.Problem(cvxpy.Minimize(misfit / 2 + 0.3 * cvxpy.sum(steps)), [x >= -0.5]).solve()
    found = solve(projector, sinogram, 0.3, lower_bound=-0.5, tolerance=1e-7, max_iterations=5000).image
    assert np.isclose(x.value.min(), -0.5, atol=1e-5)
    assert distance(found.flatten(), x.value) < 1e-3


def test_a_bound_must_be_finite():
    with pytest.raises(InputError, match="lower_bound must be a finite number"):
        solve(Projector(GEOMETRY), torch.ones(48, 96), lower_bound=-np.inf)


@pytest.mark.parametrize("kind", BUBBLES)
def test_a_job_keeps_negative_attenuation(kind):
    sinogram, image = scan(BUBBLES[kind])
    result = quiet_job(sinogram, geometry={"beam": "parallel", "arc_deg": 180}, line_integrals=True)
    assert "negative attenuation" in result.findings[0]
    assert result.warnings == []
    assert distance(result.image[0], image) < 0.06


def test_a_job_keeps_negative_attenuation_on_a_limited_arc():
    geometry, discs = ParallelBeamGeometry((96, 96), turn(48, 130), 96), BUBBLES["in a body"]
    sinogram, keys = depths(geometry, discs) + 0.004 * torch.randn(48, 96), {"beam": "parallel", "arc_deg": 130}
    found, clipped = (quiet_job(sinogram, geometry=keys, line_integrals=True, lower_bound=each) for each in (None, 0))
    assert "negative attenuation" in found.findings[0]
    assert distance(found.image[0], truth(geometry, discs)) < distance(clipped.image[0], truth(geometry, discs)) / 3


def test_a_stated_bound_is_obeyed_and_prepare_hands_on_the_one_that_it_finds():
    sinogram, image = scan(BUBBLES["in a body"])
    stated = quiet_job(sinogram, geometry=GEOMETRY, line_integrals=True, method="tv", lower_bound=-0.002)
    assert float(stated.image.min()) == pytest.approx(-0.002, abs=1e-5)
    assert not any("negative" in line for line in stated.findings)
    ready = prepare(GEOMETRY, sinogram)
    found = reconstruct(Projector(GEOMETRY), ready.sinogram, lower_bound=ready.lower_bound)
    assert distance(found.image, image) < 0.06
