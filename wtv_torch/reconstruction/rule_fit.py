"""Fit a method's rule for lam and eta, on images whose truth is known."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from wtv_torch.core.distance import relative_error
from wtv_torch.parameters.measurement import Measurement
from wtv_torch.parameters.rules import Rule
from wtv_torch.reconstruction.pipeline import Pipeline
from wtv_torch.reconstruction.table import Method

LAM_STEP, ETA_STEP = 0.6, 1.0
"""The spacing of the grid, in natural logarithms."""
SHRINKAGE = 0.003
"""What a change of 1 in a slope must gain in log error. Slopes that the data do not settle stay as they were."""


@dataclass(frozen=True)
class ErrorGrid:
    """Each slice's error on a grid of parameters, centred on what `rule` chooses for that slice."""

    rule: Rule
    features: Tensor
    errors: Tensor
    """(slices, lams, etas)"""

    def errors_of(self, rule: Rule) -> Tensor:
        """The errors that another rule would give, by interpolation."""
        return self._log_errors(torch.tensor([rule.lam, rule.eta]) - torch.tensor([self.rule.lam, self.rule.eta])).exp()

    def best_rule(self) -> Rule:
        """The rule that comes closest to each slice's best error, with large misses counting extra."""
        best = self.errors.amin((1, 2)).clamp(1e-9, 1e9).log()
        with torch.inference_mode(False), torch.enable_grad():
            change = torch.zeros(2, self.features.shape[1], requires_grad=True)
            optimizer = torch.optim.Adam([change], lr=0.02)
            for _ in range(500):
                optimizer.zero_grad()
                excess = self._log_errors(change) - best
                ((excess + 5 * excess.relu().square()).mean() + SHRINKAGE * change[:, 1:].square().sum()).backward()
                optimizer.step()
        lam, eta = (change.detach().double() + torch.tensor([self.rule.lam, self.rule.eta])).round(decimals=2).tolist()
        return Rule(tuple(lam), tuple(eta))

    def _log_errors(self, change: Tensor) -> Tensor:
        _, lams, etas = self.errors.shape
        reach = torch.tensor([LAM_STEP * (lams - 1) / 2, ETA_STEP * max(etas - 1, 1) / 2])
        position = self.features.clone() @ change.T / reach
        if etas == 1:
            position = position * torch.tensor([1, 0])
        table = self.errors.clamp(1e-9, 1e9).log()[:, None]
        inside = position.clamp(-1, 1)
        value = torch.nn.functional.grid_sample(table, inside.flip(-1)[:, None, None], "bicubic", "border", True)
        # Nothing is known beyond the grid, so going there costs.
        return value.flatten() + 0.2 * (position - inside).square().sum(-1)


@torch.no_grad()
def grid_search(
    measurements: Iterable[Measurement], method: Method, lams: int = 5, etas: int = 3, *, texture: bool = False
) -> ErrorGrid:
    """Solve every slice on a grid of `lams` x `etas` points. The measurements need references."""
    etas = etas if method.uses_eta else 1
    features, errors = [], []
    for measurement in measurements:
        assert measurement.reference is not None
        pipeline = Pipeline(measurement, method)
        lam, eta = pipeline.parameters()
        grid = [
            pipeline.run(lam * lam_factor, eta * eta_factor, max_iterations=150, tolerance=1e-3).image
            for lam_factor in _factors(lams, LAM_STEP)
            for eta_factor in _factors(etas, ETA_STEP)
        ]
        errors.append(torch.stack([relative_error(image, measurement.reference) for image in grid], dim=1))
        features.append(pipeline.features(texture=texture))
    return ErrorGrid(
        method.rule, torch.cat(features).float().cpu(), torch.cat(errors).float().cpu().view(-1, lams, etas)
    )


def _factors(count: int, step: float) -> list[float]:
    return ((torch.arange(count) - (count - 1) / 2) * step).exp().tolist()
