"""The benchmarks. Each yields rows of a table: what was run, and what was measured."""

import json
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from measure import DATA, counted, hardware, measure, wake

Rows = Iterator[tuple[str, str]]
BENCHMARKS: dict[str, Callable[[], Rows]] = {}
FIVE = "--sensors 5 --actuators 5"


def benchmark(function: Callable[[], Rows]) -> Callable[[], Rows]:
    BENCHMARKS[function.__name__.replace("_", "-")] = function
    return function


def cost(run: Any) -> str:
    return f"{run.seconds:.3g} s, {run.memory / 1e9:.2f} GB"


def error(hsv: list[float], expected: Any) -> str:
    return f"HSVs to {abs(np.divide(hsv[: len(expected)], expected) - 1).max():.0e}"


def offset(coords: list[list[float]], expected: list[float]) -> str:
    return f"places to {min(abs(np.sort(sign * np.ravel(coords)) - expected).max() for sign in (1, -1)):.3f}"


@benchmark
def rail() -> Rows:
    path = DATA / "rail/rail_79841.mat"
    expected = json.loads((DATA / "reference.json").read_text())["rail/rail_79841.mat"]["hsv"]
    line = f"reduce {path} --rank 20"
    pairs = [(measure("pymor", str(path), 20), measure("cli", line, False)) for _ in range(5)]
    peer, run = map(median, zip(*pairs))
    ratios = sorted(theirs.seconds / own.seconds for theirs, own in pairs)
    yield "`rail_79841` to order 20, pyMOR's `BTReductor`", f"{cost(peer)}, {error(peer.hsv, expected)}"
    yield (
        "… lrbal, SciPy",
        f"{cost(run)}, {error(run.hsv, expected)}: **{ratios[2]:.1f}× faster** ({ratios[0]:.1f} to {ratios[-1]:.1f} in "
        f"five pairs of runs), in {run.memory / peer.memory:.2f} of the memory",
    )
    run = measure("cli", line, False, ranks=2)
    yield "… lrbal, PETSc on 2 ranks", f"{cost(run)}, {error(run.hsv, expected)}"


def median(runs: Sequence[Any]) -> Any:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def timing(job: str, *arguments: Any, hsvs: int = 0, repeats: int = 1, ranks: int = 0) -> str:
    """The median run. With --release that takes turns with it, and their first `hsvs` are compared."""
    codes = (False, True) if "--release" in sys.argv else (False,)
    turns = [[measure(job, *arguments, ranks=ranks, release=release) for release in codes] for _ in range(repeats)]
    new, *released = map(median, zip(*turns))
    return cost(new) + "".join(
        f", the release {cost(old)}: **{old.seconds / new.seconds:.2f}× as fast**, in "
        f"{new.memory / old.memory:.2f} of the memory" + (f"; {error(new.hsv, old.hsv[:hsvs])} of its" if hsvs else "")
        for old in released
    )


@benchmark
def projection() -> Rows:
    for source, rank in (("ginzburg-landau-2d:nx=300,ny=150", 20), ("ginzburg-landau:n=1000000", 5)):
        yield f"`{source}`, {rank} modes", timing("cli", f"reduce {source} --rank {rank}", False, hsvs=rank, repeats=3)


@benchmark
def operating_points() -> Rows:
    """One is the mean of the three, each by itself, since they differ in their cost."""
    wakes = [wake(1, reynolds) for reynolds in (40, 60, 100)]
    for title, job, points, *request in (
        ("wakes at Re 40, 60 and 100, by log det", "wakes_at", wakes),
        ("three planes of 20,000 states, 6 noisy sensors", "planes_at", [0.2, 0.3, 0.38], [6], {"noise": 0.1}),
        ("… two pairs in closed loop", "planes_at", [0.3, 0.45, 0.55], [2, 2], {"closed_loop": True}),
    ):
        groups = [points, *([point] for point in points)]
        turns = [[measure(job, group, *request) for group in groups] for _ in range(3)]
        together, *alone = map(median, zip(*turns))
        seconds, memory = np.mean([(run.seconds, run.memory) for run in alone], axis=0)
        ratios = f"**{together.seconds / seconds:.2f}× one**, in {together.memory / memory:.2f} of the memory"
        yield title, f"{cost(together)}: {ratios}"


