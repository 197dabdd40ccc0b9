"""Scanners' headers and tilt series."""

import contextlib

import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.lightning_modules.cli.test_cone import NIKON, SKYSCAN
from wtv_torch import InputError
from wtv_torch.io import open_scan

GE = """[Geometry]
FDD=204
FOD=136
VoxelSizeX=1.2
cy=17.5
[CT]
NumberImages=30
RotationSector=360
[CalibValue]
NumberImages=18
[Image]
DimX=50
DimY=40
FreeRay=5000
"""
HEADERS = {"part.xtekct": NIKON, "part.log": SKYSCAN, "part.pca": GE}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    for number in range(30):
        for name in f"part 7_{number:04d}.tif", f"part~00{number:08d}.tif", f"part{number + 1:05d}.tif":
            tifffile.imwrite(folder / name, np.full((40, 50), 2500, "u2"))
    return folder


@pytest.mark.parametrize(("name", "step"), [("part.xtekct", -12), ("part.log", 7), ("part.pca", 12)])
def test_each_scanner_turns_as_other_readers_take_it(folder, name, step):
    """TIGRE negates Nikon's step and keeps SkyScan's."""
    (folder / name).write_text(HEADERS[name])
    geometry = open_scan(folder / name).geometry
    np.testing.assert_allclose(np.rad2deg(np.diff(geometry.angles)), [step] * 29)
    assert (geometry.pixel_size, geometry.magnification) == pytest.approx((1.2, 1.5))


def test_a_ge_header_gives_the_sources_row_and_the_open_beam(folder):
    (header := folder / "part.pca").write_text(GE)
    scan = open_scan(header)
    assert (scan.geometry.plane_row, scan.sinogram[:1].mean()) == pytest.approx((17.5, np.log(2)))
    header.write_text(GE + "[Helixscan]\nActive=1")
    with pytest.raises(InputError, match="helix"):
        open_scan(header)


def test_a_log_may_count_one_file_too_many_and_a_unit_may_be_unknown(folder):
    (folder / "part.log").write_text(SKYSCAN.replace("Files=   30", "Files=   31"))
    assert open_scan(folder / "part.log").geometry.views == 30
    (folder / "part.xtekct").write_text(NIKON.replace("Units=mm", "Units=inch"))
    assert "'inch'" in open_scan(folder / "part.xtekct").remarks[0]


@pytest.mark.parametrize("name", HEADERS)
@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(place=st.integers(0, 99), value=st.one_of(st.binary(max_size=12), st.floats().map(lambda x: repr(x).encode())))
def test_any_value_gives_a_scan_or_a_clear_error(folder, name, place, value):
    lines = HEADERS[name].encode().splitlines()
    lines[place % len(lines)] = lines[place % len(lines)].partition(b"=")[0] + b"=" + value
    (folder / name).write_bytes(b"\n".join(lines))
    with contextlib.suppress(InputError):
        scan = open_scan(folder / name)
        assert np.isfinite([scan.geometry.pixel_size, *scan.geometry.angles]).all()
        assert len(scan) == 40


@pytest.mark.parametrize("name", ["part.ang", "_ctdata.txt"])
@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    place=st.integers(0, 30),
    line=st.binary(max_size=12) | st.from_regex(rb"\d{1,3}[:\t] ?[-+.,eE\d]{0,9}", fullmatch=True),
)
def test_any_line_in_a_list_of_angles_gives_a_scan_or_a_clear_error(folder, name, place, line):
    lines = [b"Proj\tAngle(deg)", *(f"{number}:\t{11 * number}".encode() for number in range(1, 31))]
    lines[place] = line
    (folder / "part.xtekct").write_text(NIKON)
    (folder / name).write_bytes(b"\n".join(lines))
    with contextlib.suppress(InputError):
        other = open_scan(folder / "part.xtekct").other_angles
        assert other is None or np.isfinite(other[1]).all()


def test_a_tilt_series_takes_its_refined_angles_and_its_pixel(tmp_path):
    frames, degrees = np.random.default_rng(0).random((7, 3, 20), "f4"), np.array([0, 20, -20, 40, -40, 60, -60])
    with mrcfile.new(path := tmp_path / "series.ali", frames) as file:
        file.voxel_size = 5.0
    with pytest.raises(InputError, match=r"series\.tlt or series\.rawtlt"):
        open_scan(path)
    np.savetxt(tmp_path / "series.rawtlt", degrees)
    np.savetxt(tmp_path / "series.tlt", degrees + 0.25)
    scan = open_scan(path, line_integrals=True)
    np.testing.assert_array_equal(scan.sinogram[:], frames.swapaxes(0, 1))
    np.testing.assert_allclose(np.rad2deg(scan.geometry.angles), -degrees - 0.25)
    assert (scan.geometry.pixel_size, scan.unit) == (pytest.approx(5e-7), "mm")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        open_scan(path)
