"""The matrix-free method, for inputs or outputs everywhere."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from support import WORLD, close, convection, dense, dense_hsv, same_hsv, whole

import lrbal
from lrbal._gramians.projection.basis import Basis
from lrbal._parallel.comm import Comm

pytestmark = pytest.mark.ranks
one_rank = pytest.mark.skipif(WORLD.size > 1, reason="the solve is for whole vectors")


@pytest.mark.parametrize("stretch", [0, 1])
def test_refined_grid_gives_the_limit(stretch, backend):
    found = lrbal.place(lrbal.models.ginzburg_landau(n=8000, stretch=stretch), 5, 5, backend=backend)
    same_hsv(found.balancing.hsv, [514.71326, 124.69379, 40.301378, 14.855910, 6.127259], 5, 1e-3)
    expected = np.array([-8.60, -3.44, 0.61, 4.40, 8.59])
    np.testing.assert_allclose(np.sort(found.sensor_coords[:, 0]), expected, atol=0.02)
    np.testing.assert_allclose(np.sort(-found.actuator_coords[:, 0]), expected, atol=0.02)


@pytest.mark.real3
@pytest.mark.complex3
def test_small_2d_grid_matches_a_dense_solve(backend):
    system = lrbal.models.ginzburg_landau_2d(50, 7, mu0=0.1)
    found = lrbal.balance(system, 5, method="matrix-free", backend=backend)
    same_hsv(found.hsv, dense_hsv(whole(system.A), np.eye(350), np.eye(350)), 5)


@pytest.mark.lengthy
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
    same_hsv(lrbal.balance(system, 5, memory=2200 * system.n).hsv, lrbal.balance(system, 5).hsv, 5)


def test_the_default_budget_gives_way_while_the_machine_has_room(monkeypatch):
    system = lrbal.models.ginzburg_landau(n=2000)
    expected = lrbal.balance(system, 5).hsv
    monkeypatch.setattr(Comm, "memory", lambda _: 2200 * system.n)
    same_hsv(lrbal.balance(system, 5).hsv, expected, 5)
    with pytest.raises(lrbal.InputError, match="20 modes need"):
        lrbal.balance(system, 20)


def counting(system):
    """The same system with a solve of its own, and the list of the columns that each call solved for."""
    A, factors, columns = system.A.tocsc(), {}, []

    def solve(shift, X, adjoint):
        if shift not in factors:
            factors[shift] = sla.splu(sp.csc_array(A + shift * sp.eye_array(system.n)))
        columns.append(X.shape[1])
        return factors[shift].solve(X, "H" if adjoint else "N")

    return lrbal.System(A, solve=solve), columns


@pytest.mark.lengthy
@one_rank
@pytest.mark.plain
@pytest.mark.parametrize(
    ("make", "rank", "most"),
    [
        (lambda: lrbal.models.ginzburg_landau(5000), 5, 500),
        (lambda: lrbal.models.ginzburg_landau_2d(120, 60), 20, 1000),
    ],
)
def test_few_solves_are_needed(make, rank, most):
    system, columns = counting(make())
    assert lrbal.balance(system, rank).method == "matrix-free"
    assert sum(columns) <= most


@pytest.mark.lengthy
@one_rank
def test_rough_solves_only_slow_it():
    A, _, _, _ = convection(30, 20)

    def solve(shift, X, adjoint):
        rough = sla.spilu(sp.csc_array(A + shift * sp.eye_array(600)), drop_tol=2e-2)
        return rough.solve(X, "H" if adjoint else "N")

    found = lrbal.balance(lrbal.System(A, solve=solve), 3, method="matrix-free")
    same_hsv(found.hsv, dense_hsv(A, np.eye(600), np.eye(600)), 3)


@pytest.mark.lengthy
@pytest.mark.plain
def test_a_full_basis_is_restarted(monkeypatch):
    system, restarts, restrict = lrbal.models.ginzburg_landau_2d(60, 30, mu0=0.3), [], Basis.restrict
    expected = lrbal.balance(system, 10, method="matrix-free")
    monkeypatch.setattr(Basis, "restrict", lambda basis, U: (restarts.append(len(U)), restrict(basis, U)))
    memory = 1.45e7
    while not restarts:  # the size of the basis depends on the ranks, and on rounding
        memory *= 0.95
        same_hsv(lrbal.balance(system, 10, method="matrix-free", memory=memory).hsv, expected.hsv, 10)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.real3
def test_a_flow_forced_everywhere_in_the_norm_of_its_mass(symmetric, backend):
    A, _, _, E = map(dense, convection(12, 10, mass=True))
    E, J = (E + E.T) / 2, np.eye(120)[::4] - np.eye(120)[1::4]
    gradient = J if symmetric else J + 0.2 * np.eye(120)[2::4]
    V, W = la.null_space(J), la.null_space(gradient)
    flow, mass = np.block([[A, gradient.T], [J, np.zeros((30, 30))]]), np.pad(E, (0, 30))
    found = lrbal.balance(lrbal.System(flow, E=mass, weights=mass), 4, method="matrix-free", backend=backend)
    root = la.cholesky(E)
    same_hsv(found.hsv, dense_hsv(W.T @ A @ V, W.T @ root.T, root @ V, W.T @ E @ V), 4)
    exact = lrbal.balance(lrbal.System(flow, E=mass, weights=mass), 4, method="dense")
    close(whole(found.direct), whole(exact.direct), 1e-3)  # with the pressures
