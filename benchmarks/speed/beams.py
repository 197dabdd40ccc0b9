"""The solver's time under each beam, and one slice out of a tall stack against a stack of one."""

import contextlib
import io
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from benchmarks.results import Results, parser_for
from benchmarks.speed.timing import race
from lightning_modules.cli import main as wtv
from wtv_torch import FanBeamGeometry, ParallelBeamGeometry, Projector, add_noise, random_phantoms, solve

FAN = FanBeamGeometry.standard()
BEAMS = {
    "flat fan": FAN,
    "curved fan": replace(FAN, detector="curved"),
    "parallel": ParallelBeamGeometry(FAN.image_shape, FAN.angles, FAN.detector_count, 1 / FAN.magnification),
}
TALL = 2000


def beams() -> dict[str, float]:
    images, calls = random_phantoms(16), {}
    for name, geometry in BEAMS.items():
        projector = Projector(geometry)
        calls[name] = partial(solve, projector, projector(images), 1.0, max_iterations=50, tolerance=0)
    return race(dict(calls), 7)


def stacks() -> dict[str, float]:
    depths = add_noise(Projector(BEAMS["parallel"])(0.02 * random_phantoms(1)), 0.01)[0].numpy()

    def run(path: Path, index: int) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            wtv(["reconstruct", str(path), "--size=256", f"--slices={index}", "-o", str(path.with_suffix(".npy"))])

    with tempfile.TemporaryDirectory() as folder:
        for count in 1, TALL:
            with h5py.File(Path(folder) / f"{count}.h5", "w") as file:
                file["exchange/data"] = (5e4 * np.exp(-depths)).astype(np.uint16)[:, None].repeat(count, axis=1)
                file["exchange/data_white"] = np.full((10, count, FAN.detector_count), 5e4, np.uint16)
                file["exchange/theta"] = np.rad2deg(FAN.angles)
        return race({str(count): partial(run, Path(folder) / f"{count}.h5", count // 3) for count in (1, TALL)}, 3)


def main() -> None:
    results = Results.from_options("speed-beams", parser_for(__doc__).parse_args())
    solves, commands = results.get("beams", beams), results.get("stacks", stacks)
    rows = [[f"50 iterations on 16 slices, {name}", f"{solves[name]:.2f}"] for name in BEAMS]
    rows += [
        [f"`--slices N` of a Data Exchange stack of {count}", f"{seconds:.2f}"] for count, seconds in commands.items()
    ]
    results.table("beams", ["256 × 256 pixels, 45 views", "seconds"], rows)


if __name__ == "__main__":
    main()
