from collections import Counter

import h5py
import numpy as np
import pytest
import tifffile

from tests.scanner import GEOMETRY, counted, depths
from wtv_torch import reconstruct_scan
from wtv_torch.io import decoded
from wtv_torch.io.stack import StoredArray


@pytest.mark.parametrize("tile", [(1, 11), (3, 4), (7, 1)])
@pytest.mark.parametrize("in_memory", [0, 10**6])
def test_any_region_is_right_and_no_value_is_decoded_twice(tile, in_memory, monkeypatch):
    def decode(region):
        times[region] += 1
        return values[region]

    monkeypatch.setattr(decoded, "IN_MEMORY_BYTES", in_memory)
    random = np.random.default_rng(0)
    values, times = random.integers(0, 60000, (7, 11, 5)).astype(">u2"), np.zeros((7, 11, 5), int)
    array = decoded.decoded_once(StoredArray(decoded.Path(), values.shape, values.dtype, decode), tile)
    for _ in range(50):
        region = tuple(
            slice(*sorted(random.choice(side + 1, 2, False)), random.integers(1, 4)) for side in values.shape
        )
        assert np.array_equal(array[region], values[region])
    assert times.max() == 1


@pytest.mark.parametrize("name", ["scan.h5", "scan.tif", "folder"])
def test_a_job_decodes_each_projection_that_it_keeps_once(tmp_path, monkeypatch, name):
    counts = counted(depths().expand(6, -1, -1)).numpy().astype("u2").swapaxes(0, 1)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("data", data=counts, chunks=(1, 6, 112), compression="gzip")
    tifffile.imwrite(tmp_path / "scan.tif", counts, compression="zlib", photometric="minisblack")
    (tmp_path / "folder").mkdir()
    for number, frame in enumerate(counts):
        tifffile.imwrite(tmp_path / f"folder/{number}.tif", frame, compression="zlib")
    settings = {"geometry": GEOMETRY, "axes": "views,slices,cells", "flat": 20_000, "method": "fbp", "batch_size": 2}
    expected, tally = reconstruct_scan(counts, **settings).image, Counter()
    for kind, method in (h5py.Dataset, "__getitem__"), (tifffile.TiffPage, "asarray"):

        def counting(*arguments, original=getattr(kind, method), **named):  # noqa: B008
            tally["values"] += (values := original(*arguments, **named)).size
            return values

        monkeypatch.setattr(kind, method, counting)
    assert np.array_equal(reconstruct_scan(tmp_path / name, **settings).image, expected)
    assert tally["values"] == counts.size
