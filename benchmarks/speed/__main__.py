"""Time wtv beside its peers: 256 x 256 pixels, 45 views, 512 cells, float32. Keep the machine otherwise idle."""

import os
from functools import cache

import numpy as np
import torch

from benchmarks.results import Results, parser_for
from benchmarks.speed.contests import projections, solvers
from benchmarks.speed.convergence import Race
from benchmarks.speed.rival import report_rival
from wtv_torch.evaluation.plots import curves


def report_speed(results: Results, device: str) -> None:
    problem = cache(lambda: Race(device))
    counts = results.get("iterations needed", lambda: problem().other_histories())
    counts = counts | {"wtv": results.get("iterations of wtv", lambda: problem().history(16, 300))}
    pairs = results.get("projections", lambda: projections(problem(), device))
    rates = results.get("solvers", lambda: solvers(problem(), device, counts["wtv"]["worst"]))

    def cell(name: str) -> str:
        return f"{1000 * pairs[name]:.3g} ms, {pairs['ASTRA/1'] / pairs[name]:.1f}×" if name in pairs else "–"

    labels = {
        "auto": "wtv",
        "sparse": "wtv, `sparse` backend",
        "torch-radon": "torch-radon",
        "torchtomo": "torchtomo",
        "ASTRA": "ASTRA",
    }
    rows = [[label, cell(f"{key}/1"), cell(f"{key}/16")] for key, label in labels.items() if f"{key}/1" in pairs]
    results.table(f"speed: projections on {device}", ["projector", "one slice", "a slice in a batch of 16"], rows)

    contenders = {
        "wtv": ("wtv", rates["wtv"] / counts["wtv"]["worst"]),
        "ASTRA + NumPy, D scaled to the norm of K": ("scaled", rates["astra"]),
        f"the same, best step ratio (tau / sigma = {counts['balance'] ** 2:g})": ("tuned", rates["astra"]),
        "ODL's PDHG on ASTRA, best step ratio": ("tuned", rates["odl"]),
        "wtv, textbook steps": ("textbook", rates["textbook"]),
    }
    rows, lines = [], {}
    for label, (key, rate) in contenders.items():
        needed, over = counts[key]["worst"], "" if counts[key]["reached"] else "over "
        rows.append(
            [label, f"{over}{needed:.0f}", f"{over}{needed * rate:.3g} s", f"{over}{needed * rate / rates['wtv']:.0f}"]
        )
        lines[label] = (rate * np.array(counts[key]["iterations"])).tolist(), counts[key]["distances"]
    results.table(f"speed: solvers on {device}", ["solver", "iterations", "time a slice", "over wtv's"], rows)
    results.figure(f"speed-{device}", curves, lines, "seconds a slice", "distance to the minimiser", "xy")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cuda" if torch.cuda.is_available() else "cpu")
    options = parser.parse_args()
    results = Results(f"speed-{options.device}", options)
    report_speed(results, options.device)
    if "WTV_DATA" in os.environ:
        report_rival(Results("speed-svmbir", options))


if __name__ == "__main__":
    main()
