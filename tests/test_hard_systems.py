"""Every point a candidate, weights, unstable modes, constraints, and operators without entries."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from support import WORLD, close, convection, dense, dense_hsv, response, same_hsv, whole, within_bound

import lrbal

pytestmark = pytest.mark.ranks
all_methods = pytest.mark.parametrize("method", ["dense", "adi", "matrix-free"])
one_rank = pytest.mark.skipif(WORLD.size > 1, reason="a LinearOperator lives on one rank")


def eigenvalue(mu0, quanta):
    nu, gamma = 2 + 0.4j, 1 - 1j
    return mu0 - 0.04 - nu**2 / (4 * gamma) - quanta * np.sqrt(0.02 * gamma)


@pytest.mark.parametrize(
    ("make", "expected", "error"),
    [
        (lambda: lrbal.models.chen_rowley(), [eigenvalue(0.41, k + 0.5) for k in range(3)], 1e-8),
        (lambda: lrbal.models.ginzburg_landau(20_000), [eigenvalue(0.38, k + 0.5) for k in range(3)], 1e-5),
        (lambda: lrbal.models.ginzburg_landau(20_000, stretch=1), [eigenvalue(0.38, k + 0.5) for k in range(3)], 1e-5),
        (lambda: lrbal.models.ginzburg_landau_2d(600, 60), [eigenvalue(0.38, 1)], 5e-3),
    ],
)
def test_models_have_the_analytic_eigenvalues(make, expected, error):
    A = sp.vstack(WORLD.allgather(make().A)).tocsc()
    found = sla.eigs(A, len(expected), sigma=expected[0] + 0.02, v0=np.ones(A.shape[0]), return_eigenvectors=False)
    assert abs(np.sort_complex(found) - np.sort_complex(expected)).max() < error


@pytest.mark.parametrize("stretch", [0, 1])
def test_refined_grid_gives_the_limit(stretch, backend):
    found = lrbal.place(lrbal.models.ginzburg_landau(n=8000, stretch=stretch), 5, 5, backend=backend)
    same_hsv(found.balancing.hsv, [514.71326, 124.69379, 40.301378, 14.855910, 6.127259], 5, 1e-3)
    expected = np.array([-8.60, -3.44, 0.61, 4.40, 8.59])
    np.testing.assert_allclose(np.sort(found.sensor_coords[:, 0]), expected, atol=0.02)
    np.testing.assert_allclose(np.sort(-found.actuator_coords[:, 0]), expected, atol=0.02)


def test_small_2d_grid_matches_a_dense_solve(backend):
    system = lrbal.models.ginzburg_landau_2d(50, 7, mu0=0.1)
    found = lrbal.balance(system, 5, method="matrix-free", backend=backend)
    same_hsv(found.hsv, dense_hsv(whole(system.A), np.eye(350), np.eye(350)), 5)


@pytest.mark.parametrize("kind", ["vector", "matrix"])
@pytest.mark.parametrize("method", ["dense", "matrix-free"])
def test_weights_define_the_norm(kind, method):
    A, _, _, E = convection(mass=True)
    M = (E + E.T) / 2 if kind == "matrix" else sp.diags_array(E.diagonal())
    root = la.cholesky(dense(M))
    system = lrbal.System(A, E=E, weights=M if kind == "matrix" else M.diagonal())
    found = lrbal.place(system, 4, 4, method=method)
    same_hsv(found.balancing.hsv, dense_hsv(A, E @ la.inv(root), root, E), 4)
    deltas = la.solve(dense(M), E.T @ whole(found.balancing.adjoint))
    assert found.actuators.tolist() == la.qr(deltas.T, pivoting=True)[2][:4].tolist()


def test_wide_input_and_narrow_output():
    A, _, C, _ = convection(30, 20)
    B = sp.random_array((600, 300), density=0.01, rng=0)
    found = lrbal.balance(lrbal.System(A, B, C), 4)
    assert found.method == "matrix-free"
    same_hsv(found.hsv, dense_hsv(A, B, C), 4)


def test_tolerance_without_a_tail_bounds_the_first_discarded_hsv():
    found = lrbal.balance(lrbal.System(sp.diags_array(-(np.arange(1.0, 601) ** 2))), tol=0.03)
    assert found.rank == 5 and found.error_bound is None
    same_hsv(found.hsv, 0.5 / np.arange(1, 6) ** 2, 5)


def test_multiple_hsvs_are_all_found():
    line = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(9, 9))
    A = sp.kronsum(sp.kronsum(line, line), line)
    found = lrbal.balance(lrbal.System(A), 8, method="matrix-free")
    same_hsv(found.hsv, -0.5 / la.eigvalsh(dense(A))[::-1], 8)
    same_hsv(lrbal.balance(lrbal.System(-sp.eye_array(600)), 5).hsv, np.full(5, 0.5), 5)


def test_memory_budget_is_kept_or_reported():
    system = lrbal.models.ginzburg_landau(n=2000)
    with pytest.raises(lrbal.InputError, match="memory budget cannot be met"):
        lrbal.balance(system, 5, memory=1e6)
    same_hsv(lrbal.balance(system, 5, memory=9e6).hsv, lrbal.balance(system, 5).hsv, 5)


@all_methods
def test_an_unstable_pole_is_kept(method, backend):
    found = lrbal.balance(
        lrbal.System(np.diag([1.0, -1, -2]), np.ones(3), np.ones(3)), 2, method=method, backend=backend
    )
    np.testing.assert_allclose(found.unstable, [1], rtol=1e-12)
    assert la.eigvals(found.reduced().A).real.max() == pytest.approx(1, rel=1e-10)
    same_hsv(found.hsv, dense_hsv(np.diag([-1.0, -2]), np.ones((2, 1)), np.ones((1, 2))), 1)


@pytest.mark.parametrize(
    "block",
    [
        [[0.01, 900], [-900, 0.01]],  # far up the axis
        [[0.5, 1], [0, 0.5]],  # defective
        np.diag([0.3, 0.3, 0.3, 7, 300]),  # multiple, and spread
    ],
)
@pytest.mark.parametrize("method", ["adi", "matrix-free"])
def test_no_unstable_mode_is_missed_even_if_hidden(block, method, backend):
    A, B, C, _ = convection()
    k = len(block)
    system = lrbal.System(sp.block_diag([A, block]), np.r_[B, np.zeros((k, 2))], np.c_[C, np.zeros((3, k))])
    found = lrbal.balance(system, k + 4, method=method, backend=backend)
    np.testing.assert_allclose(np.sort_complex(found.unstable), np.sort_complex(la.eigvals(block)), rtol=1e-6)
    same_hsv(found.hsv, dense_hsv(A, B, C), 4)


@pytest.mark.parametrize("method", ["dense", "adi"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_unstable_system_is_within_its_bound(method, is_complex, backend):
    A, B, C, E = convection(is_complex=is_complex, mass=True)
    A = A + 0.4 * E
    values = la.eigvals(dense(A), dense(E))
    found = lrbal.balance(lrbal.System(A, B, C, E=E), tol=1e-3, method=method, backend=backend)
    assert len(found.unstable) == np.sum(values.real > 0) > 0
    within_bound(found, A, B, C, E, np.linspace(-2, 2, 21))


def test_a_rank_of_only_the_unstable_modes():
    found = lrbal.place(lrbal.models.ginzburg_landau(n=1000, mu0=0.41), 1, 1)
    peak = (2 + 0.4j) / (2 - 2j)  # the mode is exp(ν x / 2γ − χ² x² / 2)
    assert found.sensor_coords[0, 0] == pytest.approx(peak.real / np.sqrt(0.005 / (1 - 1j)).real, abs=0.1)


def test_unstable_ginzburg_landau(backend):
    found = lrbal.balance(lrbal.models.ginzburg_landau(n=10_000, mu0=0.41), 2, backend=backend)
    np.testing.assert_allclose(found.unstable, [eigenvalue(0.41, 0.5)], atol=2e-5)


@pytest.mark.parametrize("method", ["dense", "adi"])
def test_unstable_discrete_system(method):
    A = np.diag([1.5, -2, 0.5, 0, -0.3])
    found = lrbal.balance(lrbal.System(A, np.ones(5), np.ones(5), dt=1), 4, method=method)
    np.testing.assert_allclose(found.unstable, [-2, 1.5], rtol=1e-10)
    same_hsv(found.hsv, dense_hsv(A[2:, 2:], np.ones((3, 1)), np.ones((1, 3)), discrete=True), 3)


@all_methods
@pytest.mark.parametrize("block", [[[0.0]], [[0, 3.0], [-3, 0]], [[0, 1.0], [0, 0]]])
def test_an_eigenvalue_on_the_axis_points_to_shift(block, method):
    A = sp.block_diag([convection()[0], block])
    system = lrbal.System(A, np.ones(A.shape[0]), np.ones(A.shape[0]))
    with pytest.raises(lrbal.InputError, match="imaginary axis.*--shift"):
        lrbal.balance(system, 3, method=method)
    assert not len(lrbal.balance(system.shifted(0.1), 3, method=method).unstable)


def test_a_rank_below_the_unstable_modes_is_refused():
    system = lrbal.System(np.diag([1.0, 2, -1]))
    with pytest.raises(lrbal.InputError, match="2 unstable modes"):
        lrbal.balance(system, 1)
    assert lrbal.place(system, sensors=1).balancing.rank == 2


def descriptor(index, is_complex):
    """With its equations and states shuffled differently, and inputs and outputs in the algebraic part."""
    rng = np.random.default_rng(1)
    A11, B1, C1, E11 = (dense(M) for M in convection(8, 6, is_complex, mass=True))
    A12 = 0.3 * rng.standard_normal((48, 7))
    A22 = 4 * np.eye(7) + rng.standard_normal((7, 7)) if index == 1 else np.zeros((7, 7))
    A, E = np.block([[A11, A12], [-A12.T, -A22]]), la.block_diag(E11, 0 * A22)
    B, C = np.r_[B1, rng.standard_normal((7, 2))], np.c_[C1, rng.standard_normal((3, 7))]
    rows, columns = rng.permutation(55), rng.permutation(55)
    return A[rows][:, columns], B[rows], C[:, columns], E[rows][:, columns]


@all_methods
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("case", ["index 1", "forced constraint", "measured multiplier"])
def test_singular_mass_matrix(case, is_complex, method, backend):
    A, B, C, E = descriptor(1 if case == "index 1" else 2, is_complex)
    if case == "forced constraint":
        C = C * E.any(axis=0)
    if case == "measured multiplier":
        B = B * E.any(axis=1)[:, None]
    found = lrbal.balance(lrbal.System(A, B, C, E=E), 8, method=method, backend=backend)
    values, W, V = la.eig(A, E, left=True)
    V, W = V[:, abs(values) < 1e4], W[:, abs(values) < 1e4]
    same_hsv(found.hsv, dense_hsv(W.conj().T @ A @ V, W.conj().T @ B, C @ V, W.conj().T @ E @ V), 8)
    close(found.reduced().D, response(A, B, C, E, 1e7), 1e-4)
    if method != "matrix-free":
        within_bound(found, A, B, C, E, [0, 0.3, 1, 10, 1e3])


def test_improper_and_high_index_systems_are_refused():
    A, B, C, E = descriptor(2, False)
    with pytest.raises(lrbal.InputError, match="derivative of an input"):
        lrbal.balance(lrbal.System(A, B, C, E=E), 2)
    I, G = np.eye(3), np.ones((1, 3))
    A = np.block([[0 * I, I, 0 * G.T], [-I, -I, G.T], [G, 0 * G, np.zeros((1, 1))]])
    with pytest.raises(lrbal.InputError, match="index 3"):
        lrbal.balance(lrbal.System(A, E=np.diag([1.0] * 6 + [0])), 2)
    with pytest.raises(lrbal.InputError, match="E is singular"):
        lrbal.balance(lrbal.System(-np.eye(2), E=np.ones((2, 2))), 1)


@one_rank
@pytest.mark.parametrize("help", ["none", "matrix", "function", "solve"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_linear_operator(help, is_complex, backend):
    A, B, C, E = convection(7, 5, is_complex, mass=True)

    def solve(shift, X, adjoint):
        M = dense(A + shift * E)
        return la.solve(M.conj().T if adjoint else M, X)

    options = {"matrix": {"preconditioner": 0.9 * A}, "function": {"preconditioner": solve}, "solve": {"solve": solve}}
    system = lrbal.System(sla.aslinearoperator(A), sla.aslinearoperator(B), C, E=E, **options.get(help, {}))
    found = lrbal.balance(system.shifted(0.1), 4, method="adi", backend=backend)
    same_hsv(found.hsv, dense_hsv(A - 0.1 * E, B, C, E), 4)


@one_rank
def test_wrong_user_functions_are_caught():
    A, B, C, _ = convection()
    with pytest.raises(lrbal.InputError, match="adjoint of A is wrong"):
        lrbal.System(sla.LinearOperator(A.shape, lambda x: A @ x, lambda x: A @ x))
    with pytest.raises(lrbal.InputError, match="rmatvec"):
        lrbal.System(sla.LinearOperator(A.shape, lambda x: A @ x))
    system = lrbal.System(A, B, C, solve=lambda shift, X, adjoint: la.solve(dense(A) + shift * np.eye(120), X))
    with pytest.raises(lrbal.InputError, match="adjoint=True"):
        lrbal.balance(system, 2, method="adi")

    def unconjugated(shift, X, adjoint):
        M = dense(A) + (shift + 1j) * np.eye(120)
        return la.solve(M.T, X).conj() if adjoint else la.solve(M, X)

    with pytest.raises(lrbal.InputError, match="adjoint=True"):
        lrbal.balance(lrbal.System(A + 1j * sp.eye_array(120), B, C, solve=unconjugated), 2, method="adi")
    system = lrbal.System(
        sla.aslinearoperator(A), B, C, preconditioner=lambda shift, X, adjoint: X * (np.arange(120) % 2)[:, None]
    )
    with pytest.raises(lrbal.ConvergenceError, match="preconditioner"):
        lrbal.balance(system, 2, method="adi", backend="scipy")
