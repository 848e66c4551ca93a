"""Sensors with noise: their error and their estimate, against the dense formula and against random states."""

import itertools

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import WORLD, all_methods, close, convection, dense, gramians, run, run_json, whole

import lrbal
from lrbal._facade import record_of
from lrbal._results.summary import summary

pytestmark = pytest.mark.ranks


def gain(P, rows, noise):
    return la.solve(rows @ P @ rows.conj().T + np.diag(np.broadcast_to(noise, len(rows)) ** 2), rows @ P).conj().T


def error(P, T, rows, noise):
    return np.sqrt(1 - np.trace(T @ gain(P, rows, noise) @ rows @ P).real / np.trace(T @ P).real)


def assert_matches(found, P, T, noise, tolerance, candidates=None):
    """The errors, the estimate and its uncertainty; by the formula, and then by Monte Carlo."""
    rows = (np.eye(len(P)) if candidates is None else candidates)[found.sensors]
    noise = np.broadcast_to(noise, len(P) if candidates is None else len(candidates))[found.sensors]
    expected = [error(P, T, rows[:k], noise[:k]) for k in range(1, len(rows) + 1)]
    np.testing.assert_allclose(found.sensor_error, expected, atol=tolerance)
    close(whole(found.uncertainty), np.sqrt(abs(np.diag(P - gain(P, rows, noise) @ rows @ P))), 8 * tolerance)
    rng, (values, V) = np.random.default_rng(1), la.eigh(P)
    x = V * np.sqrt(np.maximum(values, 0)) @ rng.standard_normal((len(P), 10000))
    misses = whole(found.estimate(rows @ x + noise[:, None] * rng.standard_normal((len(rows), x.shape[1])))) - x
    assert np.sqrt(np.vdot(misses, T @ misses).real / np.vdot(x, T @ x).real) == pytest.approx(expected[-1], abs=0.02)


def heat(points):
    """Bilinear elements on the inside of a 1.3 × 1 plate: K and M."""

    def line(length):
        h, shape = length / (points + 1), (points, points)
        return [
            sp.diags_array(row, offsets=[-1, 0, 1], shape=shape)
            for row in ([-1 / h, 2 / h, -1 / h], [h / 6, 2 * h / 3, h / 6])
        ]

    (Kx, Mx), (Ky, My) = line(1.3), line(1.0)
    return sp.csr_array(sp.kron(Kx, My) + sp.kron(Mx, Ky)), sp.csr_array(sp.kron(Mx, My))


