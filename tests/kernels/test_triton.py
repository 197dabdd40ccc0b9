import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from tests.helpers import BEAMS, ROOT, dense, distance, small_scan, turn, with_beam
from wtv_torch import (
    BackendError,
    BackendWarning,
    ConeBeamGeometry,
    FanBeamGeometry,
    Projector,
    fbp,
    reconstruct,
    solve,
)
from wtv_torch.kernels import selection, self_check
from wtv_torch.kernels.detector_filter import DetectorFilter
from wtv_torch.kernels.self_check import GEOMETRY, Trial, check_against_portable
from wtv_torch.kernels.streaming import StreamingBackend
from wtv_torch.kernels.triton.tables import filter_powers, tap_groups
from wtv_torch.solver import self_check as solver_check

backend = pytest.importorskip("wtv_torch.kernels.triton.backend")
CPU = torch.device("cpu")


COMPILE = """
import json, dataclasses, torch
from tests.kernels.compiled import compiled, launches
from wtv_torch import ConeBeamGeometry, FanBeamGeometry
from wtv_torch.kernels.self_check import ORBIT
flat = FanBeamGeometry.standard()
curved = dataclasses.replace(flat, detector="curved")
cases = {"four": (flat, 4), "one": (curved, 1), "double": (flat, 4, torch.float64)}
cases["cone"] = ConeBeamGeometry(**flat.as_dict(), detector_rows=9), 9
cases["orbit"] = ORBIT, ORBIT.detector_rows
print(json.dumps({
    case: {name: compiled(it, 90 if case in ("double", "orbit") else 80) for name, it in launches(*given).items()}
    for case, given in cases.items()
}))
"""


@pytest.mark.parametrize("kernels", ["native", "triton"])
@pytest.mark.parametrize("row_spacing", [0.5, 1.5, 4.0])
def test_fdks_gradient_has_a_kernel(kernels, row_spacing):
    geometry = ConeBeamGeometry(
        (5, 7), [0.3, 2.0, 4.4], 9, 1.4, 20.0, 9.0, detector_rows=10, row_spacing=row_spacing, slices=9
    )
    rays, weights, found = torch.zeros(10, 3, 9), torch.rand(geometry.volume_shape), []
    for name in kernels, "streaming":
        own = rays.to("cuda" if name == "triton" and torch.cuda.is_available() else "cpu", copy=True).requires_grad_()
        found.append(torch.autograd.grad(fbp(Projector(geometry, name), own), own, weights.to(own.device))[0].cpu())
    assert distance(*found) < 1e-5


