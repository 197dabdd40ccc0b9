"""The folders are the stages that data passes, and each imports only from those before it."""

import ast
import importlib

import pytest

import wtv_torch
from tests.helpers import ROOT

STAGES = [
    *("core", "geometry", "kernels", "operators", "solver", "parameters", "preparation"),
    *("networks", "methods", "simulation", "evaluation", "io", "jobs"),
]
RELEASED = {
    "alignment": "estimate_detector_offset",
    "counts": "line_integrals",
    "errors": "InputError BackendError ScanWarning BackendWarning",
    "fbp": "fbp",
    "geometry": "FanBeamGeometry",
    "gradient": "gradient gradient_adjoint gradient_magnitude",
    "measurement": "Measurement",
    "methods": "METHODS Method",
    "metrics": "psnr relative_error ssim",
    "noise": "add_noise add_photon_noise",
    "phantoms": "random_phantoms synthetic_image",
    "projector": "Projector",
    "reconstruct": "Reconstruction reconstruct",
    "solver.solve": "Progress Solution solve",
    "tuning": "Tuning tune",
    "weights": "edge_field weight_map",
}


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


@pytest.mark.parametrize("module", RELEASED)
def test_released_paths_still_give_the_public_names(module):
    for name in RELEASED[module].split():
        assert getattr(importlib.import_module(f"wtv_torch.{module}"), name) is getattr(wtv_torch, name)
    assert callable(wtv_torch.fbp)
