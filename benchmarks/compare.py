"""Your own method beside the baselines, as in: python -m benchmarks.compare my_module:my_function"""

import argparse
import pkgutil
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from benchmarks import datasets, fair, scans
from benchmarks.measured_scans import BINNED
from benchmarks.results import stored
from wtv_torch import Projector
from wtv_torch.evaluation.metrics import scan_error

Own = Callable[[Projector, Tensor], Tensor]


def rows(method: Own) -> Iterator[tuple[str, float, float]]:
    """For each set, the errors of wtv's default and of the method, over that of best TV."""
    known = stored("scans")
    for name in BINNED:
        geometry, sinogram, reference = scans.expert(name)
        own = float(scan_error(method(Projector(geometry), sinogram), reference).mean())
        default, tv = (known[f"{name}/{label}"]["error"] for label in ("default", "best TV"))
        yield name, default / tv, own / tv
    known = stored("fair")
    for title, (name, *protocol) in fair.CASES.items():
        scan = fair.scan_of(fair.images_of(name)[0], *protocol)
        own = float(datasets.errors(scan, method(scan.projector, scan.sinogram)).mean())
        default, tv = (float(np.mean(known[f"{title}/{label}"])) for label in ("default", "best TV"))
        yield title, default / tv, own / tv


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", help="module:function, from a Projector and (slices, views, cells) to the images")
    method = pkgutil.resolve_name(parser.parse_args().method)
    print(f"{'error over that of best TV':36}{'default':>8}{'yours':>8}")
    for name, default, own in rows(method):
        print(f"{name:36}{default:8.2f}{own:8.2f}", flush=True)


if __name__ == "__main__":
    main()
