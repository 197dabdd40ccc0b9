"""Folders and beamline files as people have them: read rightly, or refused, and never harmed."""

import logging
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from tests.helpers import assert_refused, hdf5plugin, turn
from wtv_torch import (
    InputError,
    ParallelBeamGeometry,
    Projector,
    ScanWarning,
    add_noise,
    line_integrals,
    random_phantoms,
    reconstruct_scan,
)
from wtv_torch.io import open_scan
from wtv_torch.io.readers.series import in_order, pattern_of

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
        numbered("proj_-{:04d}.tif"),
        [f"tomo_{300 - number / 10:.1f}mA_{number:04d}.tif" for number in range(VIEWS)],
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


def test_two_scans_of_one_size_in_a_folder_are_refused(tmp_path):
    write(tmp_path, numbered("a{}.tif")[:12] + numbered("b{}.tif")[:12])
    with pytest.raises(InputError, match=r"a0\.tif and b0\.tif"):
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


@pytest.mark.parametrize(
    ("sample", "flat", "dark", "stray"),
    [
        ("p_", "flat_", "bg_", None),
        ("p_", "flat_", "dark_", "ref_position.tif"),
        ("p_", "ref_", "dark_", "ref_position.tif"),
        ("p_", "flat_", "dark_", "flat_0 - Copy.tif"),
        ("dark_choc_", "dark_choc_flat_", "dark_choc_dark_", "notes.tif"),
        ("dark_choc_", "flat_", "dark_", None),
        ("white_oak/", "flats/", "darks/", None),
    ],
)
def test_fields_are_told_by_what_differs_and_by_their_looks(tmp_path, sample, flat, dark, stray):
    write(tmp_path, numbered(sample + "{}.tif"))
    write(tmp_path, numbered(flat + "{}.tif")[:3], 0 * FRAMES + 410)
    write(tmp_path, numbered(dark + "{}.tif")[:3], 0 * FRAMES + 10)
    write(tmp_path, [stray] * bool(stray), FRAMES[9:])
    scan = open_scan(tmp_path, ARC)
    np.testing.assert_allclose(scan.sinogram[:][0], -np.log((FRAMES[:, 0] - 10) / 400), rtol=1e-5)
    assert [stray in line for line in scan.remarks] == [True] * bool(stray)


def test_a_dark_that_is_as_bright_as_the_views_is_not_used(tmp_path):
    write(tmp_path, numbered())
    write(tmp_path, ["flat.tif", "dark.tif"], 0 * FRAMES + 400)
    with pytest.warns(ScanWarning, match=r"dark\.tif is named like the darks"):
        np.testing.assert_allclose(open_scan(tmp_path, ARC).sinogram[:][0], -np.log(FRAMES[:, 0] / 400), rtol=1e-5)


PARTS_OF_NAMES = {
    "a date": lambda number: "2026-01-05",
    "a falling current": lambda number: f"{300 - number * 0.13:.1f}mA",
    "a wandering temperature": lambda number: f"T{21 + number * 7 % 5}",
    "an angle": lambda number: f"{90 - 7.5 * number:+.1f}deg",
    "a time": lambda number: f"12{58 + number // 7}{number % 7 * 9:02d}",
    "a run": lambda number: "run12",
}


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    others=st.lists(st.sampled_from(list(PARTS_OF_NAMES)), unique=True),
    place=st.integers(0, 6),
    first=st.sampled_from([0, 1, 995]),
    form=st.sampled_from(["{}", "{:04d}", "-{:04d}", "n{}"]),
    joint=st.sampled_from("_ "),
    listed=st.permutations(range(VIEWS)),
)
def test_any_name_with_a_count_comes_back_in_order(others, place, first, form, joint, listed):
    def name(number):
        parts = [PARTS_OF_NAMES[other](number) for other in others]
        return joint.join(["scan", *parts[:place], form.format(first + number), *parts[place:]]) + ".tif"

    assert len({pattern_of(name(number)) for number in listed}) == 1
    files, gap = in_order({name(number): Path(name(number)) for number in listed})
    assert ([file.name for file in files], gap) == (list(map(name, range(VIEWS))), None)


def test_two_counts_that_disagree_are_refused(tmp_path):
    write(tmp_path, [f"p_{number}_{VIEWS - 1 - number}.tif" for number in range(VIEWS)])
    with pytest.raises(InputError, match="no one number counts the frames"):
        order_read(tmp_path)


@pytest.mark.parametrize("rows", [3, 16, VIEWS])
@pytest.mark.parametrize("changes_with_height", [False, True])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_a_folder_of_sinograms_is_told_from_one_of_projections(tmp_path, rows, changes_with_height, order):
    images = random_phantoms(rows if changes_with_height else 1, 32).expand(rows, -1, -1)
    sinograms = add_noise(Projector(ParallelBeamGeometry((32, 32), turn(VIEWS, 180), 40))(images), 0.01).numpy()
    write(tmp_path, numbered(), sinograms.transpose(order))
    np.testing.assert_array_equal(open_scan(tmp_path, ARC).sinogram[:], sinograms)


@pytest.mark.parametrize("fault", ["beam in a dark", "spots in darks", "sample in two flats"])
def test_bad_frames_among_the_fields_do_not_count(tmp_path, fault):
    random = np.random.default_rng(0)
    flats, darks = random.poisson(40_000, (10, 3, 16)), random.poisson(10, (10, 3, 16))
    if fault == "beam in a dark":
        darks[0] = flats[0]
    elif fault == "spots in darks":
        darks[np.arange(10), np.arange(10) % 3, np.arange(10)] = 55_000
    else:
        flats[:2, :, 4:12] //= 3
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"exchange/data": 100 * FRAMES, "exchange/data_white": flats, "exchange/data_dark": darks})
    expected = -np.log((100.0 * FRAMES - 10) / 39_990).swapaxes(0, 1)
    np.testing.assert_allclose(open_scan(tmp_path / "a.h5", ARC).sinogram[:], expected, atol=0.007)


def test_a_flat_with_other_rows_than_the_scan_is_refused():
    with pytest.raises(InputError, match="does not fit 3 slices"):
        reconstruct_scan(FRAMES, geometry=ARC, axes="views,slices,cells", flat=np.full((8, 16), 400))


def test_counts_under_a_domed_beam_are_not_taken_for_line_integrals():
    beam = 28_000 - 60 * (np.arange(32) - 16.0) ** 2 // 2
    with pytest.raises(InputError, match="raw counts"):
        reconstruct_scan(np.tile(beam, (VIEWS, 1)).astype("u2"), geometry=ARC)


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
        assert_refused(wtv(*command, name, "--overwrite"), "overwrite the input")
        assert Path(name).read_bytes() == before
    first = wtv(*command, "scan/volume.tif", "--preview", "scan/volume.png"), Path("scan/volume.tif").read_bytes()
    assert first[0][0] == 0
    assert first == (wtv(*command, "scan/volume.tif", "--overwrite"), Path("scan/volume.tif").read_bytes())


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


def test_a_sample_that_moves_is_told(tmp_path):
    nexus(tmp_path / "moved.nxs", FRAMES, sample__x_translation=np.arange(VIEWS) % 3)
    with pytest.warns(ScanWarning, match="sample moves"):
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
