"""Shifted solves: by substitution, and two at a time on teams of ranks or on threads."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import threadpoolctl
from support import WORLD, close, convection, dense, dense_hsv, same_hsv, whole

import lrbal
from lrbal._backends import banded, scipy_backend, substitution, teams
from lrbal._backends.factor import Singular
from lrbal._backends.pencil import Pencil
from lrbal._gramians import step
from lrbal._gramians.dynamics import Dynamics
from lrbal._parallel import comm, machine
from lrbal._parallel.comm import Comm

PAIRS = [(-1.0, -3.0), (-1 + 2j, -0.5), (-0.5, -1 + 2j), (-0.3 + 1j, -2 - 0.7j)]


def one_by_one(A, E, R, shifts):
    """Z Z* and the residual of plain ADI in complex arithmetic."""
    P, real = 0, not np.iscomplexobj(A)
    for shift in [pole for p in shifts for pole in ({p, np.conj(p)} if real else [p])]:
        X = la.solve(A + shift * E, R)
        P, R = P - 2 * shift.real * X @ X.conj().T, R - 2 * shift.real * E @ X
    return P, R


@pytest.mark.parametrize("shifts", PAIRS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_two_shifts_at_once_are_two_in_turn(shifts, is_complex):
    A, B, _, E = map(dense, convection(is_complex=is_complex, mass=True))
    weights, gains = step._coefficients(shifts, not is_complex)
    blocks = np.tensordot(weights, [la.solve(A + p * E, B) + 0j for p in shifts], 1)
    blocks = blocks if is_complex else blocks.real
    P, R = one_by_one(A, E, B, shifts)
    close(np.hstack(blocks) @ np.hstack(blocks).conj().T, P, 1e-13)
    close(B + E @ np.tensordot(gains, blocks, 1), R, 1e-13)


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("is_complex", [False, True])
def test_hermitian_solves_with_and_without_the_private_kernels(is_complex, kernels, monkeypatch):
    assert substitution.is_available()
    monkeypatch.setattr(substitution, "is_available", lambda: kernels)
    A, B, _, _ = convection()
    A = A * (1 + 0.3j * is_complex)
    A = sp.csr_array(A + A.conj().T)
    factor = lrbal.System(A, comm=Comm())._pencil("scipy").factor(-0.1)
    assert factor.sign() == -1
    for X in (B, np.asfortranarray(B), B[:, :1], B + 1j * B[:, ::-1]):
        close(factor.solve(X), la.solve(dense(A) - 0.1 * np.eye(120), X), 1e-13)


@pytest.fixture
def threads(monkeypatch):
    """Two of them on any machine, and for the smallest systems."""
    monkeypatch.setattr(machine, "threads", lambda _: 2)
    for module in (banded, teams):
        monkeypatch.setattr(module, "_WORTH_A_THREAD", 0)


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
    pencil = lrbal.System(A)._pencil("scipy")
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
    pencil = system._pencil(backend)
    assert pencil.solver == "banded LU"
    factor = pencil.factor(shift)
    for X in (B[:, :1], np.asfortranarray(B), np.c_[B, 1j * B[:, 0]]):
        own = X[system.rows].copy(order="K")
        close(whole(factor.solve(own)), la.solve(M, X), 1e-13)
        close(whole(factor.solve(own, True)), la.solve(M.conj().T, X), 1e-13)
    pencil.close()


def test_blas_gets_its_threads_back_after_a_failure():
    def counts():
        return {pool["num_threads"] for pool in machine._pools().info()}

    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as helpers:
        assert machine.at_once([counts, counts], helpers) == [{1}, {1}]
        with pytest.raises(ZeroDivisionError):
            machine.at_once([lambda: 1 / 0, lambda: time.sleep(0.05)], helpers)
        assert counts() == {2}


def test_threads_keep_to_the_limit_that_blas_has(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda _: 4)
    for name in machine.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit), machine.one_thread():
            assert machine.threads(1) == limit
    monkeypatch.setattr(machine, "_pools", lambda: SimpleNamespace(info=list))  # a BLAS that cannot be asked
    assert machine.threads(1) == 4
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert machine.threads(1) == 3


if WORLD.size % 2 == 0:

    @pytest.mark.ranks
    @pytest.mark.parametrize("solver", ["SuperLU", "MUMPS"])
    @pytest.mark.parametrize("is_complex", [False, True])
    def test_teams_take_a_step(is_complex, solver, PETSc):
        if solver == "MUMPS":
            PETSc.Options()["lrbal_pc_factor_mat_solver_type"] = "mumps"
        A, B, _, E = convection(is_complex=is_complex, mass=True)
        system = lrbal.System(A, B, E=E)
        with Dynamics(system, "petsc") as dynamics:
            dynamics.factor(-1.0).close()  # shows the fill
            for shifts in PAIRS:
                both, R = step.Step(dynamics, shifts), B[system.rows].copy()
                Z = whole(np.hstack(both.advance(R, both.solve(R, False), False)))
                for found, expected in zip((Z @ Z.conj().T, whole(R)), one_by_one(dense(A), dense(E), B, shifts)):
                    close(found, expected, 1e-12)
            assert dynamics._teams.pencil.solver == (solver if WORLD.size == 2 else "MUMPS")

    @pytest.mark.ranks
    def test_a_team_that_fails_waits_for_a_slow_one(monkeypatch):
        factor = Pencil.factor

        def uneven(self, shift):
            if shift == -1:
                raise Singular
            time.sleep(2.5)
            return factor(self, shift)

        monkeypatch.setattr(comm, "_PATIENCE_SECONDS", 2.0)
        monkeypatch.setattr(Pencil, "factor", uneven)
        with Dynamics(lrbal.System(convection()[0]), "petsc") as dynamics:
            with pytest.raises(Singular):
                dynamics.factor_each((-1.0, -3.0))
            assert not dynamics._teams.pencil._open
