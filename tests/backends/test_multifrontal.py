"""The multifrontal LU, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from solids import convective, line, stokes, trilinear
from support import close

import lrbal
from lrbal._backends import dissection, fill
from lrbal._backends.factor import Singular
from lrbal._backends.multifrontal import Multifrontal
from lrbal._facade import record_of

pytestmark = pytest.mark.plain


def scattered(n=400):
    """No mesh, an unsymmetric pattern, and parts that are not connected."""
    rng = np.random.default_rng(0)
    return sp.block_diag(
        [sp.random_array((n, n), density=2 / n, rng=rng) - 3 * sp.eye_array(n), [[2.0]], convective(3)]
    )


MATRICES = {
    "plane": lambda: sp.kronsum(line(31, 1.5, -2, 0.5), line(23, 1, -2.0, 1)),
    "solid": lambda: trilinear(8)[0],
    "staggered": lambda: stokes(6)[0],
    "scattered": scattered,
    "diagonal": lambda: sp.diags_array(np.arange(1.0, 50)),
}


@pytest.mark.parametrize("turn", [1, 1 - 0.4j])
@pytest.mark.parametrize("name", MATRICES)
def test_it_solves_both_ways(name, turn, monkeypatch):
    monkeypatch.setattr(dissection, "_REGION", 300)
    M = sp.csr_array(turn * MATRICES[name]())
    factor = Multifrontal(False).factor(M, hermitian=name == "solid" and turn == 1)
    B = np.random.default_rng(1).standard_normal((M.shape[0], 35))
    close(factor.solve(B), np.linalg.solve(M.toarray(), B), 1e-10)
    close(factor.solve(B[:, :1], True), np.linalg.solve(M.toarray().conj().T, B[:, :1]), 1e-10)


def test_a_pattern_is_analysed_once(monkeypatch):
    M, solver = convective(6), Multifrontal(False)
    solver.factor(M, False)
    monkeypatch.delattr(dissection, "nested_dissection")
    close(solver.factor(2j * M, False).solve(M @ np.ones((216, 1))), np.full((216, 1), -0.5j), 1e-12)


def test_it_tells_a_definite_matrix():
    K, M = trilinear(6)
    signs = [Multifrontal(False).factor(sp.csr_array(S), True).sign() for S in (K, -K, K - 40 * M)]
    assert signs == [1, -1, 0]


def test_a_singular_front_is_noticed():
    with pytest.raises(Singular):
        Multifrontal(False).factor(sp.csr_array(np.ones((3, 3))), False)


def test_another_solver_steps_in_where_pivots_must_leave_their_fronts(monkeypatch):
    monkeypatch.setattr(fill.Fill, "repays_dissection", lambda *_: True)
    skew = line(30, -1.0, 1e-13, 1.0)
    A = sp.csr_array(sp.kronsum(skew, np.sqrt(2) * skew))
    pencil, b = record_of(lrbal.System(A)).pencil("scipy"), np.ones((900, 1))
    assert pencil.solver == "multifrontal LU"
    close(A.T @ pencil.factor(0.0).solve(b, True), b, 1e-9)


def test_a_power_network_keeps_the_pivoting_of_a_general_solver(data):
    system = lrbal.load(data / "power/bips98_606.mat")
    pattern = sp.csr_array(abs(system.A) + abs(system.E))
    assert not fill.Fill.of(pattern, record_of(system).states).repays_dissection(is_strong=False)
