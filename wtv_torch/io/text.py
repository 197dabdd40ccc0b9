"""Text files, as people's editors save them."""

import json
import re
from pathlib import Path

import yaml

from wtv_torch.core import limits
from wtv_torch.core.errors import InputError
from wtv_torch.core.files import PathLike

PASTED = {0xA0: " ", 0x2212: "-", 0x200B: None, 0xFEFF: None, 0x1A: None} | dict.fromkeys(range(0x80, 0xA0))
"""What word processors make of a space and a minus, and characters that do not show."""


def read_text(path: PathLike) -> str:
    """In UTF-8, -16 or -32. Keys and numbers are ASCII, so a legacy code page can only garble comments."""
    limits.check_limit("its size in bytes", Path(path).stat().st_size, limits.MAX_TEXT_BYTES)
    raw = Path(path).read_bytes()
    return raw.decode(json.detect_encoding(raw), errors="replace").translate(PASTED)


def read_yaml_text(path: PathLike) -> str:
    """Text that is valid YAML, and that neither nests nor repeats itself past the limits."""
    # JSON as people paste it has tabs, comments and fences, none of which YAML allows.
    text, expanded = re.sub(r"(?m)^ *(//|```).*", "", read_text(path).replace("\t", "  ")), 0
    sizes: dict[str | None, int] = {}
    unclosed: list[tuple[str | None, int]] = []
    try:
        for written, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
            expanded += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
            if isinstance(event, yaml.CollectionStartEvent):
                unclosed.append((event.anchor, expanded))
                # An alias of something that it is itself in has no end.
                sizes[event.anchor] = limits.MAX_TEXT_BYTES
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, start = unclosed.pop()
                sizes[anchor] = expanded - start
            limits.check_limit("the depth of its nesting", len(unclosed), limits.MAX_DEPTH)
            limits.check_limit("the number of entries that its aliases add", expanded - written, limits.MAX_ALIASED)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{line}not valid YAML or JSON ({error.problem})") from error
    return text
