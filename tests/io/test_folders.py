"""Folders and beamline files as people have them: read rightly, or refused, and never harmed."""

import logging
import struct
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tests.helpers import assert_refused
from wtv_torch import InputError, ScanWarning, line_integrals
from wtv_torch.io import open_scan

VIEWS = 24
ARC = {"beam": "parallel", "arc_deg": 180}
AS_THEY_ARE = {"axes": "views,slices,cells", "line_integrals": True}
FRAMES = (np.arange(VIEWS)[:, None, None] + 100 + np.zeros((3, 16))).astype(np.uint16)


def write(folder, names, frames=FRAMES):
    for name, frame in zip(names, frames, strict=False):
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, frame) if path.suffix == ".tif" else Image.fromarray(frame.astype("u1")).save(path)


def numbered(form="p_{:04d}.tif"):
    return [form.format(number) for number in range(VIEWS)]


def order_read(folder, geometry=ARC):
    return (open_scan(folder, geometry, **AS_THEY_ARE).sinogram[:][0, :, 0] - 100).tolist()


@pytest.mark.parametrize(
    "names",
    [
        *map(numbered, ["p{}.tif", "img-{:03d}.tif", "scan2.{}.tif", "{}.png", "2026-01-05_{}.bmp", "p_{}.jpg"]),
        [f"p_{7.5 * number - 90:.1f}deg.tif" for number in range(VIEWS)],
        [f"tilt{3 * number - 30:+d}.tif" for number in range(VIEWS)],
        [f"p_{number - 40}.tif" for number in range(VIEWS)],
        [f"part{number // 8}/p{number % 8}.tif" for number in range(VIEWS)],
    ],
    ids=lambda names: names[1],
)
def test_frames_come_in_the_order_of_their_numbers(tmp_path, names):
    write(tmp_path, names)
    assert order_read(tmp_path) == list(range(VIEWS))
    assert open_scan(tmp_path, ARC, **AS_THEY_ARE).remarks == ()


@pytest.mark.parametrize("strays", [["p_0020 - Copy.tif"], ["preview.tif"], numbered("old/p_{:04d}.tif")])
def test_strays_are_named_and_not_read(tmp_path, strays):
    write(tmp_path, numbered())
    write(tmp_path, strays, 0 * FRAMES)
    assert order_read(tmp_path) == list(range(VIEWS))
    assert strays[0] in open_scan(tmp_path, ARC, **AS_THEY_ARE).remarks[0]


def test_two_scans_in_one_folder_are_warned_of(tmp_path):
    write(tmp_path, numbered("a{}.tif")[:12] + numbered("b{}.tif")[:12])
    with pytest.warns(ScanWarning, match=r"a0\.tif and b0\.tif"):
        order_read(tmp_path)


def test_a_missing_frame_is_refused_unless_the_others_have_their_angles(tmp_path):
    write(tmp_path, numbered())
    (tmp_path / "p_0007.tif").unlink()
    with pytest.raises(InputError, match=r"between p_0006\.tif and p_0008\.tif"):
        order_read(tmp_path)
    others = [number for number in range(VIEWS) if number != 7]
    assert order_read(tmp_path, {"beam": "parallel", "angles_deg": 7.5 * np.array(others)}) == others


@pytest.mark.parametrize(("flat", "dark"), [("bak", "drk"), ("BG_", "DF_")])
def test_fields_by_other_names(tmp_path, flat, dark):
    write(tmp_path, numbered())
    write(tmp_path, [f"{flat}1.tif", f"{dark}1.tif"], [0 * FRAMES[0] + 410, 0 * FRAMES[0] + 10])
    np.testing.assert_allclose(open_scan(tmp_path, ARC).sinogram[:][0], -np.log((FRAMES[:, 0] - 10) / 400), rtol=1e-5)


def test_flats_before_and_after_follow_a_moving_beam(tmp_path):
    beam = 1000 + 480 * (np.arange(VIEWS)[:, None, None] + 0.5) / VIEWS + 0 * FRAMES
    write(tmp_path, numbered(), (beam / 2).astype("u2"))
    write(tmp_path, ["flat_before/1.tif", "flat_before/2.tif"], 0 * FRAMES + 1000)
    write(tmp_path, ["flat_after/1.tif"], 0 * FRAMES + 1480)
    np.testing.assert_allclose(open_scan(tmp_path, ARC).sinogram[:], np.log(2), rtol=1e-4)


