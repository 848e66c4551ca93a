"""Models in three dimensions: the choice of solver, multigrid, and nested dissection."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from solids import convective, kron, line, spots, stokes, trilinear, trilinear_rates
from support import WORLD, close, run_json, same_hsv, whole

import lrbal
from lrbal._backends import fill, pardiso, scipy_backend, solver_choice
from lrbal._backends.dissection import nested_dissection
from lrbal._backends.iterative import definite_sign
from lrbal._facade import record_of
from lrbal._gramians.adi.residual import Relaxation

pytestmark = pytest.mark.ranks


def pencil_of(A, E=None, backend="petsc"):
    return record_of(lrbal.System(A, E=E)).pencil(backend)


@pytest.fixture
def always_multigrid(monkeypatch):
    """So that small models, which have references, take it."""
    monkeypatch.setattr(solver_choice.SolverChoice, "_even_iterations", 100)


def directly(monkeypatch, work):
    with monkeypatch.context() as patched:
        patched.setattr(solver_choice.SolverChoice, "_even_iterations", 0)
        return work()


@pytest.mark.plain
def test_the_choice_follows_the_fill(backend):
    plane = sp.csr_array(sp.kronsum(*[line(250, 1.0, -2.0, 1.0)] * 2))
    order = np.random.default_rng(0).permutation(44**3)
    assert not pencil_of(plane, backend=backend).iterates
    assert not pencil_of(convective(12), backend=backend).iterates
    assert not pencil_of(*stokes(24), backend=backend).iterates
    assert pencil_of(convective(44)[order][:, order], backend=backend).choice.fill.is_heavy
    assert pencil_of(convective(64), backend=backend).iterates


@pytest.mark.plain
@pytest.mark.parametrize(
    "make", [lambda: convective(20), lambda: trilinear(18)[0], lambda: kron(*[line(90, 1.0, 5.0, 1.0)] * 2)]
)
def test_the_fill_is_estimated_to_a_factor_of_two(make):
    M = make()
    order = nested_dissection(M)
    entries = sla.splu(M[order][:, order].tocsc(), **scipy_backend._ORDERED_OPTIONS).nnz
    own = record_of(lrbal.System(M)).A
    assert 0.5 < fill.Fill.of(own.matrix, own.rows).entries / entries < 2


@pytest.mark.real3
@pytest.mark.complex3
@pytest.mark.parametrize("shift", [0.0, -300.0, -20 + 200j])
@pytest.mark.parametrize("turn", [1, 1 - 0.7j])
def test_multigrid_solves_both_ways(turn, shift, backend, always_multigrid):
    A, E = turn * convective(14), sp.diags_array(np.linspace(1, 2, 14**3))
    pencil, b = pencil_of(A, E, backend), np.random.default_rng(0).standard_normal((14**3, 2))
    factor, M = pencil.factor(shift), A + shift * E
    close(M @ whole(factor.solve(b[pencil.layout.mine])), b, 1e-8)
    close(M.conj().T @ whole(factor.solve(b[pencil.layout.mine], True)), b, 1e-8)
    assert pencil.iterates and not pencil.choice._given_up
    pencil.close()


def test_heat_forced_everywhere_has_the_hsvs_of_its_rates(backend, always_multigrid, caplog):
    K, M = trilinear(10)
    with caplog.at_level("INFO", "lrbal"):
        found = lrbal.balance(lrbal.System(-K, E=M, weights=M), 4, backend=backend)
    assert "with multigrid" in caplog.text and "takes over" not in caplog.text
    same_hsv(found.hsv, 1 / (2 * trilinear_rates(10)), 4, 1e-5)


@pytest.mark.parametrize("kind", ["trilinear", "convective", "in odd units"])
def test_the_accuracy_is_that_of_a_direct_solver(kind, backend, always_multigrid, monkeypatch):
    K, M = trilinear(11)
    A, E = (-K, M) if kind == "trilinear" else (convective(11), sp.eye_array(11**3))
    units = sp.diags_array(10.0 ** np.random.default_rng(0).integers(-3, 4, 11**3) ** (kind == "in odd units"))
    system = lrbal.System(units @ A @ units, units @ spots(11, 2, 0), spots(11, 2, 1).T @ units, E=units @ E @ units)
    found, expected = lrbal.balance(system, 8, backend=backend), directly(monkeypatch, lambda: lrbal.balance(system, 8))
    same_hsv(found.hsv, expected.hsv, 8)
    assert found.method == "adi" and found.error_bound == pytest.approx(expected.error_bound, rel=1e-3)


@pytest.mark.parametrize("lossy", [14**3, 14**3 - 200])
def test_multigrid_needs_no_strong_couplings(lossy, backend, always_multigrid):
    A = convective(14) - sp.diags_array(3e4 * (np.arange(14**3) < lossy))
    pencil, b = pencil_of(A, backend=backend), np.ones((14**3, 1))
    close(A @ whole(pencil.factor(0.0).solve(b[pencil.layout.mine])), b, 1e-8)
    assert pencil.iterates and not pencil.choice._given_up
    pencil.close()


def test_a_direct_solver_takes_over_where_multigrid_does_poorly(backend, always_multigrid, caplog):
    A = convective(12, (0, 0, 0)) + 700 * sp.eye_array(12**3)  # as indefinite as Helmholtz's equation
    pencil, b = pencil_of(A, backend=backend), np.random.default_rng(0).standard_normal((12**3, 1))
    with caplog.at_level("INFO", "lrbal"):
        for shift in (-1.0, -2.0, -3.0):
            close((A + shift * sp.eye_array(12**3)) @ whole(pencil.factor(shift).solve(b[pencil.layout.mine])), b, 1e-8)
    assert "takes over" in caplog.text and not pencil.iterates
    pencil.close()


@pytest.mark.lengthy
def test_multigrid_hides_no_unstable_mode(backend, always_multigrid):
    K, M = trilinear(10)
    growth = trilinear_rates(10)[0] + 0.5
    found = lrbal.balance(lrbal.System(growth * M - K, spots(10, 1, 0), spots(10, 1, 1).T, E=M), 3, backend=backend)
    close(found.unstable, [0.5], 1e-6)


def test_an_insulated_cube_is_refused(backend, always_multigrid):
    A = convective(10, (0, 0, 0))
    system = lrbal.System(A - sp.diags_array(A.sum(axis=1)), spots(10, 1, 0), spots(10, 1, 1).T)
    with pytest.raises(lrbal.InputError, match="imaginary axis"):
        lrbal.balance(system, 3, backend=backend)


@pytest.mark.parametrize(("margin", "sign"), [(-1e-3, 1), (1e-3, 0)])
def test_conjugate_gradients_tell_a_definite_matrix(margin, sign):
    K, M = trilinear(8)
    shifted = K - (1 + margin) * trilinear_rates(8)[0] * M
    assert [definite_sign(record_of(lrbal.System(s * shifted)).A) for s in (1, -1)] == [sign, -sign]


@pytest.mark.parametrize("solver", ["multifrontal LU", "PARDISO", "MUMPS"])
def test_a_saddle_point_is_dissected(solver, backend, monkeypatch, request):
    if (solver == "MUMPS") != (backend == "petsc"):
        pytest.skip("it belongs to the other backend")
    if solver == "MUMPS":
        request.getfixturevalue("built_with")("mumps")
    if solver == "PARDISO" and pardiso.library() is None:
        pytest.skip("mkl is not installed")
    A, E = stokes(7)
    B = E @ np.random.default_rng(0).standard_normal((A.shape[0], 2))
    system = lrbal.System(A + 0.3 * E @ sp.eye_array(A.shape[0], k=1) @ E, B, B.T, E=E)
    expected = lrbal.balance(system, 4, backend=backend)
    monkeypatch.setattr(fill.Fill, "is_heavy", True)
    monkeypatch.setattr(fill.Fill, "repays_dissection", lambda *_: True)
    if solver != "PARDISO":
        monkeypatch.setattr(pardiso, "library", lambda: None)
    for matrices in ((system.A, system.E), (A, E), ((1 - 0.5j) * A + 0.1 * E @ sp.eye_array(A.shape[0], k=1), E)):
        pencil = pencil_of(*matrices, backend=backend)
        b, M = np.ones((A.shape[0], 2)), sp.vstack(WORLD.allgather(pencil.A.matrix)) - 2 * E
        assert pencil.solver == solver
        x = whole(pencil.factor(-2.0).solve(b[pencil.layout.mine], True))
        assert abs(M.conj().T @ x - b).max() < 1e-10 * (abs(M.T) @ abs(x)).max()
        pencil.close()
    same_hsv(lrbal.balance(system, 4, backend=backend).hsv, expected.hsv, 4)


@pytest.mark.lengthy
@pytest.mark.plain
def test_info_gives_the_choice_and_the_memory():
    facts = run_json("info", "ginzburg-landau-3d:nx=60,ny=50,nz=50,inputs=1,outputs=1")
    assert facts["solver"].startswith("multigrid") and 1e8 < facts["expected_memory"] < 1e10


@pytest.mark.plain
@pytest.mark.lengthy
def test_adi_tightens_its_solves_where_relaxed_ones_are_too_rough(monkeypatch, always_multigrid, caplog):
    """Rough B and C shrink at once, while the slow modes that make the HSVs are still there."""
    system = lrbal.System(convective(14), *np.random.default_rng(0).standard_normal((2, 14**3)))
    expected = directly(monkeypatch, lambda: lrbal.balance(system, 4, method="adi"))
    with caplog.at_level("INFO", "lrbal"), Relaxation(first=1e-6):
        same_hsv(lrbal.balance(system, 4, method="adi").hsv, expected.hsv, 4)
    assert WORLD.rank or "tighter solves" in caplog.text
