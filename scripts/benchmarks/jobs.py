"""The work that is timed. Each job runs in processes of its own, and prints one line of JSON."""

import contextlib
import cProfile
import io
import itertools
import json
import pstats
import re
import resource
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from wake_loop import placed, sideways

import lrbal
from lrbal._backends import pardiso
from lrbal._backends.pencil import usual_backend
from lrbal._cli.main import main
from lrbal._facade import record_of
from lrbal._parallel.comm import as_comm
from lrbal._parallel.layout import Layout

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
WORLD = as_comm(None)
Result = dict[str, Any]

# Functions whose own time is a sparse factorisation, a solve, a sparse product or BLAS.
KERNELS = re.compile(
    r"SuperLU|gstrf|(matSolve|'solve'|'setUp').*petsc4py|_matvec|banded.py:(solve|_factor_block)|_decomp|linalg"
    r"|tall.py:(inner|part|<lambda>|norm|add_scaled|combine)|factors.py:modes"
    r"|multifrontal.py|pivoting.py:(_images|_with_ends)"
)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        WORLD.wait_for_all()
        start, result = time.perf_counter(), work()
        seconds.append(WORLD.max(time.perf_counter() - start))
    return float(min(seconds)), result


def profiled(work: Callable[[], Any]) -> tuple[Result, Any]:
    profile = cProfile.Profile()
    seconds, result = timed(lambda: profile.runcall(work))
    rows = pstats.Stats(profile).stats.items()  # type: ignore[attr-defined]
    inside = sum(row[2] for (file, _, name), row in rows if KERNELS.search(f"{Path(file).name}:{name}"))
    return {"seconds": seconds, "kernels": inside / seconds}, result


def cli(line: str, profile: bool = True) -> Result:
    """Reading the files and building the model are timed too. The profiler costs little on large jobs."""

    def work() -> int:
        return main([*line.split(), "--json", "--quiet"])

    with contextlib.redirect_stdout(io.StringIO()) as out:
        facts, status = profiled(work) if profile else ({"seconds": (run := timed(work))[0]}, run[1])
    assert status == 0
    return facts | json.loads(WORLD.broadcast(out.getvalue()))


def without_pardiso() -> None:
    """As in a plain install."""
    pardiso.library = lambda: None  # type: ignore[assignment]


def flow(path: str) -> dict[str, Any]:
    """A, E and the coordinates: from a file, or for "polar" of the example's wake on a finer mesh."""
    without_pardiso()
    if path != "polar":
        return scipy.io.loadmat(path, spmatrix=False)
    wake = runpy.run_path(str(EXAMPLES / "blowing_and_suction.py"))["wake"](72, 44)
    inner = np.setdiff1d(np.arange(wake.basis.N), wake.boundary)
    return {"A": wake.A[inner][:, inner], "E": wake.E[inner][:, inner], "coords": wake.basis.doflocs.T[inner]}


def flow_everywhere(path: str) -> Result:
    """Forced and observed everywhere in the norm of its E, with six sensors and six actuators."""
    given = flow(path)
    system = lrbal.System(given["A"], E=given["E"], weights=given["E"], coords=given["coords"])
    del given
    seconds, found = timed(lambda: lrbal.place(system, 6, 6))
    return {"seconds": seconds, "hsv": found.balancing.hsv.tolist(), "states": system.n}


def flow_between_ports(path: str) -> Result:
    """From two sideways forces behind the cylinder to two sideways velocities further downstream."""
    wake = flow(path)
    forces, velocities = (sideways(wake, centres) for centres in ([1 + 0.7j, 1 - 0.8j], [3 + 0.3j, 5 - 0.2j]))
    seconds, found = timed(lambda: lrbal.balance(lrbal.System(wake["A"], forces, velocities.T, E=wake["E"]), 6))
    return {"seconds": seconds, "hsv": found.hsv.tolist()}


def flow_under_control(path: str) -> Result:
    wake = flow(path)
    seconds, placement = timed(lambda: placed(wake))
    return {"seconds": seconds, "h2": placement.h2}


def wakes_at(paths: list[str]) -> Result:
    """Forced and observed everywhere, with six sensors and six actuators."""

    def system(path: str) -> lrbal.System:
        given = flow(path)
        return lrbal.System(given["A"], E=given["E"], weights=given["E"], coords=given["coords"])

    systems = [system(path) for path in paths]
    return {"seconds": timed(lambda: lrbal.place(systems if len(paths) > 1 else systems[0], 6, 6))[0]}