def test_no_output_replaces_a_file_of_the_scan_and_none_becomes_one(wtv):
    write(Path("scan"), [*numbered(), "notes.tif"], [*FRAMES, FRAMES[0]])
    write(Path("scan"), ["flat.tif"], 4 * FRAMES)
    np.save("angles.npy", 7.5 * np.arange(VIEWS))
    Path("g.yaml").write_text("beam: parallel\nangles_deg: angles.npy")
    command = "reconstruct", "scan", "--geometry", "g.yaml", "--method", "fbp", "--no-corrections", "-o"
    for name in "scan/p_0003.tif", "scan/flat.tif", "scan/notes.tif", "angles.npy":
        before = Path(name).read_bytes()
        assert_refused(wtv(*command, name), "overwrite the input")
        assert Path(name).read_bytes() == before
    first = wtv(*command, "scan/volume.tif", "--preview", "scan/volume.png"), Path("scan/volume.tif").read_bytes()
    assert first[0][0] == 0
    assert first == (wtv(*command, "scan/volume.tif"), Path("scan/volume.tif").read_bytes())


def nexus(path, data, **more):
    with h5py.File(path, "w") as file:
        if isinstance(data, h5py.VirtualLayout):
            file.create_virtual_dataset("entry/detector/data", data)
        else:
            file["entry/detector/data"] = data
        file["entry/sample/rotation_angle"] = 7.5 * np.arange(VIEWS)
        file.update({f"entry/{name.replace('__', '/')}": value for name, value in more.items()})


def test_files_that_hdf5_links_to_are_kept_safe_and_must_be_there(wtv):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for half in range(2):
        with h5py.File(f"part{half}.h5", "w") as file:
            file["frames"] = FRAMES[12 * half : 12 * half + 12]
            layout[12 * half : 12 * half + 12] = h5py.VirtualSource(file["frames"])
    nexus("virtual.nxs", layout)
    nexus("linked.nxs", h5py.ExternalLink("virtual.nxs", "entry/detector/data"))
    for scan in "virtual.nxs", "linked.nxs":
        assert order_read(scan) == list(range(VIEWS))
        assert_refused(wtv("reconstruct", scan, "--line-integrals", "-o", "part1.h5"), "overwrite the input")
    Path("part1.h5").unlink()
    assert_refused(wtv("reconstruct", "virtual.nxs", "--line-integrals", "-o", "out.npy"), "part1.h5, which is missing")


@pytest.mark.parametrize(
    ("more", "words"),
    [({"sample__x_translation": np.arange(VIEWS) % 3}, "sample moves"), ({"detector__x_flipped": True}, "mirror")],
)
def test_what_nexus_records_and_wtv_does_not_undo_is_told(tmp_path, more, words):
    nexus(tmp_path / "moved.nxs", FRAMES, **more)
    with pytest.warns(ScanWarning, match=words):
        order_read(tmp_path / "moved.nxs")
    nexus(tmp_path / "still.nxs", FRAMES, sample__x_translation=np.ones(VIEWS), detector__x_flipped=False)
    assert order_read(tmp_path / "still.nxs") == list(range(VIEWS))


@pytest.mark.parametrize("name", ["Blosc", "LZ4", "Zstd", "Bitshuffle"])
def test_compressed_data_exchange_with_the_flat_as_a_number(tmp_path, name):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=FRAMES, chunks=(1, 3, 16), **getattr(hdf5plugin, name)())
        file["exchange/data_white"] = file["exchange/data_dark"] = 0 * FRAMES[:1]
        file["process/acquisition/flat_fields/flat_field_value"] = [400.0]
    expected = -np.log(FRAMES[:, 0] / 400)
    np.testing.assert_allclose(open_scan(tmp_path / "scan.h5", ARC).sinogram[:][0], expected, rtol=1e-5)


def test_a_harmless_broken_tag_is_quiet(tmp_path, caplog):
    for name, frame in zip(numbered(), FRAMES, strict=True):
        tifffile.imwrite(path := tmp_path / name, frame, extratags=[(65001, "H", 1, 7, False)])
        path.write_bytes(path.read_bytes().replace(struct.pack("<HH", 65001, 3), struct.pack("<HH", 65001, 99)))
    with caplog.at_level(logging.WARNING):
        assert order_read(tmp_path) == list(range(VIEWS))
        assert not caplog.records
        tifffile.imread(path)
        assert caplog.records


def test_a_list_of_indices_is_no_list_of_angles(tmp_path):
    (tmp_path / "angles.csv").write_text("\n".join(["index", *map(str, range(VIEWS))]))
    write(tmp_path, numbered())
    with pytest.raises(InputError, match="counts the views"):
        order_read(tmp_path, {"beam": "parallel", "angles_deg": "angles.csv"})


def test_counts_must_be_a_tensor():
    with pytest.raises(InputError, match="as_tensor"):
        line_integrals(FRAMES, 400)
    assert line_integrals(torch.as_tensor(FRAMES), 400)[0].shape == FRAMES.shape
