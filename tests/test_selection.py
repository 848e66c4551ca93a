import itertools

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import strategies as st
from support import WORLD, close, convection, given, gramians, whole

import lrbal
from lrbal._parallel import machine
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._selection import pivoting

pytestmark = [pytest.mark.ranks, pytest.mark.plain]
seeds = st.integers(0, 10**6)


def distributed_pivots(X, count, seed=0):
    """With the rows split at random, so that some ranks may have none."""
    cuts = np.r_[0, np.sort(np.random.default_rng(seed).integers(0, len(X) + 1, WORLD.size - 1)), len(X)]
    return lrbal.pivot_rows(X[cuts[WORLD.rank] : cuts[WORLD.rank + 1]], count, WORLD.user).tolist()


def lapack_pivots(X, count):
    return la.qr(X.conj().T, mode="r", pivoting=True)[1][:count].tolist()


def logdet(W, rows):
    return np.linalg.slogdet(W[np.ix_(rows, rows)])[1]


def small_system(seed, n=16, comm=None):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) + (seed % 2) * 1j * rng.standard_normal((n, n))
    A -= (la.eigvals(A).real.max() + 0.5) * np.eye(n)
    B, C, coords = rng.standard_normal((n, n)), rng.standard_normal((n, n)), rng.uniform(0, 1, (n, 2))
    return lrbal.System(A, B, C, coords=coords, comm=comm), (A, B, C), coords


@given(seeds, st.integers(1, 12), st.sampled_from([12, 300, 30_000]), st.booleans(), st.sampled_from([0, 6, 25]))
def test_pivots_are_lapacks(seed, columns, rows, is_complex, decades):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns)) + (1j * rng.standard_normal((rows, columns)) if is_complex else 0)
    X = np.asarray(X * np.logspace(0, -decades, columns), order="CF"[seed % 2])
    copy = X.copy()
    assert distributed_pivots(X, columns, seed) == lapack_pivots(X, columns)
    assert np.array_equal(X, copy)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200, "waves"])
def test_pivots_of_smooth_modes(scale):
    x = np.linspace(0, 1, 40_000)[:, None] ** 1.1
    X = np.sin(np.arange(1, 25) * 3 * x + 0.3) * np.exp(-x)
    X, scale = (np.asfortranarray(X * np.exp(2j * np.arange(24) * x**2)), 1) if scale == "waves" else (X, scale)
    assert distributed_pivots(scale * X, 24) == lapack_pivots(X, 24)


def test_a_spike_inside_a_smooth_block_is_found():
    x = np.linspace(0, 1, 40_000)[:, None]
    X = np.sin(np.arange(1, 25) * 3 * x + 0.3) * np.exp(-x) @ np.diag(np.r_[np.ones(23), 0])
    X[20_100, 23], X[30_100, 23] = 1e-8, 2e-8  # below what the first radii can resolve
    assert distributed_pivots(X, 24) == lapack_pivots(X, 24)


