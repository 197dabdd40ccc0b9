"""A PNG of some of the slices."""

import math
from pathlib import Path

import numpy as np
from PIL import Image, PngImagePlugin

from wtv_torch.io.writers.images import Images

PREVIEW_SLICES = 16


def write_preview(path: Path, images: Images) -> None:
    """Up to 16 slices, evenly spread, on one grey scale that a few bright pixels do not set."""
    chosen = set(np.linspace(0, images.count - 1, min(images.count, PREVIEW_SLICES)).round().astype(int).tolist())
    shown = np.stack([image for index, image in enumerate(images) if index in chosen])
    white = np.percentile(shown, 99.9)
    shown = np.clip(shown / (white if white > 0 else 1), 0, 1)
    columns = math.ceil(math.sqrt(len(shown)))
    shown = np.pad(shown, [(0, -len(shown) % columns), (0, 0), (0, 0)])
    sheet = np.vstack([np.hstack(list(row)) for row in shown.reshape(-1, columns, *shown.shape[1:])])
    (text := PngImagePlugin.PngInfo()).add_text("Software", "wtv")
    Image.fromarray((255 * sheet).round().astype(np.uint8)).save(path, "PNG", pnginfo=text)
