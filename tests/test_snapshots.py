import json
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from support import WORLD, close, convection, dense, dense_hsv, on_root, response, run, run_json, same_hsv, whole

import lrbal
from lrbal._parallel.layout import Layout

pytestmark = [pytest.mark.ranks, pytest.mark.plain, pytest.mark.filterwarnings("error::lrbal.AccuracyWarning")]
EVEN = 0.05 * np.arange(401)


def simulate(A, start, times):
    values, V = la.eig(A)
    runs = [np.exp(np.outer(times, values)) * la.solve(V, b) @ V.T for b in start.T]
    return [X if np.iscomplexobj(A) else X.real for X in runs]


def problem(is_complex=False, times=EVEN, M=None):
    A, B, C, _ = convection(6, 4, is_complex)
    A, M = dense(A), np.eye(24) if M is None else M
    return ((A, B, C), simulate(A, B, times), simulate(la.solve(M, A.conj().T @ M), la.solve(M, C.conj().T), times))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("times", [EVEN, 20 * np.linspace(0, 1, 150) ** 2])
@pytest.mark.parametrize("weights", ["none", "vector", "matrix"])
def test_balanced_pod_matches_the_gramians(is_complex, times, weights):
    E = dense(convection(6, 4, mass=True)[3])
    M = {"none": np.eye(24), "vector": np.diag(np.diag(E)), "matrix": E + E.T}[weights]
    (A, B, C), direct, adjoint = problem(is_complex, times, M)
    given = {"none": None, "vector": np.diag(M), "matrix": M}[weights]
    snapshots = lrbal.Snapshots(direct, adjoint, times=times, weights=given)
    found = lrbal.balance(snapshots, 8, memory=60_000)
    hsv = dense_hsv(A, B, C)
    same_hsv(found.hsv, hsv, 4, 1e-3)
    close(whole(found.adjoint).conj().T @ M @ whole(found.direct), np.eye(8), 1e-10)
    assert np.iscomplexobj(found.reduced().A) == is_complex
    for omega in (0, 0.5, 3):
        assert (
            la.norm(found.reduced().response(omega) - response(A, B, C, None, 1j * omega), 2)
            < 2 * hsv[8:].sum() + 1e-3 * hsv[0]
        )
    exact = lrbal.place(lrbal.System(A, B, C, weights=given), 3, 3, candidates="states")
    placed = lrbal.place(found, 3, 3)
    assert (placed.sensors.tolist(), placed.actuators.tolist()) == (exact.sensors.tolist(), exact.actuators.tolist())


@pytest.mark.parametrize("is_complex", [False, True])
def test_era_without_adjoint_runs(is_complex):
    (A, B, _), direct, _ = problem(is_complex)
    snapshots = lrbal.Snapshots(direct, step=0.05)
    with pytest.warns(lrbal.AccuracyWarning, match="among the 2 inputs that were run"):
        found = lrbal.place(snapshots, 4, 1, rank=8)
    exact = lrbal.place(lrbal.System(A, B), 4, 1, rank=8)
    same_hsv(found.balancing.hsv, dense_hsv(A, B, np.eye(24)), 5, 1e-3)
    assert (found.sensors.tolist(), found.actuators.tolist()) == (exact.sensors.tolist(), exact.actuators.tolist())
    close(found.balancing.reduced().response(0.4), response(A, B, np.eye(24), None, 0.4j), 1e-2)
    with pytest.raises(lrbal.InputError, match="inputs that were run"):
        lrbal.place(snapshots, 3, 3)


def test_discrete_snapshots_are_exact():
    A, B, C = problem()[0]
    A = la.expm(0.5 * A)
    powers = [np.linalg.matrix_power(A, k) for k in range(90)]
    direct, adjoint = ([np.array([P @ b for P in powers]) for b in B.T], [np.array([c @ P for P in powers]) for c in C])
    found = lrbal.balance(lrbal.Snapshots(direct, adjoint, dt=0.5), 6)
    same_hsv(found.hsv, dense_hsv(A, B, C, discrete=True), 6, 1e-9)
    exact = lrbal.balance(lrbal.System(A, B, C, dt=0.5), 6)
    close(found.reduced().response(1.0), exact.reduced().response(1.0), 1e-7)


