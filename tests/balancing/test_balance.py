"""Balanced modes and reduced models, by every method."""

import numpy as np
import pytest
import scipy.linalg as la
from support import both_methods, close, convection, dense, dense_hsv, gramians, same_hsv, whole, within_bound

import lrbal
from lrbal._facade import record_of

pytestmark = [pytest.mark.ranks, pytest.mark.real3, pytest.mark.complex3]


@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free"])
@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_modes_are_balanced(is_complex, mass, method, backend):
    A, B, C, E = convection(is_complex=is_complex, mass=mass)
    before = [dense(M).copy() for M in (A, B, C, E) if M is not None]
    found = lrbal.balance(lrbal.System(A, B, C, E=E), 6, method=method, backend=backend)
    same_hsv(found.hsv, dense_hsv(A, B, C, E), 6)
    assert np.iscomplexobj(found.direct) == np.iscomplexobj(found.reduced().A) == is_complex
    direct, adjoint, M = whole(found.direct), whole(found.adjoint), np.eye(120) if E is None else dense(E)
    P, Q = gramians(A, B, C, E)
    close(adjoint.conj().T @ M @ direct, np.eye(6), 1e-10)
    close(adjoint.conj().T @ M @ P @ M.conj().T @ adjoint, np.diag(found.hsv[:6]), 1e-5)
    close(direct.conj().T @ M.conj().T @ Q @ M @ direct, np.diag(found.hsv[:6]), 1e-5)
    assert (found.error_bound is None) == (method == "matrix-free")
    for M, copy in zip((A, B, C, E), before):
        assert np.array_equal(dense(M), copy)


@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free", "snapshots"])
def test_two_states_on_any_number_of_ranks(method, backend):
    poles = np.array([-1 + 1j, -2])
    P = 1 / -(poles[:, None] + poles.conj())
    system = lrbal.System(np.diag(poles), [1, 1], [1, 1])
    found = lrbal.place(system, 2, 2, candidates="states", method=method, backend=backend)
    same_hsv(found.balancing.hsv, np.sqrt(np.sort(la.eigvals(P @ P.conj()).real)[::-1]), 2, 1e-8)
    assert sorted(found.sensors) == sorted(found.actuators) == [0, 1]


@both_methods
def test_tolerance_gives_the_smallest_model_within_it(method):
    A, B, C, E = convection(mass=True)
    hsv, D = dense_hsv(A, B, C, E), np.arange(6.0).reshape(3, 2)
    found = lrbal.balance(lrbal.System(A, B, C, D, E=E), tol=1e-3, method=method)
    assert 2 * hsv[found.rank :].sum() <= 1e-3 * hsv[0] < 2 * hsv[found.rank - 1 :].sum()
    assert found.error_bound == pytest.approx(2 * hsv[found.rank :].sum(), rel=1e-2)
    within_bound(found, A, B, C, E, np.linspace(0, 5, 20), D)
    assert lrbal.balance(found, 3).error_bound == pytest.approx(2 * hsv[3:].sum(), rel=1e-4)


@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_discrete_time(method, is_complex, backend):
    A, B, C, E = convection(is_complex=is_complex, mass=True)
    A = E + 0.2 * A
    found = lrbal.balance(lrbal.System(A, B, C, E=E, dt=0.1), 5, method=method, backend=backend)
    same_hsv(found.hsv, dense_hsv(A, B, C, E, discrete=True), 5)
    if method != "matrix-free":
        Z = whole(record_of(found).sides.direct.readings["states"].factor)
        close(Z @ Z.conj().T, gramians(A, B, C, E, discrete=True)[0], 1e-7)
        exact = C @ la.solve(np.exp(0.3j) * dense(E) - dense(A), B)
        assert la.norm(found.reduced().response(3.0) - exact, 2) <= found.error_bound
