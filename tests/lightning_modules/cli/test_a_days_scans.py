"""Several scans, saved settings, and parts of a result."""

import subprocess
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import torch
import yaml
from PIL import Image

from tests.helpers import WTV, SimpleITK, assert_refused, distance
from tests.scanner import GEOMETRY, noisy, shifted
from wtv_torch import InputError, Projector, gradient_magnitude, reconstruct, reconstruct_scan

SCANNER = (
    "arc_deg: 360\ndetector_spacing: 1.1\nsource_distance: 150\ndetector_distance: 75\nimage_shape: 64\npixel_size: 1\n"
)
QUICK = "--geometry", "g.yaml", "--method", "fbp"


@pytest.fixture
def scans(wtv):
    Path("g.yaml").write_text(SCANNER + "unit: mm\nslice_spacing: 2\n")
    for seed, name in enumerate("ab"):
        np.save(f"{name}.npy", torch.stack([noisy(shifted(seed), seed=seed) * (1 + row / 8) for row in range(8)]))


def test_a_bad_scan_stops_no_other_and_those_that_are_done_are_skipped(wtv, scans):
    Path("ab.npy").write_bytes(b"no array")
    status, output, errors = wtv("reconstruct", "*.npy", *QUICK, "-o", "out/{name}.npy")
    table = [line.split()[:2] for line in output.splitlines()[-3:]]
    assert (status, table) == (2, [["a.npy", "done"], ["ab.npy", "failed:"], ["b.npy", "done"]])
    assert "1 of 3 scans failed" in errors
    assert wtv("reconstruct", "b.npy", *QUICK, "-o", "{name}-alone.npy")[0] == 0
    assert np.array_equal(np.load("out/b.npy"), np.load("b-alone.npy"))
    Path("out/b.npy").unlink()
    status, output, _ = wtv("reconstruct", "a.npy", "b.npy", *QUICK, "-o", "out/{name}.npy")
    assert (status, [line.split()[1] for line in output.splitlines()[-2:]]) == (0, ["skipped:", "done"])


def test_scans_that_would_share_an_output_or_replace_themselves_are_refused(wtv, scans):
    assert_refused(wtv("reconstruct", "a.npy", "b.npy", *QUICK, "-o", "out.tif"), "put {name} in it")
    assert_refused(wtv("reconstruct", "a.npy", "other/A.h5", *QUICK, "-o", "{name}.tif"), "have one name")
    status, output, _ = wtv("reconstruct", "a.npy", "b.npy", *QUICK, "-o", "{name}.npy")
    assert (status, output.count("would overwrite the input")) == (2, 2)


def test_several_scans_on_two_processes(wtv, scans):
    command = "reconstruct", "a.npy", "missing.npy", "b.npy", *QUICK, "--device", "cpu"
    run = subprocess.run([*WTV, *command, "--devices", "2", "-o", "{name}-2.npy"], capture_output=True, timeout=200)
    assert (run.returncode, wtv(*command, "-o", "{name}-1.npy")[0]) == (2, 2), run.stderr
    for name in "ab":
        assert distance(np.load(f"{name}-2.npy"), np.load(f"{name}-1.npy")) < 1e-6


def test_a_config_repeats_a_job_from_anywhere_and_serves_the_next_scan(wtv, scans, monkeypatch):
    flags = *QUICK[:3], "tv", "--every=2", "--slices=1:3", "--region=5:40,10:", "--strength=2", "--tolerance=1e-3"
    assert wtv("reconstruct", "b.npy", *flags, "-o", "first.npy", "--save-config", "job.yaml")[0] == 0
    assert yaml.safe_load(Path("job.yaml").read_text())["found"]["geometry"]["detector_offset"] == pytest.approx(
        1.1, abs=0.1
    )
    assert wtv("reconstruct", "a.npy", *flags, "--every", "1", "-o", "next.npy")[0] == 0
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert wtv("reconstruct", "--config", "../job.yaml", "-o", "again.npy")[0] == 0
    assert np.array_equal(np.load("again.npy"), np.load("../first.npy"))
    assert np.array_equal(reconstruct_scan("../a.npy", config="../job.yaml", every=1).image, np.load("../next.npy"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("evry: 2", "did you mean 'every'"),
        ("every: 2\n--every: 3", "twice"),
        ("bin: [2]", "one value"),
        ("bin: two", "bin must"),
    ],
)
def test_a_bad_config_is_named(wtv, scans, text, words):
    Path("job.yaml").write_text(text)
    assert_refused(wtv("reconstruct", "a.npy", "--config", "job.yaml", *QUICK, "-o", "out.npy"), "job.yaml", words)


