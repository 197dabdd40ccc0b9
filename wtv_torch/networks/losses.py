"""Training losses. Each is a mean over the pixels of all images."""

from torch import Tensor

from wtv_torch.operators.gradient import gradient_magnitude, squared_gradient


def image_loss(output: Tensor, truth: Tensor) -> Tensor:
    """(output - truth)^2, which trains the paper's Net."""
    return (output - truth).square().mean()


def gradient_loss(output: Tensor, truth: Tensor) -> Tensor:
    """(|D output| - |D truth|)^2, which trains the paper's GNet. It fixes neither the output's sign nor its offset."""
    return (gradient_magnitude(output) - gradient_magnitude(truth)).square().mean()


def combined_loss(output: Tensor, truth: Tensor) -> Tensor:
    """(output - truth)^2 + |D (output - truth)|^2 / 4, which asks for the image and its edges together."""
    return image_loss(output, truth) + squared_gradient(output - truth).mean() / 4


LOSSES = {"image": image_loss, "gradient": gradient_loss, "combined": combined_loss}
