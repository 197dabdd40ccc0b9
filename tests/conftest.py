import os
from pathlib import Path

import pytest
import torch

from wtv_torch.kernels import selection

# Set before Triton is imported. With a GPU the kernels run for real.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
# The tests run on several workers, and more threads than cores would only spin.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs an NVIDIA GPU")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    selection._say_once.cache_clear()


@pytest.fixture(scope="session")
def data():
    if "WTV_DATA" not in os.environ:
        pytest.skip("needs the public data: set WTV_DATA (see docs/data.md)")
    return Path(os.environ["WTV_DATA"])


@pytest.fixture
def wtv(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder; gives its status, output and errors."""
    from lightning_modules.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
