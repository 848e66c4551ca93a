"""Base flows, step responses, masks and samples."""

import numpy as np
import pytest
import scipy.linalg as la
from snapshot_support import EVEN, problem, simulate
from support import close, dense_hsv, on_root, run, run_json, same_hsv, whole

import lrbal
from lrbal._parallel import machine
from lrbal._snapshots import stream
from lrbal._tuning import Pieces

pytestmark = [pytest.mark.ranks, pytest.mark.real3, pytest.mark.filterwarnings("error::lrbal.AccuracyWarning")]

BASE = 300 + np.arange(24.0)


def step_responses(A, B, times):
    settled = -la.solve(A, B)
    return [end - X for end, X in zip(settled.T, simulate(A, settled, times))]


@pytest.mark.parametrize("base", ["array", "file", "first", "last"])
def test_a_base_is_subtracted(base, folder):
    system, direct, adjoint = problem()
    runs = [BASE + (np.vstack([0 * BASE, X]) if base == "first" else X) for X in direct]
    on_root(lambda: np.save(folder / "base.npy", BASE))
    given = {"array": BASE, "file": folder / "base.npy"}.get(base, base)
    same_hsv(lrbal.balance(lrbal.Snapshots(runs, adjoint, step=0.05, base=given), 3).hsv, dense_hsv(*system), 3, 1e-3)


@pytest.mark.parametrize("times", [EVEN, 20 * np.linspace(0, 1, 150) ** 2], ids=["even", "uneven"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_step_responses(times, is_complex):
    system, _, adjoint = problem(is_complex, times)
    runs = [BASE + X for X in step_responses(*system[:2], times)]
    found = lrbal.balance(lrbal.Snapshots(runs, adjoint, times=times, response="step"), 3, memory=2e5)
    same_hsv(found.hsv, dense_hsv(*system), 3, 1e-3)


def test_step_responses_in_discrete_time():
    A, b = np.diag([0.5, -0.3]), np.ones((2, 1))
    steps = np.cumsum([[0, 0], *(np.diag(A) ** k for k in range(60))], axis=0)
    found = lrbal.balance(lrbal.Snapshots(steps, dt=1, response="step"), 2)
    same_hsv(found.hsv, dense_hsv(A, b, np.eye(2), discrete=True), 2)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("offset", "Subtract that offset"),
        ("small offset", "Subtract that offset"),
        ("step", "step response"),
        ("short step", "step response"),
        ("noise", "stationary"),
        ("cycle", "stationary"),
        ("growing", "growing mode"),
        ("short", "too short"),
        ("ringing", "too short"),
    ],
)
def test_a_run_that_does_not_decay_is_told_what_it_looks_like(kind, words):
    (A, B, _), (X, _), _ = problem()
    noise = np.random.default_rng(0).standard_normal(1200)
    wave = np.outer(np.cos(3 * EVEN), B[:, 0]) + np.outer(np.sin(3 * EVEN), 0.5 * B[:, 1])
    data = {
        "offset": X + BASE,
        "small offset": X + 0.05,
        "step": step_responses(A, B, EVEN)[0],
        "short step": step_responses(A, B, EVEN[:50])[0],
        "noise": np.column_stack([np.convolve(noise, x, "valid") for x in X.T]),
        "cycle": wave,
        "growing": wave * np.exp(0.1 * EVEN)[:, None],
        "short": X[:25],
        "ringing": wave * np.exp(-0.06 * EVEN)[:, None],
    }[kind]
    with pytest.warns(lrbal.AccuracyWarning) as said:
        lrbal.balance(lrbal.Snapshots(data, step=0.05), 1)
    assert words in str(said[0].message)


def test_masked_points_are_never_candidates():
    (A, B, _), direct, _ = problem()
    land = np.arange(27) % 9 == 4
    runs = [np.full((len(EVEN), 27), np.nan), np.ma.masked_all((len(EVEN), 27))]
    for padded, X in zip(runs, direct):
        padded[:, ~land] = X
    found = lrbal.place(lrbal.Snapshots(runs, step=0.05, weights=np.where(land, np.nan, 1)), 24, rank=3)
    same_hsv(found.balancing.hsv, dense_hsv(A, B, np.eye(24)), 3, 1e-3)
    assert not land[found.sensors].any()
    runs[0][9, 4] = 1
    with pytest.raises(lrbal.InputError, match="state 4 .* step 9"):
        lrbal.balance(lrbal.Snapshots(runs, step=0.05), 3)


