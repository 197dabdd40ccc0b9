"""A result as one HTML page that asks for nothing from outside."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from string import Template

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from wtv_torch.evaluation.sections import scale_bar
from wtv_torch.operators.projector import Projector

LONGEST_SIDE = 768
FULL_RELIANCE = 0.25
IGNORED_COLOUR = 255, 60, 40


@dataclass(frozen=True)
class Shown:
    """One slice of the result, with the prepared data that it was made from."""

    number: int
    sinogram: Tensor
    ray_weights: Tensor | None
    fbp: Tensor
    image: Tensor
    reliance: Tensor | None = None


def report(
    title: str,
    projector: Projector,
    slices: Sequence[Shown],
    misfits: Mapping[int, float],
    lines: Mapping[str, Sequence[str]],
    settings: Mapping[str, object],
    shifts: np.ndarray | None = None,
    upright: Mapping[str, np.ndarray] | None = None,
    unit: str | None = None,
) -> str:
    """The page. `lines` holds the warnings and the findings; all text is shown as text, whatever it holds."""
    white = max(float(np.quantile(each.image.cpu().numpy(), 0.999)) for each in slices) or 1.0

    def canvas(image: Tensor) -> str:
        length, label = scale_bar(image.shape[1], projector.geometry.pixel_size, unit)
        # A canvas is fitted into a square.
        bar = f'<div class="bar" style="width: {100 * length / max(image.shape):.3f}%">{escape(label)}</div>'
        return _canvas(image, white) + bar

    sections = {title.capitalize(): canvas(torch.from_numpy(image)) for title, image in (upright or {}).items()}
    lists = (
        f"<h2>{escape(heading)}</h2>"
        + (f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in found)}</ul>" if found else "<p>None.</p>")
        for heading, found in lines.items()
    )
    return Template(Path(__file__).with_name("report.html").read_text("utf-8")).substitute(
        title=escape(title),
        lines="".join(lists),
        white=f"{white:.6g}",
        slices="".join(_section(projector, each, canvas, misfits[each.number]) for each in slices)
        + _panels("Through the slices, with the first on top", sections) * bool(sections),
        misfits=_chart(misfits),
        shifts="" if shifts is None else _paths(shifts),
        settings="".join(
            f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in settings.items()
        ),
    )


def marked_sinogram(sinogram: Tensor, ray_weights: Tensor | None) -> np.ndarray:
    """RGB, with the ignored rays in red. They stay visible however much the picture is shrunk."""
    values = _shrunk(sinogram)
    low, high = np.quantile(values, [0.001, 0.999])
    colours = np.repeat((255 * np.clip((values - low) / (high - low or 1), 0, 1))[..., None], 3, axis=-1)
    if ray_weights is not None:
        colours[_shrunk((ray_weights == 0).to(sinogram)) > 0] = IGNORED_COLOUR
    return colours.astype(np.uint8)


def _section(projector: Projector, shown: Shown, canvas: Callable[[Tensor], str], misfit: float) -> str:
    used = 1 if shown.ray_weights is None else shown.ray_weights > 0
    ignored = 0 if shown.ray_weights is None else int((shown.ray_weights == 0).sum())
    figures = {
        "Result": canvas(shown.image),
        "FBP of the same views": canvas(shown.fbp),
        f"Sinogram, with {ignored} ignored rays in red": _picture(marked_sinogram(shown.sinogram, shown.ray_weights)),
    }
    # A cone's row is not explained by one slice.
    if projector.depth is None:
        residual = _shrunk((projector(shown.image) - shown.sinogram) * used)
        reach = float(np.quantile(np.abs(residual), 0.998)) or 1.0
        greys = (127.5 * (1 + np.clip(residual / reach, -1, 1))).astype(np.uint8)
        figures[f"What the result leaves unexplained, ±{reach:.2g}"] = _picture(greys)
    if shown.reliance is not None:
        caption = f"Where the result rests on the network's guess; white is {FULL_RELIANCE:.0%} of the object's level"
        figures[caption] = _picture((255 * np.clip(_shrunk(shown.reliance) / FULL_RELIANCE, 0, 1)).astype(np.uint8))
    return _panels(f"Slice {shown.number}" + ("" if np.isnan(misfit) else f": misfit {misfit:.2%}"), figures)


def _panels(title: str, figures: Mapping[str, str]) -> str:
    panels = "".join(f"<figure>{body}<figcaption>{caption}</figcaption></figure>" for caption, body in figures.items())
    return f'<h3>{title}</h3><div class="panels">{panels}</div>'


def _canvas(image: Tensor, white: float) -> str:
    """16 bits from -0.5 to 3.5 times `white`, so that a narrow window still has greys."""
    levels = (65535 * np.clip((_shrunk(image, is_even=True) / white + 0.5) / 4, 0, 1)).round().astype("<u2")
    data = base64.b64encode(levels.tobytes()).decode()
    return f'<canvas width="{levels.shape[1]}" height="{levels.shape[0]}" data-levels="{data}"></canvas>'


def _picture(colours: np.ndarray) -> str:
    Image.fromarray(colours).save(file := io.BytesIO(), "PNG")
    return f'<img alt="" src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'


def _shrunk(values: Tensor, *, is_even: bool = False) -> np.ndarray:
    factors = [-(-(max(values.shape) if is_even else side) // LONGEST_SIDE) for side in values.shape]
    return torch.nn.functional.avg_pool2d(values[None], factors, ceil_mode=True)[0].cpu().numpy()


def _chart(misfits: Mapping[int, float]) -> str:
    if np.isnan(list(misfits.values())).all():
        return "<p>FDK of a part of a volume has none.</p>"
    numbers, values = list(misfits), np.nan_to_num(list(misfits.values()), posinf=1)
    most = np.maximum.reduceat(values, np.arange(0, len(values), -(-len(values) // 300)))
    heights = 100 * most / (most.max() or 1)
    bars = "".join(
        f'<rect x="{x + 0.1}" y="{100 - h:.1f}" width="0.8" height="{h:.1f}"/>' for x, h in enumerate(heights)
    )
    text = f"Slices {numbers[0]} to {numbers[-1]}: median {np.median(values):.2%}, and at most {values.max():.2%}."
    return f'<p>{text}</p><svg viewBox="0 0 {max(len(most), 30)} 100" preserveAspectRatio="none">{bars}</svg>'


def _paths(shifts: np.ndarray) -> str:
    reach, lines = float(np.abs(shifts).max()) or 1.0, ""
    for path, colour in zip(shifts.T, ("#3b6ea5", "#d1722a"), strict=True):
        points = " ".join(f"{view},{50 - 48 * shift / reach:.1f}" for view, shift in enumerate(path))
        lines += f'<polyline points="{points}" fill="none" stroke="{colour}" vector-effect="non-scaling-stroke"/>'
    return (
        f"<h2>View shifts</h2><p>From the first view to the last, within ±{reach:.2g} cells: along the cells in blue, "
        "and along the rows in orange.</p>"
        f'<svg viewBox="0 0 {max(len(shifts) - 1, 1)} 100" preserveAspectRatio="none">{lines}</svg>'
    )
