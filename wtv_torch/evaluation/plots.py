"""Figures, drawn with no display."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from wtv_torch.core.files import PathLike
from wtv_torch.core.outputs import new_output
from wtv_torch.reconstruction.tuning import Tuning

Crop = tuple[int, int, int]
"""The top, the left and the side of a square."""


def image_grid(
    rows: Sequence[Mapping[str, Tensor]], window: tuple[float, float] = (0.0, 1.0), crops: Sequence[Crop] = ()
) -> Figure:
    """Rows of titled images on one grey scale. Under each row comes a row for each crop."""
    strips = [(row, crop) for row in rows for crop in (None, *crops)]
    columns = max(len(row) for row in rows)
    figure = Figure(figsize=(2.3 * columns, 2.3 * len(strips) + 0.45 * len(rows)), layout="constrained")
    grid = figure.subplots(len(strips), columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for (row, crop), line in zip(strips, grid, strict=True):
        for axes, (title, image) in zip(line, row.items(), strict=False):
            values = image.detach().cpu().numpy()
            if crop is None:
                axes.set_title(title, fontsize=10)
                for top, left, side in crops:
                    axes.add_patch(Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color="orange", lw=0.8))
            else:
                top, left, side = crop
                values = values[top : top + side, left : left + side]
            axes.imshow(values, cmap="gray", vmin=window[0], vmax=window[1], interpolation="nearest" if crop else None)
    return figure


def first_look(sinogram: np.ndarray, image: Tensor, title: str) -> Figure:
    """A sinogram in colour, beside a slice."""
    figure = Figure(figsize=(10, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.imshow(sinogram, aspect="auto", interpolation="nearest", extent=(0, 1, 1, 0))
    left.set(title="Sinogram; ignored rays are red", xlabel="cells", ylabel="views", xticks=[], yticks=[])
    values = image.cpu().numpy()
    figure.colorbar(right.imshow(values, cmap="gray", vmin=0, vmax=max(np.quantile(values, 0.998), 1e-30)), shrink=0.8)
    right.set(title=title, xticks=[], yticks=[])
    return figure


def curves(
    lines: Mapping[str, tuple[Sequence[float], Sequence[float]]], x_label: str, y_label: str, log: str = ""
) -> Figure:
    """Labelled (x, y) lines; `log` names the logarithmic axes, as in "xy"."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for label, (x, y) in lines.items():
        axes.plot(x, y, label=label, marker="o" if len(x) < 15 else None, markersize=4)
    axes.set(xlabel=x_label, ylabel=y_label, **{f"{axis}scale": "log" for axis in log})
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    return figure


def tuning_plot(tuning: Tuning) -> Figure:
    """The error against lam for each eta, at the best p."""
    lines: dict[str, tuple[list[float], list[float]]] = {}
    for trial in sorted(tuning.trials, key=lambda trial: (trial.eta or 0, trial.lam)):
        if trial.p == tuning.best.p:
            lams, errors = lines.setdefault(f"eta = {trial.eta:.3g}" if trial.eta else "global TV", ([], []))
            lams.append(trial.lam)
            errors.append(trial.error)
    figure = curves(lines, "lam", "relative error" + ("" if tuning.against_reference else " of held-out views"), "x")
    figure.axes[0].plot(tuning.best.lam, tuning.best.error, "k*", markersize=12)
    return figure


def save_figure(figure: Figure, path: PathLike, *, overwrite: bool = False) -> None:
    with new_output(path, overwrite=overwrite) as temporary:
        figure.savefig(temporary, dpi=110, metadata={"Software": "wtv"} if temporary.suffix.lower() == ".png" else None)
