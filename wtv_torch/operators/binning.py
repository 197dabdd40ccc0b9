"""Several cells as one."""

from dataclasses import replace

from torch import Tensor

from wtv_torch.geometry import ConeBeamGeometry, Geometry


def binned_geometry(geometry: Geometry, factor: int) -> Geometry:
    """Cells that are `factor` times as wide. Those left over at the far end are dropped."""
    cells, spare = divmod(geometry.detector_count, factor)
    spacing = geometry.detector_spacing
    offset = geometry.detector_offset - spare * spacing / 2
    return replace(geometry, detector_count=cells, detector_spacing=factor * spacing, detector_offset=offset)


def coarser_geometry(geometry: Geometry, factor: int) -> Geometry:
    """`binned_geometry`, with the pixels and a cone's rows and slices `factor` times as large too."""
    rows, columns = (max(1, side // factor) for side in geometry.image_shape)
    if isinstance(geometry, ConeBeamGeometry):
        count, slices = geometry.detector_rows // factor, max(1, geometry.slices // factor)
        kept = geometry.select(range(count * factor))
        geometry = replace(kept, detector_rows=count, row_spacing=factor * geometry.row_spacing, slices=slices)
    return replace(
        binned_geometry(geometry, factor), image_shape=(rows, columns), pixel_size=factor * geometry.pixel_size
    )


def binned(sinogram: Tensor, ray_weights: Tensor | None, factor: int) -> tuple[Tensor, Tensor | None]:
    """The mean of each group of cells, and of their weights. Rays with no weight count only where none has any."""

    def mean(values: Tensor) -> Tensor:
        return values[..., : values.shape[-1] // factor * factor].unflatten(-1, (-1, factor)).mean(-1)

    if ray_weights is None:
        return mean(sinogram), None
    used = (ray_weights > 0) + 1e-6
    return mean(sinogram * used) / mean(used), mean(ray_weights)
