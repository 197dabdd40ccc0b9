"""The solver's steps between the projections: the fused form of `iterate` in solver/iteration.py.

Each also leaves the sums that the stopping rule needs. A missing array is switched off, and has another in its place.
"""

import triton
import triton.language as tl

from wtv_torch.kernels.triton.blocks import kernel, owned, store_sum, tile_of


@triton.jit
def _moved(image, force, horizontal, vertical, step, pixel, columns, LANES: tl.constexpr):
    """The image after its step. The duals are zero across the far borders, as D is."""
    at = pixel * LANES
    divergence = tl.load(horizontal + at) - tl.load(horizontal + at - LANES, pixel >= 1, 0)
    divergence += tl.load(vertical + at) - tl.load(vertical + at - columns * LANES, pixel >= columns, 0)
    return tl.maximum(tl.load(image + at) - step * (tl.load(force + at) - divergence), 0)


@kernel
def primal_step(
    image, extrapolated, horizontal, vertical, steps, changes, sizes, relaxation, rows, columns,
    LANES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """On entry `extrapolated` holds K^T p."""
    size = rows * columns
    pixel, exists = owned(size, BLOCK)
    image, extrapolated = tile_of(image, size, LANES), tile_of(extrapolated, size, LANES)
    horizontal, vertical = tile_of(horizontal, size, LANES), tile_of(vertical, size, LANES)
    old = tl.load(image + pixel * LANES)
    step = tl.load(tile_of(steps, 1, LANES) + 0 * pixel)
    change = _moved(image, extrapolated, horizontal, vertical, step, pixel, columns, LANES) - old
    new = old + relaxation * change
    tl.store(extrapolated + pixel * LANES, old + 2 * change, exists)
    tl.store(image + pixel * LANES, new, exists)
    store_sum(changes, tl.where(exists, change * change, 0), LANES)
    store_sum(sizes, tl.where(exists, new * new, 0), LANES)


@triton.jit
def _point(
    image, extrapolated, horizontal, vertical, anchor, step, pixel, columns, nested, anchored, LANES: tl.constexpr
):
    """The image whose differences move the dual."""
    if nested:
        value = _moved(image, extrapolated, horizontal, vertical, step, pixel, columns, LANES)
    else:
        value = tl.load(extrapolated + pixel * LANES)
    return value - tl.load(anchor + pixel * LANES, anchored != 0, 0)


@kernel
def gradient_step(
    image, extrapolated, horizontal, vertical, new_horizontal, new_vertical, bounds, anchor, edges_across, edges_down,
    primal_steps, steps, changes, relaxation, nested, anchored, edged, rows, columns,
    LANES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """If `nested`, it reads its neighbours' duals, so the new ones must go elsewhere."""
    size = rows * columns
    pixel, exists = owned(size, BLOCK)
    x, force, anchor = tile_of(image, size, LANES), tile_of(extrapolated, size, LANES), tile_of(anchor, size, LANES)
    h, v = tile_of(horizontal, size, LANES), tile_of(vertical, size, LANES)
    tau, step = tl.load(tile_of(primal_steps, 1, LANES) + 0 * pixel), tl.load(tile_of(steps, 1, LANES) + 0 * pixel)
    right = tl.where(pixel % columns + 1 < columns, pixel + 1, pixel)
    below = tl.where(pixel + columns < size, pixel + columns, pixel)
    here = _point(x, force, h, v, anchor, tau, pixel, columns, nested, anchored, LANES)
    across = _point(x, force, h, v, anchor, tau, right, columns, nested, anchored, LANES) - here
    down = _point(x, force, h, v, anchor, tau, below, columns, nested, anchored, LANES) - here

    at = pixel * LANES
    old_across, old_down = tl.load(h + at), tl.load(v + at)
    edge_across = tl.load(tile_of(edges_across, size, LANES) + at, edged != 0, 0)
    edge_down = tl.load(tile_of(edges_down, size, LANES) + at, edged != 0, 0)
    forgiven = (edge_across * across + edge_down * down) / (1 + edge_across * edge_across + edge_down * edge_down)
    across = old_across + step * (across - forgiven * edge_across)
    down = old_down + step * (down - forgiven * edge_down)
    stretch = edge_across * across + edge_down * down
    length = tl.sqrt(across * across + down * down + stretch * stretch + 1e-36)
    shrink = tl.minimum(tl.load(tile_of(bounds, size, LANES) + at), length) / length
    across, down = across * shrink - old_across, down * shrink - old_down
    tl.store(tile_of(new_horizontal, size, LANES) + at, old_across + relaxation * across, exists)
    tl.store(tile_of(new_vertical, size, LANES) + at, old_down + relaxation * down, exists)
    store_sum(changes, tl.where(exists, across * across + down * down, 0), LANES)


@triton.jit
def _tail(values, carried, powers, BLOCK: tl.constexpr):
    """One exponential's share of a stretch of cells, from these cells and those before; and what it carries on.

    Within a stretch the recursion is a running sum, once the values are scaled by powers of the decay.
    """
    place = tl.arange(0, BLOCK)[:, None]
    scaled = values * tl.load(powers + place)
    share = (tl.cumsum(scaled, 0) + carried) * tl.load(powers + BLOCK + place)
    return share, (tl.sum(scaled, 0, keep_dims=True) + carried) * tl.load(powers + 2 * BLOCK)


@kernel
def data_step(
    misfit, dual, unfiltered, sinogram, scales, smooth_errors, powers, centre, gains, changes, relaxation,
    scaled, smooth, views, cells, LANES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """One warp filters one view, up the cells and then down them. On entry `misfit` holds the projection."""
    size, start = views * cells, tl.program_id(0) * cells
    misfit, dual = tile_of(misfit, size, LANES), tile_of(dual, size, LANES)
    place, pitch = tl.arange(0, BLOCK)[:, None], 2 * BLOCK + 1
    gain = tl.load(tile_of(gains, 1, LANES) + 0 * place)
    change = tl.zeros_like(gain)
    for downwards in tl.static_range(2):
        nothing = tl.zeros([1, LANES], gain.dtype)
        first, second, third, fourth = nothing, nothing, nothing, nothing
        for done in range(0, cells, BLOCK):
            exists = done + place < cells
            at = (start + (cells - 1 - done - place if downwards else done + place)) * LANES
            value, old = tl.load(misfit + at, exists, 0), tl.load(dual + at, exists, 0)
            if not downwards:
                value *= tl.load(tile_of(scales, size, LANES) + at, exists & (scaled != 0), 1)
                value -= tl.load(tile_of(sinogram, size, LANES) + at, exists, 0) + old
                if smooth:
                    kept = tl.load(tile_of(unfiltered, size, LANES) + at, exists, 0)
                    value -= tl.load(tile_of(smooth_errors, 1, LANES) + 0 * place) * (kept - old)
                    tl.store(tile_of(unfiltered, size, LANES) + at, kept + relaxation * gain * value, exists)
                tl.store(misfit + at, value, exists)
            a, first = _tail(value, first, powers, BLOCK)
            b, second = _tail(value, second, powers + pitch, BLOCK)
            c, third = _tail(value, third, powers + 2 * pitch, BLOCK)
            d, fourth = _tail(value, fourth, powers + 3 * pitch, BLOCK)
            step = gain * (tl.load(centre) * value + a + b + c + d)
            tl.store(dual + at, old + relaxation * step, exists)
            change += step * value
        tl.debug_barrier()
    store_sum(changes, change, LANES)
