"""Joseph's projector, its transpose, and FBP's back projection."""

import triton
import triton.language as tl

from wtv_torch.kernels.triton.blocks import kernel, owned, tile_of


@kernel
def lay_out(image, lines, rows, columns, LANES: tl.constexpr, BLOCK: tl.constexpr):
    """The image's rows and then its columns, each with one zero before it and two after.

    Neighbouring rays then read neighbouring addresses whichever way they run, and no tap needs a bounds check.
    """
    by_rows, size = rows * (columns + 3), rows * (columns + 3) + columns * (rows + 3)
    place, exists = owned(size, BLOCK)
    steep = place < by_rows
    within, width = tl.where(steep, place, place - by_rows), tl.where(steep, columns, rows)
    line, across = within // (width + 3), within % (width + 3) - 1
    pixel = tl.where(steep, line * columns + across, across * columns + line)
    values = tl.load(tile_of(image, rows * columns, LANES) + pixel * LANES, (across >= 0) & (across < width), 0)
    tl.store(tile_of(lines, size, LANES) + place * LANES, values, exists)


@kernel
def project(
    lines, sinogram, steeps, intercepts, slopes, lengths, sharing, rows, columns, views, cells,
    LANES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """The tables may hold several geometries, each for `sharing` tiles in a row."""
    ray, exists = owned(views * cells, BLOCK)
    own = (tl.program_id(1) // sharing).to(tl.int64) * views * cells + ray
    steep, intercept, slope = tl.load(steeps + own) != 0, tl.load(intercepts + own) + 1, tl.load(slopes + own)
    count, width = tl.where(steep, rows, columns), tl.where(steep, columns, rows)
    pixels = tile_of(lines, rows * (columns + 3) + columns * (rows + 3), LANES)
    first, last = tl.where(steep, 0, rows * (columns + 3)), (width + 1).to(slope.dtype)
    total = tl.zeros([BLOCK, LANES], slope.dtype)
    for line in range(tl.maximum(rows, columns)):
        position = tl.minimum(tl.maximum(intercept + slope * line, 0), last)
        left = position.to(tl.int32)
        tap, share = pixels + (first + line * (width + 3) + left) * LANES, position - left
        total += (1 - share) * tl.load(tap, line < count, 0)
        total += share * tl.load(tap + LANES, line < count, 0)
    tl.store(tile_of(sinogram, views * cells, LANES) + ray * LANES, total * tl.load(lengths + own), exists)


@triton.jit
def shadow(view_map, row, column):
    """The cell on which a point falls, and one over the point's depth."""
    nearness = 1 / (tl.load(view_map + 3) * row + tl.load(view_map + 4) * column + tl.load(view_map + 5))
    return (tl.load(view_map) * row + tl.load(view_map + 1) * column + tl.load(view_map + 2)) * nearness, nearness


@triton.jit
def arctan(tangent):
    """Halving the angle twice makes a short series exact. Triton's own needs libdevice, which its interpreter lacks."""
    tangent = tl.minimum(tl.maximum(tangent, -1e9), 1e9)
    half = tangent / (1 + tl.sqrt(1 + tangent * tangent))
    z = half / (1 + tl.sqrt(1 + half * half))
    square = z * z
    return 4 * z * (1 - square * (1 / 3 - square * (1 / 5 - square * (1 / 7 - square * (1 / 9 - square / 11)))))


@kernel
def backproject(
    sinogram, image, hats, maps, arc, groups, sharing, rows, columns, views, cells,
    TAPS: tl.constexpr, CURVED: tl.constexpr, LANES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Each pixel weighs the `groups * TAPS` rays nearest to its shadow. Those that miss it weigh 0."""
    pixel, exists = owned(rows * columns, BLOCK)
    real = image.dtype.element_ty
    row, column = (pixel // columns).to(real), (pixel % columns).to(real)
    rays, scanner = tile_of(sinogram, views * cells, LANES), (tl.program_id(1) // sharing).to(tl.int64)
    hats, maps, arc = hats + scanner * views * cells * 4, maps + scanner * views * 6, arc + scanner * 2
    behind, last = (groups * TAPS - 2).to(real) / 2, (cells - groups * TAPS).to(real)
    total = tl.zeros([BLOCK, LANES], real)
    for group in range(groups):
        for view in range(views):
            cell, _ = shadow(maps + 6 * view, row, column)
            if CURVED:
                cell = tl.load(arc) * arctan(cell) + tl.load(arc + 1)
            first = tl.minimum(tl.maximum(cell - behind, 0), last).to(tl.int32) + view * cells + group * TAPS
            values, shapes = rays + first * LANES, hats + first * 4 + tl.arange(0, 4)[None, :]
            for tap in tl.static_range(TAPS):
                evens, odds = tl.split(tl.reshape(tl.load(shapes + 4 * tap), [BLOCK, 1, 2, 2]))
                per_row, constant = tl.split(evens)
                per_column, height = tl.split(odds)
                weight = tl.maximum(height - tl.abs(per_row * row + (per_column * column + constant)), 0)
                total += weight * tl.load(values + tap * LANES)
    tl.store(tile_of(image, rows * columns, LANES) + pixel * LANES, total, exists)


@kernel
def smear(sinogram, image, maps, rows, columns, views, cells, LANES: tl.constexpr, BLOCK: tl.constexpr):
    pixel, exists = owned(rows * columns, BLOCK)
    real = image.dtype.element_ty
    row, column = (pixel // columns).to(real), (pixel % columns).to(real)
    rays = tile_of(sinogram, views * cells, LANES)
    total = tl.zeros([BLOCK, LANES], real)
    for view in range(views):
        cell, nearness = shadow(maps + 6 * view, row, column)
        position = tl.minimum(tl.maximum(cell + 1, 0), cells + 1)
        right = position.to(tl.int32)
        tap, share, weight = rays + (view * cells + right) * LANES, position - right, nearness * nearness
        total += (weight - weight * share) * tl.load(tap - LANES, (right >= 1) & (right <= cells), 0)
        total += weight * share * tl.load(tap, right < cells, 0)
    tl.store(tile_of(image, rows * columns, LANES) + pixel * LANES, total, exists)


@kernel
def smear_adjoint(
    image, sinogram, steeps, intercepts, slopes, maps, groups, rows, columns, views, cells,
    LANES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """On each line that it crosses, a ray weighs the `groups` pixels nearest to it as `smear` does."""
    ray, exists = owned(views * cells, BLOCK)
    steep, intercept, slope = tl.load(steeps + ray) != 0, tl.load(intercepts + ray), tl.load(slopes + ray)
    count, width = tl.where(steep, rows, columns), tl.where(steep, columns, rows)
    pixels, view_map = tile_of(image, rows * columns, LANES), maps + 6 * (ray // cells)
    total = tl.zeros([BLOCK, LANES], slope.dtype)
    for line in range(tl.maximum(rows, columns)):
        first = tl.minimum(tl.maximum(intercept + slope * line - (groups - 2) / 2, 0), width).to(tl.int32)
        for tap in range(groups):
            row, column = tl.where(steep, line, first + tap), tl.where(steep, first + tap, line)
            cell, nearness = shadow(view_map, row.to(slope.dtype), column.to(slope.dtype))
            is_inside = (line < count) & (first + tap < width)
            weight = tl.where(is_inside, tl.maximum(1 - tl.abs(cell - ray % cells), 0) * nearness * nearness, 0)
            total += weight * tl.load(pixels + (row * columns + column) * LANES, is_inside, 0)
    tl.store(tile_of(sinogram, views * cells, LANES) + ray * LANES, total, exists)
