"""Shifted solves on threads, and on teams of ranks."""

import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import WORLD, close, convection, dense, dense_hsv, same_hsv, whole

import lrbal
from lrbal._backends import scipy_backend, teams
from lrbal._backends.factor import Singular
from lrbal._backends.pencil import Pencil
from lrbal._facade import record_of
from lrbal._methods import opened
from lrbal._model.condensation import Condensation
from lrbal._parallel import machine
from lrbal._settings import Settings
from lrbal._tuning import Waits, WorthAThread


@pytest.fixture
def threads(monkeypatch, tune):
    """Two of them on any machine, and for the smallest systems."""
    monkeypatch.setattr(machine, "threads", lambda _: 2)
    tune(WorthAThread(factor_bytes=0, banded_rows=0))


@pytest.fixture
def lus(monkeypatch):
    """For each of SuperLU's factorisations, the thread that made it, and then the one that freed it."""
    splu, records = scipy_backend.sla.splu, []

    class Watched:
        def __init__(self, *arguments, **options):
            self.lu, self.threads = splu(*arguments, **options), [threading.get_ident()]
            records.append(self.threads)

        def __getattr__(self, name):
            return getattr(self.lu, name)

        def __del__(self):
            vars(self).get("threads", []).append(threading.get_ident())

    monkeypatch.setattr(scipy_backend, "sla", SimpleNamespace(**vars(scipy_backend.sla) | {"splu": Watched}))
    return records


@pytest.mark.parametrize("method", ["adi", "matrix-free"])
@pytest.mark.parametrize("kind", ["real", "real with E", "complex", "complex with E", "symmetric"])
def test_two_threads_balance_and_free_their_own_factors(kind, method, threads, lus):
    A, B, C, E = convection(is_complex="complex" in kind, mass="E" in kind)
    A, running = A + A.T if kind == "symmetric" else A, threading.active_count()
    same_hsv(lrbal.balance(lrbal.System(A, B, C, E=E), 4, method=method).hsv, dense_hsv(A, B, C, E), 4)
    assert len({made for made, _ in lus}) == 2 and all(made == freed for made, freed in lus)
    assert threading.active_count() == running


def test_a_small_budget_keeps_to_one_factorisation(threads, lus):
    A, B, C, _ = convection()
    same_hsv(lrbal.balance(lrbal.System(A, B, C), 4, method="adi", memory=1e5).hsv, dense_hsv(A, B, C), 4)
    assert {made for made, _ in lus} == {threading.get_ident()}


@pytest.mark.parametrize("shifts", [(-1.0, -3.0), (-3.0, -1.0), (-1.0, -1.0)])
def test_a_thread_that_fails_leaves_no_factor_open(shifts):
    A = sp.block_diag([convection()[0], [[1.0]]], "csr")
    pencil = record_of(lrbal.System(A)).pencil("scipy")
    pair = teams.Threads(pencil)
    with pytest.raises(Singular):
        pair.factor(shifts)
    assert not pencil._open and not pair.pencil._open
    pair.close()


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("shift", [-0.1, -0.1 + 1j])
@pytest.mark.ranks
def test_banded_solves_on_threads(width, shift, threads, backend):
    A, B, _, _ = convection(40, width)
    system, M = lrbal.System(A), dense(A) + shift * np.eye(40 * width)
    pencil = record_of(system).pencil(backend)
    assert pencil.solver == "banded LU"
    factor = pencil.factor(shift)
    for X in (B[:, :1], np.asfortranarray(B), np.c_[B, 1j * B[:, 0]]):
        own = X[system.rows].copy(order="K")
        close(whole(factor.solve(own)), la.solve(M, X), 1e-13)
        close(whole(factor.solve(own, True)), la.solve(M.conj().T, X), 1e-13)
    pencil.close()


if WORLD.size % 2 == 0:

    @pytest.mark.ranks
    def test_a_team_that_fails_waits_for_a_slow_one(monkeypatch, tune):
        factor = Pencil.factor

        def uneven(self, shift):
            if shift == -1:
                raise Singular
            time.sleep(2.5)
            return factor(self, shift)

        tune(Waits(for_other_ranks=2.0))
        monkeypatch.setattr(Pencil, "factor", uneven)
        with opened(Condensation(record_of(lrbal.System(convection()[0]))), Settings(backend="petsc")) as ready:
            dynamics = ready.dynamics
            with pytest.raises(Singular):
                dynamics.factor_each((-1.0, -3.0))
            assert not dynamics._teams.pencil._open
