"""The default's time over that of `tv`, on a batch of 16 slices."""

from functools import partial

import torch

from benchmarks import fair
from benchmarks.results import Results, parser_for
from benchmarks.speed.timing import race
from wtv_torch import Projector, prepare, reconstruct


def measure() -> dict[str, float]:
    scan = fair.scan_of(fair.images_of("mayo")[0], 0.005, 0.0)

    def whole(method: str) -> torch.Tensor:
        ready = prepare(scan.projector.geometry, scan.sinogram)
        return reconstruct(Projector(ready.geometry), ready.sinogram, method, error=ready.error).image

    return race({method: partial(whole, method) for method in ("tv", "auto")}, 2)


def main() -> None:
    results = Results.from_options("speed-default", parser_for(__doc__).parse_args())
    seconds = results.get("seconds", measure)
    row = [f"{seconds['tv']:.1f}", f"{seconds['auto']:.1f}", f"{seconds['auto'] / seconds['tv']:.2f}"]
    results.table("speed: default", ["`tv`, s", "the default, s", "ratio"], [row])


if __name__ == "__main__":
    main()
