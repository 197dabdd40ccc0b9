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
MAX_DEPTH = 32
"""Of lists in YAML, and of groups in HDF5."""
MAX_ALIASED = 10_000
"""The entries that the aliases in a YAML file may add to it."""
MAX_NAMES = 20_000
"""Of groups and arrays in an HDF5 file. One that is linked from two places has two."""
LARGEST = 1e12
"""Of a length, of line integrals, and of their ratio and product, so that squares fit float32. The least is 1e-12."""
RAYS_AT_ONCE = 2**22
"""Of a scan that is read in parts. Turning counts into line integrals takes a dozen times their memory."""


def check_limit(what: str, value: int, limit: int) -> None:
    if value > limit:
        raise InputError(f"{what} is {value:,}, over the limit of {limit:,}")


def check_magnitude(what: str, value: float) -> None:
    if value and not 1 / LARGEST <= abs(value) <= LARGEST:
        raise InputError(
            f"{what} is {value:.3g}, outside the limits of {1 / LARGEST:g} to {LARGEST:g}; change its unit"
        )
