"""Files written by released versions open, whole, for ever. Add a file for each new version; never rewrite one."""

import h5py
import numpy as np
import pytest

from tests.helpers import ROOT, distance
from wtv_torch import (
    ConeBeamGeometry,
    FanBeamGeometry,
    InputError,
    ParallelBeamGeometry,
    Projector,
    load_model,
    reconstruct,
)
from wtv_torch.io import open_scan, open_slices

STORED = ROOT / "tests/stored"


def test_scan_version_1():
    scan = open_scan(STORED / "scan-v1.h5")
    arrays = scan.read()
    assert scan.geometry == FanBeamGeometry.standard(8, 6)
    assert distance(arrays["sinogram"], Projector(scan.geometry)(arrays["reference"])) < 0.05
    assert distance(arrays["ray_weights"], (-0.04 * arrays["sinogram"]).exp()) < 1e-5


def test_result_version_1():
    images = open_slices(STORED / "result-v1.h5")[:]
    assert images.shape == (1, 8, 8)
    assert distance(images, open_slices(STORED / "scan-v1.h5")[:]) < 0.2


@pytest.mark.parametrize(("version", "made"), [(1, "result-v1.h5"), (2, "result-v1-of-model-v2.h5")])
def test_each_model_version_still_makes_the_guess_and_the_parameters_that_it_made(version, made):
    scan, model = open_scan(STORED / "scan-v1.h5"), load_model(STORED / f"model-v{version}.safetensors")
    result = reconstruct(Projector(scan.geometry), model=model, **scan.read())
    with h5py.File(STORED / made) as stored:
        for name in "guess", "lam", "eta":
            assert distance(getattr(result, name), stored[name][:]) < 1e-3


def test_checkpoint_version_1_resumes(wtv):
    flags = ["--model.channels=[2]", "--model.inputs=tv", "--model.optimizer=muon", "--data.size=8", "--data.views=6"]
    flags += ["--data.steps_per_epoch=20", "--trainer.max_epochs=2", "--export.tuning_batches=0"]
    assert wtv("fit", *flags, "--ckpt_path", STORED / "checkpoint-v1.ckpt")[0] == 0
    assert load_model("runs/model/model.safetensors").info.training["steps"] == 40


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    (tmp_path / "a.h5").write_bytes((STORED / "scan-v1.h5").read_bytes())
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file.attrs["version"] = np.int64(99)
    with pytest.raises(InputError, match="upgrade wtv"):
        open_scan(tmp_path / "a.h5")


def test_scan_and_result_version_2():
    scan = open_scan(STORED / "scan-v2.h5")
    assert scan.geometry == ParallelBeamGeometry((8, 8), np.deg2rad([0, 30, 60, 90, 120, 150]), 12)
    assert distance(scan.read()["sinogram"], Projector(scan.geometry)(scan.read()["reference"])) < 1e-5
    assert distance(open_slices(STORED / "result-v2.h5")[:], scan.read()["reference"]) < 0.1


def test_vectors_in_version_3():
    scan = open_scan(STORED / "scan-v3.h5")
    arrays = scan.read()
    assert scan.geometry.vectors[:, 2] == pytest.approx(np.arange(6) / 2 - 1.25)
    assert distance(arrays["sinogram"], Projector(scan.geometry)(arrays["reference"])) < 1e-5
    assert distance(open_slices(STORED / "result-v3.h5")[:], arrays["reference"]) < 0.3


def test_an_own_network_in_model_version_3():
    network = load_model(STORED / "model-v3.safetensors", "torch.nn.Conv2d").network
    assert network.module.weight.flatten().tolist() == [0.5]


def test_a_cone_beam_in_version_2():
    scan = open_scan(STORED / "scan-v2-cone.h5")
    arrays = scan.read()
    assert scan.geometry == ConeBeamGeometry(
        (8, 8), [0, 1, 2, 3, 4, 5], 12, 1.5, 30, 15, detector_rows=6, row_offset=0.5, slices=4
    )
    assert distance(arrays["sinogram"], Projector(scan.geometry)(arrays["reference"])) < 1e-5
    assert distance(open_slices(STORED / "result-v2-cone.h5")[:], arrays["reference"]) < 0.3


@pytest.mark.parametrize("version", [4, 5, 6, 7, 8])
def test_an_unrolled_model(version):
    scan, model = open_scan(STORED / "scan-v1.h5"), load_model(STORED / f"model-v{version}.safetensors")
    with h5py.File(STORED / f"result-v3-of-model-v{version}.h5") as stored:
        steps = {"max_iterations": int(stored["iterations"][0]), "tolerance": 0}
        result = reconstruct(Projector(scan.geometry), model=model, **scan.read(), **steps)
        for name in "guess", "image", "lam":
            assert distance(getattr(result, name), stored[name][:]) < 1e-3
