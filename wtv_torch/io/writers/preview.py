"""A PNG of some of the slices."""

import math
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, PngImagePlugin

from wtv_torch.evaluation.sections import scale_bar, upright_sections
from wtv_torch.io.writers.images import Images

PREVIEW_SLICES = 16
CAPTION, NARROWEST = 16, 190
"""In pixels: the strip under each picture, and the least width that its text needs."""


def write_preview(path: Path, images: Images) -> None:
    """Up to 16 slices, evenly spread, and two upright sections. A few bright pixels do not set the grey scale."""
    count, voxel, shown, crosses = len(images.numbers), images.voxel, {}, []
    chosen = set(np.linspace(0, count - 1, min(count, PREVIEW_SLICES)).round().astype(int).tolist())
    for index, image in enumerate(images):
        crosses.append((image[len(image) // 2].copy(), image[:, image.shape[1] // 2].copy()))
        if index in chosen:
            shown[f"slice {images.numbers[index]}"] = image
    white = np.percentile(list(shown.values()), 99.9)
    shown |= upright_sections(crosses, voxel.depth / voxel.width)
    width = max(NARROWEST, *(image.shape[1] for image in shown.values()))
    columns, pictures = math.ceil(math.sqrt(len(shown))), list(shown.items())
    strips = []
    for first in range(0, len(pictures), columns):
        height = max(len(image) for _, image in pictures[first : first + columns])
        strip = Image.new("L", (columns * width, height + CAPTION))
        for place, (title, image) in enumerate(pictures[first : first + columns]):
            greys = (255 * np.clip(image / (white if white > 0 else 1), 0, 1)).round().astype(np.uint8)
            strip.paste(Image.fromarray(greys), (left := place * width, 0))
            pen, (length, label) = (
                ImageDraw.Draw(strip),
                scale_bar(min(image.shape[1], width - 100), voxel.width, voxel.unit),
            )
            pen.line([left + 2, height + 2, left + 1 + round(length), height + 2], 255, 2)
            pen.text((left + 2, height + 4), f"{label}   {title}", 255)
        strips.append(np.asarray(strip))
    (text := PngImagePlugin.PngInfo()).add_text("Software", "wtv")
    Image.fromarray(np.vstack(strips)).save(path, "PNG", pnginfo=text)
