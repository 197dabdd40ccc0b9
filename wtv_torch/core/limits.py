"""Sizes past which input is refused, before anything is allocated for it."""

from wtv_torch.core.errors import InputError

MAX_IMAGE_SIDE = 16_384
MAX_VIEWS = 100_000
MAX_CELLS = 32_768
MAX_RAYS = 2**28
MAX_SLICES = 1_000_000
MAX_LOADED_BYTES = 16 * 2**30
"""For files that can only be read whole; the formats that stream have no such limit."""
MAX_TEXT_BYTES = 16 * 2**20
RAYS_AT_ONCE = 2**22
"""Of a scan that is read in parts. Turning counts into line integrals takes a dozen times their memory."""


def check_limit(what: str, value: int, limit: int) -> None:
    if value > limit:
        raise InputError(f"{what} is {value:,}, over the limit of {limit:,}")
