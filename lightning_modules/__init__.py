"""Lightning runs: data modules, the training module and the reconstruction module."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_modules.data.images import ImageDataModule
    from lightning_modules.data.measured import MeasuredDataModule
    from lightning_modules.data.mixed import MixedDataModule
    from lightning_modules.export import ExportModel
    from lightning_modules.jobs import reconstruct_scan
    from lightning_modules.reconstruction import ReconstructionModule
    from lightning_modules.training import TrainingModule
    from lightning_modules.unrolled import UnrolledTrainingModule

__all__ = [
    "ExportModel",
    "ImageDataModule",
    "MeasuredDataModule",
    "MixedDataModule",
    "ReconstructionModule",
    "TrainingModule",
    "UnrolledTrainingModule",
    "reconstruct_scan",
]

_MODULES = {
    "ExportModel": "export",
    "ImageDataModule": "data.images",
    "MeasuredDataModule": "data.measured",
    "MixedDataModule": "data.mixed",
    "ReconstructionModule": "reconstruction",
    "TrainingModule": "training",
    "UnrolledTrainingModule": "unrolled",
    "reconstruct_scan": "jobs",
}


def __getattr__(name: str) -> Any:
    # Importing Lightning takes seconds, and `wtv --help` passes through this file.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
