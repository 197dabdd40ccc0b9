from dataclasses import replace

import pytest
import scipy.ndimage

from tests.helpers import distance
from tests.scanner import GEOMETRY, depths, truth
from wtv_torch import Faults, InputError, Projector, simulate

FINE = truth(replace(GEOMETRY, image_shape=(128, 128), pixel_size=0.5))
CLEAN = simulate(GEOMETRY, truth())["sinogram"]


def test_a_fair_scan_is_the_mean_chord_over_each_cell():
    scan = simulate(GEOMETRY, FINE, fair=True)
    exact = depths(replace(GEOMETRY, detector_count=896, detector_spacing=1.1 / 8)).unflatten(-1, (-1, 8)).mean(-1)
    assert distance(scan["sinogram"], exact) < 0.5 * distance(Projector(GEOMETRY)(scan["reference"]), exact)
    assert distance(scan["reference"], truth()) < 0.01


def test_each_fault_follows_its_definition():
    def error(**fault):
        return simulate(GEOMETRY, truth(), faults=Faults(**fault))["sinogram"] - CLEAN

    assert distance(CLEAN + error(blur=0.8), scipy.ndimage.gaussian_filter1d(CLEAN, 0.8, mode="nearest")) < 1e-4
    assert float((CLEAN + error(hardening=0.2)).max()) == pytest.approx(0.8 * float(CLEAN.max()), rel=1e-5)
    for name, same_along in ("gains", 0), ("drift", 1):
        found = error(**{name: 0.02})
        assert float(found.norm() / CLEAN.norm()) == pytest.approx(0.02, rel=1e-3)
        assert found.std(same_along).max() < 1e-6


def test_bad_input_is_named():
    with pytest.raises(InputError, match=r"\(\.\.\., 128, 128\)"):
        simulate(GEOMETRY, truth(), fair=True)
    with pytest.raises(InputError, match="under 1"):
        Faults(hardening=1)
