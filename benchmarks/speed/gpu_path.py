"""What can be known of the GPU path without a GPU: the compiled kernels, and the host's work around them."""

from benchmarks.results import Results, parser_for
from benchmarks.speed.compiled import compiled, figures, launches
from benchmarks.speed.host import host_work
from benchmarks.speed.volume_path import launches_an_iteration, memory, whole_job
from wtv_torch.kernels.self_check import CONE, ORBIT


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

    rows = []
    for name, geometry in {"a circle": CONE, "any orbit": ORBIT}.items():
        for kernel, launch in launches(geometry, geometry.detector_rows).items():  # type: ignore[attr-defined]
            if kernel.endswith("project") or geometry is CONE:
                both = [
                    results.get(f"volume/{name}/{kernel}/{target}", compiled, launch, target) for target in (80, 90)
                ]
                cells = (
                    " / ".join(f"{each[key] or 0:.3g}" for each in both) for key in ("registers", "spills", "loop")
                )
                rows.append([f"`{kernel}`" + f", {name}" * kernel.endswith("project"), *cells])
    results.table(
        "speed: volume kernels",
        ["kernel; sm_80 / sm_90", "registers", "spills", "instructions in the inner loop"],
        rows,
    )
    job, rows = (
        results.get("volume/job", whole_job),
        [["launches an iteration", results.get("volume/launches", launches_an_iteration)]],
    )
    for method in "tv", "auto":
        held = results.get(f"volume/memory/{method}", memory, method)
        rows.append([f"peak memory over the budget, `{method}` at 256³", f"{held['peak'] / held['budget']:.2f}"])
    rows.append(["a whole job: iterations; other operations; reads of values", "; ".join(map(str, job.values()))])
    results.table("speed: volume path", ["a volume", ""], rows)


if __name__ == "__main__":
    main()
