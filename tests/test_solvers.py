"""Shifted solves: by substitution, and two at a time on teams of ranks."""

import time

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import WORLD, close, convection, dense, whole

import lrbal
from lrbal._backends import substitution
from lrbal._backends.factor import Singular
from lrbal._backends.pencil import Pencil
from lrbal._gramians import step
from lrbal._gramians.dynamics import Dynamics
from lrbal._parallel import comm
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
            time.sleep(1.5)
            return factor(self, shift)

        monkeypatch.setattr(comm, "_PATIENCE_SECONDS", 1.0)
        monkeypatch.setattr(Pencil, "factor", uneven)
        with Dynamics(lrbal.System(convection()[0]), "petsc") as dynamics:
            with pytest.raises(Singular):
                dynamics.factor_each((-1.0, -3.0))
            assert not dynamics._teams.pencil._open
