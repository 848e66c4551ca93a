"""The error on new fields, for sensors from samples, and the bound on the best possible."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.linalg as la
from scipy.signal import lfilter
from support import convection, dense, run, whole

import lrbal

pytestmark = [pytest.mark.ranks, pytest.mark.plain, pytest.mark.real3]
NOISE = 0.02


def fields(count, points=40, seed=0, memory=0.0, is_complex=False):
    rng, x, k = np.random.default_rng(seed), np.linspace(0.02, 0.98, points), np.arange(1, 31)[:, None]
    amounts = rng.standard_normal((count + 5000, 30)) + (
        1j * rng.standard_normal((count + 5000, 30)) if is_complex else 0
    )
    return 25 + lfilter([np.sqrt(1 - memory**2)], [1, -memory], amounts, axis=0)[5000:] @ (np.sin(np.pi * k * x) / k)


def misses(placement, new, noise=NOISE):
    readings = new[:, placement.sensors] + noise * np.random.default_rng(9).standard_normal(
        (len(new), len(placement.sensors))
    )
    return whole((placement.estimate if noise else placement.reconstruct)(readings.T)).T - new


def size_of(X):
    return np.sqrt(X.var(axis=0, ddof=1).sum())


@pytest.mark.parametrize("is_complex", [False, True])
def test_given_sensors_against_a_plain_cross_validation(is_complex):
    X, sensors, squares = fields(43, is_complex=is_complex), [5, 30, 17], np.zeros(3)
    X, weights = X[np.random.default_rng(1).permutation(43)], np.linspace(1, 3, 40)
    for held in np.array_split(np.arange(43), 5):
        known = np.delete(X, held, axis=0)
        P, new = np.cov(known.T), (X[held] - known.mean(axis=0)).T
        for count in (1, 2, 3):
            at = sensors[:count]
            gain = P[:, at] @ la.inv(P[np.ix_(at, at)] + NOISE**2 * np.eye(count))
            squares[count - 1] += weights @ (
                (abs(new - gain @ new[at]) ** 2).sum(1) + len(held) * NOISE**2 * (abs(gain) ** 2).sum(1)
            )
    found = lrbal.evaluate(lrbal.Samples(X, weights=weights), sensors, noise=NOISE)
    np.testing.assert_allclose(
        found.sensor_error_held_out, np.sqrt(squares / 43) / size_of(X * weights**0.5), rtol=1e-6
    )


@pytest.mark.parametrize(("points", "noise"), [(40, NOISE), (40, None), (5000, NOISE)])
def test_it_holds_on_new_fields_where_the_samples_own_error_does_not(points, noise):
    claimed, own, true, inside = [], [], [], []
    for seed in range(3):
        X = fields(430, points, seed)
        found = lrbal.place(lrbal.Samples(X[:30]), 8, noise=noise)
        missed = misses(found, X[30:], noise or 0)
        claimed.append(found.sensor_error_held_out[-1])
        true.append(la.norm(missed) / 20 / size_of(X[:30]))
        if noise:
            own.append(found.sensor_error[-1])
            inside.append(np.mean(abs(missed) <= 2 * whole(found.uncertainty)))
    assert np.mean(claimed) == pytest.approx(np.mean(true), rel=0.15)
    assert not noise or (np.mean(own) < 0.8 * np.mean(true) and np.mean(inside) > 0.9)


def test_a_short_log_gets_a_warning_and_a_long_one_none():
    with pytest.warns(lrbal.AccuracyWarning, match="correlation time"):
        found = lrbal.place(lrbal.Samples(fields(600, memory=0.997)), 4, noise=NOISE)
    assert found.sensor_error_held_out[-1] > 1.5 * found.sensor_error[-1]
    with warnings.catch_warnings(action="error"):
        lrbal.place(lrbal.Samples(fields(1000, memory=0.8)), 4, noise=NOISE)


def test_the_choice_is_repeated_under_the_constraints(folder):
    X, x = fields(200), np.linspace(0, 1, 40)
    rules = lrbal.Constraints(allowed=x < 0.5, fixed=[36], groups=np.arange(40) // 2, min_distance=0.1, costs=x / 10)
    found = lrbal.place(lrbal.Samples(X, coords=x), 3, noise=NOISE, sensor_constraints=rules)
    assert found.sensor_error_held_out == pytest.approx(found.sensor_error, rel=0.1)
    assert lrbal.place(lrbal.Samples(X[:2]), 1, noise=NOISE).sensor_error_held_out is None


@pytest.mark.parametrize("noise", [1e-3, 0.3, 3])
@pytest.mark.parametrize("method", ["dense", "matrix-free"])
def test_no_set_beats_the_bound(method, noise):
    A = dense(convection(4, 4)[0])
    P, allowed = la.solve_continuous_lyapunov(A, -np.eye(16)), range(2, 14)

    def error(at):
        return np.sqrt(1 - np.trace(P[:, at] @ la.solve(P[np.ix_(at, at)] + noise**2 * np.eye(3), P[at])) / np.trace(P))

    best = min(error([0, *at]) for at in itertools.combinations(allowed, 2))
    rules = lrbal.Constraints(allowed=allowed, fixed=[0])
    found = lrbal.place(lrbal.System(A), 3, noise=noise, method=method, sensor_constraints=rules)
    assert (0.99 if noise > 1 else 0.7) * best < found.sensor_error_bound <= best * (1 + 1e-4)


def test_the_pivots_can_be_forced_and_are_never_better():
    system = lrbal.models.ginzburg_landau(n=120, mu0=0.2)
    plain, forced = lrbal.place(system, 4), lrbal.place(system, 4, noise=0.1, pivots=True)
    assert forced.sensors.tolist() == plain.sensors.tolist()
    assert lrbal.place(system, 4, noise=0.1).sensor_error[-1] < forced.sensor_error[-1]
    assert (
        "No 4 sensors can err by less than"
        in run("place", "ginzburg-landau:n=120,mu0=0.2", "--sensors", 4, "--noise", 1)[1]
    )