@benchmark
def failure() -> Rows:
    plain, robust = map(median, zip(*([measure("failure", failures) for failures in (0, 1)] for _ in range(3))))
    for title, run in (("20 noisy sensors among 10^6", plain), ("… with `--failures 1`", robust)):
        ratio = f": **{run.seconds / plain.seconds:.2f}× as long**" * (run is robust)
        yield title, f"{cost(run)}{ratio}; an error of {run.error:.4f}, and {run.lost:.4f} after the worst failure"


@benchmark
def wakes() -> Rows:
    yield "Re 60, 26,352 states, 6 pairs", timing("flow_everywhere", wake(1, 60), hsvs=4, repeats=3)
    for reynolds in (40, 100):
        yield f"… Re {reynolds}", timing("flow_everywhere", wake(1, reynolds), hsvs=4)
    yield "… Re 60, 2 inputs and 2 outputs, 6 modes", timing("flow_between_ports", wake(1, 60), hsvs=4)
    yield "Re 70 on a polar mesh of quadrilaterals, 6 pairs", timing("flow_everywhere", "polar", hsvs=4)


@benchmark
def finer_wake() -> Rows:
    yield "Re 60, 102,282 states, 6 pairs", timing("flow_everywhere", wake(2, 60), hsvs=4)


@benchmark
def largest_wake() -> Rows:
    one, run = (measure(job, wake(6, 60), ranks=2) for job in ("one_factorisation", "flow_everywhere"))
    yield (
        f"Re 60, {run.states:,} states, 6 pairs, 2 ranks",
        f"{cost(run)}: as long as {run.seconds / one.seconds:.0f} factorisations",
    )


@benchmark
def few_inputs() -> Rows:
    line = f"reduce {DATA / 'rail/rail_79841.mat'} --rank 20"
    yield "`rail_79841` to order 20", timing("cli", line, False, hsvs=20, repeats=5)
    line = f"reduce {DATA / 'slicot/iss12a.mat'} --rank 12"
    auto, dense = (measure("cli", f"{line} --method {method}", False) for method in ("auto", "dense"))
    expected = json.loads((DATA / "reference.json").read_text())["slicot/iss12a.mat"]["hsv"]
    yield (
        "`iss12a`, lightly damped, by `auto`",
        f"{auto.seconds:.1f} s, {error(auto.hsv, expected)}: {auto.seconds / dense.seconds:.2f}× the time of `dense`",
    )


@benchmark
def plate() -> Rows:
    peer, run = (measure("plate", str(DATA / "plate"), peer) for peer in (True, False))
    expected = json.loads((DATA / "reference.json").read_text())["plate"]["hsv"]
    yield (
        "CalculiX plate, 19,980 degrees of freedom, 10 HSVs",
        f"{cost(run)}, {error(run.hsv, expected)}: **{run.seconds / peer.seconds:.2f}× the time** of `eigsh` for 60 "
        f"modes, in {run.memory / peer.memory:.2f} of its memory",
    )


@benchmark
def largest() -> Rows:
    for source in ("ginzburg-landau:n=10000000", "ginzburg-landau-2d:nx=1600,ny=800"):
        yield f"`{source}`, 5 modes", cost(measure("cli", f"reduce {source} --rank 5 --memory 22GB", False))


@benchmark
def pivoting() -> Rows:
    for kind in ("random", "smooth"):
        peer, run = measure("pivots", kind, True), measure("pivots", kind, False)
        one, two = (measure("pivots", kind, False, ranks=ranks, threads=1) for ranks in (1, 2))
        assert peer.pivots == run.pivots == two.pivots
        yield (
            f"`pivot_rows`, 2²⁰ × 64, {kind}",
            f"{run.seconds:.2f} s, LAPACK {peer.seconds:.2f} s: **{peer.seconds / run.seconds:.1f}× faster**, same "
            f"pivots, {run.extra:.0%} more memory than the matrix. On one thread {one.seconds:.2f} s, kernels "
            f"{one.kernels:.0%}; 2 ranks {one.seconds / two.seconds:.2f}× that",
        )


@benchmark
def constraints() -> Rows:
    run = measure("constrained_selection")
    for name, own, peer in (
        ("costs", run.costs, "ccqr"),
        ("half the rows forbidden", run.region, "gqr"),
        ("… and a spacing", run.spaced, "gqr"),
    ):
        ratio = getattr(run, peer) / own
        yield (
            f"Selection, 2²⁰ × 32, {name}",
            f"{own:.2f} s: **{ratio:.0f}× faster** than PySensors' `{peer.upper()}`, {own / run.plain:.1f}× plain "
            f"pivoting",
        )


