"""Drawn scanners whose arc is stated wrongly: is the user warned, and told the right one?"""

import re
from dataclasses import replace

import numpy as np

from benchmarks.results import Results, parser_for
from benchmarks.scanners import draws
from benchmarks.scanners.draws import Draw, Flaws
from benchmarks.scanners.judging import quiet_job

SEEDS = [seed for seed in range(30000, 30090) if draws.clean(seed).beam != "cone"]


def misstated(seed: int) -> Draw:
    """By 8% up to a factor of two, either way. Every other one has an unknown axis too."""
    random = np.random.default_rng([seed, 5])
    factor = 2 ** (random.uniform(0.11, 1) * random.choice([-1, 1]))
    return replace(draws.clean(seed), flaws=Flaws(arc=float(factor), offset=random.uniform(-4, 4) * (seed % 2)))


def told_arc(draw: Draw) -> float:
    """In degrees; 0 if no warning names one."""
    result = quiet_job(draw.counts(), geometry=draw.description(), flat=draw.photons, method="fbp", dry_run=True)
    told = re.search(r"set arc_deg: ([\d.]+)", " ".join(result.warnings))
    return float(told[1]) if told else 0.0


def main() -> None:
    results, rows = Results.from_options("arcs", parser_for(__doc__).parse_args()), []
    for arc in draws.ARCS:
        chosen = [misstated(seed) for seed in SEEDS if draws.clean(seed).arc == arc]
        told = np.array([results.get(str(draw.seed), told_arc, draw) for draw in chosen])
        is_right = np.isclose(told, [draw.arc_deg * draw.flaws.arc for draw in chosen], rtol=0.05)
        rows.append([arc, len(chosen), np.count_nonzero(told), is_right.sum()])
    results.table("arcs", ["said to be a", "draws", "warned of the arc", "told the right one, to 5%"], rows)


if __name__ == "__main__":
    main()
