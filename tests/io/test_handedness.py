"""Each format's own convention, written out here, must give the object and not its mirror image."""

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from tests.helpers import SimpleITK
from tests.io.test_zeiss import Container
from wtv_torch import reconstruct_scan
from wtv_torch.io import open_scan
from wtv_torch.io.readers import zeiss

BEADS = np.array([[0.0, 0, 0], [10, 0, 0], [0, 7, 0], [0, 0, 8]]) - [3, 4, 3]
"""Of rising density, in a right-handed frame. No turn makes their mirror image."""
DEGREES = np.arange(60) * 6.0
TURNS, PLACES, SOURCE = np.deg2rad(DEGREES)[:, None, None], np.arange(40) - 19.5, 80.0


def pictures(shadow_of):
    """(views, rows, cells), from each bead's place along the cells and the rows."""
    shadows = (shadow_of(*bead) for bead in BEADS)
    return sum(
        0.2 * density * np.exp(-((PLACES - cell) ** 2 + (PLACES[:, None] - row) ** 2) / 4)
        for density, (cell, row) in enumerate(shadows, 1)
    ).astype("f4")


def as_in_cil(x, y, z, height=0.0):
    """The beam runs along y, the cells along x and the rows along z; the object turns anticlockwise about z."""
    across, ahead = x * np.cos(TURNS) - y * np.sin(TURNS), x * np.sin(TURNS) + y * np.cos(TURNS)
    return across * SOURCE / (SOURCE + ahead), z * SOURCE / (SOURCE + ahead) - height


def assert_unmirrored(path, **settings):
    output = path.with_name("volume.nii")
    reconstruct_scan(path, output, method="fbp", no_corrections=True, **{"line_integrals": True} | settings)
    image = SimpleITK.ReadImage(output)
    peaks = SimpleITK.LabelIntensityStatisticsImageFilter()
    peaks.Execute(SimpleITK.ConnectedComponent(image > 0.1 * SimpleITK.GetArrayFromImage(image).max()), image)
    found = np.array([peaks.GetCenterOfGravity(label) for label in sorted(peaks.GetLabels(), key=peaks.GetSum)])
    turn = np.linalg.lstsq(BEADS - BEADS.mean(0), found - found.mean(0), rcond=None)[0]
    np.testing.assert_allclose(turn @ turn.T, np.eye(3), atol=0.05)
    assert np.linalg.det(turn) > 0.9


@pytest.mark.parametrize(("stack", "angles"), [("x_ali.mrc", "x.tlt"), ("T.MRC", "T.TLT")])
def test_imod_turns_the_specimen_anticlockwise_about_y(tmp_path, stack, angles):
    mrcfile.write(tmp_path / stack, pictures(lambda x, y, z: (x * np.cos(TURNS) + z * np.sin(TURNS), y)))
    np.savetxt(tmp_path / angles, DEGREES)
    assert_unmirrored(tmp_path / stack)


@pytest.mark.parametrize(("flags", "expected"), [(0, 200), (1, -56)])
def test_imods_flags_say_whether_bytes_are_signed(tmp_path, flags, expected):
    mrcfile.write(path := tmp_path / "a.st", np.full((3, 2, 8), -56, np.int8))
    stored = path.read_bytes()
    path.write_bytes(stored[:152] + np.array([1146047817, flags], "i4").tobytes() + stored[160:])
    assert (open_scan(path, {"arc_deg": 180}, line_integrals=True).sinogram[:] == expected).all()


