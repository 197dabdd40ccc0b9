"""The projector of any orbit, and its transpose; see kernels/orbit.py. One thread owns one ray or one voxel."""

import triton
import triton.language as tl

from wtv_torch.kernels.triton.volume import kernel, owned_in_volume, within


@triton.jit
def _along(frame, cell, row):
    return tl.load(frame) + cell * tl.load(frame + 3) + row * tl.load(frame + 6)


@triton.jit
def _turned(axis, down, across, deep):
    """The three, from that of the axis on."""
    first = tl.where(axis == 0, down, tl.where(axis == 1, across, deep))
    second = tl.where(axis == 0, across, tl.where(axis == 1, deep, down))
    return first, second, tl.where(axis == 0, deep, tl.where(axis == 1, down, across))


@triton.jit
def _ray(frame, cell, row):
    """The axis that it steps along; where it crosses plane 0, and its slope, on the other two; and a step's length."""
    down, across, deep = _along(frame + 9, cell, row), _along(frame + 10, cell, row), _along(frame + 11, cell, row)
    is_upright = tl.abs(deep) > 1.0001 * tl.maximum(tl.abs(down), tl.abs(across))
    axis = tl.where(is_upright, 2, (tl.abs(across) > 1.0001 * tl.abs(down)).to(tl.int32))
    ahead, slope_a, slope_b = _turned(axis, down, across, deep)
    at, a, b = _turned(axis, _along(frame, cell, row), _along(frame + 1, cell, row), _along(frame + 2, cell, row))
    slope_a, slope_b = slope_a / ahead, slope_b / ahead
    return (
        axis,
        a - slope_a * at,
        slope_a,
        b - slope_b * at,
        slope_b,
        tl.sqrt(1 + slope_a * slope_a + slope_b * slope_b),
    )


@kernel
def project(image, sinogram, frames, pixel, rows, columns, views, cells, slices, panel_rows, BLOCK: tl.constexpr):
    place, ray, row, exists = owned_in_volume(views * cells, panel_rows, BLOCK)
    axis, a, slope_a, b, slope_b, length = _ray(frames + 18 * (ray // cells), ray % cells, row)
    count, count_a, count_b = _turned(axis, rows, columns, slices)
    stride, stride_a, stride_b = _turned(axis, columns * slices, slices, 1)
    total = tl.zeros([BLOCK], a.dtype)
    for plane in range(tl.max(count)):
        along = tl.minimum(tl.maximum(a + slope_a * plane + 1, 0), count_a + 1)
        across = tl.minimum(tl.maximum(b + slope_b * plane + 1, 0), count_b + 1)
        i, j = along.to(tl.int32), across.to(tl.int32)
        far = image + plane * stride.to(tl.int64) + i * stride_a.to(tl.int64) + j * stride_b.to(tl.int64)
        for back in tl.static_range(2):
            line, meets = far - back * stride_a, (plane < count) & (i >= back) & (i - back < count_a)
            before = tl.load(line - stride_b, meets & (j >= 1) & (j <= count_b), 0)
            value = before + (across - j) * (tl.load(line, meets & (j < count_b), 0) - before)
            total += (i + 1 - along if back else along - i) * value
    tl.store(sinogram + place, total * length * tl.load(pixel), exists)


@triton.jit
def _shadow(scaled, depths, down, across, deep, depth, count):
    """The cells, or rows, of the rays that may weigh a voxel: they pass within one voxel of it in one of its planes."""
    centre = (
        tl.load(scaled) * down + tl.load(scaled + 1) * across + tl.load(scaled + 2) * deep + tl.load(scaled + 3)
    ) / depth
    first, second = (
        tl.abs(tl.load(scaled) - centre * tl.load(depths)),
        tl.abs(tl.load(scaled + 1) - centre * tl.load(depths + 1)),
    )
    third = tl.abs(tl.load(scaled + 2) - centre * tl.load(depths + 2))
    nearest = tl.abs(depth) - tl.abs(tl.load(depths)) - tl.abs(tl.load(depths + 1)) - tl.abs(tl.load(depths + 2))
    widest = first + second + third - tl.minimum(tl.minimum(first, second), third)
    return within(tl.where(nearest > 0, centre, 0), tl.where(nearest > 0, widest / nearest, count), count)


@kernel
def backproject(
    sinogram, image, frames, pixel, maps, rows, columns, views, cells, slices, panel_rows, BLOCK: tl.constexpr
):
    place, voxel, height, exists = owned_in_volume(rows * columns, slices, BLOCK)
    real = image.dtype.element_ty
    down, across, deep = (voxel // columns).to(real), (voxel % columns).to(real), height.to(real)
    total = tl.zeros([BLOCK], real)
    for view in range(views):
        depths = maps + 12 * view + 8
        depth = tl.load(depths) * down + tl.load(depths + 1) * across + tl.load(depths + 2) * deep + tl.load(depths + 3)
        first, end = _shadow(depths - 8, depths, down, across, deep, depth, cells)
        lowest, highest = _shadow(depths - 4, depths, down, across, deep, depth, panel_rows)
        steps = tl.max(highest - lowest)
        for tap in range(tl.max(end - first)):
            for step in range(steps):
                cell, row = first + tap, lowest + step
                axis, a, slope_a, b, slope_b, length = _ray(frames + 18 * view, cell, row)
                plane, own_a, own_b = _turned(axis, down, across, deep)
                weight = tl.maximum(1 - tl.abs(a + slope_a * plane - own_a), 0)
                weight *= tl.maximum(1 - tl.abs(b + slope_b * plane - own_b), 0)
                ray = (view * cells + cell).to(tl.int64) * panel_rows + row
                total += weight * length * tl.load(sinogram + ray, (cell < end) & (row < highest), 0)
    tl.store(image + place, total * tl.load(pixel), exists)