def test_a_typed_config_reads_ranges_and_exponents_as_they_are_meant(wtv, scans):
    Path("job.yaml").write_text(
        "geometry: g.yaml\nmethod: tv\nslices: 1:03\nlam: 3e-1\nno-corrections: Yes\n", "utf-16"
    )
    result = reconstruct_scan("a.npy", config="job.yaml")
    assert (result.slices, result.figures["lam"].tolist()) == (range(1, 3), pytest.approx([0.3] * 2))


def test_a_region_is_that_part_of_the_whole_in_every_array_and_in_its_place(wtv, scans):
    for name, region in ("whole", []), ("part", ["--region", "8:30,20:64"]):
        assert wtv("reconstruct", "a.npy", *QUICK[:3], "tv-wl1", "--slices", "0", *region, "-o", f"{name}.h5")[0] == 0
        assert wtv("reconstruct", "a.npy", *QUICK, *region, "-o", f"{name}.nii")[0] == 0
    with h5py.File("whole.h5") as whole, h5py.File("part.h5") as part:
        assert all(np.array_equal(part[name], whole[name][:, 8:30, 20:]) for name in ("image", "guess", "weights"))
    whole, part = map(SimpleITK.ReadImage, ("whole.nii", "part.nii"))
    assert whole.TransformPhysicalPointToIndex(part.GetOrigin()) == (20, 8, 0)
    for region, words in ("70:80,0:5", "holds none"), ("1:5", "rows and then columns"):
        assert_refused(wtv("reconstruct", "a.npy", *QUICK, "--region", region, "-o", "none.npy"), words)


def test_a_file_for_each_slice_and_a_dicom_series_that_lies_as_the_nifti_file_does(wtv, scans):
    settings = {"geometry": "g.yaml", "method": "fbp", "slices": "1:8:2", "progress": False}
    whole = reconstruct_scan("a.npy", "all.nii", **settings).image
    assert torch.equal(reconstruct_scan("a.npy", "s{slice:03}.tif", **settings).image, whole)
    assert sorted(path.name for path in Path().glob("s*.tif")) == [f"s00{number}.tif" for number in (1, 3, 5, 7)]
    reconstruct_scan("a.npy", "ct/{slice}.dcm", **settings)
    assert pydicom.dcmread("ct/3.dcm").PixelSpacing == [1, 1]
    series = SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames("ct"))
    series, nifti = (SimpleITK.DICOMOrient(each, "LPS") for each in (series, SimpleITK.ReadImage("all.nii")))
    assert series.GetSpacing() == nifti.GetSpacing() == (1, 1, 4)
    assert distance(*map(SimpleITK.GetArrayFromImage, (series, nifti))) < 1e-4
    reconstruct_scan("a.npy", "ct/{slice}.dcm", **settings, overwrite=True)
    Path("ct/5.dcm").write_bytes(b"someone else's")
    for output, words in (
        ("ct/{slice}.dcm", "may hold a scan"),
        ("one.dcm", "holds one slice"),
        ("{slices}.tif", "write {slice}"),
    ):
        with pytest.raises(InputError, match=words):
            reconstruct_scan("a.npy", output, **settings, overwrite=True)


def test_strength_smooths_the_default_and_changes_nothing_else():
    sharper, usual, smoother = (reconstruct_scan(noisy(), geometry=GEOMETRY, strength=each) for each in (0.25, 1, 4))
    assert [each.figures["lam"] / usual.figures["lam"] for each in (sharper, smoother)] == pytest.approx([0.25, 4])
    variations = [gradient_magnitude(each.image).sum() for each in (sharper, usual, smoother)]
    assert variations == sorted(variations, reverse=True)
    assert distance(reconstruct(Projector(GEOMETRY), noisy(), strength=4).image, smoother.image[0]) < 0.01
    with pytest.raises(InputError, match="beside lam"):
        reconstruct_scan(noisy(), geometry=GEOMETRY, strength=2, lam=1)


def test_the_preview_and_the_report_have_a_scale_and_upright_sections(wtv, scans):
    assert wtv("reconstruct", "a.npy", *QUICK, "-o", "out.png", "--report", "r.html")[0] == 0
    sheet, page = np.array(Image.open("out.png")), Path("r.html").read_text("utf-8")
    assert (sheet[66, :64] == 255).sum() == 20
    # The ninth picture has the eight slices, each two pixels tall and brighter than the last.
    assert (np.diff(sheet[160:176:2, :64].sum(1).astype(int)) > 0).all()
    assert ('style="width: 31.250%">20 mm<' in page, "Upright, middle row" in page) == (True, True)
