import re

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_modules.cluster import Cluster
from lightning_modules.distributed import environment_of
from tests.helpers import small_scan
from tests.kernels.host import Conversions, Operations, host_work, uploads_of
from tests.scanner import GEOMETRY, PHOTONS, counted, depths
from wtv_torch import BackendWarning, FanBeamGeometry, InputError, load_model, reconstruct, reconstruct_scan
from wtv_torch.core import devices
from wtv_torch.core.launcher import World, launched_world
from wtv_torch.core.medians import nanmedian
from wtv_torch.jobs.reconstructor import Reconstructor
from wtv_torch.kernels.self_check import Trial, check_against_portable
from wtv_torch.networks import Model, ModelInfo

SRUN = {"SLURM_NTASKS": "8", "SLURM_PROCID": "5", "SLURM_LOCALID": "1", "SLURM_NNODES": "2"}


@pytest.mark.parametrize(
    ("environment", "world"),
    [
        ({}, World()),
        (SRUN, World("srun", 8, 5, 1, 2)),
        (SRUN | {"ENVIRONMENT": "BATCH", "SLURM_STEP_NUM_TASKS": "8"}, World("srun", 8, 5, 1, 2)),
        (SRUN | {"ENVIRONMENT": "BATCH", "SLURM_PROCID": "0"}, World()),
        (SRUN | {"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"}, World()),
        (
            SRUN | {"WORLD_SIZE": "4", "RANK": "3", "LOCAL_RANK": "1", "LOCAL_WORLD_SIZE": "2"},
            World("the launcher", 4, 3, 1, 2),
        ),
        ({"WORLD_SIZE": "8", "LOCAL_RANK": "1", "NODE_RANK": "1", "RANK": "1"}, World(size=8, local_rank=1)),
    ],
    ids=[
        "alone",
        "srun",
        "srun in a script",
        "the script itself",
        "one task",
        "torchrun under srun",
        "a child of ours",
    ],
)
def test_the_world_is_the_launchers(environment, world, monkeypatch):
    monkeypatch.setattr("os.environ", environment)
    assert launched_world() == world


def test_each_rank_touches_its_own_gpu_alone(monkeypatch):
    touched = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", touched.append)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: touched.append(device) or (2**34, 2**34))
    monkeypatch.setenv("LOCAL_RANK", "2")
    devices.fitting_batch_size(FanBeamGeometry.standard(), devices.choose_device())
    assert set(touched) == {torch.device("cuda", 2)}


@pytest.mark.parametrize(
    ("cuda", "capability", "cure"),
    [(None, None, "has no CUDA"), ("13.0", None, "update the driver"), ("13.0", (7, 0), "sm_70, and this build")],
)
def test_a_gpu_that_torch_cannot_use_is_told_of(monkeypatch, cuda, capability, cure):
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: capability is not None)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_90", "sm_120", "compute_120"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(devices, "_has_nvidia_gpu", lambda: True)
    with pytest.warns(BackendWarning, match=cure):
        assert devices.choose_device().type == "cpu"
    with pytest.raises(InputError, match=cure):
        devices.choose_device("cuda")


def test_tasks_that_see_one_gpu_each_are_nodes_and_need_no_count_for_each_node(monkeypatch):
    monkeypatch.setattr("os.environ", SRUN | {"SLURM_NODELIST": "gpu[03-04]", "SLURM_JOB_ID": "981234"})
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    cluster = Cluster.of(None, None, torch.device("cuda"))
    own = environment_of(cluster)
    assert (cluster.devices, cluster.nodes, own.global_rank(), own.local_rank(), own.node_rank()) == (1, 8, 5, 0, 5)
    assert (own.main_address, own.main_port) == ("gpu03", 16234)


@pytest.mark.parametrize(
    "words",
    [
        "cuFFT error: CUFFT_ALLOC_FAILED",
        "CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "[CUDA]: out of memory",
    ],
)
def test_a_lack_of_memory_is_no_fault_of_a_backend(words):
    def backend(*_):
        raise RuntimeError(words)

    trial = Trial(backend, torch.device("cpu"), torch.float32)
    with pytest.raises(RuntimeError, match=re.escape(words)):
        check_against_portable(trial)
    words = "an illegal memory access"
    assert words in check_against_portable(trial)


def test_a_device_that_wtv_does_not_know_gets_a_batch():
    assert devices.fitting_batch_size(FanBeamGeometry.standard(32), torch.device("mps")) == 16


def test_no_operation_is_one_that_some_device_refuses():
    """CUDA refuses medians with indices in deterministic mode, and Apple's GPUs have no eigenvalues."""

    class Names(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            seen.add(str(operation))
            return operation(*args, **kwargs or {})

    seen, (projector, _, sinogram) = set(), small_scan()
    torch.use_deterministic_algorithms(True)
    try:
        with Names():
            found = reconstruct(projector, sinogram, ray_weights=torch.ones_like(sinogram)).image
        values = torch.tensor([[3, torch.nan, 1, 2, 4], [torch.nan] * 5])
        torch.testing.assert_close(nanmedian(values), torch.tensor([2, torch.nan]), equal_nan=True)
    finally:
        torch.use_deterministic_algorithms(False)
    assert not [name for name in seen if "median.dim" in name or "eig" in name]
    assert torch.equal(found, reconstruct(projector, sinogram, ray_weights=torch.ones_like(sinogram)).image)


@pytest.mark.parametrize("channels", [(16, 32, 64, 64), (64, 128, 256, 512)])
def test_the_networks_memory_is_counted(channels, monkeypatch):
    model, cpu = Model(ModelInfo(channels)).eval(), torch.device("cpu")
    with torch.no_grad(), torch.profiler.profile(profile_memory=True) as profile:
        model.network(torch.ones(1, 1, 256, 256))
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    peak = torch.tensor([event.self_cpu_memory_usage for event in events]).cumsum(0).max()
    assert 0.7 < model.working_bytes((256, 256), cpu) / peak < 2
    geometry = FanBeamGeometry.standard(1024)
    monkeypatch.setattr(devices, "free_memory", lambda _: 2**30)
    assert devices.fitting_batch_size(geometry, cpu) > devices.fitting_batch_size(geometry, cpu, 1, 2**29)


def test_a_models_weights_go_to_the_device_once_and_again_when_they_change():
    def uploads():
        with Operations() as operations:
            model._infer(torch.empty(1, 4, 8, 8, device="meta"), [[], [-1]])
        return operations.uploads.total()

    model = load_model("chest")
    assert [uploads(), uploads()] == [1, 0]
    model.network.head.weight.data += 1
    assert [uploads(), uploads()] == [1, 0]


def test_the_host_seldom_waits():
    assert 5 < host_work(64, model="chest")["syncs"] <= 30


def test_a_batch_of_a_job_waits_three_times_before_its_result(monkeypatch):
    """For the zingers, for the grid, and for the solver's verdict."""
    waits, whole = [], Reconstructor.forward

    def watched(*arguments):
        with Operations() as operations, Conversions(operations):
            arrays = whole(*arguments)
        waits.append([origin.split()[0] for origin in operations.reads.elements() if "_solved" not in origin])
        return arrays

    monkeypatch.setattr(Reconstructor, "forward", watched)
    counts = counted(depths().expand(4, -1, -1))
    reconstruct_scan(counts, geometry=GEOMETRY, flat=PHOTONS, batch_size=2, progress=False)
    assert waits[1] == ["zingers", "_shadows", "_stop"]


def test_the_default_copies_nothing_to_the_device_once_it_has_run():
    assert uploads_of(check=False) == {}
