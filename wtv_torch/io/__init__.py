"""Users' files: readers, writers, and what they share. It is the only part of wtv that touches them."""

import importlib
from typing import Any

_MODULES = {
    "Scan": "scan",
    "open_images": "images",
    "open_scan": "sinograms",
    "open_slices": "results",
    "read_geometry": "geometry_file",
    "write_scan": "scan",
}
__all__ = ["Scan", "open_images", "open_scan", "open_slices", "read_geometry", "write_scan"]


def __getattr__(name: str) -> Any:
    # Loading a model passes through this file, and should not import the libraries of every other format.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
