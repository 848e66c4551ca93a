"""The Kalman filter and full-information control, against SciPy's Riccati solvers."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from dense_loops import Dense
from support import all_methods, close, convection, dense, run_json, whole

import lrbal

pytestmark = pytest.mark.ranks
Q, R, V = 2.0, 0.5, 0.1


def unstable_system(is_complex, dt):
    """The system, and its A, B, C without E."""
    A, B, C, E = (dense(M) for M in convection(8, 6, is_complex, mass=True))
    A = A + 0.55 * E
    A = E + dt * A if dt else A
    return lrbal.System(A, B, C, E=E, dt=dt), la.solve(E, A), la.solve(E, B), C


def riccati(A, B, cost, price, dt):
    solve = la.solve_discrete_are if dt else la.solve_continuous_are
    X, price = solve(A, B, (cost + cost.conj().T) / 2, price * np.eye(B.shape[1])), price * np.eye(B.shape[1])
    return X, la.solve(price + B.conj().T @ X @ B, B.conj().T @ X @ A) if dt else la.solve(price, B.conj().T @ X)


@all_methods
@pytest.mark.parametrize(("is_complex", "dt"), [(False, None), (True, None), (False, 0.1)])
def test_sensors_alone_give_the_kalman_filter(is_complex, dt, method):
    system, A, B, C = unstable_system(is_complex, dt)
    found = lrbal.place(system, 2, closed_loop=lrbal.LQG(Q=Q, V=V), method=method)

    def filter_for(sensors):
        return riccati(A.conj().T, C[sensors].conj().T, B @ B.conj().T, V, dt)

    expected = [np.sqrt(Q * np.trace(C @ filter_for(found.sensors[:k])[0] @ C.conj().T).real) for k in (1, 2)]
    close([found.h2_curve[0], found.h2_full_order], expected, 1e-4)
    plant = Dense(A, B, C, dt=dt, V=V)
    plant.Q = Q * plant.Q
    own = plant.loop(found.controller, found.sensors, [])
    assert found.h2 == pytest.approx(own.h2, rel=1e-4) and found.h2 <= 1.005 * expected[1]
    close(whole(found.uncertainty), own.uncertainty, 0.03)
    assert found.closed_loop_growth is None and found.sensitivity_peak is None


@all_methods
@pytest.mark.parametrize(("is_complex", "dt"), [(False, None), (True, None), (False, 0.1)])
def test_actuators_alone_give_full_information_control(is_complex, dt, method):
    system, A, B, C = unstable_system(is_complex, dt)
    found = lrbal.place(system, None, 1, closed_loop=lrbal.LQG(Q=Q, R=R), method=method)
    solutions = [riccati(A, B[:, [k]], Q * C.conj().T @ C, R, dt) for k in range(2)]
    costs = [np.trace(B.conj().T @ X @ B).real for X, _ in solutions]
    assert found.actuators[0] == np.argmin(costs)
    assert found.h2**2 == pytest.approx(min(costs), rel=1e-4)
    close(-found.controller.D @ B, solutions[found.actuators[0]][1] @ B, 1e-3)


@pytest.mark.parametrize("kind", ["--sensors", "--actuators"])
def test_the_filter_and_the_gain_are_exported(kind, folder):
    facts = run_json("place", "random", "--closed-loop", kind, 2, "--out", folder)
    stored, reopened = scipy.io.loadmat(folder / "controller.mat"), lrbal.load(folder / "result.h5")
    assert stored["D"].shape == ((25, 2) if kind == "--sensors" else (2, 25))
    assert len(facts["h2_curve"]) == 2 and facts["h2_curve"][0] > facts["h2"]
    assert reopened.rank == facts["rank"]


@pytest.mark.plain
@pytest.mark.lengthy
@pytest.mark.parametrize("actuators", [0, 1])
@pytest.mark.parametrize("few", ["W", "Q"])
def test_a_large_plant_with_few_columns_on_one_side(few, actuators):
    """A flow that amplifies by far, so that what the modes leave out is no fine noise."""
    x, step = np.linspace(-30, 30, 240, retstep=True)
    A = (np.eye(240, k=1) + np.eye(240, k=-1) - 2 * np.eye(240)) / step**2 + np.diag(0.9 - 0.005 * x**2)
    A -= (np.eye(240, k=1) - np.eye(240, k=-1)) / step
    B, C, identity = np.exp(-((x[:, None] - [-16, -12]) ** 2)), np.exp(-((x[None] - 5) ** 2)), np.eye(240)
    system = lrbal.System(A, B) if few == "W" else lrbal.System(A, None, C)
    plant = Dense(A, identity, identity, V=V)
    plant.G, plant.Q = (B, identity) if few == "W" else (identity, C.T @ C)
    plant.fed = np.zeros((240, plant.G.shape[1]))
    found = lrbal.place(system, 2, actuators, closed_loop=lrbal.LQG(V=V), candidates="states")
    own = plant.loop(found.controller, found.sensors, found.actuators)
    assert found.h2 == pytest.approx(own.h2, rel=3e-3)
    if not actuators:
        close(whole(found.uncertainty), own.uncertainty, 0.1)


@pytest.mark.parametrize("is_diagonal", [True, False])
def test_a_weight_of_low_rank_is_followed_by_few_columns(is_diagonal):
    A, B, C, _ = convection(16, 14)
    G = np.eye(224)[:, [20, 100]] if is_diagonal else B * np.geomspace(1, 1e-4, 224)[:, None]
    found = lrbal.evaluate(lrbal.System(A, B, C), actuators=[0], closed_loop=lrbal.LQG(W=G @ G.T, Q=C.T @ C))
    X = la.solve_continuous_are(A.toarray(), B[:, :1], C.T @ C, np.eye(1))
    assert found.balancing.method == "adi"
    assert found.h2 == pytest.approx(np.sqrt(np.trace(G.T @ X @ G)), rel=1e-3)
