"""The projector of a volume, its transpose, and FDK's back projection.

One thread owns one ray or one voxel. Neighbouring threads own rows or slices that lie side by side in memory.
"""

import triton
import triton.language as tl

from wtv_torch.kernels.triton.blocks import SIZES
from wtv_torch.kernels.triton.projection import arctan, shadow

kernel = triton.jit(do_not_specialize=[*SIZES, "slices", "panel_rows", "taps"])


@triton.jit
def owned_in_volume(columns, depth, BLOCK: tl.constexpr):
    """This program's places in a volume of `columns` columns, each as its column and its height; and which exist."""
    place = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    exists = place // depth < columns
    place = tl.where(exists, place, 0)
    return place, (place // depth).to(tl.int32), (place % depth).to(tl.int32), exists


@triton.jit
def within(centre, reach, count):
    """The first and the end of those of `count` places that lie less than `reach` from `centre`."""
    first = tl.minimum(tl.maximum(centre - reach + 1, 0), count).to(tl.int32)
    return first, tl.maximum(tl.ceil(tl.minimum(tl.maximum(centre + reach, 0), count)).to(tl.int32), first)


@triton.jit
def _between(values, column, height, depth, exists):
    """A column's value at a height, with zeros beyond its ends."""
    height = tl.minimum(tl.maximum(height + 1, 0), depth + 1)
    above = height.to(tl.int32)
    tap, share = values + column.to(tl.int64) * depth + above, height - above
    below = tl.load(tap - 1, exists & (above >= 1) & (above <= depth), 0)
    return below + share * (tl.load(tap, exists & (above < depth), 0) - below)


@kernel
def project(
    image, sinogram, steeps, intercepts, slopes, lengths, scales, growths, stretches, plane,
    rows, columns, views, cells, slices, panel_rows, BLOCK: tl.constexpr,
):  # fmt: skip
    place, ray, row, exists = owned_in_volume(views * cells, panel_rows, BLOCK)
    steep, intercept, slope = tl.load(steeps + ray) != 0, tl.load(intercepts + ray) + 1, tl.load(slopes + ray)
    count, width = tl.where(steep, rows, columns), tl.where(steep, columns, rows)
    line_stride, stride = tl.where(steep, columns, 1), tl.where(steep, 1, columns)
    rise = row - tl.load(plane)
    start, climb = tl.load(plane + 1) + rise * tl.load(scales + ray), rise * tl.load(growths + ray)
    total = tl.zeros([BLOCK], slope.dtype)
    for line in range(tl.maximum(rows, columns)):
        position = tl.minimum(tl.maximum(intercept + slope * line, 0), width + 1)
        right = position.to(tl.int32)
        pixel, share, height = line * line_stride + right * stride, position - right, start + climb * line
        total += (1 - share) * _between(
            image, pixel - stride, height, slices, (line < count) & (right >= 1) & (right <= width)
        )
        total += share * _between(image, pixel, height, slices, (line < count) & (right < width))
    length = tl.load(lengths + ray) * tl.load(stretches + ray % cells * panel_rows + row)
    tl.store(sinogram + place, total * length, exists)


@kernel
def backproject(
    sinogram, image, steeps, hats, scales, growths, stretches, plane, maps, arc, taps,
    rows, columns, views, cells, slices, panel_rows, CURVED: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Each voxel weighs the rays within the bounds of its shadow. A curved detector takes `taps` cells throughout."""
    place, pixel, height, exists = owned_in_volume(rows * columns, slices, BLOCK)
    real = image.dtype.element_ty
    row, column = (pixel // columns).to(real), (pixel % columns).to(real)
    plane_row, rise = tl.load(plane), height - tl.load(plane + 1)
    total = tl.zeros([BLOCK], real)
    for view in range(views):
        centre, nearness = shadow(maps + 6 * view, row, column)
        if CURVED:
            centre, reach = tl.load(arc) * arctan(centre) + tl.load(arc + 1), taps.to(real) / 2 + 0 * centre
        else:
            per_row, per_column = tl.load(maps + 6 * view + 3), tl.load(maps + 6 * view + 4)
            down = tl.abs(tl.load(maps + 6 * view) - centre * per_row)
            across = tl.abs(tl.load(maps + 6 * view + 1) - centre * per_column)
            nearest = 1 / nearness - tl.maximum(tl.abs(per_row), tl.abs(per_column))
            reach = tl.maximum(down, across) / tl.maximum(nearest, 1e-6)
        first, end = within(centre, reach, cells)
        for tap in range(tl.max(end - first)):
            cell = tl.minimum(first + tap, cells - 1)
            ray = view * cells + cell
            hat = hats + 4 * ray.to(tl.int64)
            weight = tl.load(hat + 3) - tl.abs(tl.load(hat) * row + tl.load(hat + 1) * column + tl.load(hat + 2))
            line = tl.where(tl.load(steeps + ray) != 0, row, column)
            scale = tl.maximum(tl.load(scales + ray) + tl.load(growths + ray) * line, 1e-4)
            lowest, highest = within(plane_row + rise / scale, 1 / scale, panel_rows)
            highest = tl.where((weight > 0) & (first + tap < end), highest, lowest)
            for step in range(tl.max(highest - lowest)):
                own = lowest + step
                value = tl.load(sinogram + ray.to(tl.int64) * panel_rows + own, own < highest, 0)
                value *= tl.load(stretches + cell * panel_rows + own, own < highest, 0)
                total += weight * tl.maximum(1 - tl.abs((own - plane_row) * scale - rise), 0) * value
    tl.store(image + place, total, exists)


@kernel
def smear(sinogram, image, plane, maps, rows, columns, views, cells, slices, panel_rows, BLOCK: tl.constexpr):
    place, pixel, height, exists = owned_in_volume(rows * columns, slices, BLOCK)
    real = image.dtype.element_ty
    row, column = (pixel // columns).to(real), (pixel % columns).to(real)
    rise = height - tl.load(plane + 1)
    total = tl.zeros([BLOCK], real)
    for view in range(views):
        cell, nearness = shadow(maps + 6 * view, row, column)
        position = tl.minimum(tl.maximum(cell + 1, 0), cells + 1)
        right = position.to(tl.int32)
        ray, share = view * cells + right, position - right
        own = tl.load(plane) + rise * (tl.load(plane + 2) + tl.load(plane + 3) * nearness)
        value = (1 - share) * _between(sinogram, ray - 1, own, panel_rows, (right >= 1) & (right <= cells))
        total += nearness * nearness * (value + share * _between(sinogram, ray, own, panel_rows, right < cells))
    tl.store(image + place, total, exists)


@kernel
def smear_adjoint(
    image, sinogram, steeps, intercepts, slopes, plane, maps, taps,
    rows, columns, views, cells, slices, panel_rows, BLOCK: tl.constexpr,
):  # fmt: skip
    """On each line that it crosses, a ray weighs the voxels of the `taps` nearest pixels as `smear` does."""
    place, ray, own, exists = owned_in_volume(views * cells, panel_rows, BLOCK)
    real = image.dtype.element_ty
    steep, intercept, slope = tl.load(steeps + ray) != 0, tl.load(intercepts + ray), tl.load(slopes + ray)
    count, width = tl.where(steep, rows, columns), tl.where(steep, columns, rows)
    rise, plane_slice = own - tl.load(plane), tl.load(plane + 1)
    total = tl.zeros([BLOCK], real)
    for line in range(tl.maximum(rows, columns)):
        first = tl.minimum(tl.maximum(intercept + slope * line - (taps - 2) / 2, 0), width).to(tl.int32)
        for tap in range(taps):
            row, column = tl.where(steep, line, first + tap), tl.where(steep, first + tap, line)
            cell, nearness = shadow(maps + 6 * (ray // cells), row.to(real), column.to(real))
            is_inside = (line < count) & (first + tap < width)
            weight = tl.where(is_inside, (1 - tl.abs(cell - ray % cells)) * nearness * nearness, 0)
            step = tl.where(is_inside, tl.load(plane + 2) + tl.load(plane + 3) * nearness, 1)
            lowest, highest = within(plane_slice + rise / step, 1 / step, slices)
            highest = tl.where(weight > 0, highest, lowest)
            for later in range(tl.max(highest - lowest)):
                height = lowest + later
                value = tl.load(image + (row * columns + column).to(tl.int64) * slices + height, height < highest, 0)
                total += weight * tl.maximum(1 - tl.abs((height - plane_slice) * step - rise), 0) * value
    tl.store(sinogram + place, total, exists)
