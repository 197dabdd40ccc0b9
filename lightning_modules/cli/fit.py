"""`wtv fit`: LightningCLI, with checkpoints, logs and a model file by default."""

import argparse
import contextlib
import json
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_modules.cli.parser import HELP
from lightning_modules.cluster import Cluster
from lightning_modules.data.base import ScanDataModule
from lightning_modules.data.images import ImageDataModule
from lightning_modules.data.measured import MeasuredDataModule
from lightning_modules.data.mixed import MixedDataModule
from lightning_modules.distributed import environment_of
from lightning_modules.export import ExportModel
from lightning_modules.training import TrainingModule
from lightning_modules.unrolled import UnrolledTrainingModule
from wtv_torch import FanBeamGeometry, InputError, Projector
from wtv_torch.core.devices import choose_device
from wtv_torch.core.files import reading
from wtv_torch.core.outputs import check_output
from wtv_torch.io.text import read_yaml_text
from wtv_torch.networks.own import allow_local_imports
from wtv_torch.operators.projector import hardware

TRAINER_DEFAULTS = {
    "default_root_dir": "runs/model",
    "max_epochs": 50,
    "num_sanity_val_steps": 0,
    "devices": "launched",
}
DATA_MODULES: dict[str, type[ScanDataModule]] = {"data.scans": MeasuredDataModule, "data.sources": MixedDataModule}
"""The key that selects each."""


class FitCLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(ExportModel, "export")
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        parser.add_argument("--overwrite", action="store_true", help=HELP.get("overwrite"))

    def instantiate_trainer(self, **kwargs: Any) -> lightning.Trainer:
        self._check_inputs()
        if own := self.config["model"].get("network"):
            given = own.as_dict()
            network = {
                "class_path": given["class_path"],
                "init_args": given.get("init_args", {}) | given.get("dict_kwargs", {}),
            }
            self.model.model.info = replace(self.model.model.info, network=json.loads(json.dumps(network, default=str)))
        settings = self.config_init["trainer"]
        _choose_hardware(settings)
        folder = Path(settings["default_root_dir"])
        callbacks = settings["callbacks"] = settings["callbacks"] or []
        if settings["enable_checkpointing"] is not False and not any(isinstance(c, ModelCheckpoint) for c in callbacks):
            callbacks.append(ModelCheckpoint(folder, "last", enable_version_counter=False))
        if settings["logger"] in (None, True):
            settings["logger"] = CSVLogger(folder, "logs")
        trainer = super().instantiate_trainer(**kwargs)
        self._check_outputs(trainer)
        return trainer

    def _check_outputs(self, trainer: lightning.Trainer) -> None:
        """A run that resumes from its own folder goes on replacing what it wrote there."""
        folder, resumed = Path(trainer.default_root_dir), self.config["ckpt_path"]
        overwrite = self.config["overwrite"] or bool(resumed and folder.resolve() in Path(resumed).resolve().parents)
        export = self.config_init["export"]
        export.overwrite |= overwrite
        check_output(export.path_for(trainer), overwrite=export.overwrite)
        for callback in trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and callback.dirpath and callback.filename:
                check_output(Path(callback.dirpath, f"{callback.filename}.ckpt"), overwrite=overwrite)
        if not trainer.loggers:
            check_output(folder / "config.yaml", overwrite=overwrite)

    def _check_inputs(self) -> None:
        """Report a bad file before the trainer prints its banner and makes the run's folder."""
        if checkpoint := self.config["ckpt_path"]:
            with reading(checkpoint, "checkpoint of this network"):
                self.model.load_state_dict(torch.load(checkpoint, "cpu", weights_only=True)["state_dict"])
        if isinstance(self.datamodule, ImageDataModule | MixedDataModule):
            self.datamodule.setup("fit")


