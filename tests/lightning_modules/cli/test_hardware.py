import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator

from lightning_modules.cli import fit
from tests.helpers import assert_refused
from wtv_torch import random_phantoms

TINY = ["--model.channels=[2]", "--data.size=16", "--data.views=6", "--data.steps_per_epoch=1", "--data.batch_size=2"]
TINY += ["--data.validation_images=2", "--trainer.max_epochs=1", "--export.tuning_batches=0"]


def test_every_command_names_its_device_and_backend(wtv):
    np.save("truth.npy", random_phantoms(1, 16).numpy())
    hardware = "triton backend" if torch.cuda.is_available() else "cpu (1 thread), native backend"
    for command in (
        "simulate truth.npy -o scan.h5 --size 16 --views 12",
        "inspect scan.h5",
        "reconstruct scan.h5 -o out.npy",
        "tune scan.h5 --method tv",
        "tune scan.h5 --method tv --json --overwrite",
    ):
        assert hardware in wtv(*command.split())[1], command
    assert "cpu" in wtv("evaluate", "out.npy", "--reference", "scan.h5")[1]


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_fit_stays_on_the_cpu_of_a_mac(wtv, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    status, _, errors = wtv("fit", *TINY)
    assert status == 0
    assert "Training on cpu (1 thread), native backend; processes: 1" in errors


@pytest.mark.parametrize(("given", "taken"), [(None, 1), ("2", 2), ("auto", "auto"), ([1, 3], [1, 3])])
def test_fit_takes_one_of_four_gpus_unless_told(given, taken, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    settings = {"precision": None, "accelerator": "auto", "num_nodes": 1, "plugins": None} | fit.TRAINER_DEFAULTS
    settings |= {"devices": given} if given else {}
    fit._choose_hardware(settings)
    assert (settings["accelerator"], settings["devices"]) == ("cuda", taken)


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_fit_refuses_half_precision_throughout(wtv, precision):
    assert_refused(wtv("fit", *TINY, f"--trainer.precision={precision}"), precision, "bf16-mixed")
