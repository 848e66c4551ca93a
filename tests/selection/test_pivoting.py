"""Pivoting on rows that are spread over the ranks."""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import strategies as st
from selection_support import lapack_pivots, seeds
from support import WORLD, given

import lrbal
from lrbal._parallel import machine
from lrbal._parallel.layout import Layout
from lrbal._selection import pivoting
from lrbal._tuning import WorthAThread

pytestmark = [pytest.mark.ranks, pytest.mark.plain, pytest.mark.real3]


def distributed_pivots(X, count, seed=0):
    """With the rows split at random, so that some ranks may have none."""
    cuts = np.r_[0, np.sort(np.random.default_rng(seed).integers(0, len(X) + 1, WORLD.size - 1)), len(X)]
    return lrbal.pivot_rows(X[cuts[WORLD.rank] : cuts[WORLD.rank + 1]], count, WORLD.user).tolist()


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
def test_threads_pick_as_a_plain_loop_does(smooth, width, order, monkeypatch, tune):
    monkeypatch.setattr(machine, "threads", lambda _: 3)
    tune(WorthAThread(pivot_blocks=1))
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
