"""ADI's driver: its restarts, and that no caller can use a run that has not converged."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import whole

import lrbal
from lrbal._facade import record_of
from lrbal._gramians.adi.driver import drive
from lrbal._gramians.adi.iteration import Terms
from lrbal._gramians.adi.job import Job, Status
from lrbal._gramians.adi.watch import Patience
from lrbal._gramians.adi.witness import white_noise
from lrbal._methods import opened
from lrbal._model.condensation import Condensation
from lrbal._settings import Settings

pytestmark = pytest.mark.ranks

N = 40
ROD = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(N, N)) * (N + 1) ** 2


def witnessing(dynamics, _stored):
    return Job([], white_noise(dynamics))


def with_a_growing_mode():
    return opened(Condensation(record_of(lrbal.System(sp.block_diag([ROD, [[7.0]]])))), Settings())


def test_it_goes_on_without_an_unstable_mode_and_leaves_the_given_dynamics_alone():
    with with_a_growing_mode() as ready:
        outcome = drive(witnessing, ready.dynamics, Terms("test", 500))
        deflated, job = outcome.result()
        assert outcome.status is Status.CONVERGED and job.witness.is_small
        assert deflated.certified and deflated.unstable.eigenvalues == pytest.approx([7])
        assert not ready.dynamics.certified and not ready.dynamics.unstable


@pytest.mark.parametrize(
    ("terms", "status"),
    [(Terms("test", 2), Status.OUT_OF_STEPS), (Terms("test", 500, patience=Patience(diverged=1)), Status.STALLED)],
)
def test_a_run_that_has_not_converged_gives_no_result(terms, status):
    with with_a_growing_mode() as ready:
        outcome = drive(witnessing, ready.dynamics, terms)
        assert outcome.status is status
        with pytest.raises(lrbal.ConvergenceError, match="did not converge"):
            outcome.result()


def with_a_slow_state(missed):
    """Nothing drives or reads the unstable modes, so the witness never decays. The last stable state has variance ½."""
    stable = sp.block_diag([ROD, [[-1e-8]]])
    B = np.r_[np.random.default_rng(0).standard_normal(N), 1e-4]
    A = sp.block_diag([stable, missed])
    system = lrbal.System(A, np.r_[B, np.zeros(len(missed))], np.eye(A.shape[0])[: N + 1])
    return system, la.solve_continuous_lyapunov(stable.toarray(), -np.outer(B, B))


@pytest.mark.parametrize("method", ["matrix-free", "snapshots"])
@pytest.mark.parametrize("missed", [[[300.0]], [[1.0, 5.0], [-5.0, 1.0]]], ids=["real", "pair"])
def test_a_slow_state_keeps_its_uncertainty_where_the_witness_is_given_up(missed, method):
    system, P = with_a_slow_state(missed)
    found = lrbal.evaluate(system, [20], noise=0.01, method=method, assume_stable=True)
    expected = np.sqrt(np.diag(P) - P[20] ** 2 / (P[20, 20] + 0.01**2))
    assert expected[N] == pytest.approx(0.707, abs=1e-3)
    np.testing.assert_allclose(whole(found.uncertainty)[: N + 1], expected, rtol=0.02)


@pytest.mark.parametrize("method", ["adi", "matrix-free"])
def test_a_checkpoint_that_assumed_stability_does_not_prove_it(method, folder):
    system, _ = with_a_slow_state([[300.0]])
    system = lrbal.System(system.A, system.B, whole(system.B).T)
    assert not len(lrbal.balance(system, 3, method=method, assume_stable=True, checkpoint=folder).unstable)
    assert lrbal.balance(system, 3, method=method, checkpoint=folder).unstable == pytest.approx([300])


@pytest.mark.parametrize("drive_size", [1e-30, 1e-13])
def test_a_barely_driven_unstable_mode_is_no_result_where_stability_was_assumed(drive_size):
    port = np.r_[np.ones(N), drive_size]
    system = lrbal.System(sp.block_diag([ROD, [[0.5]]]), port, port)
    with pytest.raises(lrbal.ConvergenceError):
        lrbal.balance(system, 3, method="snapshots", assume_stable=True)
