import itertools
import platform
import subprocess
import sys

import pytest
import torch

from tests.helpers import distance, noisy_chords, small_cone, small_scan
from wtv_torch import BackendError, BackendWarning, FanBeamGeometry, InputError, Projector, reconstruct, solve
from wtv_torch.kernels.native import compiler, team
from wtv_torch.kernels.sparse import matrix_budget_mib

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
    with pytest.warns(BackendWarning, match="no C compiler was found: .*(install|run).* slower") as caught:
        assert distance(reconstruct(projector, sinogram, model="phantom").image, expected) < 1e-3
    assert len(caught) == 1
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
    with pytest.warns(BackendWarning):
        assert Projector(GEOMETRY).backend_for(torch.ones(1)).name == "streaming"
    with pytest.raises(BackendError, match="WTV_MATRIX_BUDGET_MIB"):
        Projector(GEOMETRY, "sparse")(torch.ones(16, 16))


def test_a_gpus_budget_follows_its_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (24 * 2**30, 40 * 2**30))
    assert matrix_budget_mib(torch.device("cuda")) == 8192
    assert matrix_budget_mib(torch.device("cpu")) == 768


def test_a_library_that_does_not_load_with_openmp_is_built_without(compiler_named, tmp_path):
    # Like a compiler whose OpenMP library is on no path that the loader knows.
    script = tmp_path / "cc"
    script.write_text(
        '#!/bin/bash\n[[ " $* " == *" -fopenmp "* ]] && set -- "$@" -Domp_get_thread_num=absent\nexec cc "$@" -O0\n'
    )
    script.chmod(0o755)
    compiler_named(str(script))
    image = torch.rand(16, 16)
    assert distance(Projector(GEOMETRY, "native")(image), Projector(GEOMETRY, "streaming")(image)) < 1e-5


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (r"C:\tools\gcc.exe -m64", [r"C:\tools\gcc.exe", "-m64"]),
        (r'"C:\Program Files\gcc.exe" -m64', [r"C:\Program Files\gcc.exe", "-m64"]),
        (r"C:\Program Files\gcc.exe", [r"C:\Program Files\gcc.exe"]),
    ],
)
def test_a_windows_compiler_keeps_its_backslashes(given, words, monkeypatch):
    monkeypatch.setattr(compiler.platform, "system", lambda: "Windows")
    monkeypatch.setattr(compiler.shutil, "which", lambda name: name == words[0])
    monkeypatch.setenv("CC", given)
    assert compiler.find_compiler() == words


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are x86's")
def test_narrow_registers_get_narrow_tiles_and_the_same_results(compiler_named, monkeypatch):
    projector, _, sinogram = small_scan(19, size=20, views=5, backend="streaming")
    options = {"lam": 0.1, "max_iterations": 5, "tolerance": 0}
    compiler_named("cc")
    monkeypatch.setenv("WTV_CFLAGS", "-mno-avx -O1")
    native = Projector(projector.geometry, "native")
    assert [native.backend_for(sinogram).lanes(count) for count in (1, 4, 16)] == [1, 4, 16]
    for part in sinogram[:4], sinogram[:16]:
        found, expected = solve(native, part, **options), solve(projector, part, **options)
        assert distance(found.image, expected.image) < 1e-4
        assert distance(found.residual, expected.residual) < 1e-3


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


def test_a_library_that_is_cut_short_or_another_compilers_is_built_anew(compiler_named, monkeypatch, tmp_path):
    monkeypatch.setenv("WTV_CFLAGS", "-O0")
    compiler_named("cc")
    expected = Projector(GEOMETRY, "native")(torch.ones(16, 16))
    (library,) = tmp_path.glob("*.so")
    (tmp_path / "cut").write_bytes(library.read_bytes()[:5000])
    (tmp_path / "cut").replace(library)
    script = "import torch, wtv_torch as w; K = w.Projector(w.FanBeamGeometry.standard(16, 6), 'native'); "
    script += "print(K(torch.ones(16, 16)).sum().item())"
    run = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True)
    assert float(run.stdout) == float(expected.sum())
    compiler_named("cc -g")
    Projector(GEOMETRY, "native")(torch.ones(16, 16))
    assert len(list(tmp_path.glob("*.so"))) == 2


def test_with_no_system_compiler_the_packaged_one_gives_the_same_on_either_threads(compiler_named, monkeypatch):
    slices, cone = small_scan(1, backend="streaming"), small_cone(16, 12)
    cases = [(slices[0].geometry, slices[2]), (cone, noisy_chords(cone))]
    options = {"lam": 0.1, "max_iterations": 5, "tolerance": 0}
    compiler_named("")
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(team, "LEAST_WORK", 0)
    assert "ziglang" in compiler.find_compilers()[0][0]
    assert compiler.find_compiler() is None
    torch.set_num_threads(3)
    try:
        assert team.torchs_openmp() or platform.system() != "Linux"
        for runtime, (geometry, data) in itertools.product((team.torchs_openmp(), None), cases):
            monkeypatch.setattr(team, "torchs_openmp", lambda runtime=runtime: runtime)
            found, expected = (solve(Projector(geometry, name), data, **options) for name in ("native", "streaming"))
            assert distance(found.image, expected.image) < 1e-4
    finally:
        torch.set_num_threads(1)


def test_a_misspelt_backend_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'triton'"):
        Projector(GEOMETRY, "tritn")


@pytest.mark.parametrize(
    ("module", "absent"), [("wtv_torch.jobs.reconstruct", "lightning"), ("lightning_modules.cli", "torch")]
)
def test_imports_stay_light(module, absent):
    subprocess.run([sys.executable, "-c", f"import sys, {module}; assert '{absent}' not in sys.modules"], check=True)
