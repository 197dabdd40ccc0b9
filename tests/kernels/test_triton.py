import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import distance, small_scan
from wtv_torch import BackendWarning, Projector, reconstruct, solve
from wtv_torch.kernels import selection
from wtv_torch.kernels.self_check import GEOMETRY, check_against_portable
from wtv_torch.kernels.streaming import StreamingBackend

backend = pytest.importorskip("wtv_torch.kernels.triton.backend")
CPU = torch.device("cpu")


def test_kernels_compile_for_sm_80_and_sm_90():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    script = Path(__file__).with_name("compile_kernels.py")
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr[-3000:]
    expected = {"project", "backproject", "smear", "primal_step", "gradient_step", "data_misfit", "data_step"}
    assert set(run.stdout.split()) == expected


def test_the_first_use_check_names_a_wrong_or_failing_kernel():
    class Wrong(StreamingBackend):
        def backproject(self, sinogram, out):
            super().backproject(1.01 * sinogram, out)

    class Failing(StreamingBackend):
        def smear(self, sinogram):
            raise RuntimeError("no driver")

    assert check_against_portable(StreamingBackend, CPU, torch.float32) is None
    assert "adjoint differs" in check_against_portable(Wrong, CPU, torch.float32)
    assert "no driver" in check_against_portable(Failing, CPU, torch.float32)


def test_a_wrong_fused_iteration_gives_way_to_the_formulas(monkeypatch):
    class Idle(StreamingBackend):
        is_tested_here = False

        def fuse(self, problem, state):
            return lambda count: None

    projector, _, sinogram = small_scan(size=8, views=4, backend="streaming")
    expected = solve(projector, sinogram, 0.1, max_iterations=3).image
    monkeypatch.setattr(projector, "backend_for", lambda _: Idle(projector.geometry, CPU, torch.float32))
    with pytest.warns(BackendWarning, match=r"iteration \(image\) differs"):
        assert torch.equal(solve(projector, sinogram, 0.1, max_iterations=3).image, expected)


def test_a_failed_check_falls_back_with_the_reason(monkeypatch):
    monkeypatch.setattr(backend, "_first_use_fault", lambda *_: "its adjoint differs")
    monkeypatch.setattr(selection, "FASTEST", {"cpu": "triton", "cuda": "triton"})
    image = torch.ones(GEOMETRY.image_shape, device="cuda" if torch.cuda.is_available() else "cpu")
    projector = Projector(GEOMETRY)
    with pytest.warns(BackendWarning, match="its adjoint differs"):
        projector(image)
    assert projector.backend_for(image).name == "sparse"


@pytest.mark.cuda
def test_cuda_uses_triton_repeats_exactly_and_matches_the_cpu():
    projector, _, sinogram = small_scan(5, size=96, views=30)
    first, second = (reconstruct(projector, sinogram.cuda()).image for _ in range(2))
    assert projector.backend_for(first).name == "triton"
    assert torch.equal(first, second)
    assert distance(first, reconstruct(projector, sinogram).image) < 2e-3


@pytest.mark.cuda
def test_cuda_iterations_allocate_nothing():
    projector, _, sinogram = small_scan(4)

    def allocations(iterations):
        before = torch.cuda.memory_stats().get("allocation.all.allocated", 0)
        solve(projector, sinogram.cuda(), 0.1, max_iterations=iterations, tolerance=0)
        return torch.cuda.memory_stats()["allocation.all.allocated"] - before

    allocations(10)
    assert allocations(200) == allocations(20)
