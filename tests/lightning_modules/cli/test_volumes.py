"""Long runs: several processes, kills, Ctrl-C and full disks."""

import os
import signal
import socket
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import WTV, assert_refused, distance, small_scan
from wtv_torch import load_model
from wtv_torch.io import write_scan
from wtv_torch.jobs.parts import Parts

COMMAND = ["reconstruct", "scan.h5", "-o", "out.npy", "--device", "cpu", "--batch-size", "2", "--overwrite"]


@pytest.fixture
def unbroken(wtv):
    projector, _, sinogram = small_scan(7)
    write_scan("scan.h5", projector.geometry, [{"sinogram": sinogram}])
    assert wtv(*COMMAND)[0] == 0
    images = np.load("out.npy")
    Path("out.npy").write_bytes(b"an earlier file")
    return images


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}


def test_two_nodes_even_if_one_has_nothing_to_do(unbroken):
    environment, command = loopback(), [*WTV, *COMMAND, "--batch-size", "8", "--num-nodes", "2"]
    nodes = [subprocess.Popen(command, env=environment | {"NODE_RANK": str(rank)}) for rank in range(2)]
    assert [node.wait(200) for node in nodes] == [0, 0]
    assert distance(np.load("out.npy"), unbroken) < 1e-4


def slurm(tasks, rank=0):
    names = {"NTASKS": tasks, "PROCID": rank, "LOCALID": rank, "NODEID": 0, "NNODES": 1}
    return {f"SLURM_{name}": str(value) for name, value in names.items()}


def test_one_slurm_task_starts_its_own_processes_and_they_give_one_processes_result(unbroken):
    run = subprocess.run(
        [*WTV, *COMMAND, "--devices", "2"],
        env=loopback() | slurm(1),
        capture_output=True,
        text=True,
        timeout=200,
        check=True,
    )
    assert run.stdout.count("Wrote") == 1
    assert "2 processes" in run.stdout
    assert np.array_equal(np.load("out.npy"), unbroken)


def test_launched_ranks_share_the_work_if_they_share_the_output(unbroken):
    environment = loopback()
    ranks = [
        subprocess.Popen(
            [*WTV, *COMMAND, "-o", name], env=environment | slurm(3, rank), stdout=subprocess.PIPE, text=True
        )
        for rank, name in enumerate(["out.npy", "other.npy", "out.npy"])
    ]
    assert [rank.communicate(timeout=200)[0].count("Wrote") for rank in ranks] == [1, 1, 0]
    assert [rank.returncode for rank in ranks] == [0, 0, 0]
    assert np.array_equal(np.load("out.npy"), unbroken)
    assert np.array_equal(np.load("other.npy"), unbroken)


@pytest.mark.parametrize("command", [COMMAND, ["fit"]], ids=["reconstruct", "fit"])
def test_flags_that_contradict_the_launcher_are_refused(wtv, monkeypatch, command):
    for name, value in slurm(2).items():
        monkeypatch.setenv(name, value)
    assert_refused(wtv(*command, "--devices", 3), "srun started 2 processes", "--devices 3")


def test_a_resumed_run_takes_smaller_pieces_if_asked(wtv, unbroken, monkeypatch):
    def failing(*_, sinogram, **__):
        sizes.append(len(sinogram))
        raise KeyboardInterrupt

    sizes = []
    monkeypatch.setattr(Parts, "remove_if_empty", lambda self: None)
    monkeypatch.setattr("wtv_torch.reconstruction.slices.Slices.solve", failing)
    for size in 4, 1, 7:
        wtv(*COMMAND, "--batch-size", size)
    assert sizes == [4, 1, 4]


def test_training_on_two_processes(wtv):
    flags = [
        "--model.channels=[2,2]",
        "--data.size=16",
        "--data.views=6",
        "--data.steps_per_epoch=6",
        "--data.batch_size=2",
    ]
    flags += ["--data.validation_images=4", "--trainer.max_epochs=1", "--trainer.accelerator=cpu", "--devices", "2"]
    subprocess.run([*WTV, "fit", *flags, "--export.tuning_batches=1"], env=loopback(), timeout=200, check=True)
    model = load_model("runs/model/model.safetensors")
    assert model.info.training["steps"] == 3
    assert model.network.head.weight.any()


def test_a_killed_run_resumes_and_equals_an_unbroken_one(wtv, unbroken, monkeypatch):
    slow = [*COMMAND, "--tolerance", "0", "--max-iterations", "1500"]
    process = subprocess.Popen([*WTV, *slow])
    while not list(Path().glob(".out.npy.parts/*/0000002.npz")) and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert Path("out.npy").read_bytes() == b"an earlier file"

    redone, save = [], Parts.save
    monkeypatch.setattr(Parts, "save", lambda self, first, arrays: redone.append(first) or save(self, first, arrays))
    assert "Resuming" in wtv(*slow, "--batch-size", "3")[2]
    assert redone in ([4, 6], [6])
    resumed = np.load("out.npy")
    wtv(*slow)
    assert np.array_equal(resumed, np.load("out.npy"))
    assert sorted(path.name for path in Path().iterdir()) == ["out.npy", "scan.h5"]


def test_ctrl_c_keeps_the_earlier_file_and_other_settings_start_afresh(wtv, unbroken, monkeypatch):
    save = Parts.save

    def interrupted(self, first, arrays):
        save(self, first, arrays)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Parts, "save", interrupted)
        assert wtv(*COMMAND, "--lam", 50)[0] == 130
    assert Path("out.npy").read_bytes() == b"an earlier file"
    assert "Resuming" not in wtv(*COMMAND)[2]
    assert np.array_equal(np.load("out.npy"), unbroken)


@pytest.mark.parametrize("name", ["out.npy", "out.tif", "out.h5"])
def test_a_full_disk_damages_nothing_and_loses_no_work(wtv, unbroken, name):
    resource = pytest.importorskip("resource")
    Path(name).write_bytes(b"an earlier file")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    # Room for each batch, and not for the whole result.
    resource.setrlimit(resource.RLIMIT_FSIZE, (27_000 if name != "out.h5" else 42_000, limits[1]))
    try:
        status, _, errors = wtv(*COMMAND, "-o", name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert status == 2
    assert f"{name}: cannot be written" in errors
    assert Path(name).read_bytes() == b"an earlier file"
    assert "7 of 7 slices are finished" in wtv(*COMMAND, "-o", name)[2]
