"""A geometry file changes the keys that it names, and no others."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from tests.helpers import small_scan
from wtv_torch import InputError
from wtv_torch.io import open_scan, write_scan


@pytest.fixture
def beamline(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"exchange/data": np.zeros((12, 2, 16)), "exchange/theta": 15.0 * np.arange(12)})
        file["measurement/instrument/detector/actual_pixel_size_x"] = 650.0
        file["measurement/instrument/detector/actual_pixel_size_x"].attrs["units"] = "nm"
    return tmp_path / "a.h5"


@pytest.mark.parametrize(
    ("keys", "cell", "unit"),
    [
        ({"beam": "parallel", "detector_offset": 0}, 0.00065, "mm"),
        ({"unit": "um", "detector_offset": 1.3}, 0.65, "um"),
        ({"image_shape": 10}, 0.00065, "mm"),
        ({"detector_spacing": 1, "detector_offset": 3}, 1, None),
    ],
)
def test_the_scans_cell_stays_and_a_unit_converts_it(beamline, keys, cell, unit):
    scan = open_scan(beamline, keys)
    assert (scan.geometry.detector_spacing, scan.geometry.pixel_size) == pytest.approx((cell, cell))
    assert (scan.geometry.beam, scan.unit) == ("parallel", unit)


@pytest.mark.parametrize("key", ["detector_offset", "pixel_size"])
def test_a_length_in_cells_beside_the_scans_millimetres_is_refused(beamline, key):
    with pytest.raises(InputError, match=f"{key} is 3, but the scan's cells are 0.00065 wide"):
        open_scan(beamline, {key: 3})


def test_a_stored_geometry_keeps_all_else(tmp_path):
    projector, _, sinograms = small_scan()
    write_scan(tmp_path / "a.h5", geometry := replace(projector.geometry, pixel_size=0.3), [{"sinogram": sinograms}])
    for keys in {"detector_offset": 2.0}, {"image_shape": (9, 12)}:
        found, expected = open_scan(tmp_path / "a.h5", keys).geometry, replace(geometry, **keys)
        assert replace(found, angles=expected.angles) == expected
        assert found.angles == pytest.approx(expected.angles)


def test_angles_may_be_in_a_file_named_in_capitals_and_must_differ(beamline):
    for name, angles in ("A.NPY", 7.0 * np.arange(12)), ("still.npy", np.zeros(12)):
        with beamline.with_name(name).open("wb") as file:
            np.save(file, angles)
    assert open_scan(beamline, {"angles_deg": "A.NPY"}).geometry.angles == pytest.approx(np.deg2rad(7 * np.arange(12)))
    with pytest.raises(InputError, match="all its angles are 0"):
        open_scan(beamline, {"angles_deg": "still.npy"})
