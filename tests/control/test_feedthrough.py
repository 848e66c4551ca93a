"""Readings that the disturbances or the inputs reach at once: pressures, accelerations, and a plain D."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from dense_loops import Dense
from support import all_methods, convection, dense, whole

import lrbal

pytestmark = pytest.mark.ranks
V = 1e-3


def constrained():
    """A system of index 2, and its plain form, in which the outputs are the multipliers."""
    rng, K = np.random.default_rng(3), dense(convection(6, 5)[0])
    G, F = rng.standard_normal((4, 30)), rng.standard_normal((30, 3))
    A, E = np.block([[K, G.T], [G, np.zeros((4, 4))]]), la.block_diag(np.eye(30), np.zeros((4, 4)))
    Z, pressure = la.null_space(G), -la.solve(G @ G.T, G)
    plant = Dense(Z.T @ K @ Z, Z.T @ F, pressure @ K @ Z, pressure @ F, V=V)
    plant.Q = np.eye(26)
    system = lrbal.System(sp.csr_array(A), np.pad(F, ((0, 4), (0, 0))), np.eye(34)[30:], E=sp.csr_array(E))
    return system, E, plant, np.pad(Z.T, ((0, 0), (0, 4))), pressure


@all_methods
@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("actuators", [0, 1])
def test_pressure_taps(actuators, everywhere, method):
    system, E, plant, states, pressure = constrained()
    if everywhere:
        plant.G, plant.fed = states[:, :30], pressure
    found = lrbal.place(system, 2, actuators, closed_loop=lrbal.LQG(Q=E, V=V, W=E if everywhere else 1), method=method)
    places = found.sensors, found.actuators
    assert found.h2 == pytest.approx(plant.loop(found.controller, *places, states).h2, rel=2e-3)
    assert found.h2_full_order == pytest.approx(plant.h2(*places), rel=2e-3)
    if not actuators:
        best = min(plant.h2([one, other], []) for one in range(4) for other in range(one))
        assert (found.h2_bound or 0) <= best == pytest.approx(found.h2_full_order, rel=2e-3)


def test_a_cost_on_what_an_actuator_sets_at_once():
    """x' = −x + u + w and 0 = −z + 2 u. The cost x² + z² + u² is x² + 5 u²."""
    system = lrbal.System(-np.eye(2), [1, 2], np.eye(2), E=sp.diags_array([1.0, 0]))
    found = lrbal.evaluate(system, [], [0], closed_loop=lrbal.LQG(Q=np.eye(2), W=np.diag([1.0, 0])))
    assert found.h2**2 == pytest.approx(5 * (np.sqrt(1.2) - 1))


def test_a_sensor_on_the_derivative_of_a_disturbance_is_refused():
    system = constrained()[0]
    with pytest.raises(lrbal.InputError, match="derivative"):
        lrbal.place(system, 1, closed_loop=lrbal.LQG(W=np.ones(34)))


def chain(n=8):
    K = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    masses = np.linspace(1, 2, n)
    A = np.block([[0 * K, np.eye(n)], [-K / masses[:, None], -0.1 * K / masses[:, None]]])
    return np.diag(masses), K, Dense(A, np.vstack([0 * K, np.diag(1 / masses)]), A[n:], np.diag(1 / masses), V=V)


@pytest.mark.parametrize("sample_time", [None, 0.2])
@pytest.mark.parametrize("has_ports", [False, True])
def test_accelerometers_in_a_loop(has_ports, sample_time):
    M, K, plant = chain()
    ports = {"B": np.eye(8), "C": np.eye(8)} if has_ports else {}
    system = lrbal.System.second_order(M, K, rayleigh=(0, 0.1), measure="acceleration", **ports)
    plant.Q, plant.period = np.eye(16), sample_time
    weights, first = lrbal.LQG(Q=np.eye(16), V=V * (sample_time or 1)), 0 if has_ports else 8
    found = lrbal.evaluate(system, [first + 2, first + 5], [first + 2], closed_loop=weights, sample_time=sample_time)
    assert found.h2 == pytest.approx(plant.loop(found.controller, [2, 5], [2]).h2, rel=1e-6)
    assert found.h2_full_order == pytest.approx(plant.h2([2, 5], [2]), rel=1e-6)


@pytest.mark.parametrize("band", [(0, 0.7), (0.4, 1.0)])
def test_accelerometers_in_a_band(band):
    M, K, plant = chain()
    plant.band, system = band, lrbal.System.second_order(M, K, rayleigh=(0, 0.1), measure="acceleration")
    found = lrbal.place(system, 2, band=band, noise=V**0.5)
    assert found.sensor_error[-1] == pytest.approx(plant.error(found.sensors - 8), rel=1e-6)
    estimate = whole(found.estimate(np.eye(2)))
    assert la.norm(estimate[found.sensors] - np.eye(2)) < 0.2


@pytest.mark.parametrize("method", ["dense", "matrix-free"])
def test_readings_in_discrete_time_have_the_inputs_of_their_step(method, folder):
    A, B, C, _ = (dense(M) for M in convection(5, 4))
    A, D = la.expm(0.3 * A), np.array([[3.0, 0], [0, 0], [1, 2]])
    found = lrbal.evaluate(lrbal.System(A, B, C, D, dt=0.3), [0, 2], noise=0.1, method=method, rank=12)
    lrbal.save(found, folder)
    errors = found.sensor_error[-1], lrbal.evaluate(lrbal.load(folder), [0, 2], noise=0.1).sensor_error[-1]
    assert errors == pytest.approx([Dense(A, B, C, D, 0.3, V=0.01).error([0, 2])] * 2, rel=2e-3)
