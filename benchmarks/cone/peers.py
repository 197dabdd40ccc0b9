"""RTK and mbirtorch, on wtv's geometries and arrays."""

from collections.abc import Callable
from typing import Any

import itk
import numpy as np
import torch
from itk import RTK
from torch import Tensor

from wtv_torch import ConeBeamGeometry
from wtv_torch.geometry import Panel

IMAGE = itk.Image[itk.F, 3]
BACK_PROJECTORS = {
    "voxel-driven": lambda: RTK.BackProjectionImageFilter[IMAGE, IMAGE].New(),
    "Joseph": lambda: RTK.JosephBackProjectionImageFilter[IMAGE, IMAGE].New(),
}


class Rtk:
    """RTK turns about its y, which is wtv's height. Its x is wtv's, and its z runs down wtv's rows."""

    def __init__(self, geometry: Panel) -> None:
        self.geometry, self.orbit = geometry, RTK.ThreeDCircularProjectionGeometry.New()
        if not isinstance(geometry, ConeBeamGeometry):
            for source, middle, cell, row in geometry.to_vectors().reshape(-1, 4, 3)[..., [0, 2, 1]] * [1, 1, -1]:
                points = (itk.Point[itk.D, 3](each.tolist()) for each in (source, middle))
                steps = (itk.Vector[itk.D, 3]((each / np.linalg.norm(each)).tolist()) for each in (cell, row))
                self.orbit.AddProjection(*points, *steps)
            return
        distances = geometry.source_distance, geometry.source_distance + geometry.detector_distance
        for degrees in np.rad2deg(geometry.angles).tolist():
            self.orbit.AddProjection(*distances, degrees, geometry.detector_offset, geometry.row_offset)

    def project(self, volume: Tensor) -> Callable[[], Tensor]:
        """A run that is ready to be timed, with the arrays already in RTK's order. So are the others."""
        source = self._volume(volume)
        return lambda: self._run(
            RTK.JosephForwardProjectionImageFilter[IMAGE, IMAGE].New(), self._projections(), source
        )

    def backproject(self, projections: Tensor, kind: str) -> Callable[[], Tensor]:
        source = self._projections(projections)
        return lambda: self._run(BACK_PROJECTORS[kind](), self._volume(), source)

    def fdk(self, projections: Tensor) -> Tensor:
        return self._run(
            RTK.FDKConeBeamReconstructionFilter[IMAGE].New(), self._volume(), self._projections(projections)
        )

    def tv(self, projections: Tensor, alpha: float, beta: float) -> Tensor:
        """ADMM from FDK, with the matched back projector: the other has half as much error again."""
        template = RTK.ADMMTotalVariationConeBeamReconstructionFilter
        solver = template[next(iter(template.keys()))].New()
        solver.SetBackProjectionFilter(solver.BackProjectionType_BP_JOSEPH)
        solver.SetAlpha(alpha)
        solver.SetBeta(beta)
        solver.SetAL_iterations(10)
        solver.SetCG_iterations(3)
        solver.SetDisableDisplacedDetectorFilter(True)
        start = self._volume(self.fdk(projections).clamp(min=0))
        return self._run(solver, start, self._projections(projections)).clamp(min=0)

    def _run(self, step: Any, target: Any, source: Any) -> Tensor:
        step.SetInput(0, target)
        step.SetInput(1, source)
        step.SetGeometry(self.orbit)
        return _result(step)

    def _volume(self, values: Tensor | None = None) -> Any:
        return _image(self.geometry.volume_shape, values, [self.geometry.pixel_size] * 3)

    def _projections(self, values: Tensor | None = None) -> Any:
        steps = np.linalg.norm(self.geometry.to_vectors()[0, 6:].reshape(2, 3), axis=1).tolist()
        return _image(self.geometry.projection_shape, values, [*steps, 1])


def _image(shape: tuple[int, int, int], values: Tensor | None, spacing: list[float]) -> Any:
    array = (
        np.zeros((shape[1], shape[0], shape[2]), np.float32) if values is None else values.cpu().numpy().swapaxes(0, 1)
    )
    image = itk.image_from_array(np.ascontiguousarray(array))
    image.SetSpacing(spacing)
    image.SetOrigin([-(count - 1) / 2 * step for count, step in zip(array.shape[::-1], spacing, strict=True)])
    return image


def _result(step: Any) -> Tensor:
    step.Update()
    return torch.from_numpy(itk.array_from_image(step.GetOutput())).transpose(0, 1)


def by_mbirtorch(geometry: ConeBeamGeometry, projections: Tensor) -> Tensor:
    """At its defaults, on the geometry's grid. The first call compiles its kernels, which takes minutes."""
    import mbirtorch

    views = projections.cpu().numpy().swapaxes(0, 1).copy()
    distances = geometry.source_distance + geometry.detector_distance, geometry.source_distance
    model = mbirtorch.ConeBeamModel(views.shape, np.array(geometry.angles, np.float32), *distances)
    model.set_params(delta_det_channel=geometry.detector_spacing, delta_det_row=geometry.row_spacing, verbose=0)
    model.set_params(delta_voxel=geometry.pixel_size, recon_shape=(*geometry.image_shape, geometry.slices))
    volume, _ = model.recon(views, print_logs=False, logfile_path=None)
    return torch.as_tensor(np.asarray(volume)).permute(2, 0, 1)
