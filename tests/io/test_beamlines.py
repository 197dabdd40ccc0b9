"""Files that hold most of their own description, and geometry files that leave it out."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile

from tests.helpers import disc_sinogram, turn
from wtv_torch import FanBeamGeometry, InputError, ParallelBeamGeometry
from wtv_torch.io import open_scan

GEOMETRY = ParallelBeamGeometry((40, 40), turn(18, 180), 40)
DEPTHS = np.stack([0.05 * disc_sinogram(GEOMETRY, (3, 2), radius).numpy() for radius in range(4, 13)], axis=1)
DEGREES = np.arange(18) * 10.0
FRAME = np.ones((1, 9, 40))


def assert_is_the_scan(scan, **changes):
    assert scan.geometry.as_dict().keys() == GEOMETRY.as_dict().keys()
    for name, value in replace(GEOMETRY, **changes).as_dict().items():
        assert getattr(scan.geometry, name) == pytest.approx(value)
    np.testing.assert_allclose(scan.sinogram[:], DEPTHS.transpose(1, 0, 2), atol=1e-4)


def write_nexus(path, unit="degree", *, loose=False, entry="entry0"):
    """The beam fades from 1000 to 820 between the flats. One frame is spoilt, and one is taken for alignment."""
    beam = 1000 - 10 * (np.arange(18) + 0.5)
    views = 7 + beam[:, None, None] * np.exp(-DEPTHS)
    frames = [7 * FRAME, 1006 * FRAME, 1008 * FRAME, views[:5], 0 * FRAME, views[5:], 827 * FRAME, views[:1]]
    keys = np.array([2, 1, 1, *[0] * 5, 3, *[0] * 13, 1, 0])
    angles = np.array([0, 0, 0, *DEGREES[:5], 45, *DEGREES[5:], 170, 0]) * (np.pi / 180 if unit == "rad" else 1)
    with h5py.File(path.with_name("frames.h5"), "w") as file:
        file["data"] = np.concatenate(frames)
    with h5py.File(path, "a") as file:
        root = file.create_group(entry)
        root["instrument/other/image_key"] = root["instrument/camera/image_key"] = keys
        root["instrument/other/data"] = h5py.ExternalLink("lost.h5", "data")
        root["instrument/camera/data"] = root["data/data"] = h5py.ExternalLink("frames.h5", "data")
        root["instrument/camera/image_key_control"] = [*keys[:-1], -1]
        root["instrument/tilt_theta/value"] = np.zeros(len(keys))
        root["instrument/stage_theta/value" if loose else "sample/rotation_angle"] = angles
        if not loose:
            root["sample/rotation_angle"].attrs["units"] = np.bytes_(unit)
            root["instrument/camera/x_pixel_size"] = 6.5
            root["instrument/camera/x_pixel_size"].attrs["units"] = "microns"


@pytest.mark.parametrize("unit", ["degree", "rad"])
def test_nxtomo_needs_no_geometry_file(tmp_path, unit):
    write_nexus(tmp_path / "a.nxs", unit)
    scan = open_scan(tmp_path / "a.nxs")
    assert_is_the_scan(scan, detector_spacing=0.0065, pixel_size=0.0065)
    assert (scan.unit, scan.states_offset) == ("mm", False)


def test_nexus_in_a_looser_form(tmp_path):
    write_nexus(tmp_path / "a.nxs", loose=True)
    assert_is_the_scan(open_scan(tmp_path / "a.nxs"))


def test_nexus_that_does_not_tell_enough(tmp_path):
    path = tmp_path / "a.nxs"
    write_nexus(path)
    write_nexus(path, entry="entry1")
    with pytest.raises(InputError, match=r"several scans.*--dataset"):
        open_scan(path)
    with h5py.File(path, "a") as file:
        file["entry1/instrument/source/distance"] = -0.3
        file["entry1/instrument/source/distance"].attrs["units"] = "m"
    assert len(open_scan(path, dataset="entry0/data/data")) == 9
    with pytest.raises(InputError, match="--geometry"):
        open_scan(path, dataset="entry1/data/data")
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(InputError, match="frames are missing"):
        open_scan(path)


@pytest.mark.parametrize(
    "names",
    [
        ("white_oak_{}", "white_oak_flat_{}", "white_oak_dark_{}"),
        ("tomo/{}", "OB/{}", "DC/{}"),
        ("p{}", "Flats{}", "df{}"),
    ],
)
def test_a_folder_of_projections_with_its_fields_and_a_list_of_angles(tmp_path, names):
    for name, frames in zip(
        names, (5 + 900 * np.exp(-DEPTHS), [904 * FRAME[0], 906 * FRAME[0]], 5 * FRAME), strict=True
    ):
        for index, frame in enumerate(frames):
            (path := tmp_path / "scan" / f"{name.format(index)}.tif").parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(path, frame)
    np.savetxt(tmp_path / "scan/angles.txt", np.pad(DEGREES, 3, "edge"))
    (tmp_path / "g.yaml").write_text("beam: parallel\nangles_deg: angles.txt")
    assert_is_the_scan(open_scan(tmp_path / "scan", tmp_path / "g.yaml"))


@pytest.fixture
def described(tmp_path):
    np.savez(tmp_path / "a.npz", sino=DEPTHS.transpose(1, 0, 2), theta=np.deg2rad(DEGREES))

    def scan(text):
        (tmp_path / "g.yaml").write_text(text)
        return open_scan(tmp_path / "a.npz", tmp_path / "g.yaml")

    return scan


@pytest.mark.parametrize("angles", ["arc_deg: 180", "angles: theta"])
def test_two_lines_are_enough(described, angles):
    assert_is_the_scan(described(f"beam: Parallel\n{angles}"))


def test_the_grid_follows_from_what_is_given(described):
    start = "beam: parallel\narc_deg: 180\ndetector_spacing: 0.5\n"
    for more, grid in {
        "": (40, 0.5),
        "pixel_size: 2": (10, 2),
        "image_shape: 7": (7, 1),
        "detector_offset: 3": (52, 0.5),
    }.items():
        geometry = described(start + more).geometry
        assert (geometry.image_shape[0], geometry.pixel_size) == grid


def test_a_fan_as_scanners_state_it(described):
    scan = described(
        "arc_deg: 180\ndetector_spacing: 2\nsource_distance: 100\nsource_detector_distance: 400\ndetector: curved"
    )
    assert scan.geometry == FanBeamGeometry((40, 40), GEOMETRY.angles, 40, 2, 100, 300, 0.5, detector="curved")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("arc_deg: 180", "beam: parallel"),
        ("beam: paralel\narc_deg: 180", "did you mean 'parallel'"),
        ("beam: parallel\narc_deg: 180\nsource_distance: 5", "has no source_distance"),
        ("beam: parallel\nangles: thetas", "no file, and no array"),
        ("beam: parallel\nangles_deg: theta", "looks like radians"),
        ("beam: parallel\nangles_deg: [0, 60, 120]", "has 3 views"),
        (
            "arc_deg: 9e1\ndetector_spacing: 1\nsource_distance: 90\nsource_detector_distance: 80",
            "must be source_distance",
        ),
    ],
)
def test_mistakes_are_named(described, text, cause):
    with pytest.raises(InputError, match=cause):
        described(text)


@pytest.mark.parametrize(("order", "axes"), [((0, 1, 2), "views,slices,cells"), ((1, 2, 0), "slices,cells,views")])
def test_swapped_axes_are_noticed_with_no_count_to_go_by(tmp_path, order, axes):
    np.save(tmp_path / "a.npy", DEPTHS.transpose(order))
    (tmp_path / "g.yaml").write_text("beam: parallel\narc_deg: 180")
    with pytest.raises(InputError, match=f"pass --axes {axes}"):
        open_scan(tmp_path / "a.npy", tmp_path / "g.yaml")
    assert_is_the_scan(open_scan(tmp_path / "a.npy", tmp_path / "g.yaml", axes=axes))
