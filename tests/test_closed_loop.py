import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from support import WORLD, close, convection, dense, run, run_json, same_hsv, whole

import lrbal
from lrbal._balancing import methods
from lrbal._control.problem import Problem
from lrbal._control.refinement import cost_and_gradient
from lrbal._storage.checkpoint import Checkpoint

pytestmark = pytest.mark.ranks
slow = [pytest.mark.slow, pytest.mark.plain]


def loop_h2(A, B, C, D, controller, Q, R, W, V):
    """From the closed loop's own covariance."""
    K = controller
    loop = np.block([[A, B @ K.C], [K.B @ C, K.A + K.B @ D @ K.C]])
    noise = la.block_diag(W, V * K.B @ K.B.conj().T).astype(loop.dtype)
    values = la.eigvals(loop)
    assert np.all(abs(values) < 1 if K.dt else values.real < 0)
    P = la.solve_discrete_lyapunov(loop, noise) if K.dt else la.solve_continuous_lyapunov(loop, -noise)
    return np.sqrt(np.trace(la.block_diag(Q, R * K.C.conj().T @ K.C) @ P).real)


@pytest.mark.parametrize(
    ("pairs", "collocated", "separate"),
    [
        (5, 27.81, 28.13),
        *(
            pytest.param(*row, marks=slow)
            for row in [(1, 56.27, 50.07), (2, 37.15, 40.11), (3, 31.78, 31.44), (4, 29.33, 29.34)]
        ),
    ],
)
def test_the_papers_table(pairs, collocated, separate):
    command = ["place", "chen-rowley", "--closed-loop", "--sensors", pairs, "--actuators", pairs]
    facts = run_json(*command)
    assert facts["h2"] == pytest.approx(collocated, abs=0.006)
    same_hsv(facts["hsv"], [3.357657, 3.309314, 3.260870], 3)
    assert run_json(*command, "--separate")["h2"] == pytest.approx(separate, abs=0.006)


def test_refinement_leaves_the_grid_for_a_lower_h2():
    system = lrbal.models.chen_rowley(24)
    start, found = (lrbal.place(system, 1, 1, closed_loop=True, refine=refine) for refine in (False, True))
    distances = abs(whole(system.coords) - found.sensor_coords)
    assert found.h2 < start.h2 and distances.min() > 1e-3 and distances.argmin() == found.sensors[0]


@pytest.mark.parametrize("make", [lambda: lrbal.models.chen_rowley(30), lambda: lrbal.models.ginzburg_landau_2d(9, 5)])
def test_gradient_against_finite_differences(make):
    system, settings = make(), methods.Settings()
    system._kernels.width = 0.4 if system.coords.shape[1] == 1 else 6.0
    rng = np.random.default_rng(0)
    at, direction = ([rng.uniform(-3, 3, (k, system.coords.shape[1])) for k in (2, 3)] for _ in range(2))
    with methods.opened(system, settings) as dynamics:
        reduction = Problem(dynamics, lrbal.LQG(), "io", settings, Checkpoint(None, WORLD)).reduce(0)

    def cost(step):
        moved = [x + step * d for x, d in zip(at, direction)]
        return cost_and_gradient(system._kernels, reduction, moved, [np.full(2, 1e-2), np.ones(3)])

    slope = sum(np.vdot(g, d) for g, d in zip(cost(0)[1], direction))
    coarse, fine = ((cost(h)[0] - cost(-h)[0]) / (2 * h) for h in (4e-3, 2e-3))
    assert slope == pytest.approx((4 * fine - coarse) / 3, rel=1e-5)


@pytest.mark.parametrize(
    "make", [lambda: lrbal.models.ginzburg_landau(300, stretch=1), lambda: lrbal.models.ginzburg_landau_2d(60, 45)]
)
def test_gaussian_candidates_as_an_operator(make):
    system = make()
    x, X = whole(system.coords), np.random.default_rng(0).standard_normal((system.n, 2))
    G = np.exp(-((x[:, None] - x) ** 2).sum(axis=2) / 0.32)
    close(whole(system._kernels.everywhere(False)(X[system.rows])), G @ X, 1e-9)


