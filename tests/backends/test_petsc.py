"""PETSc's own objects and options."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc_support import is_complex, to_mat
from support import WORLD, close, convection, dense_hsv, same_hsv, whole

import lrbal
from lrbal._backends import refinement
from lrbal._facade import record_of
from lrbal._tuning import Waits

pytestmark = pytest.mark.ranks


@pytest.mark.complex3
def test_distributed_mats_keep_their_layout_and_values(PETSc):
    A, B, C, E = convection(is_complex=is_complex(PETSc), mass=True)
    rows = [[120], [0, 120], [100, 0, 20]][WORLD.size - 1][WORLD.rank]
    mats = [to_mat(PETSc, M, rows=rows) for M in (A, B, C, E)]
    norms = [mat.norm() for mat in mats]
    found = lrbal.balance(lrbal.System(*mats[:3], E=mats[3]), 4, method="adi")
    same_hsv(found.hsv, dense_hsv(A, B, C, E), 4)
    assert (found.backend, len(found.direct)) == ("petsc", rows)
    assert [mat.norm() for mat in mats] == norms


@pytest.mark.complex3
def test_each_communicator_solves_its_own_system(PETSc):
    from mpi4py import MPI

    colour = WORLD.rank % 2
    comm = MPI.COMM_WORLD.Split(colour)
    A, B, C, _ = convection(seed=colour)
    mat = to_mat(PETSc, A, comm)
    found = lrbal.balance(lrbal.System(mat, B, C), 4, method="adi")
    same_hsv(found.hsv, dense_hsv(A, B, C), 4)
    assert not np.iscomplexobj(found.direct)
    mat.destroy()
    comm.Free()


@pytest.mark.parametrize("preconditioned", [False, True])
def test_shell_mat(PETSc, preconditioned):
    A, B, C, _ = convection(7, 5, is_complex(PETSc))
    mat = to_mat(PETSc, A)

    class Context:
        def mult(self, _, x, y):
            mat.mult(x, y)

        def multTranspose(self, _, x, y):
            mat.multTranspose(x, y)

    shell = PETSc.Mat().createPython(mat.getSizes(), Context())
    shell.setUp()
    found = lrbal.balance(lrbal.System(shell, B, C, preconditioner=mat if preconditioned else None), 3, method="adi")
    same_hsv(found.hsv, dense_hsv(A, B, C), 3)
    Context.multTranspose = Context.mult
    with pytest.raises(lrbal.InputError, match="adjoint of A is wrong"):
        lrbal.System(shell, B, C)


@pytest.mark.parametrize("data_is_complex", [False, True])
def test_multigrid_through_the_options(PETSc, data_is_complex):
    A, B, C, _ = convection(is_complex=data_is_complex)
    options = PETSc.Options()
    options["lrbal_ksp_type"], options["lrbal_pc_type"] = "gmres", "gamg"
    found = lrbal.balance(lrbal.System(A, B, C), 3, method="adi")
    assert found.backend == "petsc"
    same_hsv(found.hsv, dense_hsv(A, B, C), 3)
    options["lrbal_ksp_type"] = "preonly"
    with pytest.raises(lrbal.ConvergenceError, match="relative residual"):
        lrbal.balance(lrbal.System(A, B, C), 3, method="adi")
    options["lrbal_ksp_type"] = "gmres"
    options["lrbal_ksp_max_it"], options["lrbal_pc_type"] = 2, "none"
    with pytest.raises(lrbal.ConvergenceError, match="DIVERGED"):
        lrbal.balance(lrbal.System(A, B, C), 3, method="adi")


@pytest.mark.complex3
def test_mumps_gets_more_workspace(PETSc, built_with, caplog):
    built_with("mumps")
    rng = np.random.default_rng(0)
    # A tiny diagonal delays pivots, which the analysis does not foresee.
    A = sp.csr_array(convection(60, 60)[0] + 4 * sp.eye_array(3600))
    A.data = rng.uniform(0.1, 1, A.nnz)
    A = sp.csr_array(A - A.T + 0.05 * sp.eye_array(3600))
    PETSc.Options()["lrbal_mat_mumps_icntl_14"], PETSc.Options()["lrbal_mat_mumps_cntl_1"] = 0, 0.9
    system = lrbal.System(A)
    pencil, b = record_of(system).pencil("petsc"), rng.standard_normal((3600, 1))
    with caplog.at_level("INFO", "lrbal"):
        x = whole(pencil.factor(1e-4).solve(b[system.rows]))
    pencil.close()
    assert "more workspace" in caplog.text
    close(A @ x + 1e-4 * x, b, 1e-7)


@pytest.mark.complex3
def test_mumps_out_of_memory_is_an_error_on_every_rank(PETSc, built_with):
    built_with("mumps")
    PETSc.Options()["lrbal_mat_mumps_icntl_23"] = 1
    with pytest.raises(MemoryError, match="MUMPS ran out of memory"):
        lrbal.balance(lrbal.System(*convection(200, 200)[:3]), 2)


@pytest.mark.skipif(WORLD.size > 1, reason="the fronts must be large, or MUMPS drops nothing")
def test_a_factorisation_that_drops_entries_is_refined(PETSc, built_with, monkeypatch):
    built_with("mumps")
    line = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(24, 24))
    B = np.random.default_rng(0).standard_normal((24**3, 1))
    system = lrbal.System(sp.kronsum(sp.kronsum(line, line), line), B, B.T)
    exact = lrbal.balance(system, 5, backend="petsc")
    PETSc.Options().insertString("-lrbal_mat_mumps_icntl_35 2 -lrbal_mat_mumps_cntl_7 1e-3")
    refined, calls = refinement.refined, []
    monkeypatch.setattr(refinement, "refined", lambda *arguments: calls.append(1) or refined(*arguments))
    same_hsv(lrbal.balance(system, 5, backend="petsc").hsv, exact.hsv, 5)
    assert calls


def test_only_lrbals_own_choice_of_solver_gets_advice(PETSc, tune):
    tune(Waits(before_advice=0))
    model = record_of(lrbal.System(*convection()[:3]))
    assert "factorisation" in model.pencil("petsc").choice.advice
    PETSc.Options()["lrbal_ksp_type"] = "gmres"
    assert model.pencil("petsc").choice.advice is None