def planes_at(growths: list[float], counts: list[int], options: dict[str, Any]) -> Result:
    systems = [lrbal.models.ginzburg_landau_2d(nx=200, ny=100, mu0=mu0) for mu0 in growths]
    return {"seconds": timed(lambda: lrbal.place(systems if len(growths) > 1 else systems[0], *counts, **options))[0]}


def failure(failures: int) -> Result:
    """Twenty noisy sensors among 10^6 points of a square, for a field of 64 waves. Only the search is timed."""
    waves = np.cos(np.outer(np.linspace(0, np.pi, 1000), np.arange(8)))
    system = lrbal.System(np.diag(-1.0 - np.add.outer(np.arange(8) ** 2, 2 * np.arange(8) ** 2).ravel()))
    options = {"candidates": lrbal.Candidates(np.kron(waves, waves)), "noise": 0.1, "failures": failures}
    balancing = lrbal.balance(system, 20)
    seconds, found = timed(lambda: lrbal.place(balancing, 20, **options))
    lost = lrbal.evaluate(balancing, found.sensors, **options | {"failures": 1}).sensor_failure.max()
    return {"seconds": seconds, "error": found.sensor_error[-1], "lost": lost}


def one_factorisation(path: str) -> Result:
    """For a complex shift, once the pattern is analysed."""
    given = flow(path)
    pencil = record_of(lrbal.System(given["A"], E=given["E"])).pencil(usual_backend(WORLD))
    return {"seconds": timed(lambda: pencil.factor(-0.1 + 0.8j).close(), 2)[0]}


def plate(path: str, peer: bool) -> Result:
    """Ten HSVs between two loads, or ARPACK's 60 lowest modes. Reading the files is not timed."""
    from scipy.sparse.linalg import eigsh

    from lrbal._loading.exports import exported_files, read_export

    parts = read_export(exported_files(Path(path)))
    M, K = sp.csr_array(parts.pop("M")), sp.csr_array(parts.pop("K"))
    if peer:
        return {"seconds": timed(lambda: eigsh(K, 60, M, sigma=0))[0]}
    B = 1.0 * (np.arange(K.shape[0])[:, None] == [19979, 9989])
    seconds, found = timed(lambda: lrbal.balance(lrbal.System.second_order(M, K, B=B, C=B.T, rayleigh=(2, 1e-5)), 10))
    return {"seconds": seconds, "hsv": found.hsv.tolist()}


def pymor(path: str, rank: int) -> Result:
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    data = scipy.io.loadmat(path)
    model = LTIModel.from_matrices(data["A"], data["B"], data["C"].astype(float), E=data["E"])
    return {"seconds": timed(lambda: BTReductor(model).reduce(rank))[0], "hsv": model.hsv().tolist()}


def dense_balancing(n: int) -> Result:
    A = lrbal.models.ginzburg_landau(n).A.toarray()

    def work() -> Any:
        Z, L = (
            la.cholesky(la.solve_continuous_lyapunov(M, -np.eye(n, dtype=complex)), lower=True) for M in (A, A.conj().T)
        )
        return la.svd(L.conj().T @ Z)[1]

    seconds, hsv = timed(work)
    return {"seconds": seconds, "hsv": hsv[:5].tolist()}


def tall_matrix(kind: str, columns: int) -> Any:
    layout = Layout.even(2**20, WORLD)
    if kind == "random":
        return layout.random(columns, seed=0)
    X, x = np.empty((layout.local, columns)), (layout.indices()[:, None] + 1) / 2**20
    for rows in (slice(start, start + 4096) for start in range(0, layout.local, 4096)):
        X[rows] = np.sin(np.pi * np.arange(1, columns + 1) * x[rows] ** 1.1) * np.exp(-x[rows])
    return X


def pivots(kind: str, lapack: bool) -> Result:
    X, before = tall_matrix(kind, 64), peak()
    if lapack:
        seconds, found = timed(lambda: la.qr(X.T, mode="r", pivoting=True, check_finite=False)[1][:64], 2)
    else:
        seconds, found = timed(lambda: lrbal.pivot_rows(X, 64, WORLD.user), 5)
    share = 0 if lapack else profiled(lambda: lrbal.pivot_rows(X, 64, WORLD.user))[0]["kernels"]
    return {"seconds": seconds, "pivots": found.tolist(), "extra": (peak() - before) / X.nbytes, "kernels": share}


