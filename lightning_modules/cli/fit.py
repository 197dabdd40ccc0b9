"""`wtv fit`: LightningCLI, with checkpoints and a model file by default."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger

from lightning_modules.data.images import ImageDataModule
from lightning_modules.export import ExportModel
from lightning_modules.training import TrainingModule
from wtv_torch import InputError


class FitCLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(ExportModel, "export")
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")

    def instantiate_trainer(self, **kwargs: Any) -> lightning.Trainer:
        settings = self.config_init["trainer"]
        folder = Path(settings["default_root_dir"])
        settings["callbacks"] = callbacks = settings["callbacks"] or []
        if settings["enable_checkpointing"] is not False and not any(isinstance(c, ModelCheckpoint) for c in callbacks):
            callbacks.append(ModelCheckpoint(folder, "last", enable_version_counter=False))
        if settings["logger"] in (None, True):
            settings["logger"] = CSVLogger(folder, "logs")
        return super().instantiate_trainer(**kwargs)


def run(arguments: list[str]) -> None:
    sys.argv = sys.argv[:1]
    cli = FitCLI(TrainingModule, ImageDataModule, args=arguments, run=False, seed_everything_default=0,
        trainer_defaults={"default_root_dir": "runs/model", "max_epochs": 50, "num_sanity_val_steps": 0})
    cli.trainer.fit(cli.model, cli.datamodule, ckpt_path=cli.config["ckpt_path"], weights_only=True)
