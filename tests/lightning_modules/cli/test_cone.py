"""Cone beams and coupled stacks, from files to files."""

import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

from tests.helpers import ELLIPSOIDS, WTV, assert_refused, distance, ellipsoid_volume, noisy_chords, small_cone, turn
from tests.lightning_modules.cli.test_volumes import loopback
from wtv_torch import Projector, reconstruct, reconstruct_scan
from wtv_torch.io import open_scan, write_scan
from wtv_torch.io.stack import StoredArray
from wtv_torch.jobs.parts import Parts
from wtv_torch.reconstruction.volumes import Volume

CONE = small_cone(40, 16)
SCANNER = "detector_spacing: 1.8\nsource_distance: 136\nsource_detector_distance: 204\narc_deg: 360\n"
TV = ["reconstruct", "scan.h5", "--method", "tv", "--overwrite", "-o", "out.npy"]


@pytest.fixture
def whole(wtv):
    write_scan("scan.h5", CONE, [{"sinogram": noisy_chords(CONE)}])
    assert wtv(*TV)[::2] == (0, "")
    return np.load("out.npy")


def write_projections(chords, name, white, first=0):
    for number, view in enumerate(chords.movedim(1, 0), first):
        tifffile.imwrite(name.format(number), (white * np.exp(-view.numpy() / 20)).round().astype(np.uint16))


def test_the_command_gives_pythons_volume_and_any_of_its_slices(whole, wtv):
    assert distance(whole, reconstruct(Projector(CONE), noisy_chords(CONE), "tv").image) < 1e-3
    for chosen, slices in ("28:31", slice(28, 31)), ("8:36:13", slice(8, 36, 13)):
        assert wtv(*TV, "--slices", chosen)[0] == 0
        assert distance(np.load("out.npy"), whole[slices]) < 0.01


def test_slabs_agree_with_the_whole_and_the_result_holds_the_geometry(wtv):
    write_scan("scan.h5", CONE, [{"sinogram": noisy_chords(CONE)}])
    assert wtv("reconstruct", "scan.h5", "-o", "slabs.h5", "--batch-size", 14, "--report", "report.html")[::2] == (
        0,
        "",
    )
    with h5py.File("slabs.h5") as file:
        assert distance(file["image"][:], reconstruct(Projector(CONE), noisy_chords(CONE)).image) < 0.01
        assert (file["geometry/beam"][()], file["geometry/detector_rows"][()]) == (b"cone", 40)
        assert (len(file["lam"]), file["reliance"].shape) == (40, CONE.volume_shape)
    assert "FBP of the same views" in Path("report.html").read_text()


def test_slabs_share_the_lam_of_a_rule():
    result = reconstruct_scan(noisy_chords(CONE), geometry=CONE, method="tv", batch_size=14, no_corrections=True)
    assert len(set(result.figures["lam"])) == 1


def test_a_broken_run_resumes_after_its_finished_slabs(whole, wtv, monkeypatch):
    save = Parts.save

    def save_once(self, first, arrays):
        if first:
            raise KeyboardInterrupt
        save(self, first, arrays)

    with monkeypatch.context() as patch:
        patch.setattr(Parts, "save", save_once)
        assert wtv(*TV, "--batch-size", 25)[0] == 130
    assert "25 of 40 slices are finished" in wtv(*TV)[2]
    assert distance(np.load("out.npy"), whole) < 0.01


def test_two_processes_share_the_slabs(whole):
    run = subprocess.run(
        [*WTV, *TV, "--devices=2", "--device=cpu"], env=loopback(), capture_output=True, text=True, timeout=200
    )
    assert "2 processes" in run.stdout, run.stderr
    assert 0 < distance(np.load("out.npy"), whole) < 0.01


def test_little_memory_makes_thinner_slabs_and_too_little_is_refused(whole, wtv, monkeypatch):
    solve, thicknesses = Volume.solve, []

    def at_most_twelve(self, slab, **rays):
        thicknesses.append(len(slab.wanted))
        if len(slab.wanted) > 12:
            raise MemoryError
        return solve(self, slab, **rays)

    monkeypatch.setattr(Volume, "solve", at_most_twelve)
    monkeypatch.setattr("wtv_torch.jobs.reconstruct.free_memory", lambda device: 6.8e6)
    assert wtv(*TV)[0] == 0
    assert 12 < thicknesses[0] < 40
    assert distance(np.load("out.npy"), whole) < 0.01
    monkeypatch.setattr("wtv_torch.jobs.reconstruct.free_memory", lambda device: 1e6)
    assert_refused(wtv(*TV), "thinnest slab", "--bin")