def constrained_selection() -> Result:
    from pysensors.optimizers import CCQR, GQR

    from lrbal._balancing.candidates import Catalogue, Readings
    from lrbal._selection.allowed import Allowed
    from lrbal._selection.start import pivots

    X, rng = tall_matrix("random", 32), np.random.default_rng(0)
    costs, allowed = rng.uniform(0, 1, len(X)), rng.random(len(X)) < 0.5
    candidates = Readings(Catalogue(Layout.even(len(X), WORLD), rng.random((len(X), 2))), X, X)

    def select(**rules: Any) -> float:
        return timed(lambda: pivots(Allowed(candidates, lrbal.Constraints(**rules), "sensors"), 32), 3)[0]

    free = np.r_[(first := lrbal.pivot_rows(X, 32)), np.setdiff1d(np.arange(len(X)), first)]
    region = {"idx_constrained": np.flatnonzero(~allowed), "n_sensors": 32, "n_const_sensors": 0, "all_sensors": free}
    return {
        "plain": timed(lambda: lrbal.pivot_rows(X, 32), 3)[0],
        "costs": select(costs=costs),
        "region": select(allowed=allowed),
        "spaced": select(allowed=allowed, min_distance=0.05),
        "ccqr": timed(lambda: CCQR(costs).fit(X))[0],
        "gqr": timed(lambda: GQR().fit(X, constraint_option="max_n", **region))[0],
    }


def ensemble(count: int) -> Result:
    """The share of all 480,700 subsets that each choice beats or equals, for seeded systems."""
    rows = []
    for seed in range(count):
        system = lrbal.models.random(seed=seed)
        W = system.C @ la.solve_discrete_lyapunov(system.A.toarray(), system.B @ system.B.T) @ system.C.T
        balancing, everything = lrbal.balance(system, 7), all_log_determinants(W, 7)
        assert len(everything) == 480_700
        greedy: list[int] = []
        while len(greedy) < 7:
            gains = {
                j: np.linalg.slogdet(W[np.ix_([*greedy, j], [*greedy, j])])[1] for j in range(25) if j not in greedy
            }
            greedy.append(max(gains, key=gains.__getitem__))
        choices = [lrbal.place(balancing, 7).sensors, greedy, lrbal.place(balancing, 7, refine=True).sensors]
        rows.append([np.mean(everything <= np.linalg.slogdet(W[np.ix_(c, c)])[1] + 1e-8) for c in choices])
    return {"mean": np.mean(rows, axis=0).tolist(), "optimal": np.mean(np.equal(rows, 1), axis=0).tolist()}


def all_log_determinants(W: Any, size: int) -> Any:
    """Of every principal submatrix of that size, by Schur complements that subsets with one start share."""
    n = len(W)
    level = {0: (W[None], np.zeros(1))}  # by the first index still free: the complements there, and their logs
    for _ in range(size - 1):
        following = {}
        for j in range(n - 1):
            parts = [(S[:, j - k :, j - k :], logs) for k, (S, logs) in level.items() if k <= j]
            if parts:
                S, logs = (np.concatenate(part) for part in zip(*parts))
                following[j + 1] = (
                    S[:, 1:, 1:] - S[:, 1:, :1] * S[:, :1, 1:] / S[:, :1, :1],
                    logs + np.log(S[:, 0, 0]),
                )
        level = following
    return np.concatenate([(logs[:, None] + np.log(np.einsum("sii->si", S))).ravel() for S, logs in level.values()])


def responses(n: int, count: int, adjoint: bool) -> Any:
    """Snapshots of a diagonal system, one at a time."""
    rng = np.random.default_rng(0)
    rates, starts = np.geomspace(0.2, 5, n), rng.uniform(0.5, 1.5, (2, n))[int(adjoint)]
    return (starts * np.exp(-rates * 0.05 * k) for k in range(count))


