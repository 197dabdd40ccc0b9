import subprocess
import sys

import pytest
import torch

from tests.helpers import distance, small_scan
from wtv_torch import BackendError, BackendWarning, FanBeamGeometry, InputError, Projector, reconstruct, solve
from wtv_torch.kernels.native import compiler

GEOMETRY = FanBeamGeometry.standard(16, 6)


@pytest.fixture
def compiler_named(monkeypatch, tmp_path):
    def use(name):
        monkeypatch.setenv("CC", name)
        monkeypatch.setenv("WTV_CACHE", str(tmp_path))
        compiler.load_kernels.cache_clear()

    yield use
    compiler.load_kernels.cache_clear()


def test_everything_runs_with_no_compiler(compiler_named):
    projector, _, sinogram = small_scan()
    expected = reconstruct(projector, sinogram, model="phantom").image
    compiler_named("no-such-compiler")
    projector = Projector(projector.geometry)
    assert distance(reconstruct(projector, sinogram, model="phantom").image, expected) < 1e-3
    assert projector.backend_for(sinogram).name == "sparse"
    with pytest.raises(BackendError, match="no C compiler"):
        Projector(GEOMETRY, "native")(torch.ones(16, 16))


def test_a_broken_compiler_gives_a_warning(compiler_named):
    compiler_named("false")
    with pytest.warns(BackendWarning, match="C compiler false failed"):
        assert Projector(GEOMETRY).backend_for(torch.ones(1)).name == "sparse"


def test_a_matrix_over_budget_is_not_stored(compiler_named, monkeypatch):
    compiler_named("no-such-compiler")
    monkeypatch.setenv("WTV_MATRIX_BUDGET_MIB", "0.01")
    assert Projector(GEOMETRY).backend_for(torch.ones(1)).name == "streaming"
    with pytest.raises(BackendError, match="WTV_MATRIX_BUDGET_MIB"):
        Projector(GEOMETRY, "sparse")(torch.ones(16, 16))


def test_cached_kernels_need_no_compiler(compiler_named, monkeypatch):
    compiler_named("cc")
    expected = Projector(GEOMETRY, "native")(torch.ones(16, 16))
    compiler_named("false")
    assert torch.equal(Projector(GEOMETRY, "native")(torch.ones(16, 16)), expected)


@pytest.mark.parametrize("threads", [2, 3, 40])
def test_native_results_do_not_depend_on_the_threads(threads):
    projector, _, sinogram = small_scan(3, backend="native")
    expected = solve(projector, sinogram, 0.1, max_iterations=5, tolerance=0).image
    torch.set_num_threads(threads)
    try:
        assert distance(solve(projector, sinogram, 0.1, max_iterations=5, tolerance=0).image, expected) < 1e-6
    finally:
        torch.set_num_threads(1)


def test_a_misspelt_backend_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'triton'"):
        Projector(GEOMETRY, "tritn")


@pytest.mark.parametrize(("module", "absent"), [("wtv_torch", "lightning"), ("lightning_modules.cli", "torch")])
def test_imports_stay_light(module, absent):
    subprocess.run([sys.executable, "-c", f"import sys, {module}; assert '{absent}' not in sys.modules"], check=True)
