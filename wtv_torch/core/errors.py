"""What wtv raises and warns of."""

import difflib
import importlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """The caller's data, file or option is wrong; the message names the cause."""


class UnsettledError(InputError):
    """The file could mean several things. `likeliest` holds the arguments that would settle it the likeliest way."""

    def __init__(self, message: str, likeliest: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.likeliest = likeliest or {}


class ExistsError(InputError):
    """An output is there already, and might be replaced."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path}: it exists; give --overwrite to replace it, or choose another name")
        self.path = path


class BackendError(RuntimeError):
    """A projector backend cannot run here; the message says why."""


class ScanWarning(UserWarning):
    """The scan can be reconstructed, but lacks something that a good image needs."""


class BackendWarning(UserWarning):
    """A fast backend failed, and a slower one stands in."""


def optional(package: str, purpose: str) -> Any:
    """A package that wtv does not install by itself."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(f"{purpose} needs the package {package}; run `pip install {package}`") from error


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean '{nearest[0]}'? " if nearest else ""
    return InputError(f"unknown {kind} '{name}': {hint}(choose from {', '.join(choices)})")
