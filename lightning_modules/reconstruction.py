"""Batched reconstruction under a Lightning trainer."""

from typing import Any

import lightning

from lightning_modules.batches import Batch, arguments_of
from lightning_modules.metrics import SliceMetrics
from wtv_torch import InputError, Method, Projector, Reconstruction, reconstruct
from wtv_torch.geometry import Geometry
from wtv_torch.jobs.reconstructor import Reconstructor
from wtv_torch.reconstruction.reconstruct import ModelLike, resolve_method


class ReconstructionModule(lightning.LightningModule):
    """Runs FBP, the network, the weights and the solver on the trainer's device.

    A batch is a tensor of sinograms, a (sinogram, reference) pair, or a dict with "sinogram" and optionally
    "reference", "ray_weights", "error" and "geometry". The last, one or a list of one a sample, takes the place of the
    module's. `predict_step` returns a `Reconstruction`, and `test_step` logs test_re, test_psnr and test_ssim.

    Args:
        geometry: The scanner of batches that bring none.
        method: As in `reconstruct`.
        model: Likewise.
        backend: As for `Projector`.
        options: Further keywords of `reconstruct`, such as lam, eta and p.
    """

    def __init__(
        self,
        geometry: Geometry | None = None,
        method: str | Method | None = None,
        model: ModelLike | None = None,
        backend: str = "auto",
        **options: Any,
    ) -> None:
        super().__init__()
        self.projector = None if geometry is None else Projector(geometry, backend)
        self.method = resolve_method(
            method, model, stated=any(options.get(name) is not None for name in ("lam", "eta", "p"))
        )
        self.options = options
        self.metrics = SliceMetrics()
        self.reconstructor: Reconstructor | None = None

    @classmethod
    def of(cls, reconstructor: Reconstructor) -> "ReconstructionModule":
        # For a job, whose batches are a scan's raw rows. Its calibration has fixed the geometry and the corrections.
        module = cls(reconstructor.plan.geometry, reconstructor.solver.method, backend=reconstructor.plan.backend)
        module.reconstructor = reconstructor
        return module

    def forward(self, batch: Batch) -> Reconstruction:
        if self.reconstructor is not None:
            return self.reconstructor(batch)
        return reconstruct(**self.options | arguments_of(batch, self.projector), method=self.method)

    def predict_step(self, batch: Batch, batch_index: int = 0) -> Reconstruction:
        return self(batch)

    def test_step(self, batch: Batch, batch_index: int = 0) -> None:
        arguments = arguments_of(batch, self.projector)
        if "reference" not in arguments:
            raise InputError("testing needs batches with reference images")
        image = self(arguments).image
        self.log_dict(self.metrics(image, arguments["reference"], "test"), batch_size=len(image))
