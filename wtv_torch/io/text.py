"""Text files, as people's editors save them."""

import json
import re
from pathlib import Path

from wtv_torch.core import limits
from wtv_torch.core.files import PathLike


def read_text(path: PathLike) -> str:
    """A typed file's text, whichever encoding its editor chose."""
    limits.check_limit("its size in bytes", Path(path).stat().st_size, limits.MAX_TEXT_BYTES)
    raw = Path(path).read_bytes()
    # JSON's detection reads byte-order marks, and the zero bytes of UTF-16 that has none. Keys and numbers are
    # ASCII, so a legacy code page can only garble comments.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    text = re.sub(r"^[ \t]*(//|```).*", "", text, flags=re.MULTILINE)
    return text.translate(
        dict.fromkeys(range(0x80, 0xA0)) | {0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x2212: "-", 9: "  "}
    )
