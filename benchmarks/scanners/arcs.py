"""Drawn scanners whose angles or distance are stated wrongly: is the user warned, and told the right arc?"""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks.results import Results, parser_for
from benchmarks.scanners import draws
from benchmarks.scanners.draws import Draw, Flaws
from wtv_torch import inspect_scan

SEEDS = [seed for seed in range(30000, 30090) if draws.clean(seed).beam != "cone"]
OF_FANS: dict[str, Callable[[float], Flaws]] = {
    "the table turns the other way": lambda _: Flaws(arc=-1),
    "the source is 0.5 to 0.7 times as far as stated": lambda size: Flaws(distance=0.5 + 0.2 * size),
}
MISTAKES: dict[str, Callable[[float], Flaws]] = {
    **{f"the views are {name}": lambda size, name=name: Flaws(order=name) for name in draws.ORDERS},
    "4 to 16% of the frames are lost in one run": lambda size: Flaws(lost=0.04 + 0.12 * size),
    "the table speeds up, as time to the power 1.1 to 1.4": lambda size: Flaws(pace=1.1 + 0.3 * size),
    **OF_FANS,
}
BLAMES = "in the order", "turn evenly", "the views span", "other direction", "the fan is wider"


def misstated(seed: int) -> Draw:
    """By 8% up to a factor of two, either way. Every other one has an unknown axis too."""
    random = np.random.default_rng([seed, 5])
    factor = 2 ** (random.uniform(0.11, 1) * random.choice([-1, 1]))
    return replace(draws.clean(seed), flaws=Flaws(arc=float(factor), offset=random.uniform(-4, 4) * (seed % 2)))


def warnings_for(draw: Draw) -> str:
    found = inspect_scan(draw.counts(), geometry=draw.description(), flat=draw.photons, axes="slices,views,cells")
    return " ".join(found.warnings + found.findings)


def told_arc(draw: Draw) -> float:
    """In degrees; 0 if no warning names one."""
    told = re.search(r"set arc_deg: ([\d.]+)", warnings_for(draw))
    return float(told[1]) if told else 0.0


def is_blamed(seed: int, mistake: str) -> bool:
    random = np.random.default_rng([seed, 6])
    flaws = replace(MISTAKES[mistake](random.uniform()), offset=random.uniform(-3, 3) * (seed % 2))
    told = warnings_for(replace(draws.clean(seed), flaws=flaws))
    return any(words in told for words in BLAMES)


def main() -> None:
    results, rows = Results.from_options("arcs", parser_for(__doc__).parse_args()), []
    for arc in draws.ARCS:
        chosen = [misstated(seed) for seed in SEEDS if draws.clean(seed).arc == arc]
        told = np.array([results.get(str(draw.seed), told_arc, draw) for draw in chosen])
        is_right = np.isclose(told, [draw.arc_deg * draw.flaws.arc for draw in chosen], rtol=0.05)
        rows.append([arc, len(chosen), np.count_nonzero(told), is_right.sum()])
    results.table("arcs", ["said to be a", "draws", "warned of the arc", "told the right one, to 5%"], rows)

    def count(mistake: str, *, turns: bool) -> str:
        seeds = [seed for seed in range(30000, 30030) if (draws.clean(seed).arc_deg == 360) == turns]
        seeds = [seed for seed in seeds if mistake not in OF_FANS or draws.clean(seed).beam != "parallel"]
        blamed = sum(results.get(f"{mistake}/{seed}", is_blamed, seed, mistake) for seed in seeds)
        return f"{blamed} of {len(seeds)}"

    rows = [[mistake, count(mistake, turns=True), count(mistake, turns=False)] for mistake in MISTAKES]
    results.table("angles", ["mistake", "warned of, on 360 degrees", "on shorter arcs"], rows)


if __name__ == "__main__":
    main()
