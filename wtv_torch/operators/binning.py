"""Several cells as one."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from wtv_torch.geometry import Geometry, Panel


def binned_geometry(geometry: Geometry, factor: int) -> Geometry:
    """Cells that are `factor` times as wide. Those left over at the far end are dropped."""
    cells, spare = divmod(geometry.detector_count, factor)
    return geometry.with_cells(cells, factor, -spare / 2)


def coarser_geometry(geometry: Geometry, factor: int) -> Geometry:
    """`binned_geometry`, with the pixels and a panel's rows and slices `factor` times as large too."""
    rows, columns = (max(1, side // factor) for side in geometry.image_shape)
    grid: dict[str, Any] = {"image_shape": (rows, columns), "pixel_size": factor * geometry.pixel_size}
    if isinstance(geometry, Panel):
        (count, spare), grid["slices"] = divmod(geometry.detector_rows, factor), max(1, geometry.slices // factor)
        geometry = geometry.with_rows(count, factor, -spare / 2)
    return replace(binned_geometry(geometry, factor), **grid)


def binned(sinogram: Tensor, ray_weights: Tensor | None, factor: int) -> tuple[Tensor, Tensor | None]:
    """The mean of each group of cells, and of their weights. Rays with no weight count only where none has any."""

    def mean(values: Tensor) -> Tensor:
        return values[..., : values.shape[-1] // factor * factor].unflatten(-1, (-1, factor)).mean(-1)

    if ray_weights is None:
        return mean(sinogram), None
    used = (ray_weights > 0) + 1e-6
    return mean(sinogram * used) / mean(used), mean(ray_weights)
