import contextlib
import io
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from benchmarks.scanners.draws import Draw, Flaws
from benchmarks.scanners.judging import quiet_job
from wtv_torch import InputError
from wtv_torch.io import open_scan
from wtv_torch.io.readers import zeiss

CHIP = Path(os.environ.get("WTV_DATA", ""), "formats/vendor/chip.txrm")


class Container:
    """Stands in for olefile, which cannot write."""

    def __init__(self, streams):
        self.streams = {name: np.asarray(values).tobytes() for name, values in streams.items()}
        self.exists = self.streams.__contains__

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def get_size(self, name):
        return len(self.streams[name])

    def openstream(self, name):
        return io.BytesIO(self.streams[name])

    def listdir(self):
        return [name.split("/") for name in self.streams]


def test_a_cone_with_a_flat_and_recorded_shifts_fits_as_it_is_read(tmp_path, monkeypatch):
    draw = Draw(1, "cone", "full turn", "round", 104, 20_000, 2.5, Flaws(jitter=1.0, arc=-1))
    counts, source = draw.counts(), 2.5 * draw.side * 0.01
    whole = {"NoOfImages": 104, "ImageHeight": draw.rows, "ImageWidth": draw.cells, "DataType": 5}
    real = {
        "Angles": np.arange(104) * 360 / 104,
        "StoRADistance": -source,
        "DtoRADistance": 3 * source,
        "PixelSize": 10,
    }
    streams = {f"ImageInfo/{key}": np.int32(value) for key, value in whole.items()}
    streams |= {f"ImageInfo/{key}": np.float32(value) for key, value in real.items()}
    streams |= {f"ImageData{1 + (n > 100)}/Image{n}": counts[:, n - 1].astype("<u2") for n in range(1, 105)}
    streams |= {"ReferenceData/Image": np.full_like(counts[:, 0], draw.photons), "ReferenceData/DataType": np.int32(10)}
    streams |= {
        f"Alignment/{axis}-Shifts": -each.astype("<f4") for axis, each in zip("XY", draw.shifts().T, strict=True)
    }
    monkeypatch.setattr(zeiss.olefile, "OleFileIO", lambda _: Container(streams))
    (path := tmp_path / "scan.txrm").write_bytes(b"0")
    result = quiet_job(path, method="fbp", every=2)
    assert (result.warnings, result.findings, result.unit) == ([], [], "mm")
    assert result.geometry.pixel_size == pytest.approx(0.01)
    assert torch.dist(0.01 * result.image, torch.from_numpy(draw.truth())) < 0.2 * np.linalg.norm(draw.truth())


@pytest.mark.skipif(not CHIP.exists(), reason="WTV_DATA has no Zeiss file")
def test_a_microscopes_own_file(tmp_path):
    scan = open_scan(CHIP, line_integrals=True)
    assert (scan.sinogram.shape, scan.geometry.beam, scan.unit) == ((256, 7, 256), "parallel", "um")
    assert scan.geometry.detector_spacing == pytest.approx(0.15578948)
    assert scan.sinogram.one(0)[0, :2].tolist() == [10, 11]
    assert scan.statement.shifts[0] == pytest.approx([-0.25916, -0.24400], abs=1e-4)
    for size in 0, 600, CHIP.stat().st_size // 2:
        (cut := tmp_path / "cut.txrm").write_bytes(CHIP.read_bytes()[:size])
        with pytest.raises(InputError, match=r"cut\.txrm"):
            open_scan(cut, line_integrals=True).read()


SMALL = {
    f"ImageInfo/{key}": np.int32(value)
    for key, value in {"NoOfImages": 2, "ImageHeight": 3, "ImageWidth": 4, "DataType": 5}.items()
}
SMALL |= {
    f"ImageInfo/{key}": np.float32(value)
    for key, value in {"Angles": [0, 90], "StoRADistance": -9, "DtoRADistance": 9, "PixelSize": 9}.items()
}
SMALL |= {name: np.ones(12, "<u2") for name in ("ImageData1/Image1", "ImageData1/Image2", "ReferenceData/Image")}
SMALL |= {f"Alignment/{axis}-Shifts": np.float32([0.1, 0]) for axis in "XY"} | {"PositionInfo/AxisNames": np.uint8(0)}


@settings(max_examples=150, deadline=2000, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    name=st.sampled_from(list(SMALL)),
    value=st.binary(max_size=9) | st.floats(width=32).map(lambda x: np.float32([x, x]).tobytes()),
)
def test_any_stream_gives_a_scan_or_a_clear_error(tmp_path, monkeypatch, name, value):
    monkeypatch.setattr(zeiss.olefile, "OleFileIO", lambda _: Container(SMALL | {name: np.frombuffer(value, "u1")}))
    (path := tmp_path / "scan.txrm").write_bytes(b"0")
    with contextlib.suppress(InputError):
        scan = open_scan(path)
        assert np.isfinite([scan.geometry.pixel_size, *scan.geometry.angles]).all()
        assert scan.read_raw()["sinogram"].shape[1:] == scan.geometry.sinogram_shape
