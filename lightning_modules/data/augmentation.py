"""Random changes to true images, made before they are projected."""

from collections.abc import Callable

import kornia
import torch
from torch import Tensor, nn


def flips() -> Callable[[Tensor], Tensor]:
    """Mirrors and quarter turns, which keep every pixel's value."""
    mirror = nn.Sequential(kornia.augmentation.RandomHorizontalFlip(), kornia.augmentation.RandomVerticalFlip())

    def augment(images: Tensor) -> Tensor:
        images = mirror(images[:, None])[:, 0]
        if images.shape[-1] != images.shape[-2]:
            return images
        return torch.where(_uniform(images) < 0.5, images.mT, images)

    return augment


def anatomy() -> Callable[[Tensor], Tensor]:
    """Other poses and fields of view, and the sharpness and grain of other scanners' kernels and slice widths."""
    pose = nn.Sequential(
        kornia.augmentation.RandomHorizontalFlip(),
        kornia.augmentation.RandomVerticalFlip(p=0.2),
        kornia.augmentation.RandomAffine(15, translate=(0.04, 0.04), scale=(0.8, 1.2), resample="bicubic", p=0.85),
    )

    def augment(images: Tensor) -> Tensor:
        images = pose(images[:, None]).clamp(min=0)
        sharpened = images + 2 * _uniform(images) * (images - kornia.filters.gaussian_blur2d(images, 5, (0.8, 0.8)))
        level = images.square().sum((-2, -1), keepdim=True) / images.sum((-2, -1), keepdim=True).clamp(min=1e-12)
        # Grain is strongest inside the body, where the fewest photons pass.
        body = kornia.filters.box_blur(images, 15, separable=True) / level.clamp(min=1e-12)
        grain = 0.07 * _uniform(images) * level * body.clamp(0, 1).sqrt() * torch.randn_like(images)
        return (sharpened + grain).clamp(min=0)[:, 0]

    return augment


AUGMENTATIONS: dict[str, Callable[[], Callable[[Tensor], Tensor]]] = {
    "none": nn.Identity,
    "flips": flips,
    "anatomy": anatomy,
}


def _uniform(images: Tensor) -> Tensor:
    return torch.rand(len(images), *[1] * (images.ndim - 1), device=images.device)
