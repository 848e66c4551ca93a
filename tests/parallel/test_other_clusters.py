"""What differs on clusters that are not this machine."""

import ctypes
import os
import signal

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, convection, dense_hsv, same_hsv

import lrbal
from lrbal._backends.factor import Singular
from lrbal._backends.gathered import Gathered
from lrbal._backends.scipy_backend import SuperLU
from lrbal._facade import record_of
from lrbal._methods import opened
from lrbal._model.condensation import Condensation
from lrbal._parallel.layout import Layout
from lrbal._settings import Settings
from lrbal._storage import checkpoint
from lrbal._tuning import Waits

pytestmark = pytest.mark.ranks


@pytest.mark.plain
@pytest.mark.skipif(WORLD.size == 1, reason="one rank sees its own folder")
def test_a_folder_that_not_all_ranks_see_is_found_before_the_work(tmp_path, monkeypatch, tune):
    own = tmp_path / str(WORLD.rank)
    own.mkdir()
    monkeypatch.chdir(own)
    tune(Waits(for_the_network=0.1))
    monkeypatch.setattr(lrbal._methods, "gramians", lambda *_: pytest.fail("the work was begun"))
    with pytest.raises(lrbal.InputError, match="rank 1 does not see the folder"):
        lrbal.balance(lrbal.models.random(), 2, checkpoint="saved")


@pytest.mark.plain
def test_a_signal_comes_back_from_a_library_that_took_it(folder):
    with pytest.raises(checkpoint.Interrupted), checkpoint.Checkpoint(folder, WORLD).catching_signals():
        ctypes.CDLL(None).signal(signal.SIGTERM, ctypes.c_void_p(int(signal.SIG_IGN)))
        lrbal._parallel.machine.reclaim_signals()
        os.kill(os.getpid(), signal.SIGTERM)


@pytest.mark.real3
@pytest.mark.parametrize(("method", "is_complex"), [("adi", False), ("matrix-free", True)])
def test_a_petsc_without_a_parallel_direct_solver_factors_on_rank_0(method, is_complex, PETSc, monkeypatch):
    monkeypatch.setattr("lrbal._backends.petsc_backend._parallel_package", lambda: None)
    monkeypatch.setattr("lrbal._backends.banded.Banded.if_narrow", lambda *_: None)
    A, B, C, E = convection(is_complex=is_complex, mass=True)
    system = lrbal.System(A, B, C, E=E)
    with opened(Condensation(record_of(system)), Settings(backend="petsc")) as ready:
        dynamics = ready.dynamics
        assert dynamics.pencil.solver == "SuperLU on rank 0"
    same_hsv(lrbal.balance(system, 3, method=method, backend="petsc").hsv, dense_hsv(A, B, C, E), 3)


@pytest.mark.plain
@pytest.mark.real3
def test_every_rank_learns_what_rank_0_finds_in_a_factorisation():
    layout = Layout.even(5, WORLD)

    def factor(diagonal):
        return Gathered(layout, SuperLU()).factor(sp.diags_array(diagonal, format="csr")[layout.mine], True)

    assert [factor(np.arange(1.0, 6) - shift).sign() for shift in (0, 2.5, 9)] == [1, 0, -1]
    with pytest.raises(Singular):
        factor(np.arange(5.0))


def test_superlu_dist_holds_several_factors(PETSc, built_with):
    built_with("superlu_dist")
    system = lrbal.System(*convection(20, 15)[:3])
    expected = lrbal.balance(system, 3, method="dense")
    PETSc.Options()["lrbal_pc_factor_mat_solver_type"] = "superlu_dist"
    for method in ("adi", "matrix-free"):
        same_hsv(lrbal.balance(system, 3, method=method, backend="petsc").hsv, expected.hsv, 3)
