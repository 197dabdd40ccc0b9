"""The ring correction: what it leaves of a detector's errors, and whether it spares what is round."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from benchmarks.results import Results, parser_for
from benchmarks.scanners import draws
from benchmarks.scanners.judging import error_within, field_of_view, quiet_job
from wtv_torch import ParallelBeamGeometry
from wtv_torch.geometry import even_angles
from wtv_torch.preparation.corrections.rings import rings
from wtv_torch.preparation.sinogram import Sinogram

FIRST_SEED, DRAWS, ROUND_DRAWS = 13000, 30, 5000


def _strong(cells: int, random: Generator) -> np.ndarray:
    errors = np.zeros(cells)
    for first, width in zip(random.choice(cells, 3), random.choice([1, 1, 2, 3], 3), strict=True):
        errors[first : first + width] = random.uniform(0.05, 0.2) * random.choice([-1, 1])
    return errors


def _uneven(cells: int, random: Generator) -> np.ndarray:
    return random.uniform(0.005, 0.03) * random.normal(size=cells)


def _broad(cells: int, random: Generator) -> np.ndarray:
    errors = gaussian_filter1d(random.normal(size=cells), random.uniform(0.7, 3))
    return random.uniform(0.005, 0.03) * errors / errors.std()


ERRORS = {"three stripes of 5 to 20%": _strong, "all cells by 0.5 to 3%": _uneven, "the same, in bands": _broad}


def errors_with(seed: int, kind: str | None) -> list[float]:
    """The RE in the field of view, without corrections and with them."""
    draw = draws.clean(seed)
    errors = ERRORS[kind](draw.cells, np.random.default_rng(seed)) if kind else 0
    counts, truth = (draw.counts() * np.exp(-errors)).astype(np.float32), draw.truth()
    scan = {"geometry": draw.description(), "flat": draw.photons, "axes": "slices,views,cells"}
    images = (np.asarray(quiet_job(counts, **scan, no_corrections=plain).image) for plain in (True, False))
    return [error_within(field_of_view(draw), image, truth) for image in images]


def round_scan(seed: int) -> tuple[Sinogram, ParallelBeamGeometry]:
    """A cylinder, a tube or a roll of many layers, on the axis or all but on it, by exact chords."""
    random = np.random.default_rng([seed, 5])
    cells, angles = int(random.integers(48, 400)), even_angles(int(random.integers(20, 121)), random.choice([180, 360]))
    geometry = ParallelBeamGeometry((cells, cells), angles, cells, detector_offset=random.uniform(-3, 3))
    radii = random.uniform(0.25, 0.6) * cells - np.cumsum(random.uniform(0.5, 6, random.choice([1, 2, 4, 100])))
    levels = random.random(len(radii)) * ((random.random(len(radii)) < 0.7) | (radii == radii[0]))
    middles = random.choice([0, random.uniform(0, 1)]) * np.cos(np.array(angles) + random.uniform(0, 7))
    places = (np.arange(4 * cells) + 0.5) / 4 - cells / 2 + geometry.detector_offset - middles[:, None]
    chords = np.sqrt((radii.clip(min=0) ** 2 - places[..., None] ** 2).clip(min=0)) @ np.diff(levels, prepend=0)
    depths, photons = chords.reshape(-1, cells, 4).mean(-1), 10 ** random.uniform(3.3, 7)
    passed = (random.poisson(photons * np.exp(-2 * depths / depths.max())) / photons).astype(np.float32)
    return Sinogram(-np.log(passed), passed), geometry


def largest_changes() -> list[float]:
    """Of the round scans that are changed at all, as a share of their contrast."""
    scans = map(round_scan, range(FIRST_SEED, FIRST_SEED + ROUND_DRAWS))
    changes = (np.abs(rings(scan, geometry)[0].values - scan.values).max() / scan.contrast for scan, geometry in scans)
    return [float(change) for change in changes if change]


def main() -> None:
    results = Results.from_options("rings", parser_for(__doc__).parse_args())
    slices = (seed for seed in range(FIRST_SEED, 2 * FIRST_SEED) if draws.clean(seed).beam != "cone")
    seeds, rows = [next(slices) for _ in range(DRAWS)], []
    found = {
        kind: np.array([results.get(f"{kind}/{seed}", errors_with, seed, kind) for seed in seeds])
        for kind in (None, *ERRORS)
    }
    for kind in ERRORS:
        plain, own = (found[kind] / found[None]).T
        ratios = (f"{np.median(each):.2f}; {each.max():.2f}" for each in (plain, own))
        rows.append([kind, *ratios, f"{(found[kind][:, 1] > 1.05 * found[kind][:, 0]).sum()} of {DRAWS}"])
    results.table("rings", ["the cells' errors", "without corrections", "by default", "harmed"], rows)
    changes = results.get("round", largest_changes)
    row = [ROUND_DRAWS, len(changes), f"{max(changes, default=0):.0%}"]
    results.table("round", ["round objects", "changed", "the largest change of a ray"], [row])


if __name__ == "__main__":
    main()
