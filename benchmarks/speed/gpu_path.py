"""What can be known of the GPU path without a GPU: the compiled kernels, and the host's work around them."""

from benchmarks.results import Results, parser_for
from benchmarks.speed.compiled import figures
from benchmarks.speed.host import host_work


def main() -> None:
    results = Results.from_options("speed-gpu-path", parser_for(__doc__).parse_args())
    found, rows = results.get("compiled", figures), []
    for name in dict.fromkeys(key.split("/")[0] for key in found):
        pair = found[f"{name}/4"], found[f"{name}/1"]
        keys = "registers", "spills", "instructions", "wide loads", "barriers"
        rows.append(
            [
                f"`{name}`",
                *(" / ".join("–" if each[key] is None else f"{each[key]:.3g}" for each in pair) for key in keys),
            ]
        )
    header = [
        "kernel; 4 lanes / 1",
        "registers",
        "spills",
        "instructions a value",
        "128-bit loads",
        "barriers in the loop",
    ]
    results.table("speed: compiled", header, rows)
    rows = []
    for label, model in ("the default, on drawn phantoms", None), ("with `chest`", "chest"):
        work = results.get(f"host/{model}", lambda model: host_work(model=model), model)
        rows.append([label, work["operations"], work["syncs"]])
    results.table("speed: host", ["`reconstruct`, four slices", "eager operations", "syncs"], rows)


if __name__ == "__main__":
    main()