def samples(count, is_complex=False):
    rng = np.random.default_rng(1)
    modes = rng.standard_normal((40, 90)) + (1j * rng.standard_normal((40, 90)) if is_complex else 0)
    return 1e6 + (rng.standard_normal((count, 40)) * 0.6 ** np.arange(40)) @ modes


@pytest.mark.parametrize("count", [30, 400])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("weighted", ["no", "cells", "matrix"])
def test_samples_match_a_dense_svd(count, is_complex, weighted, tune):
    tune(Pieces(block_bytes=4000))
    X = samples(count, is_complex)
    M = np.diag(np.linspace(1, 3, 90)) if weighted != "no" else np.eye(90)
    M += 0.2 * (np.eye(90, k=1) + np.eye(90, k=-1)) * (weighted == "matrix")
    deviations = (X - X.mean(axis=0)).T / np.sqrt(count - 1)
    _, values, Vh = la.svd(la.cholesky(M) @ deviations, full_matrices=False)
    modes = deviations @ Vh[:5].conj().T
    weights = {"no": None, "cells": np.diag(M), "matrix": M}[weighted]
    found = lrbal.place(lrbal.Samples([X[:7], X[7], X[8:]], weights=weights), 5, memory=3e5)
    same_hsv(found.balancing.hsv, values, 5)
    assert found.sensors.tolist() == la.qr(modes.conj().T, pivoting=True)[2][:5].tolist()
    state = X.mean(axis=0) + modes @ np.arange(5)
    close(whole(found.reconstruct(state[found.sensors])) - 1e6, state - 1e6, 1e-6)


def test_samples_on_the_command_line(folder):
    X = samples(12)
    paths = [folder / f"{k}.npy" for k in range(12)]
    on_root(lambda: [np.save(path, x) for path, x in zip(paths, X)] + [np.savetxt(folder / "allow.txt", range(40))])
    rules = lrbal.Constraints(allowed=range(40), fixed=[3])
    expected = lrbal.place(lrbal.Samples(X), 4, sensor_constraints=rules)
    options = ["--sensors", 4, "--allow", folder / "allow.txt", "--fixed", 3]
    facts = run_json("place", "--samples", *paths, *options, "--out", folder / "out")
    assert facts["sensors"] == expected.sensors.tolist() == run_json("place", folder / "out", *options)["sensors"]
    assert not (folder / "out/reduced.mat").exists()
    again = lrbal.evaluate(lrbal.load(folder / "out"), expected.sensors)
    close(whole(again.reconstruct(X[0, expected.sensors])), whole(expected.reconstruct(X[0, expected.sensors])), 1e-12)
    status, _, err = run("place", "--samples", *paths, "--actuators", 2)
    assert status == 2 and "sensors only" in err


@pytest.mark.parametrize("is_complex", [False, True])
def test_threads_share_the_rows_of_long_snapshots(is_complex, monkeypatch, tune):
    """As if the snapshots were so long that only a few make a chunk."""
    monkeypatch.setattr(machine, "threads", lambda neighbours: 3)
    tune(Pieces(chunk_bytes=1, chunk_snapshots=2, block_rows=1))
    monkeypatch.delattr(stream.Stream, "sweep")  # the pass in chunks of time
    X = samples(30, is_complex)
    found = lrbal.balance(lrbal.Samples([X[:7], X[7:]]), 4)
    U, values, _ = la.svd((X - X.mean(axis=0)).T / np.sqrt(29), full_matrices=False)
    close(abs(U[:, :4].conj().T @ whole(found.direct)), np.diag(values[:4]), 1e-6)
    X[20, 80] = np.inf
    with pytest.raises(lrbal.InputError, match="step 13 contains NaN or infinity"):
        lrbal.balance(lrbal.Samples([X[:7], X[7:]]), 4)


@pytest.mark.plain
def test_a_balancing_without_adjoint_runs_places_as_its_data_do():
    decay = np.exp(-np.outer(0.02 * np.arange(800), [1, 2, 3]))
    data = lrbal.Snapshots([decay, decay * [1, -1, 2]], step=0.02)
    with pytest.warns(lrbal.AccuracyWarning, match="without adjoint runs"):
        found = lrbal.place(lrbal.balance(data, 2), 1, 1, candidates="states")
        expected = lrbal.place(data, 1, 1, candidates="states")
    assert (found.sensors.tolist(), found.actuators.tolist()) == (
        expected.sensors.tolist(),
        expected.actuators.tolist(),
    )
