"""The shipped models and the defaults, on public data that none of them was fitted to."""

import numpy as np
import pytest
import scipy.io
import torch

from tests.helpers import distance
from wtv_torch import FanBeamGeometry, Projector, add_noise, reconstruct, relative_error, simulate, tune
from wtv_torch.io import open_images, open_scan
from wtv_torch.io.readers.dicom import read_hounsfield


def simulated(folder, step, noise):
    truth = torch.from_numpy(open_images(folder, (256, 256))[::step])
    projector = Projector(FanBeamGeometry.standard())
    return projector, truth, add_noise(projector(truth), noise)


def test_chest_model_beats_tuned_tv_on_mayo(data):
    projector, truth, sinogram = simulated(data / "mayo/test", 9, 0.005)
    tv = tune(projector, sinogram, "tv", reference=truth).best.error
    assert relative_error(reconstruct(projector, sinogram, "net-wl1", "chest").image, truth).mean() < 0.9 * tv
    assert relative_error(reconstruct(projector, sinogram, model="chest").image, truth).mean() < 0.77 * tv
    assert relative_error(reconstruct(projector, sinogram).image, truth).mean() < 0.9 * tv


def test_the_default_beats_tuned_tv_on_mayo_slices_from_a_finer_grid(data):
    projector = Projector(FanBeamGeometry.standard())
    fine = torch.from_numpy(open_images(data / "mayo/test", (512, 512))[4::12])
    scan = simulate(projector.geometry, fine, 0.005, fair=True)
    tv = tune(projector, scan["sinogram"], "tv", reference=scan["reference"]).best.error
    assert relative_error(reconstruct(projector, scan["sinogram"]).image, scan["reference"]).mean() < 0.78 * tv


def test_phantom_model_carries_over_to_coule(data):
    projector, truth, sinogram = simulated(data / "coule/test", 8, 0.01)
    assert relative_error(reconstruct(projector, sinogram, model="phantom").image, truth).mean() < 0.016


def test_a_measured_scan_with_nothing_to_tune(data, wtv):
    path = data / "htc2022/htc2022_ta_full.mat"
    assert wtv("reconstruct", path, "--every", 16, "--size", 512, "-o", "out.npy")[0] == 0
    (image,) = np.load("out.npy")
    segmentation = scipy.io.loadmat(data / "htc2022/htc2022_ta_full_recon_fbp_seg.mat")["reconFullFbpSeg"] > 0
    assert ((image > np.median(image[segmentation]) / 2) != segmentation).mean() < 0.01
    scan, unused = open_scan(path), slice(8, None, 32)
    predicted = Projector(scan.geometry.select_views(unused))(torch.from_numpy(image))
    assert distance(predicted, scan.sinogram[:][0, unused]) < 0.02


def test_a_limited_angle_scan_runs_with_its_warning(data, wtv):
    status, _, errors = wtv("reconstruct", data / "formats/htc2022_01a_limited.mat", "--method", "fbp", "-o", "out.npy")
    assert status == 0
    assert errors.count("directions are missing") == 1


def test_compressed_dicom_with_unknown_value_representations(data):
    hounsfield = read_hounsfield(data / "formats/explicit_VR-UN.dcm")
    assert hounsfield.shape == (512, 512)
    assert hounsfield[0, 0] < -950
    assert -150 < np.median(hounsfield[200:300, 200:300]) < 250


def test_a_small_grid_is_the_middle_of_a_measured_scan(data, wtv):
    for size in 512, 256:
        assert (
            wtv(
                "reconstruct", data / "htc2022/htc2022_ta_full.mat", "--every", 36, "--size", size, "-o", f"{size}.npy"
            )[0]
            == 0
        )
    assert distance(np.load("256.npy")[0], np.load("512.npy")[0, 128:384, 128:384]) < 0.03


def test_a_synchrotron_file_needs_no_geometry(data, wtv):
    status, _, errors = wtv(
        "reconstruct", data / "scans/tooth/tooth.h5", "--every", 4, "--bin", 2, "--slices", 0, "-o", "out.h5"
    )
    assert (status, "warning" in errors) == (0, False)
    assert "detector_offset: 23." in errors


def test_nexus_with_dangling_links(data):
    scan = open_scan(data / "scans/diad/k11-18014.nxs")
    assert scan.sinogram.shape == (22, 3001, 26)
    assert np.rad2deg(np.ptp(scan.geometry.angles)) == pytest.approx(180, abs=0.01)