def test_compiled_kernels_are_lean_and_have_no_atomics_or_barriers_in_loops():
    # Run apart, since the interpreter must be off.
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    run = subprocess.run([sys.executable, "-c", COMPILE], env=environment, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    found = json.loads(run.stdout)
    assert found["four"].keys() == {
        "lay_out",
        "project",
        "backproject",
        "smear",
        "smear_adjoint",
        "primal_step",
        "gradient_step",
        "data_step",
    }
    assert (
        found["cone"].keys() == found["four"].keys() - {"lay_out"} == found["orbit"].keys() | {"smear", "smear_adjoint"}
    )
    for case, kernels in found.items():
        for name, figures in kernels.items():
            assert figures["spills"] == figures["atomics"] == 0, name
            assert figures["barriers"] == 0 or case == "double", name
    assert all(figures["wide loads"] for figures in found["four"].values())
    assert 4 < found["four"]["project"]["instructions"] <= 15
    assert 8 < found["four"]["backproject"]["instructions"] <= 40


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize(("spacing", "source"), [(3.0, 90.0), (1.0, 200.0), (0.7, 25.0), (0.3, 16.0)])
def test_the_taps_cover_every_ray_that_touches_a_pixel(beam, spacing, source):
    geometry = with_beam(FanBeamGeometry((20, 20), turn(9), int(40 / spacing), spacing, source, 10.0, 1.0, 1.3), beam)
    touched = dense(Projector(geometry), (20, 20)).view(9, -1, 400) > 1e-9
    assert touched.sum(1).max() <= math.prod(tap_groups(geometry)) <= geometry.detector_count


@pytest.mark.parametrize("views", [2, 400], ids=["slow decays", "fast decays"])
def test_the_running_sums_are_the_filter(views):
    ramp = DetectorFilter.ramp(FanBeamGeometry.standard(64, views))
    powers, half_centre = (part.astype("float32") for part in filter_powers(ramp, 32))
    impulse = np.eye(32, dtype="float32")[0]
    tail = ((impulse * powers[:, :32]).cumsum(1) * powers[:, 32:64]).sum(0)
    np.testing.assert_allclose(tail + impulse * (tail + 2 * half_centre), ramp.taps(32), atol=1e-6)


@pytest.mark.parametrize("beam", BEAMS)
def test_a_geometry_for_each_sample_takes_one_launch(beam, monkeypatch):
    scanners = [(0, 1.0, 40.0), (17, 0.8, 20.0), (50, 1.2, 90.0)]
    fans = [
        FanBeamGeometry((7, 9), turn(3, 180, first), 24, spacing, source, 9.0) for first, spacing, source in scanners
    ]
    geometries, device = [with_beam(fan, beam) for fan in fans], "cuda" if torch.cuda.is_available() else "cpu"
    joint, apart, images = Projector(geometries, "triton"), Projector(geometries, "streaming"), torch.rand(3, 2, 7, 9)
    assert distance(sinograms := joint(images.to(device)), apart(images)) < 1e-5
    launches, run = [], backend.Launcher.run
    monkeypatch.setattr(backend.Launcher, "run", lambda *given: launches.append(run(*given)))
    assert distance(joint.adjoint(sinograms), apart.adjoint(sinograms.cpu())) < 1e-5
    assert len(launches) == 1


@pytest.mark.parametrize(("beam", "spacing"), [("flat", 0.6), ("flat", 3.5), ("parallel", 1.3), ("curved", 1.0)])
def test_fbps_gradient_has_a_kernel(beam, spacing):
    geometry = with_beam(FanBeamGeometry((6, 8), turn(5, 360, 9), int(16 / spacing), spacing, 14.0, 5.0), beam)
    weights, found = torch.randn(6, 8), []
    for name, device in ("triton", "cuda" if torch.cuda.is_available() else "cpu"), ("streaming", "cpu"):
        sinogram = torch.zeros(geometry.sinogram_shape, device=device, requires_grad=True)
        found += torch.autograd.grad(fbp(Projector(geometry, name), sinogram), sinogram, weights.to(device))
    assert distance(*found) < 1e-5


def test_the_first_use_check_names_a_wrong_or_failing_kernel():
    class Wrong(StreamingBackend):
        def backproject(self, sinogram, out):
            super().backproject(1.01 * sinogram, out)

    class WrongForOneSlice(StreamingBackend):
        def project(self, image, out):
            super().project(image * (1 + (image.shape[1] == 1)), out)

    class Failing(StreamingBackend):
        def smear(self, sinogram):
            raise RuntimeError("no driver")

    def fault(backend_class):
        return check_against_portable(Trial(backend_class, CPU, torch.float32))

    assert fault(StreamingBackend) is None
    assert "adjoint differs" in fault(Wrong)
    assert "projection differs" in fault(WrongForOneSlice)
    assert "no driver" in fault(Failing)


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("spacing", [4.0, 1.0, 0.7, 0.1])
def test_the_first_use_check_runs_the_binaries_that_the_scan_will(beam, spacing, monkeypatch):
    def record(self, kernel, grid, arguments, constants):
        seen.add((kernel.fn.__name__, *sorted(constants.items())))

    seen = set()
    monkeypatch.setattr(backend.UncheckedTritonBackend, "run", record)
    monkeypatch.setattr(self_check, "relative_error", lambda *_: torch.zeros(1))
    monkeypatch.setattr(backend, "_first_use_fault", check_against_portable)
    monkeypatch.setattr(solver_check, "iteration_fault", solver_check.iteration_fault.__wrapped__)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    geometry = with_beam(FanBeamGeometry((16, 16), turn(3), 64, spacing, 90.0, 30.0), beam)
    projector, sinogram = Projector(geometry, "triton"), torch.ones(7, 3, 64, device=device)
    assert solver_check.may_fuse(projector.backend_for(sinogram))
    checked, seen = seen, set()
    for count in 1, 2, 7:
        solve(projector, sinogram[:count], 1.0, max_iterations=1)
    assert len(seen) == 12
    assert seen <= checked


def test_a_wrong_fused_iteration_gives_way_to_the_formulas(monkeypatch):
    class Idle(StreamingBackend):
        def fuse(self, problem, state):
            return lambda count, measure: None

    Idle.untested = Trial(Idle, CPU, torch.float32)
    projector, _, sinogram = small_scan(size=8, views=4, backend="streaming")
    expected = solve(projector, sinogram, 0.1, max_iterations=3).image
    monkeypatch.setattr(projector, "backend_for", lambda _: Idle(projector.geometry, CPU, torch.float32))
    with pytest.warns(BackendWarning, match=r"iteration \(image\) differs"):
        assert torch.equal(solve(projector, sinogram, 0.1, max_iterations=3).image, expected)


def test_what_triton_needs_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(backend, "_first_use_fault", lambda *_: "its kernels do not run here")
    monkeypatch.setattr(backend.sysconfig, "get_path", lambda _: str(tmp_path))
    image = torch.ones(GEOMETRY.image_shape, device="cuda" if torch.cuda.is_available() else "cpu")
    with pytest.raises(BackendError, match=r"needs Python\.h"):
        Projector(GEOMETRY, "triton")(image)
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(BackendError, match="needs a C compiler"):
        Projector(GEOMETRY, "triton")(image)


def test_a_failed_check_falls_back_with_the_reason(monkeypatch):
    monkeypatch.setattr(backend, "_first_use_fault", lambda *_: "its adjoint differs")
    monkeypatch.setattr(selection, "FASTEST", {"cpu": "triton", "cuda": "triton"})
    image = torch.ones(GEOMETRY.image_shape, device="cuda" if torch.cuda.is_available() else "cpu")
    projector = Projector(GEOMETRY)
    with pytest.warns(BackendWarning, match="its adjoint differs"):
        projector(image)
    assert projector.backend_for(image).name == "sparse"


def test_a_volumes_iteration_takes_few_launches_and_the_memory_that_is_budgeted():
    from tests.kernels import volume_path

    assert volume_path.launches_an_iteration() == 7
    for method in "tv", "auto":
        held = volume_path.memory(method)
        assert 0.85 < held["peak"] / held["budget"] < 1.05, method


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
