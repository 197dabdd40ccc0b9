"""Batched reconstruction under a Lightning trainer."""

from collections.abc import Mapping, Sequence
from typing import Any

import lightning
from torch import Tensor

from lightning_modules.data.base import LazyBatch
from lightning_modules.metrics import SliceMetrics
from wtv_torch import InputError, Method, Projector, Reconstruction, reconstruct
from wtv_torch.geometry import Geometry
from wtv_torch.methods.reconstruct import ModelLike, resolve_method

Batch = Tensor | Sequence[Tensor] | Mapping[str, Any] | LazyBatch


class ReconstructionModule(lightning.LightningModule):
    """Runs FBP, the network, the weights and the solver on the trainer's device.

    A batch is a tensor of sinograms, a (sinogram, reference) pair, a dict with "sinogram" and optionally
    "reference", "ray_weights" and "error", or a batch of one of this package's data modules, which brings its own
    geometry. `predict_step` returns a `Reconstruction`, and `test_step` logs test_re, test_psnr and test_ssim.
    `options` are those of `wtv_torch.methods.reconstruct`, such as lam, eta and p.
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

    def forward(self, batch: Batch) -> Reconstruction:
        return reconstruct(**self.options | self._arguments(batch), method=self.method)

    def predict_step(self, batch: Batch, batch_index: int = 0) -> Reconstruction:
        return self(batch)

    def test_step(self, batch: Batch, batch_index: int = 0) -> None:
        arguments = self._arguments(batch)
        if "reference" not in arguments:
            raise InputError("testing needs batches with reference images")
        image = self(arguments).image
        self.log_dict(self.metrics(image, arguments["reference"], "test"), batch_size=len(image))

    def _arguments(self, batch: Batch) -> dict[str, Any]:
        named: Mapping[str, Any]
        if callable(batch):
            named = vars(batch())
        elif isinstance(batch, Mapping):
            named = batch
        else:
            named = dict(zip(("sinogram", "reference"), [batch] if isinstance(batch, Tensor) else batch, strict=False))
        projector = named.get("projector", self.projector)
        if projector is None:
            raise InputError("give ReconstructionModule a geometry, or batches from a data module")
        names = "sinogram", "reference", "ray_weights", "error"
        return {"projector": projector} | {name: named[name] for name in names if named.get(name) is not None}
