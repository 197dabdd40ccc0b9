"""Two volumes in fair simulations: the default against three-dimensional TV."""

from functools import cache

from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.cone.scans import VOLUMES, best_tv, error, fair_scan
from benchmarks.results import Results, parser_for
from wtv_torch import fbp, reconstruct
from wtv_torch.evaluation.plots import image_grid


@cache
def default(name: str) -> Tensor:
    projector, projections, _ = fair_scan(name)
    return reconstruct(projector, projections).image


def of_cone(name: str, label: str) -> float:
    projector, projections, truth = fair_scan(name)
    if label == "best TV":
        return best_tv(projector, projections, truth)
    return error(fbp(projector, projections) if label == "FDK" else default(name), truth)


def picture() -> Figure:
    projector, projections, truth = fair_scan("head")
    volumes = {"FDK, 45 views": fbp(projector, projections), "default": default("head"), "truth": truth}
    panels = {title: volume[len(truth) // 2] for title, volume in volumes.items()}
    sections = {f"{title}, from the side": volume[:, :, len(truth) // 2] for title, volume in volumes.items()}
    return image_grid([panels, sections], (0, 2))


def main() -> None:
    results = Results("cone-volumes", parser_for(__doc__).parse_args())
    rows = []
    for name in VOLUMES:
        fdk, tv, own = (results.get(f"{name}/{label}", of_cone, name, label) for label in ("FDK", "best TV", "default"))
        rows.append([name, f"{fdk:.4f}", f"{tv:.4f}", f"{own:.4f} ({own / tv:.2f})"])
    results.table("cone volumes", ["volume", "FDK", "best 3D TV", "default"], rows)
    results.figure("cone", picture)


if __name__ == "__main__":
    main()