@benchmark
def ensemble() -> Rows:
    run = measure("ensemble", 500, threads=1)
    for name, mean, optimal in zip(("pivots", "greedy log det", "`--refine`"), run.mean, run.optimal):
        yield (
            f"7 sensors of 25 on 500 `random` systems, {name}",
            f"at least as good as {mean:.4%} of all subsets; the optimum in {optimal:.1%}",
        )


@benchmark
def dense() -> Rows:
    peer, run = measure("dense_balancing", 2000), measure("cli", "reduce ginzburg-landau --rank 5", False)
    yield (
        "`ginzburg-landau`, n = 2,000",
        f"{run.seconds:.2f} s, dense SciPy {peer.seconds:.0f} s: **{peer.seconds / run.seconds:.0f}× faster**, "
        f"{error(run.hsv, peer.hsv)}",
    )


@benchmark
def grid() -> Rows:
    hsv, places, before = (
        [514.71326, 124.69379, 40.301378, 14.855910, 6.127259],
        [-8.60, -3.44, 0.61, 4.40, 8.59],
        None,
    )
    for keys, ranks in (
        ("n=10000", 0),
        ("n=100000", 0),
        ("n=1000000", 0),
        ("n=1000000", 2),
        ("n=1000000,stretch=1", 2),
    ):
        run = measure("cli", f"place ginzburg-landau:{keys} {FIVE}", ranks=ranks)
        growth = (
            f"; {run.seconds / before.seconds:.1f}× the time and {run.memory / before.memory:.1f}× the memory"
            if before and not ranks
            else ""
        )
        yield (
            f"`ginzburg-landau:{keys}`" + ", 2 ranks" * bool(ranks),
            f"{cost(run)}, {error(run.hsv, hsv)}, {offset(run.sensor_coords, places)}{growth}; kernels "
            f"{run.kernels:.0%}",
        )
        before = run


@benchmark
def plane() -> Rows:
    for method, keys in (("ADI", "nx=500,ny=250,inputs=4,outputs=4"), ("matrix-free", "nx=240,ny=120")):
        line = f"reduce ginzburg-landau-2d:{keys} --rank 5"
        scipy, threaded = measure("cli", line, threads=1), measure("cli", line)
        one, two = (measure("cli", f"{line} --backend petsc", ranks=ranks, build="complex") for ranks in (1, 2))
        yield (
            f"`ginzburg-landau-2d:{keys}`, {method}, SciPy on one thread",
            f"{cost(scipy)}; kernels {scipy.kernels:.0%}",
        )
        yield "… on two", f"{cost(threaded)}: {scipy.seconds / threaded.seconds:.2f}× one thread"
        yield "… complex PETSc on 1 rank", f"{cost(one)}; kernels {one.kernels:.0%}"
        yield (
            "… on 2 ranks",
            f"{cost(two)}, {error(two.hsv, scipy.hsv[:5])} of SciPy's: **{one.seconds / two.seconds:.2f}× one rank**, "
            f"{scipy.seconds / two.seconds:.2f}× SciPy on one thread; kernels {two.kernels:.0%}",
        )


@benchmark
def large_planes() -> Rows:
    million = "nx=1000,ny=1000,inputs=4,outputs=4"
    for keys, count, build in (("nx=500,ny=500", 5, "real"), (million, 4, "real"), (million, 4, "complex")):
        run = measure("cli", f"place ginzburg-landau-2d:{keys} --rank {count}", ranks=2, build=build)
        yield (
            f"`ginzburg-landau-2d:{keys}`, {build} PETSc on 2 ranks",
            f"{cost(run)} by {run.method}; kernels {run.kernels:.0%}",
        )


@benchmark
def heat_cube() -> Rows:
    yield "40³ trilinear elements, 3 inputs and outputs, SciPy", timing("trilinear_cube", 40, hsvs=10)


@benchmark
def convection_cube() -> Rows:
    yield "Convection on 60³, every point a candidate, 2 ranks", timing("convection_cube", 60, hsvs=4, ranks=2)


@benchmark
def largest_cube() -> Rows:
    yield "Convection on 100³, every point a candidate, 2 ranks", cost(measure("convection_cube", 100, ranks=2))