@pytest.mark.parametrize(("smooth", "width", "order"), [(0, 1, "C"), (1, 1, "C"), (0, 2, "F"), (1, 2, "F")])
def test_threads_pick_as_a_plain_loop_does(smooth, width, order, monkeypatch):
    monkeypatch.setattr(machine, "threads", lambda _: 3)
    monkeypatch.setattr(pivoting, "_SHARE", 1)
    rng, layout = np.random.default_rng(0), Layout.even(9000, WORLD)
    x, part = np.linspace(0, 1, 9000)[:, None, None], np.arange(width)[:, None]
    X = np.exp(2j * np.arange(20) * (x**1.1 + part)) / (1 + x) if smooth else rng.standard_normal((9000, width, 20))
    weights, closed = 1 + x.ravel() ** 2, np.arange(9000) // 700 % 5 == 4
    expected, residual = [], X
    for _ in range(20 // width):
        expected.append(int(np.argmax(la.norm(residual, axis=(1, 2)) ** 2 * weights * ~closed)))
        residual = X @ la.null_space(X[expected].reshape(-1, 20))
    rows, rules = X[layout.mine].reshape(-1, 20), {"weights": weights[layout.mine], "closed": closed[layout.mine]}
    assert pivoting.greedy(np.asarray(rows, order=order), 20 // width, layout, width=width, **rules) == expected


def test_ties_go_to_the_lowest_index():
    assert distributed_pivots(np.tile(np.eye(3), (20_000, 1)), 3) == [0, 1, 2]
    for shape in ((5, 2), (2000, 2), (2000, 20)):
        assert distributed_pivots(np.zeros(shape), 4) == [0, 1, 2, 3]


@given(seeds, st.integers(2, 4))
def test_oversampling_is_greedy_d_optimal(seed, rank):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((40, rank)) + 1j * rng.standard_normal((40, rank))
    picks = lapack_pivots(X, rank)
    while len(picks) < 9:
        volumes = [-np.inf if j in picks else np.log(la.svdvals(X[[*picks, j]])).sum() for j in range(40)]
        picks.append(int(np.argmax(volumes)))
    assert distributed_pivots(X, 9, seed) == picks
    assert distributed_pivots(X @ la.orth(rng.standard_normal((6, rank))).T, 9, seed) == picks


@pytest.mark.parametrize(
    ("X", "count"), [([[1.0], [np.nan]], 1), (np.eye(3), 4), (np.eye(3), -1), (np.ones((2, 2, 2)), 1)]
)
def test_bad_modes_are_refused(X, count):
    with pytest.raises(lrbal.InputError):
        distributed_pivots(np.array(X), count)


@given(seeds, st.integers(1, 6), st.sampled_from(["io", "states"]))
def test_places_are_pivots_and_the_bounds_hold(seed, count, candidates):
    system, (A, B, C), _ = small_system(seed)
    found = lrbal.place(system, count, count, candidates=candidates)
    readers = (C, B.T) if candidates == "io" else (np.eye(16), np.eye(16))
    modes = found.balancing.direct, found.balancing.adjoint
    sides = (found.sensors, found.sensor_evidence), (found.actuators, found.actuator_evidence)
    for reader, X, G, (places, evidence) in zip(readers, modes, gramians(A, B, C), sides):
        U, W = reader @ whole(X), reader @ G @ reader.T
        assert places.tolist() == lapack_pivots(U, count)
        assert evidence.logdet == pytest.approx(logdet(W, places), abs=1e-8)
        assert evidence.trace == pytest.approx(np.diag(W)[places].sum().real)
        assert evidence.interpolation == pytest.approx(la.norm(U @ la.inv(U[places]), 2))
        assert evidence.logdet >= evidence.logdet_bound
        assert evidence.interpolation <= evidence.interpolation_bound * (1 + 1e-12)


@given(seeds, st.integers(2, 6), st.booleans(), st.booleans(), st.sampled_from([0, 0.15]))
def test_no_constraint_is_broken_on_any_number_of_ranks(seed, count, refine, priced, distance):
    system, _, coords = small_system(seed, 30)
    rng = np.random.default_rng(seed)
    allowed = rng.permutation(30)[:15]
    rules = lrbal.Constraints(allowed, allowed[:1], distance, rng.uniform(0, 3, 30) if priced else None)
    options = {"rank": 3, "candidates": "states", "sensor_constraints": rules, "refine": refine, "separate": True}
    found = lrbal.place(system, count, 2, **options)
    assert len(set(found.sensors)) == count and set(found.sensors) <= set(allowed) and found.sensors[0] == allowed[0]
    assert not set(found.sensors) & set(found.actuators)
    assert all(la.norm(a - b) >= distance for a, b in itertools.combinations(coords[found.sensors], 2))
    alone = lrbal.place(small_system(seed, 30, Comm())[0], count, 2, **options)
    assert (found.sensors.tolist(), found.actuators.tolist()) == (alone.sensors.tolist(), alone.actuators.tolist())
    assert found.sensor_evidence.percentile == alone.sensor_evidence.percentile


def test_constraints_that_do_not_bind_change_nothing():
    system = small_system(1)[0]
    rules = lrbal.Constraints(np.ones(16, bool), (), 1e-9, np.full(16, 7.0), np.arange(16))
    found = lrbal.place(system, 5, candidates="states", sensor_constraints=rules)
    assert found.sensors.tolist() == lapack_pivots(whole(found.balancing.direct), 5)
    costs = np.isin(np.arange(16), found.sensors) * 50.0
    cheap = lrbal.place(system, 5, candidates="states", sensor_constraints=lrbal.Constraints(costs=costs))
    assert not set(cheap.sensors) & set(found.sensors)


@given(seeds, st.sampled_from([1, 2]), st.booleans())
def test_no_swap_improves_on_refinement(seed, width, priced):
    system, matrices, _ = small_system(seed)
    rng = np.random.default_rng(seed)
    groups = rng.permutation(16) // width
    costs = rng.uniform(0, 2, 16) * priced
    rules = lrbal.Constraints(groups=groups, costs=costs[groups])
    plain, found = (
        lrbal.place(system, 3, candidates="states", sensor_constraints=rules, refine=r) for r in (False, True)
    )
    P, chosen = gramians(*matrices)[0], set(groups[found.sensors])

    def objective(probes):
        return logdet(P, np.flatnonzero(np.isin(groups, list(probes)))) - costs[list(probes)].sum()

    assert len(chosen) == 3 and len(found.sensors) == 3 * width
    assert objective(chosen) >= objective(set(groups[plain.sensors])) - 1e-9
    assert all(objective(chosen - {i} | {j}) <= objective(chosen) + 1e-8 for i in chosen for j in set(groups) - chosen)


def test_refinement_with_more_places_than_the_gramian_has_rank():
    C = np.random.default_rng(3).standard_normal((40, 3))
    A, B = -np.diag([1.0, 2, 3]), np.ones((3, 1))
    found = lrbal.place(lrbal.System(A, B, C), 6, rank=2, refine=True)
    Z = C @ la.cholesky(gramians(A, B, C)[0], lower=True)

    def objective(rows):
        return 2 * np.log(la.svdvals(Z[list(rows)])).sum()

    chosen = set(found.sensors)
    assert found.sensor_evidence.logdet == pytest.approx(objective(chosen))
    assert all(
        objective(chosen - {i} | {j}) <= objective(chosen) + 1e-8 for i in chosen for j in set(range(40)) - chosen
    )


def test_percentile_agrees_with_counting():
    system, matrices, _ = small_system(2, 12)
    P = gramians(*matrices)[0]
    values = np.array([logdet(P, rows) for rows in itertools.combinations(range(12), 3)])
    found = lrbal.evaluate(system, [0, 4, 7], candidates="states")
    assert found.sensor_evidence.percentile == pytest.approx(100 * np.mean(values < logdet(P, [0, 4, 7])), abs=10)
    assert found.sensor_evidence.logdet_bound is None and found.actuator_evidence is None


@pytest.mark.parametrize("count", [4, 7])
def test_reconstruction_is_exact_in_the_modes(count):
    A, B, C, E = convection(is_complex=True, mass=True)
    found = lrbal.place(lrbal.System(A, B, C, E=E), count, count, rank=4, candidates="states")
    x, z = (whole(X) @ np.arange(1.0, 5) for X in (found.balancing.direct, found.balancing.adjoint))
    close(whole(found.reconstruct(x[found.sensors])), x, 1e-10)
    close(whole(found.reconstruct(z[found.actuators], adjoint=True)), z, 1e-10)


def test_fewer_places_than_modes():
    balancing = lrbal.balance(small_system(4)[0], 8)
    found = lrbal.place(balancing, 3, rank=8, candidates="states")
    assert found.sensors.tolist() == lapack_pivots(whole(balancing.direct), 3)
    assert lrbal.place(balancing, 3).balancing.rank == 3


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"allowed": [1, 2]}, "only 2 fit"),
        ({"min_distance": 5.0}, "only 1 fit"),
        ({"allowed": [1, 99]}, "numbered 0 to 15"),
        ({"allowed": np.arange(15) % 2}, "one for each candidate"),
        ({"allowed": np.ones(9, bool)}, "one for each candidate"),
        ({"fixed": [0, 1, 2, 3]}, "4 sensors are fixed"),
        ({"costs": np.full(16, np.nan)}, "finite"),
        ({"groups": np.full(16, -1)}, "not all negative"),
    ],
)
def test_requests_that_cannot_be_met(rules, message):
    with pytest.raises(lrbal.InputError, match=message):
        lrbal.place(small_system(0)[0], 3, candidates="states", sensor_constraints=lrbal.Constraints(**rules))