def test_output_projection_in_two_steps(folder):
    (A, B, _), direct, _ = problem(True)
    on_root(lambda: [np.save(folder / f"direct{k}.npy", X.reshape(-1, 6, 4)) for k, X in enumerate(direct)])
    given = ["--direct", folder / "direct0.npy", folder / "direct1.npy", "--step", 0.05]
    errors = []
    for modes in (10, 3):
        facts = run_json("project", *given, "--modes", modes, "--out", folder / "starts")
        starts = np.array([np.load(path) for path in sorted((folder / "starts").glob("*.npy"))])
        assert starts.shape == (modes, 6, 4) and len(facts["energy"]) == modes
        starts = starts.reshape(modes, 24).T
        close(starts.conj().T @ starts, np.eye(modes), 1e-12)
        found = lrbal.balance(lrbal.Snapshots(direct, simulate(A.conj().T, starts, EVEN), step=0.05), 3)
        errors.append(abs(found.hsv[:3] / dense_hsv(A, B, np.eye(24))[:3] - 1).max())
    assert errors[0] < 1e-3 < errors[1]
    shares = lrbal.project(lrbal.Snapshots(direct, step=0.05), energy=0.99)[1]
    assert shares[:-1].sum() < 0.99 <= shares.sum()


def write_h5(path, X, matlab=False):
    with h5py.File(path, "w") as file:
        file["time"] = np.arange(3.0)
        file.create_dataset("flow/u", data=X.T if matlab else X, compression="gzip")
        if matlab:
            file["flow/u"].attrs["MATLAB_class"] = np.bytes_("double")


def write_vecs(path, X):
    scalar = ">c16" if np.iscomplexobj(X) else ">f8"
    path.write_bytes(b"".join(struct.pack(">ii", 1211214, 24) + x.astype(scalar).tobytes() for x in X.reshape(-1, 24)))


def write_npy(path, X):
    with open(path, "wb") as file:
        np.save(file, X)


WRITERS = {
    "npy": write_npy,
    "fortran.npy": lambda path, X: write_npy(path, np.asfortranarray(X)),
    "single.npy": lambda path, X: write_npy(path, X.astype(">c8" if np.iscomplexobj(X) else ">f4")),
    "h5": write_h5,
    "v73.mat": lambda path, X: write_h5(path, X, matlab=True),
    "mat": lambda path, X: scipy.io.savemat(path, {"u": X}),
    "petsc": write_vecs,
}


def write_runs(folder, side, runs, kind="npy", per_step=False):
    paths = [folder / f"{side}{k}.{kind}" for k in range(len(runs))]

    def write():
        for path, X in zip(paths, runs):
            X = X.reshape(len(X), 6, 2, 2)
            if per_step:
                path.mkdir()
                for k, x in enumerate(X):
                    WRITERS[kind](path / f"u_{k}.{kind}", x)
            else:
                WRITERS[kind](path, X)

    on_root(write)
    return paths


