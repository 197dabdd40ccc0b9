"""What the kernels share.

A block is [pixels or rays, lanes]. One thread owns a pixel or a ray in every lane, so it works out a weight once and
fetches the lanes with one vector load. There are no atomics, so results repeat. Sizes and switches are not specialised:
a binary depends only on the constants in capitals, and the one that passed the first-use check runs on every scan.
"""

import triton
import triton.language as tl

SIZES = ["rows", "columns", "views", "cells", "groups", "sharing", "anchored", "edged", "scaled", "nested", "smooth"]
kernel = triton.jit(do_not_specialize=SIZES)


@triton.jit
def owned(size, BLOCK: tl.constexpr):
    """This program's places within its tile, as a column; and which of them exist. The others repeat the last."""
    place = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None]
    return tl.minimum(place, size - 1), place < size


@triton.jit
def tile_of(stack, size, LANES: tl.constexpr):
    """The lanes of the first of the `size` places in this program's tile, as a row."""
    return stack + tl.program_id(1).to(tl.int64) * size * LANES + tl.arange(0, LANES)[None, :]


@triton.jit
def store_sum(sums, values, LANES: tl.constexpr):
    """Each program keeps its own sum for each lane, and the host's reduction adds them."""
    tl.store(tile_of(sums, tl.num_programs(0), LANES) + tl.program_id(0) * LANES, tl.sum(values, 0, keep_dims=True))