def write_snapshots(folder: str, n: int, count: int) -> Result:
    for name in ("direct", "adjoint"):
        with open(Path(folder, f"{name}.npy"), "wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (count, n)})
            for snapshot in responses(n, count, name == "adjoint"):
                file.write(snapshot.data)
    return {}


def snapshot_floor(folder: str, n: int, count: int, width: int) -> Result:
    """Reading both files twice, and the products that give the Hankel matrix's edges and the modes."""
    chunk = np.empty((32, n))

    def work() -> None:
        for name, second in itertools.product(("direct", "adjoint"), (False, True)):
            other = np.ones((width, 32) if second else (n, 2))
            with open(Path(folder, f"{name}.npy"), "rb", buffering=0) as file:
                while file.readinto(chunk.data):
                    other @ chunk if second else chunk @ other

    return {"seconds": timed(work)[0]}


def snapshots_in_memory(with_numpy: bool) -> Result:
    X, Y = (np.fromiter(responses(200_000, 1000, adjoint), (float, 200_000), 1000) for adjoint in (False, True))

    def plain() -> Any:
        U, hsv, Vh = np.linalg.svd(0.05 * (Y @ X.T))
        return hsv, Vh[:5] @ X, U[:, :5].T @ Y

    return {"seconds": timed(plain if with_numpy else lambda: lrbal.balance(lrbal.Snapshots(X, Y, step=0.05), 5), 2)[0]}


def write_vtu_series(folder: str, side: int, count: int) -> Result:
    """A vector that spreads and decays on a square, as PyVista writes it by default."""
    import pyvista

    grid = pyvista.ImageData(dimensions=(side, side, 1), spacing=(1 / side,) * 3).cast_to_unstructured_grid()
    x, y, _ = np.array(grid.points, float).T
    for k, t in enumerate(0.01 * np.arange(count)):
        width = 0.005 + 0.02 * t
        puffs = [np.exp(-2 * t - ((x - 0.2 - 0.15 * t) ** 2 + (y - c) ** 2) / width) / width for c in (0.3, 0.5, 0.7)]
        grid.point_data["U"], grid.field_data["TimeValue"] = np.column_stack(puffs), [t]
        grid.save(Path(folder, f"u_{k}.vtu"))
    return {"bytes": sum(file.stat().st_size for file in Path(folder).iterdir())}


def read_vtu_series(folder: str, passes: int) -> Result:
    import pyvista

    return {"seconds": timed(lambda: [pyvista.read(f)["U"].size for f in passes * list(Path(folder).iterdir())])[0]}


def write_samples(folder: str, n: int, count: int) -> Result:
    """Random fields with a slowly falling spectrum, and noise."""
    rng, waves = np.random.default_rng(0), np.arange(1, 61)
    modes = np.sin(np.pi * np.outer(waves, np.linspace(0, 1, n) ** 1.2)) / waves[:, None]
    with open(Path(folder, "samples.npy"), "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (count, n)})
        for _ in range(count // 20):
            file.write((5 + rng.standard_normal((20, 60)) @ modes + 0.01 * rng.standard_normal((20, n))).data)
    return {}


def sensors_from_samples(folder: str, count: int, peer: bool) -> Result:
    """Both start from the file."""
    path = Path(folder, "samples.npy")
    if not peer:
        return {"seconds": timed(lambda: lrbal.place(lrbal.Samples(path), count))[0]}
    import pysensors

    model = pysensors.SSPOR(pysensors.basis.SVD(count, random_state=0), n_sensors=count)
    return {"seconds": timed(lambda: model.fit(np.load(path), quiet=True))[0]}


def noisy_run(source: str, count: int) -> Result:
    """The time of a run with a noise level, and the parts of it that go to the checks and the exchange."""
    from lrbal._selection import held_out, noisy_sensors, search

    spent = {"exchange": 0.0, "bound": 0.0, "held_out": 0.0}
    inside: list[str] = []

    def count_time(owner: Any, name: str, part: str) -> None:
        work = getattr(owner, name)

        def counted(*arguments: Any, **keywords: Any) -> Any:
            inside.append(part)
            seconds, result = timed(lambda: work(*arguments, **keywords))
            spent[inside.pop()] += 0 if inside else seconds
            return result

        setattr(owner, name, counted)

    count_time(search.Search, "from_starts", "exchange")
    count_time(noisy_sensors, "error_bound", "bound")
    count_time(held_out.HeldOut, "__init__", "held_out")
    count_time(held_out.HeldOut, "errors", "held_out")
    return cli(f"place {source} --sensors {count} --noise 0.1", False) | spent


def write_heated_plane(path: str, points: int) -> Result:
    """Six smooth heaters, and their temperatures as the outputs."""
    line, x = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(points, points)), np.linspace(0, 1, points)
    centres = np.random.default_rng(0).uniform(0.1, 0.9, (6, 2))
    B = np.column_stack([np.exp(-500 * ((x[:, None] - a) ** 2 + (x - b) ** 2)).ravel() for a, b in centres])
    scipy.io.savemat(path, {"A": sp.kronsum(line, line), "B": B, "C": B.T})
    return {}


def estimates_from_samples(count: int, noise: float) -> Result:
    """The errors on fresh noisy fields, over their RMS: lrbal's, and the least of PySensors' ways."""
    import pysensors

    rng, waves = np.random.default_rng(0), np.arange(1, 81)[:, None]
    modes = np.sin(np.pi * waves * np.linspace(0, 1, 2000) ** 1.5) / waves**1.2
    training, fresh = (rng.standard_normal((size, len(modes))) @ modes for size in (400, 1000))
    readings = fresh + noise * rng.standard_normal(fresh.shape)
    found = lrbal.place(lrbal.Samples(training), count, noise=noise)
    errors = {"lrbal": la.norm(found.estimate(readings[:, found.sensors].T).T - fresh) / la.norm(fresh)}
    for rank, search in itertools.product((count // 2, count, 2 * count, 8 * count), ("QR", "TPGR")):
        prior = la.svdvals(training)[:rank] / np.sqrt(len(training))
        optimizers = pysensors.optimizers
        optimizer = optimizers.QR() if search == "QR" else optimizers.TPGR(count, prior, noise)
        model = pysensors.SSPOR(pysensors.basis.SVD(rank, random_state=0), optimizer, count).fit(training, True, seed=0)
        y = readings[:, model.get_selected_sensors()]
        for name, options in (("plain", {"method": "unregularized"}), ("prior", {"prior": prior, "noise": noise})):
            errors[f"{search}, {rank} modes, {name}"] = la.norm(model.predict(y, **options) - fresh) / la.norm(fresh)
    return {"errors": errors}


def closed_loop_evidence(source: str, pairs: int, targets: list[list[float]]) -> Result:
    """The full loop's rightmost eigenvalue, and H2 on the design's reduced plant beside random placements."""
    from lrbal._cli.commands import _model
    from lrbal._control import closed_loop
    from lrbal._control.lqg import Design
    from lrbal._control.riccati import NoSolution
    from lrbal._pair import Pair

    name, _, keys = source.partition(":")
    system, seen, design = _model(name, keys) if keys else lrbal.load(source), {}, closed_loop.settled_design

    def recording(problem: Any, order: Any) -> Any:
        settled = design(problem, order)
        seen.update(problem=problem, plant=settled.reduction.plant, rows=settled.rows)
        return settled

    closed_loop.settled_design = recording  # type: ignore[assignment]
    seconds, found = timed(lambda: lrbal.place(system, pairs, pairs, closed_loop=True))
    problem, rng = seen["problem"], np.random.default_rng(0)

    def h2(chosen: Any) -> float:
        try:
            return Design.of(seen["plant"], Pair(*(M[at] for M, at in zip(seen["rows"], chosen)))).cost() ** 0.5
        except NoSolution:
            return np.inf

    chosen, K = (found.sensors, found.actuators), found.controller
    assert K is not None
    others = [h2([rng.choice(len(M), pairs, replace=False) for M in seen["rows"]]) for _ in range(50)]
    C, B = (sp.csr_array(problem.columns(side, at).round(14)) for side, at in enumerate(chosen))
    # Inputs and readings are unknowns of their own, which keeps the loop's matrix sparse.
    I, zero = sp.eye_array(pairs), sp.csr_array((2 * pairs, 2 * pairs))
    blocks = [[system.A, None, B, None], [None, K.A, None, K.B], [None, K.C, -I, None], [C.conj().T, None, None, -I]]
    loop = (
        sp.block_array([[b if b is None else sp.csr_array(b) for b in row] for row in blocks]).tocsc().astype(complex)
    )
    mass = sp.block_diag([system.E, sp.eye_array(len(K.A)), zero]).tocsc().astype(complex)
    start = np.ones(loop.shape[0])
    rightmost = max(sp.linalg.eigs(loop, 6, mass, sigma=complex(*s), v0=start, tol=1e-5)[0].real.max() for s in targets)
    return {
        "seconds": seconds,
        "h2": found.h2,
        "reduced": h2(chosen),
        "median": float(np.median(others)),
        "beaten": float(np.mean(np.greater(others, h2(chosen)))),
        "rightmost": float(rightmost),
    }


def own_rows_of_cube(side: int, stencil: dict[tuple[int, ...], float], seed: int | None = None) -> tuple[Any, Any]:
    """This rank's rows of a matrix on the inside of the unit cube, and their points. A seed renumbers them."""
    n, layout = side**3, Layout.even(side**3, WORLD)
    old = np.arange(n) if seed is None else np.random.default_rng(seed).permutation(n)
    new, index = np.argsort(old), np.column_stack(np.unravel_index(old[layout.mine], (side,) * 3))
    M = sp.csr_array((layout.local, n))
    for offset, value in stencil.items():
        inside = np.flatnonzero(np.all((index + offset >= 0) & (index + offset < side), axis=1))
        columns = new[np.ravel_multi_index((index[inside] + offset).T, (side,) * 3)]
        M += sp.csr_array((np.full(len(inside), value), (inside.astype(np.int32), columns.astype(np.int32))), M.shape)
    return M, (index + 1) / (side + 1)


def trilinear_cube(side: int, with_pardiso: bool = False) -> Result:
    """Heat, with three heaters and three thermometers."""
    if not with_pardiso:
        without_pardiso()
    h = 1 / (side + 1)
    k, m = {-1: -1 / h, 0: 2 / h, 1: -1 / h}, {-1: h / 6, 0: 2 * h / 3, 1: h / 6}
    offsets = list(itertools.product((-1, 0, 1), repeat=3))
    stiffness = {(a, b, c): k[a] * m[b] * m[c] + m[a] * k[b] * m[c] + m[a] * m[b] * k[c] for a, b, c in offsets}
    K, points = own_rows_of_cube(side, stiffness)
    M, _ = own_rows_of_cube(side, {(a, b, c): m[a] * m[b] * m[c] for a, b, c in offsets})
    centres = np.random.default_rng(0).uniform(0.2, 0.8, (6, 3))
    spots = h**3 * np.exp(-50 * ((points[:, None] - centres) ** 2).sum(axis=2))
    start = time.process_time()
    seconds, found = timed(lambda: lrbal.balance(lrbal.System(-K, spots[:, :3], spots[:, 3:].T, E=M), 10))
    return {"seconds": seconds, "cpu": time.process_time() - start, "hsv": found.hsv.tolist()}


def convection_cube(side: int, seed: int | None = None) -> Result:
    """Forced and observed everywhere, with every point a candidate."""
    h, stencil = 1 / (side + 1), {}
    for axis, wind in zip(np.eye(3, dtype=int), (8.0, 4.0, 2.0)):
        stencil |= {tuple(sign * axis): 1 / h**2 - sign * wind / (2 * h) for sign in (-1, 1)}
    A, points = own_rows_of_cube(side, stencil | {(0, 0, 0): -6 / h**2}, seed)
    system = lrbal.System(A, weights=np.full(len(points), h**3), coords=points)
    seconds, found = timed(lambda: lrbal.place(system, 4, 4))
    return {"seconds": seconds, "hsv": found.balancing.hsv.tolist(), "places": found.sensor_coords.tolist()}


def cube(side: int) -> Result:
    example = runpy.run_path(str(EXAMPLES / "convection_3d.py"))
    return {"seconds": timed(lambda: example["main"](side))[0]}


def peak() -> int:
    """This process's own high-water mark; ru_maxrss would start at its parent's."""
    found = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(found[1] if found else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


if __name__ == "__main__":
    if WORLD.user is not None:
        import slepc4py.SLEPc  # noqa: F401  (imports are not timed)
    idle = peak()
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    peaks, used = WORLD.allgather(peak()), WORLD.allgather(peak() - idle)
    if WORLD.rank == 0:
        print(json.dumps(result | {"memory": sum(peaks), "peaks": peaks, "used": used}))