def test_a_folder_of_counts_needs_five_lines_and_can_be_binned(wtv):
    Path("cone.yaml").write_text(f"beam: cone\n{SCANNER}")
    Path("scan").mkdir()
    write_projections(noisy_chords(CONE), "scan/view{}.tif", 5000)
    assert wtv(*TV[:1], "scan", *TV[2:], "--geometry", "cone.yaml", "--flat", "auto", "--bin", 2)[0] == 0
    coarse = replace(CONE, image_shape=(25, 25), pixel_size=2.4, slices=20)
    assert distance(20 * np.load("out.npy"), ellipsoid_volume(coarse)) < 0.1
    scan = open_scan("scan", "cone.yaml", flat=5000)
    expected = scan.read()["sinogram"][:, ::3]
    Path("scan/view4.tif").unlink()
    assert torch.equal(scan.every(3).read()["sinogram"], expected)
    write_projections(noisy_chords(CONE), "scan/view{}.tif", 5000)
    assert "40 rows, 16 views" in wtv("inspect", "scan", "--geometry", "cone.yaml")[1]


def test_a_fan_on_a_tall_panel_is_warned_of_unless_the_slices_have_their_own(wtv):
    np.save("scan.npy", noisy_chords(CONE))
    command = ["reconstruct", "scan.npy", "--geometry", "fan.yaml", "--method", "fbp", "-o", "out.npy"]
    Path("fan.yaml").write_text(SCANNER)
    assert "beam: cone" in wtv(*command)[2]
    assert "beam: cone" not in wtv(*command, "--slices", "19:21")[2]
    Path("fan.yaml").write_text(f"{SCANNER}slice_spacing: 1")
    assert "beam: cone" not in wtv(*command)[2]
    Path("fan.yaml").write_text(f"{SCANNER}row_offset: 1")
    assert_refused(wtv(*command), "only a cone beam has row_offset")


def test_coupled_slices_in_slabs_are_pythons(wtv):
    projector, truth = Projector(CONE.fan), ellipsoid_volume(CONE)
    sinogram = projector(truth) + 0.5 * torch.randn(40, 16, 50)
    write_scan("scan.h5", CONE.fan, [{"sinogram": sinogram}])
    assert wtv(*TV, "--couple-slices", "--no-corrections", "--batch-size", 15, "--report", "report.html")[::2] == (
        0,
        "",
    )
    assert distance(np.load("out.npy"), reconstruct(projector, sinogram, "tv", couple_slices=True).image) < 0.01


def test_simulate_projects_all_of_a_volume_that_is_taller_than_the_slices(wtv):
    Path("cone.yaml").write_text(f"beam: cone\n{SCANNER}views: 16\ndetector_count: 40\ndetector_rows: 12")
    cone = replace(CONE, detector_count=40, detector_rows=12, slices=12)
    np.savez("volume.npz", volume=ellipsoid_volume(small_cone(80)), spacing_mm=np.ones(3))
    assert wtv("simulate", "volume.npz", "--geometry", "cone.yaml", "--fair", "--noise", 0, "-o", "scan.h5")[0] == 0
    scan = open_scan("scan.h5").read()
    assert distance(scan["sinogram"], noisy_chords(cone)) < 0.025
    assert distance(scan["reference"], ellipsoid_volume(cone)) < 0.02
    assert (
        wtv(*TV, "--method", "gt-wl1", "--batch-size", 6)[0]
        == wtv("evaluate", "out.npy", "--reference", "scan.h5")[0]
        == 0
    )


NIKON = """[XTekCT]
Name=part 7
InputSeparator=_
SrcToObject=136
SrcToDetector=204
DetectorPixelsX=50
DetectorPixelsY=40
DetectorPixelSizeX=1,8
DetectorPixelSizeY=1.8
WhiteLevel=60000.0
Projections=30
InitialAngle=20
AngularStep=12
Units=mm
[Xrays]
XraykV=160
"""
SKYSCAN = """[System]
Scanner=SkyScan1272
[Acquisition]
Filename Prefix=part~00
Number of Files=   30
Number Of Rows=   40
Number Of Columns=   50
Optical Axis (line)=  22
Camera to Source (mm)=204
Object to Source (mm)=136
Image Pixel Size (um)=1200
Reference Intensity=57000
Rotation Step (deg)=7.000
Rotation Direction=CC
[Reconstruction]
Pixel Size (um)=1
"""


