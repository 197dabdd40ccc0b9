"""The kernels. Each thread owns one value of a packed stack, so there are no atomics and results repeat.

Lanes are the fastest axis, so neighbouring threads read neighbouring addresses. Sizes are not specialised: the
binary that passed the first-use check on a small scan is the one that runs on every other.
"""

import triton
import triton.language as tl

SIZES = ["rows", "columns", "views", "cells", "lanes", "anchored", "edged", "scaled"]
kernel = triton.jit(do_not_specialize=SIZES)


@triton.jit
def _owned(size, BLOCK: tl.constexpr):
    """This program's offsets within its tile, which of them exist, and the tile."""
    offset = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    return offset, offset < size, tl.program_id(1).to(tl.int64)


@triton.jit
def _shadow(view_map, row, column):
    """The cell on which a point falls, and the point's depth."""
    depth = tl.maximum(tl.load(view_map + 3) * row + tl.load(view_map + 4) * column + tl.load(view_map + 5), 1e-9)
    return (tl.load(view_map) * row + tl.load(view_map + 1) * column + tl.load(view_map + 2)) / depth, depth


@triton.jit
def _arctan(tangent):
    """Halving the angle twice makes a short series exact. Triton's own needs libdevice, which its interpreter lacks."""
    tangent = tl.minimum(tl.maximum(tangent, -1e9), 1e9)
    half = tangent / (1 + tl.sqrt(1 + tangent * tangent))
    z = half / (1 + tl.sqrt(1 + half * half))
    square = z * z
    return 4 * z * (1 - square * (1 / 3 - square * (1 / 5 - square * (1 / 7 - square * (1 / 9 - square / 11)))))


@kernel
def project(
    image, sinogram, steeps, intercepts, slopes, lengths, rows, columns, views, cells, lanes, BLOCK: tl.constexpr
):
    offset, exists, tile = _owned(views * cells * lanes, BLOCK)
    ray = offset // lanes
    steep = tl.load(steeps + ray, exists, 0) != 0
    intercept, slope = tl.load(intercepts + ray, exists, 0), tl.load(slopes + ray, exists, 0)
    lines, width = tl.where(steep, rows, columns), tl.where(steep, columns, rows)
    line_stride, stride = tl.where(steep, columns, 1) * lanes, tl.where(steep, 1, columns) * lanes
    pixels = image + tile * rows * columns * lanes + offset % lanes
    total = tl.zeros_like(intercept)
    for line in range(tl.maximum(rows, columns)):
        position = tl.minimum(tl.maximum(intercept + slope * line, -2), width)
        floor = tl.floor(position)
        left = floor.to(tl.int32)
        crosses = exists & (line < lines)
        tap = pixels + line * line_stride + left * stride
        first = tl.load(tap, crosses & (left >= 0) & (left < width), 0)
        second = tl.load(tap + stride, crosses & (left >= -1) & (left + 1 < width), 0)
        total += first + (position - floor) * (second - first)
    tl.store(sinogram + tile * views * cells * lanes + offset, total * tl.load(lengths + ray, exists, 0), exists)


