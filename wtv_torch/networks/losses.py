"""Training losses: from an output and its truth, each (..., rows, columns), to a mean."""

from torch import Tensor

from wtv_torch.operators.gradient import gradient_magnitude, squared_gradient
from wtv_torch.preprocessing.grid import middle


def image_loss(output: Tensor, truth: Tensor) -> Tensor:
    """(output - truth)^2, which trains the paper's Net."""
    return (output - truth).square().mean()


def gradient_loss(output: Tensor, truth: Tensor) -> Tensor:
    """(|D output| - |D truth|)^2, which trains the paper's GNet. It fixes neither the output's sign nor its offset."""
    return (gradient_magnitude(output) - gradient_magnitude(truth)).square().mean()


def combined_loss(output: Tensor, truth: Tensor) -> Tensor:
    """(output - truth)^2 + |D (output - truth)|^2 / 4, which asks for the image and its edges together."""
    return image_loss(output, truth) + squared_gradient(output - truth).mean() / 4


def log_error(output: Tensor, truth: Tensor, seen_shape: tuple[int, int] | None = None) -> Tensor:
    """The mean logarithm of each image's relative `combined_loss`, so that easy scans count as much as hard ones.

    Little can be learnt of what lies beyond the middle that an interior scan has seen.
    """
    squares = (output - truth).square() + squared_gradient(output - truth) / 4
    seen = middle(squares, seen_shape) if seen_shape else squares
    total = seen.sum((-2, -1)) + 0.02 * squares.sum((-2, -1))
    return (total / truth.square().sum((-2, -1)).clamp(min=1e-12) + 0.004**2).log().mean() / 2


LOSSES = {"image": image_loss, "gradient": gradient_loss, "combined": combined_loss}
