"""A researcher's own network, in the place of the U-Net."""

import importlib
import os
import sys
from typing import Any

from torch import Tensor, nn

from wtv_torch.core.errors import InputError
from wtv_torch.solver.scales import image_level

STRIDE = 16


class OwnNetwork(nn.Module):
    """Hands a module (batch, inputs, rows, columns) at a level of 1, with sides that are multiples of 16.

    It answers with the image, as (batch, 1, rows, columns).
    """

    run: nn.Module
    reach = 2**30
    """Any input may act anywhere, so an image is never cut into bands."""

    def __init__(self, module: nn.Module, inputs: int) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError(f"the network must be a torch.nn.Module, got {type(module).__name__}")
        # A file is to hold the weights under their own names, and not under those of torch.compile's wrapper.
        self.module, self.inputs = getattr(module, "_orig_mod", module), inputs
        vars(self)["run"] = module

    def forward(self, images: Tensor, level: Tensor | float | None = None) -> Tensor:
        level, (rows, columns) = image_level(images[:, :1]) if level is None else level, images.shape[-2:]
        divisor = level.masked_fill(level == 0, 1) if isinstance(level, Tensor) else level
        given = nn.functional.pad(images / divisor, (0, -columns % STRIDE, 0, -rows % STRIDE), mode="replicate")
        wanted, name = (len(given), 1, *given.shape[-2:]), class_path_of(self.module)
        try:
            made = self.run(given)
        except RuntimeError as error:
            if "channel" not in str(error):
                raise
            raise InputError(
                f"{name} must take {self.inputs} channels under these inputs and passes: {error}"
            ) from error
        if (shape := tuple(getattr(made, "shape", ()))) != wanted:
            raise InputError(f"{name} must answer {tuple(given.shape)} with a tensor of shape {wanted}, got {shape}")
        return level * made[..., :rows, :columns].to(images.dtype)


def class_path_of(module: nn.Module) -> str:
    return f"{type(module).__module__}.{type(module).__qualname__}"


def allow_local_imports() -> None:
    """As `python -m` does. It comes last, so that no file here takes an installed package's place."""
    if (here := os.getcwd()) not in sys.path:  # noqa: PTH109, sys.path holds text
        sys.path.append(here)


def built(class_path: str, arguments: dict[str, Any]) -> nn.Module:
    """`class_path` must come from the user, and never from a file. The arguments stay plain values."""
    allow_local_imports()
    module, _, name = class_path.rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"--network {class_path} cannot be imported ({error}); write package.module.Class") from error
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"--network {class_path} is no subclass of torch.nn.Module")
    try:
        return kind(**arguments)
    except TypeError as error:
        raise InputError(
            f"{class_path} does not take the stored arguments ({error}); give load_model an instance"
        ) from error