@kernel
def backproject(
    sinogram,
    image,
    steeps,
    intercepts,
    slopes,
    lengths,
    maps,
    arc,
    rows,
    columns,
    views,
    cells,
    lanes,
    BLOCK: tl.constexpr,
):
    offset, exists, tile = _owned(rows * columns * lanes, BLOCK)
    real = image.dtype.element_ty
    row, column = (offset // lanes // columns).to(real), (offset // lanes % columns).to(real)
    rays = sinogram + tile * views * cells * lanes + offset % lanes
    total = tl.zeros_like(row)
    per_radian, centre = tl.load(arc), tl.load(arc + 1)
    for view in range(views):
        # A ray that touches the pixel passes between two of its four neighbours.
        west, _ = _shadow(maps + 6 * view, row, column - 1)
        east, _ = _shadow(maps + 6 * view, row, column + 1)
        north, _ = _shadow(maps + 6 * view, row - 1, column)
        south, _ = _shadow(maps + 6 * view, row + 1, column)
        lowest = tl.minimum(tl.minimum(west, east), tl.minimum(north, south))
        highest = tl.maximum(tl.maximum(west, east), tl.maximum(north, south))
        if per_radian > 0:
            lowest, highest = per_radian * _arctan(lowest) + centre, per_radian * _arctan(highest) + centre
        first = tl.ceil(tl.minimum(tl.maximum(lowest - 0.01, 0), cells)).to(tl.int32)
        last = tl.floor(tl.minimum(tl.maximum(highest + 0.01, -1), cells - 1)).to(tl.int32)
        for tap in range(tl.max(tl.where(exists, last - first + 1, 0))):
            touches = exists & (first + tap <= last)
            ray = view * cells + first + tap
            steep = tl.load(steeps + ray, touches, 0) != 0
            line, across = tl.where(steep, row, column), tl.where(steep, column, row)
            position = tl.load(intercepts + ray, touches, 0) + tl.load(slopes + ray, touches, 0) * line
            weight = tl.maximum(1 - tl.abs(position - across), 0) * tl.load(lengths + ray, touches, 0)
            total += weight * tl.load(rays + ray * lanes, touches, 0)
    tl.store(image + tile * rows * columns * lanes + offset, total, exists)


@kernel
def smear(sinogram, image, maps, rows, columns, views, cells, lanes, BLOCK: tl.constexpr):
    offset, exists, tile = _owned(rows * columns * lanes, BLOCK)
    real = image.dtype.element_ty
    row, column = (offset // lanes // columns).to(real), (offset // lanes % columns).to(real)
    rays = sinogram + tile * views * cells * lanes + offset % lanes
    total = tl.zeros_like(row)
    for view in range(views):
        cell, depth = _shadow(maps + 6 * view, row, column)
        cell = tl.minimum(tl.maximum(cell, -2), cells)
        floor = tl.floor(cell)
        left = floor.to(tl.int32)
        tap = rays + (view * cells + left) * lanes
        first = tl.load(tap, exists & (left >= 0) & (left < cells), 0)
        second = tl.load(tap + lanes, exists & (left >= -1) & (left + 1 < cells), 0)
        total += (first + (cell - floor) * (second - first)) / (depth * depth)
    tl.store(image + tile * rows * columns * lanes + offset, total, exists)


@kernel
def primal_step(
    image, extrapolated, horizontal, vertical, steps, relaxation, rows, columns, lanes, BLOCK: tl.constexpr
):
    """On entry `extrapolated` holds K^T p. The duals are zero across the far borders, as D is."""
    offset, exists, tile = _owned(rows * columns * lanes, BLOCK)
    at = tile * rows * columns * lanes + offset
    force = tl.load(extrapolated + at, exists, 0)
    force += tl.load(horizontal + at - lanes, exists & (offset >= lanes), 0) - tl.load(horizontal + at, exists, 0)
    force += tl.load(vertical + at - columns * lanes, exists & (offset >= columns * lanes), 0)
    force -= tl.load(vertical + at, exists, 0)
    old = tl.load(image + at, exists, 0)
    change = tl.maximum(old - tl.load(steps + tile * lanes + offset % lanes) * force, 0) - old
    tl.store(extrapolated + at, old + 2 * change, exists)
    tl.store(image + at, old + relaxation * change, exists)


@triton.jit
def _less_anchor(extrapolated, anchor, at, exists, anchored):
    return tl.load(extrapolated + at, exists, 0) - tl.load(anchor + at, exists & (anchored != 0), 0)


@kernel
def gradient_step(
    extrapolated,
    horizontal,
    vertical,
    bounds,
    anchor,
    edges_across,
    edges_down,
    steps,
    relaxation,
    anchored,
    edged,
    rows,
    columns,
    lanes,
    BLOCK: tl.constexpr,
):
    offset, exists, tile = _owned(rows * columns * lanes, BLOCK)
    at = tile * rows * columns * lanes + offset
    right = tl.where(offset // lanes % columns + 1 < columns, lanes, 0)
    below = tl.where(offset // lanes // columns + 1 < rows, columns * lanes, 0)
    step = tl.load(steps + tile * lanes + offset % lanes)
    here = _less_anchor(extrapolated, anchor, at, exists, anchored)
    old_across, old_down = tl.load(horizontal + at, exists, 0), tl.load(vertical + at, exists, 0)
    across = _less_anchor(extrapolated, anchor, at + right, exists, anchored) - here
    down = _less_anchor(extrapolated, anchor, at + below, exists, anchored) - here
    edge_across = tl.load(edges_across + at, exists & (edged != 0), 0)
    edge_down = tl.load(edges_down + at, exists & (edged != 0), 0)
    forgiven = (edge_across * across + edge_down * down) / (1 + edge_across * edge_across + edge_down * edge_down)
    across = old_across + step * (across - forgiven * edge_across)
    down = old_down + step * (down - forgiven * edge_down)
    stretch = edge_across * across + edge_down * down
    size = tl.sqrt(across * across + down * down + stretch * stretch + 1e-36)
    shrink = tl.minimum(tl.load(bounds + at, exists, 0), size) / size
    tl.store(horizontal + at, old_across + relaxation * (across * shrink - old_across), exists)
    tl.store(vertical + at, old_down + relaxation * (down * shrink - old_down), exists)


@kernel
def data_misfit(misfit, dual, sinogram, scales, scaled, views, cells, lanes, BLOCK: tl.constexpr):
    """On entry `misfit` holds the projection."""
    offset, exists, tile = _owned(views * cells * lanes, BLOCK)
    at = tile * views * cells * lanes + offset
    projection = tl.load(misfit + at, exists, 0) * tl.load(scales + at, exists & (scaled != 0), 1)
    tl.store(misfit + at, projection - tl.load(sinogram + at, exists, 0) - tl.load(dual + at, exists, 0), exists)


@kernel
def data_step(misfit, dual, taps, gains, relaxation, views, cells, lanes, BLOCK: tl.constexpr):
    """The filter as a direct sum: its recursive form is serial, and would leave a GPU idle."""
    offset, exists, tile = _owned(views * cells * lanes, BLOCK)
    at = tile * views * cells * lanes + offset
    cell = offset // lanes % cells
    view_start = misfit + at - cell * lanes
    gain = tl.load(gains + tile * lanes + offset % lanes)
    total = tl.zeros_like(gain)
    for other in range(cells):
        total += tl.load(taps + tl.abs(cell - other)) * tl.load(view_start + other * lanes, exists, 0)
    tl.store(dual + at, tl.load(dual + at, exists, 0) + relaxation * gain * total, exists)
