"""A badly numbered mesh is repartitioned, and nobody outside can tell."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, close, convection, same_hsv, whole

import lrbal
from lrbal._facade import record_of
from lrbal._model.condensation import Condensation
from lrbal._parallel.comm import Comm
from lrbal._storage import checkpoint

pytestmark = [pytest.mark.ranks, pytest.mark.skipif(WORLD.size == 1, reason="one rank has no halo")]
N = 60 * 50
ORDER = np.random.default_rng(0).permutation(N)


def shuffled(is_complex=False, everywhere=False, comm=None):
    """With boundary rows at the first five states of the mesh."""
    A, B, C, E = convection(60, 50, is_complex, mass=True)
    inside = sp.diags_array(1.0 * (np.arange(N) >= 5))
    A, E = (sp.csr_array(M)[ORDER][:, ORDER] for M in (inside @ A + inside - sp.eye_array(N), inside @ E))
    ports = () if everywhere else ((inside @ B)[ORDER], (C @ inside)[:, ORDER])
    weights, coords = np.linspace(1, 2, N)[ORDER], np.c_[ORDER // 50, ORDER % 50]
    return lrbal.System(A, *ports, E=E, weights=weights, coords=coords, comm=comm)


@pytest.mark.real3
def test_the_halo_shrinks_and_noise_stays_the_same(built_with):
    built_with("parmetis", "ptscotch")
    model = record_of(shuffled())
    condensation = Condensation(model)
    assert condensation.model.A.ghosts() < 0.1 * model.A.ghosts()
    noise = whole(condensation.lift(condensation.model.states.random(2, 0), False))
    assert np.array_equal(noise[ORDER >= 5], Condensation(record_of(shuffled(comm=Comm()))).model.states.random(2, 0))


@pytest.mark.parametrize(("is_complex", "everywhere"), [(False, False), (True, False), (False, True)])
def test_results_are_in_the_users_numbering(is_complex, everywhere):
    found, alone = (
        lrbal.place(shuffled(is_complex, everywhere, comm), 3, 3, candidates="states") for comm in (None, Comm())
    )
    same_hsv(found.balancing.hsv, alone.balancing.hsv, 3, 1e-5)
    assert found.sensors.tolist() == alone.sensors.tolist() and found.actuators.tolist() == alone.actuators.tolist()
    close(found.sensor_coords, alone.sensor_coords, 0)
    close(whole(found.balancing.direct), alone.balancing.direct, 1e-2)


@pytest.mark.lengthy
@pytest.mark.plain
def test_closed_loops_and_estimates():
    loop, alone = (lrbal.evaluate(shuffled(comm=comm), [0], [1], closed_loop=True) for comm in (None, Comm()))
    assert loop.h2 == pytest.approx(alone.h2, rel=1e-3)
    options = {"candidates": "states", "noise": 0.1, "method": "matrix-free"}
    found, alone = (lrbal.evaluate(shuffled(comm=comm), [7, 900], **options) for comm in (None, Comm()))
    close(whole(found.uncertainty), alone.uncertainty, 1e-2)


@pytest.mark.parametrize("method", ["adi", "matrix-free"])
def test_its_checkpoint_resumes_on_one_rank(method, folder, monkeypatch):
    first = lrbal.balance(shuffled(), 3, method=method, checkpoint=folder)
    monkeypatch.setattr(checkpoint.Checkpoint, "offer", lambda *_: pytest.fail("a step was taken"))
    again = WORLD.decide(lambda: lrbal.balance(shuffled(comm=Comm()), 3, method=method, checkpoint=folder).hsv)
    same_hsv(again, first.hsv, 3)
    same_hsv(lrbal.balance(shuffled(), 3, method=method, checkpoint=folder).hsv, first.hsv, 3)