@benchmark
def snapshots() -> Rows:
    peer, run = (measure("snapshots_in_memory", plain) for plain in (True, False))
    yield (
        "Snapshots in memory, n = 200,000, 1,000 each way",
        f"{run.seconds:.2f} s, NumPy's Y*X and SVD {peer.seconds:.2f} s: **{peer.seconds / run.seconds:.1f}× faster**",
    )
    with tempfile.TemporaryDirectory() as folder:
        measure("write_snapshots", folder, 500_000, 1000)
        line = f"reduce --direct {folder}/direct.npy --adjoint {folder}/adjoint.npy --step 0.05 --rank 5"
        measure("snapshot_floor", folder, 500_000, 1000, 1)  # so that all runs find the same page cache
        floor = measure("snapshot_floor", folder, 500_000, 1000, 13, threads=1)
        one, two = (measure("cli", line, False, ranks=ranks, threads=1) for ranks in (1, 2))
    yield (
        "8 GB of snapshots in files, one thread",
        f"{cost(one)}: {one.seconds / floor.seconds:.2f}× two readings and the products; 2 ranks "
        f"{one.seconds / two.seconds:.2f}× faster, at {max(two.peaks) / 1e9:.2f} GB each",
    )


@benchmark
def vtu_series() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        size = measure("write_vtu_series", folder, 500, 400).bytes
        measure("read_vtu_series", folder, 1)  # so that all runs find the same page cache
        floor = measure("read_vtu_series", folder, 2)
        line = f"reduce --direct {folder} --fields U --rank 5"
        one, two = (measure("cli", line, False, ranks=ranks) for ranks in (0, 2))
    yield (
        f"{size / 1e9:.1f} GB of VTU files, 400 steps of 750,000 states, no adjoint",
        f"{cost(one)}: **{one.seconds / floor.seconds:.2f}× the time** of reading them twice with PyVista; 2 ranks "
        f"{two.seconds / floor.seconds:.2f}×, at {max(two.peaks) / 1e9:.2f} GB each",
    )


@benchmark
def samples() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        measure("write_samples", folder, 10**6, 500)
        peer, run = (measure("sensors_from_samples", folder, 10, peer) for peer in (True, False))
    yield (
        "10 sensors from 500 samples of 10⁶ points, in a .npy file",
        f"{cost(run)}, PySensors' `SSPOR` {cost(peer)}: **{peer.seconds / run.seconds:.1f}× faster**, in "
        f"{run.memory / peer.memory:.2f} of the memory",
    )