def _choose_hardware(settings: Any) -> None:
    """As in the other commands. Lightning would take every GPU, and so change each recipe's batch and steps."""
    if str(settings["precision"]) in ("bf16-true", "16-true"):
        raise InputError(f"precision {settings['precision']} is too coarse for line integrals; use bf16-mixed")
    if settings["accelerator"] == "auto":
        settings["accelerator"] = choose_device().type
    devices = None if settings["devices"] == "launched" else settings["devices"]
    if devices is not None and not (str(devices).isdecimal() and int(devices) > 0):
        return  # A list of GPUs, or all of them: Lightning knows best what that means.
    device = choose_device("cuda") if settings["accelerator"] == "cuda" else torch.device("cpu")
    nodes = settings["num_nodes"]
    cluster = Cluster.of(devices and int(devices), None if nodes == 1 else nodes, device)
    settings["devices"], settings["num_nodes"] = cluster.devices, cluster.nodes
    settings["plugins"] = settings["plugins"] or [environment_of(cluster)]
    if (
        cluster.size > 1 and settings.get("strategy") == "auto" and not torch.distributed.is_nccl_available()
    ):  # Windows.
        settings["strategy"] = DDPStrategy(process_group_backend="gloo")


def run(arguments: list[str]) -> None:
    # --devices and --num-nodes mean what they do in `wtv reconstruct`.
    arguments = [
        re.sub(r"^--(devices|num-nodes)\b", lambda flag: f"--trainer.{flag[1].replace('-', '_')}", given)
        for given in arguments
    ]
    allow_local_imports()
    arguments, keys = _with_configs_read(arguments)
    data_module = next((module for key, module in DATA_MODULES.items() if key in keys), ImageDataModule)
    try:
        with _own_arguments_hidden():
            cli = FitCLI(
                UnrolledTrainingModule if "model.widths" in keys else TrainingModule,
                data_module,
                args=arguments,
                run=False,
                seed_everything_default=0,
                trainer_defaults=TRAINER_DEFAULTS,
                save_config_kwargs={"overwrite": True},
                auto_configure_optimizers=False,
                parser_kwargs={
                    "prog": "wtv fit",
                    "exit_on_error": False,
                    "description": "Train a network; see docs/training.md.",
                },
            )
    except (argparse.ArgumentError, MisconfigurationException) as error:
        raise InputError(f"{' '.join(str(error).split())[:400]}; see `wtv fit --help`") from error
    with contextlib.redirect_stdout(sys.stderr):
        if cli.trainer.is_global_zero:
            sample = Projector(FanBeamGeometry.standard(8, 4))
            print(
                f"Training on {hardware(sample, cli.trainer.strategy.root_device)}; processes: {cli.trainer.world_size}"
            )
        cli.trainer.fit(cli.model, cli.datamodule, ckpt_path=cli.config["ckpt_path"], weights_only=True)


def _with_configs_read(arguments: list[str]) -> tuple[list[str], set[str]]:
    """Put each config file's text in place of its name, so that any encoding works; and list the keys that are set."""
    arguments = [
        part for given in arguments for part in (given.split("=", 1) if given.startswith("--config=") else [given])
    ]
    keys = {flag[1] for given in arguments if (flag := re.match(r"--(\w+\.\w+)", given))}
    for index, name in enumerate(arguments[1:], start=1):
        if arguments[index - 1] in ("--config", "-c"):
            with reading(name, "YAML config"):
                arguments[index] = read_yaml_text(name)
                settings = yaml.safe_load(arguments[index])
                if not isinstance(settings, dict):
                    raise InputError("expected the sections model, data and trainer")
                keys |= {f"{part}.{key}" for part in ("model", "data") for key in settings.get(part) or {}}
    return arguments, keys


@contextlib.contextmanager
def _own_arguments_hidden() -> Iterator[None]:
    """LightningCLI objects to both `args` and `sys.argv`, but DDP needs `sys.argv` to start the other processes."""
    whole, sys.argv = sys.argv, sys.argv[:1]
    try:
        yield
    finally:
        sys.argv = whole
