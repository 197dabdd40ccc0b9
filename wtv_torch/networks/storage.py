"""Model files: safetensors, with a `ModelInfo` as JSON in the metadata."""

import json
import os
from dataclasses import asdict
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import nn

from wtv_torch.core.errors import InputError
from wtv_torch.core.files import check_version, reading
from wtv_torch.core.outputs import new_output
from wtv_torch.networks.model import Model, ModelInfo
from wtv_torch.networks.own import built
from wtv_torch.networks.unrolled_model import INPUTS, AnyModel, UnrolledModel
from wtv_torch.parameters.rules import Rule

FORMAT_VERSION = 8
SHIPPED = Path(__file__).parent / "shipped"


def shipped_models() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.safetensors"))


def save_model(model: AnyModel, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a model file, whole or not at all. One that exists is replaced only under `overwrite`."""
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in model.network.state_dict().items()}
    info = {name: value for name, value in asdict(model.info).items() if value is not None}
    metadata = {"format": "wtv-model", "version": str(FORMAT_VERSION), "info": json.dumps(info)}
    with new_output(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, metadata))


def load_model(name_or_path: str | os.PathLike[str], network: nn.Module | str | None = None) -> AnyModel:
    """A shipped model by its name, or a model file; on the CPU, in eval mode.

    A file holds no code and imports none. If it has the weights of your own network, give that as `network`: an
    instance to load them into, or a class path.
    """
    path = SHIPPED / f"{name_or_path}.safetensors" if name_or_path in shipped_models() else Path(name_or_path)
    if not path.is_file():
        raise InputError(f"{path}: no such model file; the shipped models are {', '.join(shipped_models())}")
    if path.suffix == ".ckpt":
        raise InputError(f"{path}: a checkpoint is for resuming; use the model.safetensors that `wtv fit` writes")
    with reading(path, "model file"), safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
        if metadata.get("format") != "wtv-model":
            raise InputError("not a wtv model; make one with `wtv fit`")
        check_version(int(metadata["version"]), FORMAT_VERSION)
        info = json.loads(metadata["info"])
        rules = {name: Rule(tuple(rule["lam"]), tuple(rule["eta"])) for name, rule in info["rules"].items()}
        if info["method"] == "net-learned":  # As earlier unrolled models name it.
            info["method"] = "net-robust"
        widths = {name: tuple(info[name]) for name in ("channels", "trust_channels") if name in info}
        model = _empty_model(ModelInfo(**info | widths | {"rules": rules}), network)
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118, not a dict
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise InputError("its weights hold NaN or infinite values; train it again")
        if isinstance(model, UnrolledModel) and int(metadata["version"]) < FORMAT_VERSION:
            tensors = _widened(tensors, model)
        if network is None:
            model.network.load_state_dict(tensors, assign=True)
            return model.to(memory_format=torch.channels_last).eval()  # type: ignore[call-overload]
        try:
            model.network.load_state_dict(tensors)
        except RuntimeError as error:
            raise InputError(f"its weights do not fit that network: {' '.join(str(error).split())[:300]}") from error
    return model.eval()


def _widened(tensors: dict[str, torch.Tensor], model: UnrolledModel) -> dict[str, torch.Tensor]:
    """Older networks lack some layers, inputs and outputs. With zeros there, they work as before."""
    added = "guess.filter", "guess.match", "trust.match"
    wide = {
        name: torch.zeros(each.shape, device="cpu")
        for name, each in model.network.state_dict().items()
        if name in tensors or name.startswith(added)
    }
    for name, old in tensors.items():
        new = wide[name]
        # The outer layers hold the channels of each of a patch's four pixels in turn.
        for layer, axis in ("merges.0.weight", 1), ("splits.0.", 0):
            if layer in name:
                old, new = old.unflatten(axis, (4, -1)), new.unflatten(axis, (4, -1))
        new[tuple(map(slice, old.shape))] = old
    return wide


def _empty_model(info: ModelInfo, network: nn.Module | str | None) -> AnyModel:
    if info.network and network is None:
        name = str(info.network["class_path"])[:200]
        raise InputError(
            f"it holds the weights of {name}, and may import nothing; if you trust that code, give --network {name}"
        )
    if info.network:
        return Model(info, built(network, info.network["init_args"]) if isinstance(network, str) else network)
    if network is not None:
        raise InputError("it holds wtv's own U-Net; leave out --network")
    # On the meta device, a file cannot make us allocate more than it holds.
    with torch.device("meta"):
        return UnrolledModel(info) if info.inputs == INPUTS else Model(info)
