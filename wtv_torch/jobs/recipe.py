"""The method that a job's settings name."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wtv_torch.core.errors import InputError
from wtv_torch.jobs.settings import Settings
from wtv_torch.networks import load_model
from wtv_torch.networks.unrolled_model import AnyModel
from wtv_torch.reconstruction.reconstruct import method_name, resolve_method, shipped
from wtv_torch.reconstruction.table import DEFAULT_MODEL, METHODS, Method


@dataclass(frozen=True)
class Recipe:
    method: Method
    model: AnyModel | None
    notes: dict[str, Any]
    """What a result says of it."""

    @classmethod
    def of(cls, settings: Settings) -> "Recipe":
        given, stated = settings.model, settings.for_solver
        model = given if given is None or isinstance(given, AnyModel) else load_model(given, settings.network)
        if given is None and settings.network is not None:
            raise InputError("--network needs the --model that holds its weights")
        name = method_name(settings.method, model, stated=bool(stated.keys() & {"lam", "eta", "p"}))
        if model is None and name in METHODS and METHODS[name].trust:
            model = shipped(given := DEFAULT_MODEL)
        notes: dict[str, Any] = {"method": name} | stated
        notes |= {} if settings.lower_bound is None else {"lower_bound": settings.lower_bound}
        notes |= {} if settings.strength == 1 else {"strength": settings.strength}
        if model is not None:
            notes |= {"model": "given" if given is model else Path(str(given)).name, "model_digest": _digest(model)}
        method = resolve_method(name, model).with_strength(settings.strength, has_lam="lam" in stated)
        return cls(method, model, ({"p": method.p} if method.uses_eta else {}) | notes)


def _digest(model: AnyModel) -> str:
    digest = hashlib.sha256(repr(model.info).encode())
    for tensor in model.state_dict().values():
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()[:16]
