"""The controller and its H2 norm."""

import numpy as np
import pytest
import scipy.linalg as la
from dense_loops import Dense
from support import convection, dense

import lrbal

pytestmark = pytest.mark.ranks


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
    plant = Dense(A, B, C, D, dt, V=0.1, R=0.5)
    plant.Q = 2 * plant.Q
    loop = plant.loop(found.controller, s, a)
    assert [found.h2, found.closed_loop_growth] == pytest.approx([loop.h2, loop.growth], rel=1e-5)
    assert found.sensitivity_peak == pytest.approx(loop.sensitivity_peak(), rel=1e-3)
    assert found.h2_full_order == pytest.approx(plant.h2(s, a), rel=1e-5)
    assert found.h2 <= 1.005 * found.h2_full_order and found.controller_states < 16
    assert found.controller.response([0.1, 10]).shape == (2, 1, 2)


def test_riccati_solutions_match_scipy():
    A, B, C, _ = (dense(M) for M in convection(5, 4))
    A = A + np.eye(20)
    X, Y = (la.solve_continuous_are(A, B, C.T @ C, np.eye(2)), la.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(3)))
    found = lrbal.evaluate(lrbal.System(A, B, C), range(3), range(2), closed_loop=True)
    assert found.h2_full_order**2 == pytest.approx(np.trace(B.T @ X @ B) + np.trace(B.T @ X @ Y @ X @ B), rel=1e-9)
