"""The network that makes the guess: its architecture, its losses and its files."""

from wtv_torch.networks.losses import combined_loss, gradient_loss, image_loss
from wtv_torch.networks.model import Model, ModelInfo
from wtv_torch.networks.storage import load_model, save_model
from wtv_torch.networks.unet import ResidualUNet

__all__ = [
    "Model",
    "ModelInfo",
    "ResidualUNet",
    "combined_loss",
    "gradient_loss",
    "image_loss",
    "load_model",
    "save_model",
]
