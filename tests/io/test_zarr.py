import sys

import numpy as np
import pytest
from skimage.measure import block_reduce

from tests.helpers import zarr
from wtv_torch import InputError, reconstruct_scan

GEOMETRY = {"beam": "parallel", "arc_deg": 180, "detector_spacing": 0.5, "slice_spacing": 3, "unit": "um"}
SCAN = np.random.default_rng(0).random((19, 4, 520), "f4") * np.hanning(520).astype("f4")
SETTINGS = {"geometry": GEOMETRY, "method": "fbp", "no_corrections": True, "progress": False}


def test_the_pyramid_holds_means_and_says_where_they_lie(tmp_path):
    expected = reconstruct_scan(SCAN, **SETTINGS).image.numpy()
    reconstruct_scan(SCAN[:1], path := tmp_path / "out.ome.zarr", **SETTINGS)
    np.testing.assert_array_equal(reconstruct_scan(SCAN, path, overwrite=True, **SETTINGS).image, expected)
    assert list(tmp_path.iterdir()) == [path]
    group = zarr.open_group(path, mode="r")
    (pyramid,) = group.attrs["ome"]["multiscales"]
    assert [group[level["path"]].shape for level in pyramid["datasets"]] == [
        (19, 520, 520),
        (10, 260, 260),
        (5, 130, 130),
    ]
    np.testing.assert_allclose(group["2"][:4], block_reduce(expected[:16], 4, np.mean), atol=1e-6)
    scale, shift = pyramid["datasets"][2]["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == ([12, 2, 2], [4.5, 0.75, 0.75])
    assert [(axis["name"], axis["unit"]) for axis in pyramid["axes"]] == [(name, "micrometer") for name in "zyx"]


def test_no_other_folder_is_replaced_and_a_missing_package_is_named(tmp_path, monkeypatch):
    zarr.create_group(tmp_path / "theirs.zarr")
    with pytest.raises(InputError, match="no earlier result"):
        reconstruct_scan(SCAN, tmp_path / "theirs.zarr", **SETTINGS)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(InputError, match="pip install zarr"):
        reconstruct_scan(SCAN, tmp_path / "out.zarr", **SETTINGS)