@pytest.mark.parametrize("origin", ["bottom-left", "top-left", "top-right", "bottom-right"])
def test_cils_own_files(tmp_path, origin):
    frames = pictures(lambda *bead: as_in_cil(*bead, height=3.0))
    frames = frames[:, :: -1 if "top" in origin else 1, :: -1 if "right" in origin else 1]
    places = {
        "source/position": [0, -SOURCE, 0],
        "detector/position": [0, SOURCE, 6],
        "rotation_axis/position": [0] * 3,
    }
    places |= {"detector/direction_x": [1, 0, 0], "detector/direction_y": [0, 0, 1], "angles": np.deg2rad(DEGREES)}
    with h5py.File(tmp_path / "cil.nxs", "w") as file:
        entry = file.create_group("entry1/tomo_entry")
        entry.update({f"config/{name}": value for name, value in places.items()})
        entry["config/angles"].attrs.update(angle_unit="radian", initial_angle=0.0)
        entry["data/data"] = (1000 * frames.swapaxes(0, 1) + 7).round().astype("u2")
        entry["data/data"].attrs.update(dim0="vertical", dim1="angle", dim2="horizontal", scale=1000.0, offset=7.0)
        entry["data/data"].attrs.update(pixel_size_h=2.0, pixel_size_v=2.0, panel_origin=origin)
    assert_unmirrored(tmp_path / "cil.nxs")
    assert open_scan(tmp_path / "cil.nxs").geometry.row_offset == (-6 if "top" in origin else 6)


def test_zeiss_as_cil_reads_it_and_each_frame_once(tmp_path, monkeypatch):
    whole = {"NoOfImages": 60, "ImageHeight": 40, "ImageWidth": 40, "DataType": 10}
    real = {"Angles": DEGREES, "StoRADistance": -SOURCE, "DtoRADistance": SOURCE, "PixelSize": 1000}
    streams = {f"ImageInfo/{key}": np.int32(value) for key, value in whole.items()}
    streams |= {f"ImageInfo/{key}": np.float32(value) for key, value in real.items()}
    container = Container(streams | {f"ImageData1/Image{n}": each for n, each in enumerate(pictures(as_in_cil), 1)})
    opened, open_stream = [], container.openstream
    container.openstream = lambda name: opened.append(name) or open_stream(name)
    monkeypatch.setattr(zeiss.olefile, "OleFileIO", lambda _: container)
    (tmp_path / "a.txrm").write_bytes(b"0")
    assert_unmirrored(tmp_path / "a.txrm", batch_size=8)
    assert opened.count("ImageData1/Image7") == 1


def test_nikons_panel_is_raised_by_its_offset(tmp_path):
    """As CIL reads it: the first pixel is at the top right, and the object turns clockwise."""
    frames = pictures(lambda x, y, z: as_in_cil(x, y, z, height=3.0))[-np.arange(60), ::-1, ::-1]
    for view, frame in enumerate(frames, 1):
        tifffile.imwrite(tmp_path / f"a_{view:04d}.tif", frame)
    keys = {"Projections": 60, "AngularStep": 6, "SrcToObject": SOURCE, "SrcToDetector": 2 * SOURCE, "WhiteLevel": 1}
    keys |= {f"DetectorPixel{key}{axis}": value for key, value in (("s", 40), ("Size", 2)) for axis in "XY"}
    lines = (f"{key}={value}" for key, value in (keys | {"DetectorOffsetY": 6}).items())
    (tmp_path / "a.xtekct").write_text("\n".join(["[XTekCT]", *lines]))
    assert_unmirrored(tmp_path / "a.xtekct")
    # The source's plane meets a raised panel below its middle.
    assert open_scan(tmp_path / "a.xtekct", line_integrals=True).geometry.plane_row == pytest.approx(19.5 + 3)


@pytest.mark.parametrize(
    ("marks", "axes"),
    [
        ({"transformations/ry": 180.0, "transformations/rx": 0.0}, [2]),
        ({"transformations/rx": 180.0}, [1]),
        ({"transformations/rz": 180.0}, [1, 2]),
        ({"x_flipped": True, "y_flipped": False}, [2]),
    ],
)
def test_the_flips_that_nxtomo_records_are_undone(tmp_path, marks, axes):
    frames = pictures(as_in_cil)
    with h5py.File(tmp_path / "a.nx", "w") as file:
        file.update(
            {f"entry/detector/{name}": value for name, value in (marks | {"data": np.flip(frames, axes)}).items()}
        )
        file["entry/sample/rotation_angle"] = DEGREES
    scan = open_scan(tmp_path / "a.nx")
    np.testing.assert_array_equal(scan.sinogram[3:20], frames.swapaxes(0, 1)[3:20])
    np.testing.assert_array_equal(scan.every(2).sinogram[:1], frames.swapaxes(0, 1)[:1, ::2])