@pytest.mark.parametrize("is_right", [True, False])
def test_a_nikon_list_of_angles_is_taken_if_it_fits_better(wtv, is_right):
    even = 20 + 12 * np.arange(30)
    uneven = even + 7 * np.sin(np.arange(30) * 2.0)
    Path("part.xtekct").write_text(NIKON)
    Path("part.ang").write_text(
        "Proj\tAngle(deg)\n" + "".join(f"{n}: {each % 360:.3f}\n" for n, each in enumerate(uneven, 1))
    )
    cone = replace(CONE, angles=-np.deg2rad(uneven if is_right else even))
    write_projections(noisy_chords(cone), "part 7_{:04d}.tif", 60000, first=1)
    status, output, errors = wtv("reconstruct", "part.xtekct", "--method", "tv", "-o", "out.npy")
    assert (status, "fit better, so they are used" in output + errors, "part.ang" in output + errors) == (
        0,
        is_right,
        True,
    )
    assert distance(20 * np.load("out.npy"), ellipsoid_volume(replace(CONE, image_shape=(50, 50)), ELLIPSOIDS)) < 0.1


@pytest.mark.parametrize("vendor", ["nikon", "skyscan", "skyscan turning the other way"])
def test_a_scanners_own_files_need_no_geometry(wtv, vendor):
    if vendor == "nikon":
        header, cone = (
            Path("part.xtekct"),
            replace(CONE, angles=-np.deg2rad(20 + 12 * np.arange(31)), detector_offset=3.0),
        )
        header.write_text(NIKON, newline="\r\n")
        write_projections(noisy_chords(cone), "part 7_{:04d}.tif", 60000, first=1)
    else:
        header, cone = (
            Path("part.log"),
            replace(CONE, angles=turn(30, -210 if "other" in vendor else 210), row_offset=4.5),
        )
        header.write_text(SKYSCAN)
        write_projections(noisy_chords(cone), "part~00{:08d}.tif", 57000)
        tifffile.imwrite("part~00_arc.tif", np.zeros((3, 3), np.uint16))
    status, _, errors = wtv("reconstruct", header, "--method", "tv", "-o", "out.npy")
    assert (status, "warning" in errors, "other way" in errors) == (0, False, "other" in vendor)
    assert distance(20 * np.load("out.npy"), ellipsoid_volume(replace(CONE, image_shape=(50, 50)), ELLIPSOIDS)) < 0.1
    assert (
        wtv("inspect", header)[0]
        == wtv("reconstruct", header, "--geometry", "part-geometry.yaml", "--method", "fbp", "-o", "fdk.npy")[0]
        == 0
    )
    sorted(Path().glob("part*0005.tif"))[0].unlink()
    assert_refused(wtv("reconstruct", header, "-o", "out.npy"), "projection 5 is missing")


@pytest.mark.parametrize(
    ("name", "shape", "views", "pixel"),
    [
        ("settings.xtekct", (2000, 2000), 3142, 0.0136091712918298),
        ("part.pca", (1900, 1100), 1200, 0.02637679),
        ("Tooth001.log", (1092, 1632), 319, 0.008559493),
    ],
)
def test_real_headers_give_the_voxel_that_the_scanner_states(wtv, data, monkeypatch, name, shape, views, pixel):
    assert_refused(wtv("reconstruct", data / "formats/vendor" / name, "-o", "out.npy"), "projections are missing")
    frames = StoredArray.in_memory("frames", np.broadcast_to(np.uint16(9), (views, *shape)))
    for module in "nikon", "skyscan", "waygate":
        monkeypatch.setattr(f"wtv_torch.io.readers.{module}.projections", lambda *_: frames)
    geometry = open_scan(data / "formats/vendor" / name).geometry
    assert (geometry.projection_shape, geometry.pixel_size) == (
        (shape[0], views, shape[1]),
        pytest.approx(pixel, rel=1e-6),
    )