def fields(count, points=300, seed=0):
    """Smooth random fields about a mean, one a row."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, points)
    waves = np.arange(1, 61)[:, None]
    return 3 + x + rng.standard_normal((count, 60)) @ (np.sin(np.pi * waves * x**1.5) / waves**1.2)


@pytest.mark.lengthy
@pytest.mark.parametrize("method", ["dense", "matrix-free"])
@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_ginzburg_landau(method, noise):
    system = lrbal.models.ginzburg_landau(300, 0.3)
    cell = 100 / 301
    P, _ = gramians(whole(system.A), np.eye(300) / np.sqrt(cell), np.eye(300))
    assert_matches(lrbal.place(system, 5, noise=noise, method=method), P, np.eye(300), noise, 0.003)


@pytest.mark.lengthy
@pytest.mark.parametrize("method", ["dense", "matrix-free"])
def test_heat_forced_everywhere(method, backend):
    K, M = heat(22)
    found = lrbal.place(lrbal.System(-K, E=M, weights=M), 6, noise=0.1, method=method, backend=backend)
    assert_matches(found, la.inv(K.toarray()) / 2, M.toarray(), 0.1, 0.01)


@all_methods
@pytest.mark.parametrize(("is_complex", "dt"), [(False, None), (True, None), (False, 0.1)])
def test_the_outputs_count_and_each_sensor_has_its_noise(is_complex, dt, method):
    A, B, C, E = (dense(M) for M in convection(8, 6, is_complex, mass=True))
    A, noise = E + dt * A if dt else A, np.linspace(0.05, 0.5, 48)
    found = lrbal.place(lrbal.System(A, B, C, E=E, dt=dt), 4, candidates="states", noise=noise, method=method)
    assert_matches(found, gramians(A, B, C, E, bool(dt))[0], C.conj().T @ C, noise, 0.002)


def test_samples():
    X = fields(200)
    found = lrbal.place(lrbal.Samples(X), 6, noise=0.2)
    P, mean = np.cov(X.T), X.mean(axis=0)
    rows = np.eye(300)[found.sensors]
    assert found.sensor_error[-1] == pytest.approx(error(P, np.eye(300), rows, 0.2), abs=0.002)
    y = fields(3, seed=1)[:, found.sensors].T
    close(whole(found.estimate(y)), mean[:, None] + gain(P, rows, 0.2) @ (y - mean[found.sensors, None]), 0.002)
    fresh, rng = fields(4000, seed=2), np.random.default_rng(3)
    misses = whole(found.estimate(fresh[:, found.sensors].T + 0.2 * rng.standard_normal((6, 4000)))) - fresh.T
    assert la.norm(misses) / la.norm(fresh - mean) == pytest.approx(found.sensor_error[-1], abs=0.03)


def test_snapshots():
    A, B, _, _ = convection(8, 6)
    step = np.eye(48) + 0.2 * dense(A)
    runs = [np.array(list(itertools.accumulate(range(400), lambda x, _: step @ x, initial=b))) for b in B.T]
    found = lrbal.place(lrbal.Snapshots(runs, dt=1), 3, noise=0.3)
    assert_matches(found, gramians(step, B, B.T, discrete=True)[0], np.eye(48), 0.3, 0.002)


def test_the_choice_is_greedy_and_refinement_finds_the_best_pair():
    A, B, C, _ = (dense(M) for M in convection(5, 4))
    P, T, identity = gramians(A, B, C)[0], C.T @ C, np.eye(20)
    options = {"candidates": "states", "noise": 0.3}
    greedy, refined = (lrbal.place(lrbal.System(A, B, C), 2, refine=refine, **options) for refine in (False, True))
    assert greedy.sensors[0] == np.argmin([error(P, T, identity[[k]], 0.3) for k in range(20)])
    swaps = [[kept, other] for kept in refined.sensors for other in range(20) if other != kept]
    assert refined.sensor_error[-1] == pytest.approx(min(error(P, T, identity[pair], 0.3) for pair in swaps))
    given = lrbal.evaluate(lrbal.System(A, B, C), [3, 11], **options)
    assert given.sensor_error[-1] == pytest.approx(error(P, T, identity[[3, 11]], 0.3))


def test_constraints_and_probes():
    X = fields(100, 120)
    rules = lrbal.Constraints(allowed=range(60), fixed=[4], groups=np.arange(120) // 2, min_distance=8)
    found = lrbal.place(lrbal.Samples(X, coords=np.arange(120.0)), 3, noise=0.1, sensor_constraints=rules, refine=True)
    probes = found.sensors.reshape(3, 2)
    assert probes[0].tolist() == [4, 5] and probes.max() < 60 and np.diff(np.sort(probes[:, 0])).min() >= 8
    expected = [error(np.cov(X.T), np.eye(120), np.eye(120)[probes[:k].ravel()], 0.1) for k in (1, 2, 3)]
    np.testing.assert_allclose(found.sensor_error, expected, atol=0.003)


@pytest.mark.parametrize("target", [0.5, 0.15])
def test_a_target_takes_the_fewest_sensors(target):
    found = lrbal.place(lrbal.Samples(fields(200)), noise=0.02, target_error=target)
    assert found.sensor_error_held_out[-1] <= target < found.sensor_error_held_out[-2]


def test_a_target_out_of_reach():
    samples = lrbal.Samples(fields(30, 40))
    with pytest.warns(lrbal.AccuracyWarning, match="above the target"):
        assert len(lrbal.place(samples, 3, noise=0.1, target_error=0.01).sensors) == 3
    with pytest.raises(lrbal.InputError, match="Raise the target"):
        lrbal.place(samples, noise=5.0, target_error=0.01)


def test_few_samples_get_a_warning():
    with pytest.warns(lrbal.AccuracyWarning, match="new fields will err more"):
        lrbal.place(lrbal.Samples(fields(6)), 5, noise=0)


def test_reconstruct_warns_where_the_modes_hold_too_little():
    K, M = heat(30)
    with pytest.warns(lrbal.AccuracyWarning, match="hold too little"):
        found = lrbal.place(lrbal.System(-K, E=M, weights=M), 6)
    with pytest.warns(lrbal.AccuracyWarning, match="hold too little"):
        found.reconstruct(np.ones(6))
    with pytest.raises(lrbal.InputError, match="give noise="):
        found.estimate(np.ones(6))


def test_more_sensors_than_modes_spread_out():
    found = lrbal.place(lrbal.models.ginzburg_landau(1000), 8, rank=3)
    assert np.diff(np.sort(found.sensor_coords[:, 0])).min() > 1


@pytest.mark.lengthy
def test_the_summary_does_not_depend_on_the_mesh():
    def explained(n):
        return run_json("place", f"ginzburg-landau:n={n},mu0=0.3", "--sensors", 3, "--noise", 1)["sensor_error"]

    np.testing.assert_allclose(explained(700), explained(2800), atol=0.01)
    status, out, _ = run("place", "ginzburg-landau:n=600", "--sensors", 3)
    assert status == 0 and out.startswith("Sensors") and "one more would add" in out and "interpolation" not in out


def test_a_stored_result_serves_for_estimates(folder):
    X = fields(60, 50)
    WORLD.on_root(lambda: np.save(folder / "X.npy", X))
    first = run_json(
        "place", "--samples", folder / "X.npy", "--rank", 40, "--sensors", 4, "--noise", 0.1, "--out", folder / "o"
    )
    again = run_json("place", folder / "o/result.h5", "--rank", 40, "--sensors", 4, "--noise", 0.1)
    assert again["sensors"] == first["sensors"]
    np.testing.assert_allclose(again["sensor_error"], first["sensor_error"], atol=0.005)
    assert "sensor_error_held_out" in first and "sensor_error_held_out" not in again


@pytest.mark.plain
def test_one_more_sensor_keeps_off_the_actuators():
    variances = np.array([8.0, 4, 2, 1])
    system = lrbal.System(np.diag(-0.5 / variances))
    found = lrbal.place(system, 1, 1, rank=4, separate=True, actuator_constraints=lrbal.Constraints(fixed=[1]))
    assert found.sensors.tolist() == [0]
    assert summary(record_of(found))["sensor_one_more"] == pytest.approx(2 / variances.sum())


@pytest.mark.parametrize("noise", [1e-3, 1e-5])
def test_a_trace_that_a_flow_carries_far_counts_in_the_error(noise):
    A = 50 * sp.diags_array([1.2, -2.02, 0.8], offsets=[-1, 0, 1], shape=(400, 400))
    b, c = (np.exp(-(((np.arange(400) - centre) / 20) ** 2)) for centre in (100, 300))
    found = lrbal.place(lrbal.System(A, b, c), 3, candidates="states", noise=noise, method="matrix-free")
    P, at = la.solve_continuous_lyapunov(A.toarray(), -np.outer(b, b)), found.sensors
    explained = c @ P[:, at] @ la.solve(P[np.ix_(at, at)] + noise**2 * np.eye(3), P[at] @ c)
    assert found.sensor_error[-1] == pytest.approx(np.sqrt(1 - explained / (c @ P @ c)), abs=2e-3)
