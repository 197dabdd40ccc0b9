"""The README's figures, from the results that the other benchmarks keep."""

from collections.abc import Iterable
from statistics import mean

from benchmarks.measured_scans import BINNED, DENSER
from benchmarks.results import Results, parser_for, stored


def spanned(ratios: Iterable[float]) -> str:
    found = sorted(ratios)
    return f"{mean(found):.2f} on average, from {found[0]:.2f} to {found[-1]:.2f}"


def peers() -> list[list[str]]:
    """Each peer's time and error over wtv's, as far as the two did the same work."""
    slices, svmbir, cones = stored("speed-cpu")["projections"], stored("speed-svmbir"), stored("cone-rivals")
    cone = cones["projectors/circle"]
    rtk = cone["RTK, forward"] + min(cone["RTK, voxel-driven"], cone["RTK, Joseph"])
    rows = [
        ["a projection and its adjoint, 256²", "ASTRA", f"{slices['ASTRA/1'] / slices['auto/1']:.1f}×", ""],
        ["the same for a cone, 128³", "RTK", f"{rtk / cone['wtv']:.1f}×", ""],
    ]
    contests = {
        "a Mayo slice from 45 views": ("svmbir, best", svmbir["svmbir/Mayo"]),
        "the measured tooth": ("svmbir, best", svmbir["svmbir/tooth"]),
        "a cone, 64³": ("RTK, tuned 3D TV", cones["contest"]),
    }
    for work, (peer, found) in contests.items():
        seconds, error = (theirs / ours for theirs, ours in zip(found[peer], found["wtv, default"], strict=True))
        rows.append([f"the default on {work}", peer, f"{seconds:.1f}×", f"{error:.2f}×"])
    return rows


def rows() -> list[tuple[str, str]]:
    scans, full, cost, fair, volumes, scanners = (
        stored(name) for name in ("scans", "full-size-scans", "cone-pepper", "fair", "cone-volumes", "scanners")
    )
    binned = {name: scans[f"{name}/default"]["error"] / scans[f"{name}/best TV"]["error"] for name in BINNED}
    jobs = [(full[f"{name}/{every}/default"], full[f"{name}/{every}/best TV"]) for name, every in DENSER.items()]
    seconds = sorted(own["seconds"] for own, _ in jobs)
    simulated = (
        sum(fair[f"{name}, noise 0.005/default"]) / sum(fair[f"{name}, noise 0.005/best TV"])
        for name in ("Mayo", "other objects")
    )
    cones = (volumes[f"{name}/default"] / volumes[f"{name}/best TV"] for name in ("chest", "head"))
    draws = [each for key, each in scanners.items() if key.startswith("faulty")]
    right, plain = (mean(each[key] <= 1.3 * each["perfect"] for each in draws) for key in ("fitted", "plain"))
    own_size = "docs/results.md#at-a-scanners-own-size"
    return [
        (
            f"The whole default on one thread: [a measured slice]({own_size}) of 500 to 1400 pixels",
            f"{seconds[0]:.0f} to {seconds[-1]:.0f} s",
        ),
        ("The same for a measured cone of 296 × 280 × 280, from 45 views", f"{cost['pepper']['seconds']:.0f} s"),
        (
            f"Error on those {len(jobs)} slices, from about 120 views",
            spanned(own["error"] / tv["error"] for own, tv in jobs),
        ),
        (
            f"Error on [{len(binned)} binned measured scans](docs/results.md), from about 45 views",
            spanned(binned.values()),
        ),
        (
            "Error in [fair simulations](docs/results.md#fair-simulations): chests; other objects; two volumes",
            "{:.2f}; {:.2f}; {:.2f} and {:.2f}".format(*simulated, *cones),
        ),
        (
            f"[Faulty scanners](docs/preparation.md) that come out about right, of {len(draws)} drawn at random",
            f"{right:.1%}, and {plain:.1%} with no corrections",
        ),
    ]


if __name__ == "__main__":
    results = Results("headlines", parser_for(__doc__).parse_args())
    results.table("headlines", ["what", "figure"], rows())
    results.table("peers", ["work", "peer", "its time over wtv's", "its error over wtv's"], peers())
