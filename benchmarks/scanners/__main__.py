"""The default on faulty and on clean scanners that are drawn at random, beside the same scans on perfect ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.results import Results, parser_for
from benchmarks.scanners import draws
from benchmarks.scanners.judging import outcome

FIRST_SEED = 70000
"""The draws that shaped the fit have lower ones, but for the clean 70073."""
RIGHT = 1.3


def with_noise(draw: draws.Draw) -> draws.Draw:
    """One in three has a scintillator's, which is blurred."""
    return draw if draw.seed % 3 else replace(draw, spread=0.8)


def faulty(seed: int) -> dict[str, Any]:
    draw = with_noise(draws.faulty(seed))
    found = outcome(draw)
    perfect, plain = (outcome(each, no_corrections=True)["error"] for each in (draw.perfect, draw))
    return {"fitted": found["error"], "perfect": perfect, "plain": plain, "warned": bool(found["warnings"])}


def clean(seed: int) -> list[str]:
    found = outcome(with_noise(draws.clean(seed)), method="fbp")
    return found["changes"] + found["warnings"]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--draws", type=int, default=200, metavar="N", help="faulty ones; half as many are clean")
    options = parser.parse_args()
    results, seeds = Results("scanners", options), range(FIRST_SEED, FIRST_SEED + options.draws)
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
        counts = harmed, silent, f"{sum(touched)} of {len(touched)}"
        rows.append([name, len(chosen), *shares, *counts])
    header = ["scans", "draws", "right without corrections", "right by default", "harmed"]
    results.table("scanners", [*header, "wrong in silence", "clean scans touched"], rows)


if __name__ == "__main__":
    main()
