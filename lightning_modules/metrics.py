"""Means of RE, PSNR and SSIM over slices, across batches and devices."""

import torchmetrics
from torch import Tensor, nn

from wtv_torch.evaluation.metrics import scores


class SliceMetrics(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.means = nn.ModuleDict(
            {name: torchmetrics.MeanMetric(nan_strategy="ignore") for name in ("re", "psnr", "ssim")}
        )

    def forward(self, image: Tensor, reference: Tensor, prefix: str) -> dict[str, torchmetrics.Metric]:
        """Add these slices, and return the metrics under the names to log them by."""
        metrics: dict[str, torchmetrics.Metric] = {}
        for name, values in scores(image, reference).items():
            mean = self.means[name]
            assert isinstance(mean, torchmetrics.MeanMetric)
            # `trainer.validate` leaves sums behind that a later `fit` may not add to in place.
            if mean.weight.is_inference():
                mean.mean_value, mean.weight = mean.mean_value.clone(), mean.weight.clone()
            mean.update(values)
            metrics[f"{prefix}_{name}"] = mean
        return metrics
