"""The user's own sensors and actuators, on every source and with every aim, against dense solves."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from dense_loops import Dense, h
from petsc_support import to_mat
from support import WORLD, convection, dense, gramians, on_root, run, run_json, whole

import lrbal

pytestmark = pytest.mark.ranks

NOISE = 0.05


def problem(is_complex=False):
    """A, B, C, E, and 9 sensors and 6 actuators."""
    A, B, C, E = convection(6, 5, is_complex=is_complex, mass=True)
    rng = np.random.default_rng(5)
    S, F = (rng.standard_normal(shape) * (rng.random(shape) < 0.3) for shape in ((9, 30), (30, 6)))
    return dense(A), B, C, dense(E), S * (1 + 0.5j * is_complex if is_complex else 1), F


def error(P, C, S, noise=NOISE):
    left = P - P @ h(S) @ la.solve(S @ P @ h(S) + noise**2 * np.eye(len(S)), S @ P)
    return np.sqrt(np.trace(C @ left @ h(C)).real / np.trace(C @ P @ h(C)).real)


def logdet(M):
    return np.linalg.slogdet(M)[1]


@pytest.mark.complex3
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free"])
def test_figures_are_those_of_the_rows_and_columns(method, is_complex, backend):
    A, B, C, E, S, F = problem(is_complex)
    own, (P, Q) = lrbal.Candidates(sp.csr_array(S), F), gramians(A, B, C, E)
    options = {"candidates": own, "method": method, "backend": backend, "rank": 8}
    found = lrbal.place(lrbal.System(A, B, C, E=E), 3, 2, noise=NOISE, **options)
    rows, columns = S[found.sensors], F[:, found.actuators]
    assert found.sensor_error[-1] == pytest.approx(error(P, C, rows), rel=1e-3)
    assert found.actuator_evidence.logdet == pytest.approx(logdet(h(columns) @ Q @ columns), abs=1e-3)
    gain = P @ h(rows) @ la.inv(rows @ P @ h(rows) + NOISE**2 * np.eye(3))
    np.testing.assert_allclose(whole(found.estimate(np.eye(3))), gain, atol=1e-3 * abs(gain).max())


@pytest.mark.parametrize("counts", [(2, 0), (0, 2), (2, 1)])
@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free"])
def test_in_closed_loop_b_disturbs_and_c_matters(method, counts, folder):
    A, B, C, E, S, F = problem()
    system, weights = lrbal.System(A, B, C, E=E, coords=np.arange(30)), lrbal.LQG(V=NOISE**2)
    found = lrbal.place(system, *counts, candidates=lrbal.Candidates(S, F), closed_loop=weights, method=method)
    truth = Dense(la.solve(E, A), la.solve(E, F), S, V=NOISE**2)
    truth.G, truth.fed, truth.Q = la.solve(E, B), np.zeros((9, 2)), C.T @ C
    assert found.h2_full_order == pytest.approx(truth.h2(found.sensors, found.actuators), rel=2e-3)
    lrbal.save(found, folder)


@pytest.mark.parametrize("weights", [None, "diagonal", "full"])
def test_a_stored_result_takes_new_ones(weights, folder):
    A, B, C, E, S, F = problem()
    M = {None: None, "diagonal": np.linspace(1, 3, 30), "full": E @ E.T}[weights]
    lrbal.save(lrbal.balance(lrbal.System(A, B, C, E=E, weights=M), 6), folder)
    found = lrbal.place(lrbal.load(folder), 3, 2, candidates=lrbal.Candidates(S, F), noise=NOISE)
    (P, Q), columns = gramians(A, B, C, E), F[:, found.actuators]
    assert found.sensor_error[-1] == pytest.approx(error(P, C, S[found.sensors]))
    assert found.actuator_evidence.logdet == pytest.approx(logdet(columns.T @ Q @ columns))


def test_a_stored_result_says_that_it_lacks_them(folder):
    A, B, C, E, S, _ = problem()
    lrbal.save(lrbal.place(lrbal.System(A, B, C, E=E), 2, candidates=lrbal.Candidates(S)), folder)
    with pytest.warns(lrbal.AccuracyWarning, match="which it does not keep"):
        lrbal.place(lrbal.load(folder), 2)


def test_a_kind_that_is_left_out_has_the_states():
    A, B, C, E, S, _ = problem()
    system = lrbal.System(A, B, C, E=E)
    found = lrbal.place(system, 2, 2, candidates=lrbal.Candidates(S))
    assert found.actuators.tolist() == lrbal.place(system, 2, 2, candidates="states").actuators.tolist()


def test_runs_in_their_weights():
    rates, weights, times = np.arange(1.0, 7), np.linspace(1, 2, 6), 0.01 * np.arange(1500)
    b, c, (_, _, _, _, S, F) = np.ones(6), np.linspace(1, 0.5, 6), problem()
    decay, S, F = np.exp(-np.outer(times, rates)), S[:, :6] + np.eye(9, 6), F[:6] + np.eye(6)
    runs = lrbal.Snapshots(decay * b, decay * c / weights, step=0.01, weights=weights)
    found = lrbal.place(runs, 2, 2, candidates=lrbal.Candidates(S, F), noise=NOISE)
    (P, Q), columns = gramians(-np.diag(rates), b[:, None], c[None]), F[:, found.actuators]
    assert found.sensor_error[-1] == pytest.approx(error(P, c[None], S[found.sensors]), rel=1e-3)
    assert found.actuator_evidence.logdet == pytest.approx(logdet(columns.T @ Q @ columns), abs=1e-3)
    with pytest.raises(lrbal.InputError, match="without adjoint runs"):
        lrbal.place(lrbal.Snapshots(decay, step=0.01), 1, 1, candidates=lrbal.Candidates(S, F))


@pytest.mark.real3
def test_samples_keep_their_mean_and_hold_some_back():
    rng, S = np.random.default_rng(0), problem()[4]
    fields = 5 + rng.standard_normal((400, 3)) @ rng.standard_normal((3, 30))
    found = lrbal.place(lrbal.Samples(fields), 3, candidates=lrbal.Candidates(S), noise=NOISE)
    assert found.sensor_error[-1] == pytest.approx(error(np.cov(fields.T), np.eye(30), S[found.sensors]))
    assert found.sensor_error_held_out[-1] == pytest.approx(found.sensor_error[-1], rel=0.1)
    np.testing.assert_allclose(whole(found.estimate(S[found.sensors] @ fields[0])), fields[0], atol=0.02)


@pytest.mark.parametrize("named", [False, True])
def test_an_actuator_that_acts_only_on_a_wall_sets_its_value(named):
    inner = np.eye(12, k=1) - 2 * np.eye(12) + np.eye(12, k=-1)
    A, E, F = inner.copy(), np.eye(12), np.eye(12)[:, [0, 5]]
    if not named:
        A[[0, -1]], E[[0, -1]] = -np.eye(12)[[0, -1]], 0
    system = lrbal.System(A, E=E, boundary=[0, 11] if named else None)
    found = lrbal.evaluate(system, [], [0], candidates=lrbal.Candidates(actuators=F), closed_loop=True)
    X = la.solve_continuous_are(inner[1:-1, 1:-1], np.eye(10)[:, :1], np.eye(10), [[2.0]])  # the wall's value counts
    assert found.h2 == pytest.approx(np.sqrt(np.trace(X)), rel=1e-3)


def test_on_a_structure_rows_read_its_measure(folder):
    K, gauges = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1), np.diff(np.eye(8), axis=0)
    ported = lrbal.System.second_order(np.eye(8), K, C=gauges, damping_ratio=0.05, measure="velocity")
    beam = lrbal.System.second_order(np.eye(8), K, damping_ratio=0.05, measure="velocity", coords=np.arange(8))
    lrbal.save(lrbal.balance(beam, 8), folder)
    for source in (beam, lrbal.load(folder)):
        found = lrbal.evaluate(source, [1, 4], candidates=lrbal.Candidates(gauges))
        assert found.sensor_evidence.logdet == pytest.approx(lrbal.evaluate(ported, [1, 4]).sensor_evidence.logdet)
        assert found.sensor_coords.tolist() == [[1.5], [4.5]]


@pytest.mark.parametrize("shared_by", ["states", "candidates"])
@pytest.mark.real3
def test_each_rank_may_give_a_part(shared_by):
    A, B, C, E, S, F = problem()
    system, mine = (
        lrbal.System(A, B, C, E=E, coords=np.arange(30)),
        np.array_split(np.arange(6), WORLD.size)[WORLD.rank],
    )
    parts = (S[:6, system.rows], F[system.rows]) if shared_by == "states" else (sp.csr_array(S[mine]), F[:, mine])
    found, expected = (lrbal.place(system, 2, 2, candidates=lrbal.Candidates(*own)) for own in (parts, (S[:6], F)))
    assert repr(found) == repr(expected) and np.allclose(found.sensor_coords, expected.sensor_coords)


@pytest.mark.real3
def test_petsc_matrices(PETSc):
    A, B, C, E, S, F = problem()
    system = lrbal.System(A, B, C, E=E, coords=np.arange(30))
    parts = to_mat(PETSc, sp.csr_array(S)), to_mat(PETSc, sp.csr_array(F))
    found, expected = (lrbal.place(system, 2, 2, candidates=lrbal.Candidates(*own)) for own in (parts, (S, F)))
    assert repr(found) == repr(expected) and np.allclose(found.sensor_coords, expected.sensor_coords)


def test_files_bring_their_labels_and_positions(folder):
    A, B, C, E, S, F = problem()
    names = [f"tap {k}" for k in range(9)]

    def write():
        np.savez(folder / "model.npz", A=A, B=B, C=C, E=E)
        scipy.io.savemat(folder / "own.mat", {"sensors": S, "actuators": F, "sensor_labels": names, "coords": S[:, :2]})
        (folder / "taps.csv").write_text("".join(f"{name},{','.join(map(str, row))}\n" for name, row in zip(names, S)))

    on_root(write)
    for taps in ("taps.csv", "own.mat"):
        given = "--sensor-candidates", folder / taps, "--actuator-candidates", folder / "own.mat"
        facts = run_json("evaluate", folder / "model.npz", *given, "--sensors-at", "tap 3,5", "--actuators-at", 1)
        assert facts["sensors"] == [3, 5] and facts["sensor_labels"] == ["tap 3", "tap 5"]
        assert facts["sensor_logdet"] == pytest.approx(logdet(S[[3, 5]] @ gramians(A, B, C, E)[0] @ S[[3, 5]].T))
    assert facts["sensor_coords"] == S[[3, 5], :2].tolist()
    assert run("place", folder / "model.npz", "--sensors", 10, *given)[2].endswith("Ask for at most 9.\n")


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"sensors": np.ones((4, 29))}, "sensor candidates has shape"),
        ({"sensors": np.full((4, 30), np.nan)}, "NaN"),
        ({"sensors": 1j * np.ones((4, 30))}, "complex"),
        ({"sensors": np.ones((7, 30)), "sensor_labels": ["a"] * 5}, "sensor_labels has 5 entries"),
        ({"sensor_coords": np.ones(30)}, "no matrix"),
    ],
)
def test_faults_are_named(own, message):
    with pytest.raises(lrbal.InputError, match=message):
        lrbal.place(lrbal.System(-np.eye(30)), 1, candidates=lrbal.Candidates(**own))
