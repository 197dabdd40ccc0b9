"""Messages name the command's flags. A caller in Python is told of keywords."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields

from wtv_torch.core.errors import InputError
from wtv_torch.jobs.settings import Settings

_DEFAULTS = {field.name: field.default for field in fields(Settings)} | {"geometry": None}
_VALUE = r"auto|full|rad|deg|FIELD|\d+(?::\d+)*|(?:slices|views|cells)(?:,\w+)+"
_FLAG = re.compile(rf"(?<![\w/.-])--([a-z][a-z-]*)(?: ({_VALUE})\b)?")


def as_keywords(message: str) -> str:
    """
    >>> as_keywords("give --flat auto, or pass --line-integrals; see --bin")
    "give flat='auto', or pass line_integrals=True; see bin="
    """

    def keyword(match: re.Match[str]) -> str:
        name, value = match[1].replace("-", "_"), match[2]
        if name not in _DEFAULTS:
            return match[0]
        if value is None:
            return f"{name}={'True' * (_DEFAULTS[name] is False)}"
        return f"{name}={'...' if value == 'FIELD' else value if value.isdecimal() else repr(value)}"

    return _FLAG.sub(keyword, message).replace("`wtv inspect`", "`inspect_scan`")


@contextmanager
def errors_for_callers() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (as_keywords(str(error)),)
        raise
