"""The kinds of value that a setting takes. One kind serves a flag, a config file and a keyword alike."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wtv_torch.core.errors import InputError

TRUTHS = {"true": True, "yes": True, "false": False, "no": False}


@dataclass(frozen=True)
class Kind:
    meaning: str
    """What the value must be, in words."""
    placeholder: str
    """What stands for it in `--help`."""
    convert: Callable[[Any], Any]
    """It gives the value as a job holds it, or None if it is of another kind."""
    parse: Callable[[str], Any] = str
    """From typed text to what `convert` takes."""

    def checked(self, name: str, value: Any, *, is_typed: bool = False) -> Any:
        try:
            found = self.convert(self.parse(value) if is_typed else value)
        except (ValueError, TypeError, OverflowError):
            found = None
        if found is None:
            shown = repr(value) if isinstance(value, str | int | float | slice | range) else type(value).__name__
            raise InputError(f"{name} must be {self.meaning}, got {shown}".lstrip())
        return found


def number(meaning: str, lowest: float = -math.inf, highest: float = math.inf, *words: str) -> Kind:
    """A finite one, or else one of the words."""

    def convert(value: Any) -> Any:
        if isinstance(value, str | bool):
            return value if value in words else None
        return float(value) if lowest <= float(value) <= highest and math.isfinite(value) else None

    return Kind(meaning, "X", convert, lambda text: text if text in words else float(text))


def whole_number(lowest: int) -> Kind:
    def convert(value: Any) -> int | None:
        return whole if lowest <= (whole := _whole(value)) < 2**63 else None

    return Kind(
        f"a whole number of at least {lowest}", "N", convert, lambda text: float(text) if "." in text else int(text)
    )


def one_of(*words: str) -> Kind:
    return Kind(
        f"one of {', '.join(words)}", "|".join(words), lambda value: str(value) if str(value) in words else None
    )


def named(meaning: str, placeholder: str, attribute: str) -> Kind:
    """A name or a file, or in Python an object that has the attribute."""
    return Kind(
        meaning,
        placeholder,
        lambda value: value if isinstance(value, str | os.PathLike) or hasattr(value, attribute) else None,
    )


def _whole(value: Any) -> int:
    if isinstance(value, str | bool) or int(value) != value:
        raise ValueError(value)
    return int(value)


def _span(value: Any) -> slice | None:
    if isinstance(value, str):
        ends = [int(part) if part.strip() else None for part in value.split(":")]
    else:
        ends = [value.start, value.stop, value.step] if isinstance(value, slice | range) else [value]
    numbers: list[Any] = [None if end is None else _whole(end) for end in ends]
    span = slice(numbers[0], numbers[0] + 1 or None) if len(numbers) == 1 else slice(*numbers)
    return span if span.step is None or span.step > 0 else None


def _region(value: Any) -> tuple[slice, slice] | None:
    rows, columns = map(_span, value.split(",") if isinstance(value, str) else value)
    return (rows, columns) if rows and columns and {rows.step, columns.step} <= {None, 1} else None


def _switch(value: Any) -> bool | None:
    return bool(value) if isinstance(value, bool) or str(getattr(value, "dtype", "")) == "bool" else None


COUNT, INDEX = whole_number(1), whole_number(0)
POSITIVE = number("a positive number", math.ulp(0))
NOT_NEGATIVE = number("a number of at least 0", 0)
EXPONENT = number("a number in [0, 1]", 0, 1)
AUTO_OR_NUMBER = number("'auto', or a number of at least 0", 0, math.inf, "auto")
TEXT = Kind("text", "NAME", lambda value: value if isinstance(value, str) else None)
PATH = Kind("a path", "FILE", Path)
SWITCH = Kind("True or False", "", _switch, lambda text: TRUTHS.get(text.lower()))
SPAN = Kind("N, A:B or A:B:STEP with a positive step", "A:B", _span)
REGION = Kind("rows and then columns, as in 10:50,20:60", "R0:R1,C0:C1", _region)
FIELD = named("an array, a file, a name or a number", "FIELD", "__float__")
