"""Ideas that the ablation measures, and that the library does not carry."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_modules import ImageDataModule
from wtv_torch import Measurement, gradient, gradient_adjoint, relative_error, solve, weight_map
from wtv_torch.networks import Model
from wtv_torch.parameters.rules import features
from wtv_torch.solver.steps import preconditioned_steps

Term = tuple[Tensor, Tensor | None]
"""sum bounds * |D (x - anchor)|, as the bounds and the anchor."""


def solve_terms(scan: Measurement, terms: Sequence[Term], start: Tensor, iterations: int = 100) -> Tensor:
    """The library's iteration, for a sum of penalties."""
    projector = scan.projector
    steps = preconditioned_steps(
        projector.backend_for(start), scan.scales, torch.stack([term[0] for term in terms]).sum(0), None
    )
    image, data_dual, duals = start, torch.zeros_like(scan.sinogram), [0 * gradient(start) for _ in terms]
    for _ in range(iterations):
        pull = torch.stack(duals).sum(0)
        estimate = (image - steps.primal * (projector.adjoint(data_dual) + gradient_adjoint(pull))).clamp(min=0)
        ahead = 2 * estimate - image
        misfit = projector(ahead) - scan.sinogram - data_dual
        data_dual = data_dual + steps.relaxation * steps.data / (1 + steps.data) * steps.filter(misfit)
        for (bounds, anchor), dual in zip(terms, duals, strict=True):
            moved = dual + steps.dual[:, None] / len(terms) * gradient(ahead if anchor is None else ahead - anchor)
            dual.lerp_(
                moved * (bounds / torch.hypot(*moved.unbind(1)).clamp(min=1e-20)).clamp(max=1)[:, None],
                steps.relaxation,
            )
        image = image.lerp(estimate, steps.relaxation)
    return estimate


def trained_through_solver(model: Model, data: ImageDataModule, device: torch.device, steps: int = 50) -> Model:
    """A copy of the model, fine-tuned on the error of Wl1's image after 20 unrolled iterations."""
    model = copy.deepcopy(model).to(device)
    optimizer = torch.optim.Adam(model.parameters(), 1e-4)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-4, total_steps=steps, pct_start=0.1)
    torch.manual_seed(0)
    data.setup()
    for _ in range(steps):
        chosen = torch.multinomial(torch.tensor(data.sampling_weights()), 1)
        scan = data.measure([data.training_indices[index] for index in chosen], device, None)
        assert scan.reference is not None
        lam, eta = model.info.rules["net-wl1"](scan.scales, features(scan.projector.geometry, scan.scales, None))
        guess = model(scan)
        image = solve(
            scan.projector, scan.sinogram, lam, weight_map(guess, eta), start=scan.pilot, max_iterations=20, tolerance=0
        ).image
        optimizer.zero_grad()
        relative_error(image, scan.reference).log().mean().backward()
        optimizer.step()
        schedule.step()
    return model
