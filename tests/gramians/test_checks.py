"""A result that fails its independent checks is improved or refused."""

import gc
from dataclasses import replace

import numpy as np
import pytest
from support import convection, dense_hsv, same_hsv

import lrbal
from lrbal._backends.factor import Singular
from lrbal._facade import record_of
from lrbal._gramians.adi import low_rank
from lrbal._gramians.dense.full_factors import dense_gramians
from lrbal._gramians.factors import Gramians
from lrbal._gramians.hsv_errors import residual_error, watched_reduction
from lrbal._gramians.projection import galerkin
from lrbal._gramians.response_check import response_error
from lrbal._gramians.task import Task
from lrbal._methods import opened
from lrbal._model.condensation import Condensation
from lrbal._model.dynamics import Dynamics
from lrbal._parallel import tall
from lrbal._settings import Order, Settings
from lrbal._storage.checkpoint import Checkpoint

pytestmark = pytest.mark.ranks


def task_for(ready):
    return Task(ready.dynamics, ready.ports.forcings, Order(4), Settings(), Checkpoint(None, ready.model.comm))


@pytest.mark.parametrize("dt", [None, 1.0])
@pytest.mark.parametrize("is_complex", [False, True])
def test_gramians_with_a_small_error_fail_both_checks(is_complex, dt):
    A, B, C, E = convection(is_complex=is_complex, mass=True)
    with opened(Condensation(record_of(lrbal.System(E + 0.2 * A if dt else A, B, C, E=E, dt=dt))), Settings()) as ready:
        dynamics = ready.dynamics
        task = task_for(ready)
        right = dense_gramians(task).gramians
        Z, L = right.factors
        too_large = Gramians.of((1 + 3e-6) * Z, L, dynamics.pencil.E)
        assert "error of 3e-06" in residual_error(task, too_large, watched_reduction(task, too_large))
        without_a_mode = replace(right, hsv=right.hsv[1:], vectors=right.vectors.map(lambda V: V[:, 1:]))
        assert "errs by" in response_error(task, without_a_mode.reduction(20, dynamics), right.hsv[1:], 3)


def test_adi_goes_on_after_a_failed_check_and_refuses_in_the_end(monkeypatch):
    A, B, C, _ = convection()
    verdicts = ["it errs"]
    monkeypatch.setattr(low_rank, "response_error", lambda *_: verdicts.pop() if verdicts else None)
    same_hsv(lrbal.balance(lrbal.System(A, B, C), 4, method="adi").hsv, dense_hsv(A, B, C), 4)
    assert not verdicts
    monkeypatch.setattr(low_rank, "response_error", lambda *_: "it errs")
    with pytest.raises(lrbal.ConvergenceError, match="it errs"):
        lrbal.balance(lrbal.System(A, B, C), 4, method="adi")


def test_auto_hands_what_adi_found_to_the_projection(monkeypatch):
    A, B, C, _ = convection(100, 61)
    expected = lrbal.balance(lrbal.System(A, B, C), 3)
    monkeypatch.setattr(low_rank, "response_error", lambda *_: "it errs")
    with low_rank.Rounds(most=1):
        found = lrbal.balance(lrbal.System(A, B, C), 3)
    assert (expected.method, found.method) == ("adi", "matrix-free")
    same_hsv(found.hsv, expected.hsv, 3)


def test_the_projections_check_sees_a_basis_that_only_seems_to_have_settled():
    system = lrbal.models.ginzburg_landau_2d(40, 20, mu0=0.1)
    expected = lrbal.balance(system, 8, method="matrix-free")
    with galerkin.Extrapolation(least=0, most=0):
        found = lrbal.balance(system, 8, method="matrix-free")
    assert len(record_of(found).history) > 1
    np.testing.assert_allclose(found.hsv, expected.hsv, rtol=1e-3)  # the check's own tolerance


@pytest.mark.plain
@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free", "snapshots"])
def test_a_run_leaves_no_arrays_to_the_garbage_collector(method):
    system = lrbal.System(*convection(6, 5)[:3])
    gc.collect()
    gc.disable()
    try:
        lrbal.balance(system, 2, method=method)
        assert not any(isinstance(item, Dynamics | tall.Columns) for item in gc.get_objects())
    finally:
        gc.enable()


def test_a_singular_point_is_not_counted_as_passed(monkeypatch):
    A, B, C, _ = convection()
    with opened(Condensation(record_of(lrbal.System(A, B, C))), Settings()) as ready:
        task, factor_each = task_for(ready), Dynamics.factor_each
        right = dense_gramians(task).gramians
        wrong = replace(right, hsv=right.hsv[1:], vectors=right.vectors.map(lambda V: V[:, 1:]))

        def singular_on_the_axis(dynamics, shifts):
            if not np.real(shifts).any():
                raise Singular
            return factor_each(dynamics, shifts)

        def always_singular(*_):
            raise Singular

        monkeypatch.setattr(Dynamics, "factor_each", singular_on_the_axis)
        assert response_error(task, right.reduction(20, ready.dynamics), right.hsv, 3) is None
        assert "errs by" in response_error(task, wrong.reduction(20, ready.dynamics), wrong.hsv, 3)
        monkeypatch.setattr(Dynamics, "factor_each", always_singular)
        assert "no response" in response_error(task, right.reduction(20, ready.dynamics), right.hsv, 3)
