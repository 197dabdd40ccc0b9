"""The folders are the stages that data passes, and each imports only from those before it."""

import ast
import subprocess
import sys

import pytest
import torch

import wtv_torch
from tests.helpers import ROOT

STAGES = [
    *("core", "geometry", "kernels", "operators", "solver", "parameters", "preprocessing"),
    *("calibration", "networks", "reconstruction", "simulation", "evaluation", "io", "jobs"),
]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_folder_is_a_stage():
    assert {path.parent.name for path in ROOT.glob("wtv_torch/*/__init__.py")} == set(STAGES)


@pytest.mark.parametrize("stage", STAGES)
def test_imports_run_one_way(stage):
    allowed = STAGES[: STAGES.index(stage) + 1]
    for path in (ROOT / "wtv_torch" / stage).rglob("*.py"):
        for package, *inside in imported_by(path):
            assert not package.startswith("lightning"), path
            assert package != "wtv_torch" or inside[0] in allowed, f"{path} imports {'.'.join(inside)}"


def test_every_public_name_is_there_and_torch_gets_the_operators():
    assert all(getattr(wtv_torch, name) for name in wtv_torch.__all__)
    script = (
        "import torch, wtv_torch; print(*(name for name in torch._C._dispatch_get_all_op_names() if 'wtv::' in name))"
    )
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert set(found) == {name for name in torch._C._dispatch_get_all_op_names() if "wtv::" in name} != set()