@pytest.mark.parametrize("method", ["dense", "adi"])
@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("is_complex", [False, True])
def test_h2_is_that_of_the_exported_controller(is_complex, dt, method):
    A, B, C, E = (dense(M) for M in convection(8, 6, is_complex, mass=True))
    A, D = A + 0.55 * E, 0.1 * np.ones((3, 2))
    A = E + dt * A if dt else A
    system = lrbal.System(A, B, C, D, E=E, dt=dt)
    found = lrbal.place(system, 2, 1, closed_loop=lrbal.LQG(Q=2.0, R=0.5, V=0.1), method=method)
    assert len(found.unstable)
    A, B, s, a = la.solve(E, A), la.solve(E, B), found.sensors, found.actuators
    expected = loop_h2(
        A, B[:, a], C[s], D[np.ix_(s, a)], found.controller, 2 * C.conj().T @ C, 0.5, B @ B.conj().T, 0.1
    )
    assert found.h2 == pytest.approx(expected, rel=1e-5)
    assert found.controller.response([0.1, 10]).shape == (2, 1, 2)


def test_riccati_solutions_match_scipy():
    A, B, C, _ = (dense(M) for M in convection(5, 4))
    A = A + np.eye(20)
    X, Y = (la.solve_continuous_are(A, B, C.T @ C, np.eye(2)), la.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(3)))
    found = lrbal.evaluate(lrbal.System(A, B, C), range(3), range(2), closed_loop=True)
    assert found.h2**2 == pytest.approx(np.trace(B.T @ X @ B) + np.trace(B.T @ X @ Y @ X @ B), rel=1e-9)


def test_exchange_lowers_h2_within_the_constraints():
    A, B, C, _ = convection(5, 4)
    system, rules = (lrbal.System(A + sp.eye_array(20), B, C), lrbal.Constraints(allowed=range(0, 20, 2), fixed=[4]))
    options = {"candidates": "states", "closed_loop": True, "sensor_constraints": rules, "separate": True}
    start, found = (lrbal.place(system, 2, 1, refine=refine, **options) for refine in (False, True))
    assert found.h2 < start.h2
    assert found.sensors[0] == 4 and found.sensors[1] % 2 == 0 and found.actuators[0] not in found.sensors
    assert lrbal.evaluate(system, found.sensors, found.actuators, candidates="states", closed_loop=True).h2 == found.h2


@pytest.mark.parametrize("method", ["dense", "matrix-free"])
def test_places_that_cannot_stabilise_are_reported(method, folder):
    WORLD.on_root(lambda: np.save(folder / "A.npy", np.diag([1.0, -1, -2])))
    command = [
        "evaluate",
        folder / "A.npy",
        "--closed-loop",
        "--sensors-at",
        0,
        "--actuators-at",
        1,
        "--method",
        method,
    ]
    facts = run_json(*command)
    assert facts["h2"] is None and facts["stabilises"] is False
    assert "cannot stabilise" in run(*command)[1]


def rightmost_of_loop(system, B, C, controller, targets):
    A, E = (sp.vstack(WORLD.allgather(M)) for M in (system.A, system.E))
    B, C, K = sp.csr_array(B), sp.csr_array(C), controller
    loop = sp.block_array([[A, B @ sp.csr_array(K.C)], [sp.csr_array(K.B) @ C, K.A]]).tocsc() + 0j * sp.eye_array(
        system.n + len(K.A)
    )
    mass = sp.block_diag([E, sp.eye_array(len(K.A))]).tocsc().astype(complex)
    return max(sla.eigs(loop, 4, mass, sigma=s, v0=np.ones(loop.shape[0]), tol=1e-6)[0].real.max() for s in targets)


def test_large_scale_path_gives_the_dense_reference(backend):
    system = lrbal.models.ginzburg_landau(n=800, mu0=0.41)
    found = lrbal.place(system, 5, 5, closed_loop=True, backend=backend)
    assert found.balancing.method == "matrix-free"
    assert found.h2 == pytest.approx(31.50, rel=0.01)
    same_hsv(found.balancing.hsv, [3.700, 3.647, 3.595], 3, 1e-3)
    expected = np.array([-6.58, -3.21, -0.09, 3.02, 6.41])
    assert min(abs(np.sort(sign * found.sensor_coords[:, 0]) - expected).max() for sign in (1, -1)) < 0.1
    x = whole(system.coords)
    B, C = (np.exp(-((x - at.T) ** 2) / 0.32).round(14) for at in (found.actuator_coords, found.sensor_coords))
    assert rightmost_of_loop(system, B, C.T * (x[1] - x[0]), found.controller, [0.1 - 0.65j, 0.1]) < 0


@pytest.mark.slow
@pytest.mark.plain
def test_controller_stabilises_the_wake(data):
    system = lrbal.load(data / "wake/cylinder_wake_re100.mat")
    found = lrbal.place(system, 2, 2, closed_loop=True)
    B, C = whole(system.B)[:, found.actuators], whole(system.C.T).T[found.sensors]
    assert len(found.unstable) == 2
    assert rightmost_of_loop(system, B, C, found.controller, [0.7 + 11.5j, 0.5]) < 0