def share_added(parts: tuple[str, ...], source: str, repeats: int = 3) -> str:
    """What those parts add to the rest of a run with 10 noisy sensors: the run with the median share."""

    def added(run: Any) -> float:
        seconds = sum(getattr(run, part) for part in parts)
        return seconds / (run.seconds - seconds)

    run = sorted((measure("noisy_run", source, 10) for _ in range(repeats)), key=added)[repeats // 2]
    seconds = sum(getattr(run, part) for part in parts)
    return f"{cost(run)}, of which that is {seconds:.2g} s: **{added(run):.0%} more**"


@benchmark
def checks() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        measure("write_heated_plane", f"{folder}/plane.mat", 316)
        measure("write_samples", folder, 10**5, 500)
        for name, source in (
            ("a heated plane of 316², by ADI", f"{folder}/plane.mat --candidates states"),
            ("500 samples of 10⁵ points", f"--samples {folder}/samples.npy"),
        ):
            yield f"The bound and the exchange, 10 noisy sensors on {name}", share_added(("bound", "exchange"), source)
        measure("write_samples", folder, 10**6, 500)
        name = "The held-out error, 10 noisy sensors from 500 samples of 10⁶ points"
        yield name, share_added(("held_out",), f"--samples {folder}/samples.npy")


@benchmark
def estimates() -> Rows:
    for count, noise in ((6, 0.3), (20, 0.05)):
        errors = measure("estimates_from_samples", count, noise).errors
        own = errors.pop("lrbal")
        yield (
            f"{count} sensors with noise {noise} on 400 samples of 2,000 points",
            f"error **{own:.3f}** on fresh fields; the best of {len(errors)} ways of PySensors "
            f"{min(errors.values()):.3f} ({min(errors, key=errors.get)})",
        )


@benchmark
def closed_loop() -> Rows:
    for source in ("ginzburg-landau:n=100000,mu0=0.41", "ginzburg-landau-2d:nx=300,ny=150,mu0=0.49"):
        yield f"Closed loop, `{source}`, 5 pairs", timing("cli", f"place {source} --closed-loop {FIVE}", False)


@benchmark
def controlled_wake() -> Rows:
    yield "Closed loop, Re 60 wake of 26,352 states, 2 pairs", timing("flow_under_control", wake(1, 60))


@benchmark
def largest_closed_loop() -> Rows:
    source = "ginzburg-landau:n=1000000,mu0=0.41"
    run = measure("cli", f"place {source} --closed-loop {FIVE} --memory 12GB", False)
    places = offset(run.sensor_coords, [-6.58, -3.21, -0.09, 3.02, 6.41])
    yield f"Closed loop, `{source}`, 5 pairs", f"{cost(run)}, {places}, H2 {run.h2:.2f}"


@benchmark
def stabilisation() -> Rows:
    plants = {
        "2-D grid, 300 × 150, mu0 = 0.49, 5 pairs": (
            "ginzburg-landau-2d:nx=300,ny=150,mu0=0.49",
            5,
            [[0.1, -0.6], [0.1, 0]],
        ),
        "Re 100 wake, 2 pairs": (str(DATA / "wake/cylinder_wake_re100.mat"), 2, [[0.7, 11.5], [0.7, 0], [0.7, 23]]),
    }
    for name, arguments in plants.items():
        run = measure("closed_loop_evidence", *arguments)
        yield (
            f"Closed loop, {name}",
            f"{cost(run)}, H2 {run.h2:.4g}, rightmost eigenvalue {run.rightmost:.3g}; on the reduced plant H2 "
            f"{run.reduced:.4g}, the median of 50 random placements {run.median:.4g}",
        )


@benchmark
def traffic() -> Rows:
    def spread(values: Any, unit: float = 1e6) -> str:
        return f"{values[0] / unit:,.0f}" + (f" ({max(values[1:]) / unit:,.0f})" if len(values) > 1 else "")

    sheet = "ginzburg-landau-2d:nx=400,ny=100,inputs=2,outputs=2 --candidates states"
    line, cube = "ginzburg-landau:n=100000", "cube of 48³, ADI, multigrid"
    jobs = {
        "line of 100,000, projection, banded LU": ("cli", f"place {line} --rank 4 --backend petsc", False),
        "400 × 100, ADI, MUMPS": ("cli", f"place {sheet} --rank 4 --backend petsc", False),
        cube: ("cube", 48),
    }
    runs = {name: {ranks: counted(*job, ranks=ranks) for ranks in (1, 2, 4, 8)} for name, job in jobs.items()}
    for name in jobs:
        for ranks, run in runs[name].items():
            yield (
                f"{name if ranks == 1 else '…'}, {ranks} rank" + "s" * (ranks > 1),
                f"{spread(run.messages, 1)} messages, {spread(run.sent)} MB sent, {spread(run.received)} MB received, "
                f"{spread(run.used)} MB of memory",
            )
    yield "**prediction** for a cube of 10⁸, 1,024 ranks", prediction(runs[cube], 48**3, 1e8, 1024)


@benchmark
def renumbering() -> Rows:
    ordered, shuffled = (counted("convection_cube", 32, seed, ranks=4) for seed in (None, 0))
    assert np.allclose(ordered.places, shuffled.places)
    yield (
        "Convection on 32³, numbered at random, 4 ranks",
        f"{shuffled.sent.sum() / 1e6:,.0f} MB sent in all: **{shuffled.sent.sum() / ordered.sent.sum():.2f}× the "
        "bytes** of a numbering plane by plane, and the same places",
    )


def prediction(runs: dict[int, Any], n: float, states: float, ranks: int) -> str:
    """The busiest rank of a larger cube, by the model in docs/performance.md."""
    steps = np.log(states) / np.log(n)
    messages = runs[8].messages.max() + np.log2(ranks / 8) * (runs[8].messages.max() - runs[4].messages.max())
    sent = runs[8].sent.max() * min(states ** (2 / 3), states / ranks) / n ** (2 / 3)
    memory = np.polyval(np.polyfit([n / p for p in runs], [max(run.used) for run in runs.values()], 1), states / ranks)
    return f"{steps * messages:.1e} messages, {steps * sent / 1e9:.0f} GB sent, {steps * memory / 1e9:.1f} GB of memory"


def main(names: list[str]) -> None:
    if set(names) - set(BENCHMARKS):
        sys.exit(f"The benchmarks are: {' '.join(BENCHMARKS)}")
    print(f"{hardware()}\n\n| benchmark | case | result |\n|---|---|---|", flush=True)
    for name in names or BENCHMARKS:
        for case, result in BENCHMARKS[name]():
            print(f"| `{name}` | {case} | {result} |", flush=True)


if __name__ == "__main__":
    main([word for word in sys.argv[1:] if word != "--release"])
