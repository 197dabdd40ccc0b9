"""The solver's steps between a volume's projections: the fused form of `iterate` in solver/iteration.py.

The steps are the same for all slices. A missing array is switched off, and has another in its place.
"""

import triton
import triton.language as tl

from wtv_torch.kernels.triton.volume import kernel, owned_in_volume


@triton.jit
def _moved(image, force, horizontal, vertical, deep, step, coupling, at, columns, slices):
    """The image after its step. The duals are zero across the far borders, as D is."""
    line = columns * slices
    divergence = tl.load(horizontal + at) - tl.load(horizontal + at - slices, at >= slices, 0)
    divergence += tl.load(vertical + at) - tl.load(vertical + at - line, at >= line, 0)
    divergence += coupling * (tl.load(deep + at) - tl.load(deep + at - 1, at >= 1, 0))
    return tl.maximum(tl.load(image + at) - step * (tl.load(force + at) - divergence), 0)


@kernel
def primal_step(
    image, extrapolated, horizontal, vertical, deep, steps, couplings, changes, sizes, relaxation,
    rows, columns, slices, BLOCK: tl.constexpr,
):  # fmt: skip
    """On entry `extrapolated` holds K^T p."""
    at, _, _, exists = owned_in_volume(rows * columns, slices, BLOCK)
    old, step, coupling = tl.load(image + at), tl.load(steps), tl.load(couplings)
    change = _moved(image, extrapolated, horizontal, vertical, deep, step, coupling, at, columns, slices) - old
    new = old + relaxation * change
    tl.store(extrapolated + at, old + 2 * change, exists)
    tl.store(image + at, new, exists)
    tl.store(changes + tl.program_id(0), tl.sum(tl.where(exists, change * change, 0)))
    tl.store(sizes + tl.program_id(0), tl.sum(tl.where(exists, new * new, 0)))


@triton.jit
def _point(image, extrapolated, h, v, d, anchor, step, coupling, at, columns, slices, nested, anchored):
    """The image whose differences move the dual."""
    if nested:
        value = _moved(image, extrapolated, h, v, d, step, coupling, at, columns, slices)
    else:
        value = tl.load(extrapolated + at)
    return value - tl.load(anchor + at, anchored != 0, 0)


@kernel
def gradient_step(
    x, force, h, v, d, new_h, new_v, new_d, bounds, anchor, edges_across, edges_down, edges_deep,
    primal_steps, steps, couplings, changes, relaxation, nested, anchored, edged,
    rows, columns, slices, BLOCK: tl.constexpr,
):  # fmt: skip
    """If `nested`, it reads its neighbours' duals, so the new ones must go elsewhere."""
    at, pixel, height, exists = owned_in_volume(rows * columns, slices, BLOCK)
    tau, step, coupling = tl.load(primal_steps), tl.load(steps), tl.load(couplings)
    right = tl.where(pixel % columns + 1 < columns, at + slices, at)
    below = tl.where(pixel + columns < rows * columns, at + columns * slices, at)
    above = tl.where(height + 1 < slices, at + 1, at)
    here = _point(x, force, h, v, d, anchor, tau, coupling, at, columns, slices, nested, anchored)
    across = _point(x, force, h, v, d, anchor, tau, coupling, right, columns, slices, nested, anchored) - here
    down = _point(x, force, h, v, d, anchor, tau, coupling, below, columns, slices, nested, anchored) - here
    on = coupling * (_point(x, force, h, v, d, anchor, tau, coupling, above, columns, slices, nested, anchored) - here)

    old_across, old_down, old_on = tl.load(h + at), tl.load(v + at), tl.load(d + at)
    edge_across, edge_down = tl.load(edges_across + at, edged != 0, 0), tl.load(edges_down + at, edged != 0, 0)
    edge_on = tl.load(edges_deep + at, edged != 0, 0)
    forgiven = edge_across * across + edge_down * down + edge_on * on
    forgiven /= 1 + edge_across * edge_across + edge_down * edge_down + edge_on * edge_on
    across = old_across + step * (across - forgiven * edge_across)
    down, on = old_down + step * (down - forgiven * edge_down), old_on + step * (on - forgiven * edge_on)
    stretch = edge_across * across + edge_down * down + edge_on * on
    length = tl.sqrt(across * across + down * down + on * on + stretch * stretch + 1e-36)
    shrink = tl.minimum(tl.load(bounds + at), length) / length
    across, down, on = across * shrink - old_across, down * shrink - old_down, on * shrink - old_on
    tl.store(new_h + at, old_across + relaxation * across, exists)
    tl.store(new_v + at, old_down + relaxation * down, exists)
    tl.store(new_d + at, old_on + relaxation * on, exists)
    tl.store(changes + tl.program_id(0), tl.sum(tl.where(exists, across * across + down * down + on * on, 0)))


@kernel
def data_step(
    misfit, dual, unfiltered, sinogram, scales, smooth_errors, taps, gains, changes, relaxation, scaled, smooth,
    views, cells, panel_rows, BLOCK: tl.constexpr,
):  # fmt: skip
    """A thread filters a row of a view, up the cells and then down them. On entry `misfit` holds the projection."""
    _, view, row, exists = owned_in_volume(views, panel_rows, BLOCK)
    start, gain = view.to(tl.int64) * cells * panel_rows + row, tl.load(gains)
    change = tl.zeros([BLOCK], gain.dtype)
    for downwards in tl.static_range(2):
        nothing = tl.zeros([BLOCK], gain.dtype)
        first, second, third, fourth = nothing, nothing, nothing, nothing
        for done in range(cells):
            at = start + (cells - 1 - done if downwards else done) * panel_rows
            value, old = tl.load(misfit + at, exists, 0), tl.load(dual + at, exists, 0)
            step = tl.load(taps + 1) * first + tl.load(taps + 2) * second
            step += tl.load(taps + 3) * third + tl.load(taps + 4) * fourth
            if not downwards:
                value *= tl.load(scales + at, exists & (scaled != 0), 1)
                value -= tl.load(sinogram + at, exists, 0) + old
                if smooth:
                    kept = tl.load(unfiltered + at, exists, 0)
                    value -= tl.load(smooth_errors) * (kept - old)
                    tl.store(unfiltered + at, kept + relaxation * gain * value, exists)
                tl.store(misfit + at, value, exists)
                step += tl.load(taps) * value
            first, second = tl.load(taps + 5) * (first + value), tl.load(taps + 6) * (second + value)
            third, fourth = tl.load(taps + 7) * (third + value), tl.load(taps + 8) * (fourth + value)
            tl.store(dual + at, old + relaxation * gain * step, exists)
            change += gain * step * value
    tl.store(changes + tl.program_id(0), tl.sum(change))