@pytest.mark.parametrize("per_step", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same(kind, per_step, folder):
    _, direct, adjoint = problem(per_step, 0.2 * np.arange(60))
    direct, adjoint = direct[:1], adjoint[:1]
    expected = lrbal.place(lrbal.Snapshots(direct, adjoint, dt=0.2), 3, 3)
    paths = [write_runs(folder, side, runs, kind, per_step) for side, runs in (("d", direct), ("a", adjoint))]
    facts = run_json(
        "place", "--direct", *paths[0], "--adjoint", *paths[1], "--dt", 0.2, "--rank", 3, "--memory", "60kB"
    )
    same_hsv(facts["hsv"], expected.balancing.hsv, 3, 1e-5 if "single" in kind else 1e-10)
    assert (facts["sensors"], facts["actuators"]) == (expected.sensors.tolist(), expected.actuators.tolist())


def test_doubtful_data_get_a_warning():
    (A, B, C), direct, adjoint = problem(times=0.05 * np.arange(25))
    with pytest.warns(lrbal.AccuracyWarning, match=r"run \d has not decayed") as caught:
        found = lrbal.balance(lrbal.Snapshots(direct, adjoint, step=0.05), 2)
    claimed = float(str(caught[0].message).split("about ")[1].split("%")[0]) / 100
    assert 0.1 < claimed / (1 - found.hsv[0] / dense_hsv(A, B, C)[0]) < 10
    with pytest.warns(lrbal.AccuracyWarning, match="step is too coarse"):
        lrbal.balance(lrbal.Snapshots(*problem(times=np.arange(40.0))[1:], step=1), 3)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("other system", "do not belong together"),
        ("nan", "a1.npy, step 7 contains NaN"),
        ("size", "a1.npy has fields of 25"),
        ("length", "a1.npy has 400 steps"),
        ("cut", "a1.npy is cut short"),
        ("missing", "missing between"),
    ],
)
def test_faulty_data_are_named(fault, message, folder):
    _, direct, adjoint = problem()
    if fault == "other system":
        adjoint = [X[:, ::-1] * np.exp(-EVEN)[:, None] for X in adjoint]
    adjoint[1][7, 23] *= np.nan if fault == "nan" else 1
    paths = write_runs(folder, "d", direct[:1], per_step=fault == "missing"), write_runs(folder, "a", adjoint)
    damage = {
        "size": lambda: np.save(paths[1][1], np.ones((401, 25))),
        "length": lambda: np.save(paths[1][1], adjoint[1][:-1]),
        "cut": lambda: paths[1][1].write_bytes(paths[1][1].read_bytes()[:-100]),
        "missing": lambda: (paths[0][0] / "u_10.npy").unlink(),
    }
    on_root(damage.get(fault, lambda: None))
    status, _, err = run("place", "--direct", *paths[0], "--adjoint", *paths[1], "--step", 0.05, "--sensors", 2)
    assert status == 2 and message in err


@pytest.mark.parametrize("stretch", [0, 1])
def test_simulated_snapshots_approach_the_gramians(stretch, backend):
    system = lrbal.models.ginzburg_landau(n=600, stretch=stretch, inputs=1)
    exact = lrbal.place(system, 5)

    def error(**options):
        found = lrbal.place(system, 5, method="snapshots", backend=backend, **options)
        return abs(found.balancing.hsv[:5] / exact.balancing.hsv[:5] - 1).max(), found

    with pytest.warns(lrbal.AccuracyWarning, match="not decayed"):
        short = error(step=1, horizon=100, output_modes=12)[0]
    few, (best, found) = error(output_modes=5)[0], error()
    assert best < 1e-5 < 1e-3 < min(short, few)
    np.testing.assert_allclose(found.sensor_coords, exact.sensor_coords, atol=0.1)


@pytest.mark.parametrize(
    "name", ["rail/rail_1357.mat", pytest.param("wake/cylinder_wake_re60.mat", marks=pytest.mark.slow)]
)
def test_simulated_snapshots_of_stiff_and_constrained_systems(name, data):
    expected = json.loads((data / "reference.json").read_text())[name]["hsv"]
    same_hsv(lrbal.balance(lrbal.load(data / name), 4, method="snapshots").hsv, expected, 4, 1e-4)


@pytest.mark.parametrize(
    ("shift", "everywhere", "is_complex"),
    [(0, False, False), (0.9, False, True), pytest.param(0.9, True, False, marks=pytest.mark.slow)],
)
def test_the_users_own_stepper(shift, everywhere, is_complex):
    A, B, C = problem(is_complex)[0]
    A, weights = A + shift * np.eye(24), np.linspace(1, 2, 24)
    forward, mine = la.expm(0.04 * A), Layout.even(24, WORLD).mine
    backward = forward.conj().T * weights / weights[:, None]
    C = None if everywhere else C
    stepper = lrbal.Stepper(
        lambda x: forward[mine] @ whole(x),
        lambda x: backward[mine] @ whole(x),
        B[mine],
        C if everywhere else C[:, mine],
        step=0.04,
        weights=weights[mine],
        comm=WORLD.user,
    )
    found, exact = lrbal.balance(stepper, 6), lrbal.balance(lrbal.System(A, B, C, weights=weights), 6)
    assert len(exact.unstable) == (shift > 0)
    np.testing.assert_allclose(found.unstable, exact.unstable, rtol=1e-7)
    same_hsv(found.hsv, exact.hsv, 4, 2e-3)
    close(found.reduced().response(0.3), exact.reduced().response(0.3), 2e-3)
    same_hsv(lrbal.balance(lrbal.System(A, B, C, weights=weights), 6, method="snapshots").hsv, exact.hsv, 4, 1e-5)
