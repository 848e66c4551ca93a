"""Unstable modes are found and kept."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import all_methods, convection, dense, dense_hsv, eigenvalue, same_hsv, within_bound

import lrbal

pytestmark = pytest.mark.ranks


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
    with pytest.raises(lrbal.InputError, match="imaginary axis.*System.shifted"):
        lrbal.balance(system, 3, method=method)
    assert not len(lrbal.balance(system.shifted(0.1), 3, method=method).unstable)


def test_a_rank_below_the_unstable_modes_is_refused():
    system = lrbal.System(np.diag([1.0, 2, -1]))
    with pytest.raises(lrbal.InputError, match="2 unstable modes"):
        lrbal.balance(system, 1)
    assert lrbal.place(system, sensors=1).balancing.rank == 2


@pytest.mark.real3
@pytest.mark.complex3
@pytest.mark.parametrize("sign", [1, -1])
def test_symmetric_but_indefinite_is_not_taken_for_stable(sign, backend):
    A, B, C, _ = convection()
    A = A + A.T + 0.4 * sp.eye_array(120)
    found = lrbal.balance(lrbal.System(sign * A, B, C, E=sign * sp.eye_array(120)), 3, method="adi", backend=backend)
    np.testing.assert_allclose(found.unstable, la.eigvalsh(dense(A))[-1:], rtol=1e-9)


@pytest.mark.lengthy
@pytest.mark.parametrize("method", ["adi", "matrix-free"])
def test_a_hundred_unstable_modes(method):
    n, count = 700, 100
    rates = 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    growth = (rates[count - 1] + rates[count]) / 2
    A = sp.diags_array([1.0, growth - 2, 1], offsets=[-1, 0, 1], shape=(n, n))
    B = np.eye(n, 1, -123)
    found = lrbal.balance(lrbal.System(A, B, B.T), count + 3, method=method)
    np.testing.assert_allclose(found.unstable, growth - rates[:count], rtol=1e-8)
    stable = np.sqrt(2 / (n + 1)) * np.sin(124 * np.pi * np.arange(count + 1, n + 1) / (n + 1))[:, None]
    same_hsv(found.hsv, dense_hsv(np.diag(growth - rates[count:]), stable, stable.T), 3)


@pytest.mark.parametrize("value", [[[0.5]], [[0.2, 3], [-3, 0.2]]])
@pytest.mark.parametrize("size", [3, 5])
def test_a_jordan_block(size, value, backend):
    A, B, C, _ = convection()
    block = sp.kronsum(np.array(value), np.eye(size, k=1))
    k = block.shape[0]
    system = lrbal.System(sp.block_diag([A, block]), np.r_[B, np.ones((k, 2))], np.c_[C, np.ones((3, k))])
    found = lrbal.balance(system, k + 4, method="adi", backend=backend)
    assert len(found.unstable) == k and found.unstable.mean() == pytest.approx(value[0][0], rel=1e-8)
    same_hsv(found.hsv, dense_hsv(A, B, C), 4)
