"""The default on faulty and on clean scanners that are drawn at random, beside the same scans on perfect ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.results import Results, parser_for
from benchmarks.scanners import draws
from benchmarks.scanners.blemishes import BLEMISHES
from benchmarks.scanners.judging import outcome
from wtv_torch.preparation.fitting.unknowns import visible

FIRST_SEED = 30000
"""The draws that shaped the fit have lower ones."""
RIGHT = 1.3


def faulty(seed: int) -> dict[str, Any]:
    draw = draws.faulty(seed)
    found = outcome(draw)
    perfect, plain = (outcome(each, no_corrections=True)["error"] for each in (draw.perfect, draw))
    return {"fitted": found["error"], "perfect": perfect, "plain": plain, "warned": bool(found["warnings"])}


def told(seed: int) -> float:
    """The error if all is stated, but for the shifts that an object in another place would give."""
    draw = draws.faulty(seed)
    draw = replace(draw, row=draw.perfect.row, flaws=replace(draw.flaws, row=0, air=0, flicker=0))
    shifts, angles = draw.shifts(), draw.angles()
    mean = np.linalg.lstsq(np.stack([angles**0, np.cos(angles), np.sin(angles)], 1), shifts[:, 0], rcond=None)[0][0]
    keys = {"view_shifts": visible(shifts, angles), "detector_offset": draw.offset - mean}
    geometry = draw.description() | keys | {"detector_roll_deg": draw.flaws.roll_deg}
    return float(outcome(draw, geometry=geometry, no_corrections=True)["error"])


def clean(seed: int) -> list[str]:
    found = outcome(draws.clean(seed), method="fbp")
    return found["changes"] + found["warnings"]


def blemished(seed: int) -> float:
    return float(outcome(draws.blemished(seed))["error"])


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument(
        "--draws", type=int, default=200, metavar="N", help="faulty ones; half as many are clean, and a third blemished"
    )
    options = parser.parse_args()
    results, seeds = Results.from_options("scanners", options), range(FIRST_SEED, FIRST_SEED + options.draws)
    found = {seed: results.get(f"faulty/{seed}", faulty, seed) for seed in seeds}
    said = {seed: results.get(f"clean/{seed}", clean, seed) for seed in seeds[: len(seeds) // 2]}

    def is_told_less(seed: int) -> bool:
        return draws.clean(seed).kind == "wide" or draws.clean(seed).arc == "limited arc"

    rows = []
    for name, chosen in {
        "all": list(seeds),
        "whole objects, all directions": [seed for seed in seeds if not is_told_less(seed)],
        "wide objects or limited arcs": [seed for seed in seeds if is_told_less(seed)],
    }.items():
        fitted, perfect, plain, warned = (np.array([found[seed][key] for seed in chosen]) for key in found[seeds[0]])
        shares = (f"{np.mean(error <= RIGHT * perfect):.1%}" for error in (plain, fitted))
        harmed, silent = (fitted > 1.05 * plain).sum(), ((fitted > 2 * perfect) & ~warned).sum()
        touched = [bool(said[seed]) for seed in chosen if seed in said]
        missed = [seed for seed in chosen if found[seed]["fitted"] > RIGHT * found[seed]["perfect"]]
        anyway = sum(results.get(f"told/{seed}", told, seed) > RIGHT * found[seed]["perfect"] for seed in missed)
        counts = f"{anyway} of {len(missed)}", harmed, silent, f"{sum(touched)} of {len(touched)}"
        rows.append([name, len(chosen), *shares, *counts])
    header = ["scans", "draws", "right without corrections", "right by default", "missed even if told", "harmed"]
    results.table("scanners", [*header, "wrong in silence", "clean scans touched"], rows)

    ratios: dict[str | None, list[float]] = {name: [] for name in BLEMISHES}
    for seed in seeds[: len(seeds) // 3]:
        ratio = results.get(f"blemished/{seed}", blemished, seed) / found[seed]["fitted"]
        ratios[draws.blemished(seed).blemish].append(ratio)
    rows = [[name, len(each), f"{np.median(each):.2f}", f"{max(each):.2f}"] for name, each in ratios.items() if each]
    results.table("blemishes", ["blemish", "draws", "median", "worst"], rows)


if __name__ == "__main__":
    main()
