"""Module paths from earlier releases, which keep importing."""

import importlib
import sys

MOVED = {
    "alignment": "preparation.axis",
    "counts": "preparation.counts",
    "errors": "core.errors",
    "fbp": "operators.fbp",
    "gradient": "operators.gradient",
    "measurement": "parameters.measurement",
    "metrics": "evaluation.metrics",
    "noise": "simulation.noise",
    "phantoms": "simulation.phantoms",
    "projector": "operators.projector",
    "reconstruct": "methods.reconstruct",
    "tuning": "methods.tuning",
    "weights": "operators.weights",
}


def keep_released_paths() -> None:
    for old, new in MOVED.items():
        module = sys.modules[f"wtv_torch.{old}"] = importlib.import_module(f"wtv_torch.{new}")
        # `fbp`, `gradient` and `reconstruct` name functions, and go on doing so.
        vars(sys.modules["wtv_torch"]).setdefault(old, module)
