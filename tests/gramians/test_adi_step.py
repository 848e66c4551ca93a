"""Two shifts in one step of ADI."""

import numpy as np
import pytest
import scipy.linalg as la
from support import WORLD, close, convection, dense, whole

import lrbal
from lrbal._facade import record_of
from lrbal._gramians.adi import step
from lrbal._methods import opened
from lrbal._model.condensation import Condensation
from lrbal._settings import Settings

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


if WORLD.size % 2 == 0:

    @pytest.mark.ranks
    @pytest.mark.parametrize("solver", ["SuperLU", "MUMPS"])
    @pytest.mark.parametrize("is_complex", [False, True])
    def test_teams_take_a_step(is_complex, solver, PETSc, built_with):
        built_with("mumps")
        if solver == "MUMPS":
            PETSc.Options()["lrbal_pc_factor_mat_solver_type"] = "mumps"
        A, B, _, E = convection(is_complex=is_complex, mass=True)
        system = lrbal.System(A, B, E=E)
        with opened(Condensation(record_of(system)), Settings(backend="petsc")) as ready:
            dynamics = ready.dynamics
            dynamics.factor(-1.0).close()  # shows the fill
            for shifts in PAIRS:
                both, R = step.Step(dynamics, shifts), B[system.rows].copy()
                Z = whole(np.hstack(both.advance(R, both.solve(R, False), False)))
                for found, expected in zip((Z @ Z.conj().T, whole(R)), one_by_one(dense(A), dense(E), B, shifts)):
                    close(found, expected, 1e-12)
            assert dynamics._teams.pencil.solver == (solver if WORLD.size == 2 else "MUMPS")
