"""The manual's drawings: each geometry from its own rays, and each fault before and after `prepare`."""

from dataclasses import replace

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from benchmarks.results import Results, parser_for
from wtv_torch import (
    FanBeamGeometry,
    Faults,
    Geometry,
    ParallelBeamGeometry,
    Projector,
    prepare,
    reconstruct,
    simulate,
    synthetic_image,
)
from wtv_torch.evaluation.plots import image_grid
from wtv_torch.geometry import even_angles
from wtv_torch.geometry.rays import cell_positions

SOURCE, BEHIND = 9.0, 6.0


def geometries() -> Figure:
    fan = FanBeamGeometry((6, 6), [0.0], 9, 1.5, SOURCE, BEHIND, detector_offset=1.2)
    beams: dict[str, Geometry] = {
        "beam: parallel": ParallelBeamGeometry((6, 6), [0.0], 9, 1.1, detector_offset=1.2),
        "beam: fan": fan,
        "beam: fan, detector: curved": replace(fan, detector="curved"),
    }
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    for axes, (title, geometry) in zip(figure.subplots(1, 3), beams.items(), strict=True):
        positions = cell_positions(geometry)
        angles, misses = geometry.rays_at(positions)
        radius = geometry.arc_radius
        x, y = (
            (radius * np.sin(angles), radius * np.cos(angles) - SOURCE) if radius else (positions, BEHIND + 0 * angles)
        )
        starts = misses * (geometry.beam == "parallel")
        axes.plot([starts, x], [0 * y - SOURCE, y], color="#d9a441", linewidth=0.7)
        axes.plot(x, y, "s-", color="#3b6ea5", markersize=5)
        axes.add_patch(Rectangle((-3, -3), 6, 6, facecolor="#e8ecf1", edgecolor="grey"))
        axes.plot([0, 0], [-SOURCE, BEHIND + 1.4], "k:", [0], [0], "k+", linewidth=0.8, markersize=9)
        labels = [
            (x[0], y[0] + 0.5, "cell 0"),
            (x[-1], y[-1] + 0.5, "cell 8"),
            (-1.7, 2.2, "row 0"),
            (0.9, -0.7, "axis"),
        ]
        spans = [((0, BEHIND + 0.9), (x[4], BEHIND + 0.9), (0.6, BEHIND + 1.6), "detector_offset", 0)]
        if geometry.beam == "fan":
            labels.append((1.5, -SOURCE - 0.3, "source"))
            spans.append(((-7, -SOURCE), (-7, 0), (-7.6, -SOURCE / 2), "source_distance", 90))
            spans.append(((-7, 0), (-7, BEHIND), (-7.6, BEHIND / 2), "detector_distance", 90))
        for start, end, place, name, turn in spans:
            axes.annotate(
                "", start, end, arrowprops={"arrowstyle": "|-|,widthA=0.2,widthB=0.2", "shrinkA": 0, "shrinkB": 0}
            )
            axes.text(*place, name, rotation=turn, ha="center", va="center", fontsize=9, family="monospace")
        for across, up, text in labels:
            axes.text(across, up, text, ha="center", fontsize=9)
        axes.annotate(
            "", (3.6, -7.6), (5.8, -6.2), arrowprops={"arrowstyle": "<-", "connectionstyle": "arc3,rad=-0.15"}
        )
        axes.text(5.2, -8.2, "t grows", fontsize=9)
        axes.set(title=title, xlim=(-8.3, 8.5), ylim=(-10, 8.6), aspect="equal")
        axes.set_axis_off()
    return figure


def faults() -> Figure:
    geometry = FanBeamGeometry((128, 128), even_angles(60, 360), 200, 1.1, 400, 200)
    image = 0.1 * synthetic_image(256)

    def scan(offset: float = 0.0, hardening: float = 0.0) -> torch.Tensor:
        scanner, generator = replace(geometry, detector_offset=offset), torch.Generator().manual_seed(0)
        return simulate(scanner, image, 0.004, fair=True, faults=Faults(hardening=hardening), generator=generator)[
            "sinogram"
        ]

    zinger, ring, stuck = scan(), scan(), scan()
    zinger[7, 90] = -1.2
    ring[:, [70, 121]] += 0.3
    stuck[:, 83] = 0
    cases = {"a zinger": zinger, "weak cells": ring, "a stuck cell": stuck, "air at -0.7": scan() - 0.7}
    cases |= {"axis 3 cells off": scan(3.3), "hardening": scan(hardening=0.3)}
    before, after = {}, {}
    for name, sinogram in cases.items():
        before[name] = reconstruct(Projector(geometry), sinogram, check=False).image
        ready = prepare(geometry, sinogram, beam_hardening="auto" if name == "hardening" else None)
        after[f"{name}, prepared"] = reconstruct(
            Projector(ready.geometry), ready.sinogram, ray_weights=ready.ray_weights
        ).image
    return image_grid([before, after], (0, 0.04))


def main() -> None:
    results = Results("drawings", parser_for(__doc__).parse_args())
    results.figure("geometries", geometries)
    results.figure("faults", faults)


if __name__ == "__main__":
    main()
