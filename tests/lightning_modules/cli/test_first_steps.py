"""Looking at a scan, at a part of it, and at the result."""

import json
import shlex
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import torch

from tests.helpers import assert_refused, distance, turn, with_beam
from tests.scanner import GEOMETRY, counted, depths, noisy, shifted, truth
from wtv_torch.io import open_slices
from wtv_torch.io.stack import StoredArray
from wtv_torch.io.writers import tiff

PARALLEL = replace(with_beam(GEOMETRY, "parallel"), angles=turn(48, 180), detector_spacing=1.0, detector_count=80)
COMMAND = "reconstruct", "scan.npy", "--geometry", "g.yaml"


@pytest.fixture
def stack(wtv):
    np.save("scan.npy", torch.stack([noisy(PARALLEL, seed=index) * (1 + index / 10) for index in range(12)]))
    Path("g.yaml").write_text("beam: parallel\narc_deg: 180\nimage_shape: 64\nunit: um")


@pytest.mark.parametrize(("flag", "chosen"), [("3:10:3", [3, 6, 9]), ("7", [7]), ("10:", [10, 11]), ("-1", [11])])
def test_slices_are_chosen(wtv, stack, flag, chosen):
    assert wtv(*COMMAND, f"--slices={flag}", "-o", "out.npy")[0] == 0
    assert distance(np.load("out.npy"), truth() * (1 + torch.tensor(chosen)[:, None, None] / 10)) < 0.06


def test_one_slice_of_a_tall_scan_reads_few_others(wtv, stack, monkeypatch):
    np.save("scan.npy", np.load("scan.npy")[0] * np.linspace(0.5, 1.5, 600, dtype=np.float32)[:, None, None])
    seen, read = set(), StoredArray.__getitem__
    monkeypatch.setattr(
        StoredArray, "__getitem__", lambda self, part: seen.update(range(600)[part[0]]) or read(self, part)
    )
    assert wtv(*COMMAND, "--slices=7", "-o", "out.npy")[0] == 0
    assert 7 in seen
    assert len(seen) < 300


@pytest.mark.parametrize(
    ("flags", "word"),
    [
        (["--slices", "20:30"], "12 slices"),
        (["--slices", "a"], "A:B"),
        (["--bin", 99], "80 cells"),
        (["--report", "r.pdf"], ".html"),
    ],
)
def test_mistakes(wtv, stack, flags, word):
    assert_refused(wtv(*COMMAND, "-o", "out.npy", *flags), word)


@pytest.mark.parametrize("factor", [2, 3])
def test_binning_keeps_the_object_in_its_place(wtv, stack, factor):
    values = np.load("scan.npy")[:1]
    values[..., 33] = np.inf
    np.save("scan.npy", values)
    assert wtv(*COMMAND, "--bin", factor, "-o", "out.npy")[0] == 0
    coarse = replace(PARALLEL, image_shape=(64 // factor,) * 2, pixel_size=factor)
    assert distance(np.load("out.npy")[0], truth(coarse)) < 0.09


def test_a_grid_that_was_left_out_follows_a_half_fan(wtv, stack):
    np.save("scan.npy", noisy(replace(PARALLEL, angles=turn(49), detector_count=44, detector_offset=12.0)))
    Path("g.yaml").write_text("beam: parallel\narc_deg: 360")
    assert wtv(*COMMAND, "-o", "out.npy")[0] == 0
    assert len(np.load("out.npy")[0]) in (68, 69)


@pytest.mark.parametrize("name", ["out.tif", "big.tif", "out.nii", "out.NII.GZ"])
def test_results_carry_their_voxel_size(wtv, stack, monkeypatch, name):
    if name == "big.tif":
        monkeypatch.setattr(tiff, "CLASSIC_BYTES", 10_000)
    for output in name, "out.npy":
        assert wtv(*COMMAND, "--slices", "0:9:3", "--bin", 2, "--method", "fbp", "-o", output)[0] == 0
    np.testing.assert_array_equal(open_slices(name)[:], np.load("out.npy"))
    if name.endswith(".tif"):
        with tifffile.TiffFile(name) as file:
            assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (3, "micron")
            assert (file.pages[0].resolution, file.is_bigtiff) == ((0.5, 0.5), False)
            assert len(file.pages) == (1 if name == "big.tif" else 3)
            assert json.loads(file.imagej_metadata["Info"])["slices"] == "0:9:3"
            assert sum(tag.name == "ImageDescription" for tag in file.pages.first.tags) == 1
    else:
        image = nibabel.load(name)
        assert image.header.get_zooms() == pytest.approx((0.002, 0.002, 0.003))
        assert nibabel.aff2axcodes(image.affine) == ("L", "P", "I")
        np.testing.assert_array_equal(image.get_fdata().T, np.load("out.npy"))


def test_the_report_stands_alone_and_users_text_stays_text(wtv, stack):
    name = "<script src=x>&'$title.npy"
    values = np.load("scan.npy")[:2]
    values[..., 33] = np.inf
    np.save(name, values)
    assert wtv("reconstruct", name, "--geometry", "g.yaml", "-o", "out.h5", "--report", "r.html")[0] == 0
    tags, text = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    parser.feed(Path("r.html").read_text("utf-8"))
    assert all(given[key].startswith("data:") for _, given in tags for key in ("src", "href") if key in given)
    assert [sum(tag == kind for tag, _ in tags) for kind in ("script", "canvas", "img")] == [1, 4, 6]
    with h5py.File("out.h5") as file:
        assert {name, file.attrs["findings"], f"Slice 1: misfit {file['misfit'][1]:.2%}"} <= set(text)
    assert "Sinogram, with 48 ignored rays in red" in text


@pytest.mark.parametrize("arc", [180, 360])
def test_inspect_leads_from_a_bare_file_to_the_image(wtv, arc):
    np.save("bare.npy", counted(depths(replace(PARALLEL, angles=turn(49, arc), detector_offset=2.5))).T)
    status, output, _ = wtv("inspect", "bare.npy")
    assert status == 0
    for words in "49 views, 80 cells", "raw counts", "--axes cells,views", "detector_offset: 2.", "(a guess)":
        assert words in output
    assert Path("bare-inspect.png").stat().st_size > 20_000
    assert wtv(*shlex.split(output.split("Next: wtv")[1]))[0] == 0
    assert distance(open_slices("slices.tif")[:][0], truth(replace(PARALLEL, image_shape=(80, 80)))) < 0.06
    Path("bare-geometry.yaml").write_text("# my edits")
    assert "Kept" in wtv("inspect", "bare.npy")[1]
    assert Path("bare-geometry.yaml").read_text() == "# my edits"


def test_inspect_names_what_is_wrong(wtv):
    np.save("fan.npy", noisy(shifted(0, source_distance=100.0, detector_distance=50.0)))
    assert "the beam is not parallel" in wtv("inspect", "fan.npy")[1]


def test_a_networks_reliance_is_in_the_result_and_in_the_report(wtv, stack):
    command = "reconstruct", "scan.npy", "--geometry", "g.yaml", "--slices", "0", "--model", "phantom"
    assert wtv(*command, "-o", "out.tif", "--report", "r.html")[0] == wtv(*command, "-o", "out.h5")[0] == 0
    assert "rests on the network" in Path("r.html").read_text("utf-8")
    with h5py.File("out.h5") as file:
        assert file["reliance"].shape == file["image"].shape
        assert 0 < file["reliance"][:].mean() < 0.2
