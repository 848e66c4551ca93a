"""Lowering H2 by moving or exchanging places."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, close, convection, whole

import lrbal
from lrbal import _methods
from lrbal._control.descent import cost_and_gradient
from lrbal._control.problem import Problem
from lrbal._facade import record_of
from lrbal._model.condensation import Condensation
from lrbal._pair import Pair
from lrbal._selection.request import Request
from lrbal._settings import Settings
from lrbal._storage.checkpoint import Checkpoint

pytestmark = pytest.mark.ranks


@pytest.mark.lengthy
def test_refinement_leaves_the_grid_for_a_lower_h2():
    system = lrbal.models.chen_rowley(40)
    start, found = (lrbal.place(system, 1, 1, closed_loop=True, refine=refine) for refine in (False, True))
    distances = abs(whole(system.coords) - found.sensor_coords)
    assert found.h2 < start.h2 and distances.min() > 1e-3 and distances.argmin() == found.sensors[0]


@pytest.mark.parametrize("make", [lambda: lrbal.models.chen_rowley(30), lambda: lrbal.models.ginzburg_landau_2d(9, 5)])
def test_gradient_against_finite_differences(make):
    system, settings = make(), Settings()
    record_of(system).gaussians.width = 0.4 if system.coords.shape[1] == 1 else 6.0
    rng = np.random.default_rng(0)
    at, direction = ([rng.uniform(-3, 3, (k, system.coords.shape[1])) for k in (2, 3)] for _ in range(2))
    model, request = record_of(system), Request(Pair(1, 1), lqg=lrbal.LQG())
    with _methods.opened(Condensation(model, request.weight_matrices(model)), settings) as ready:
        reduction = Problem(ready, request, settings, Checkpoint(None, WORLD)).reduce(0)

    def cost(step):
        moved = Pair(*(x + step * d for x, d in zip(at, direction)))
        return cost_and_gradient(record_of(system).gaussians, reduction, moved, Pair(np.full(2, 1e-2), np.ones(3)))

    slope = sum(np.vdot(g, d) for g, d in zip(cost(0)[1], direction))
    coarse, fine = ((cost(h)[0] - cost(-h)[0]) / (2 * h) for h in (4e-3, 2e-3))
    assert slope == pytest.approx((4 * fine - coarse) / 3, rel=1e-5)


@pytest.mark.parametrize(
    "make", [lambda: lrbal.models.ginzburg_landau(300, stretch=1), lambda: lrbal.models.ginzburg_landau_2d(60, 45)]
)
def test_gaussian_candidates_as_an_operator(make):
    system = make()
    x, X = whole(system.coords), np.random.default_rng(0).standard_normal((system.n, 2))
    G = np.exp(-((x[:, None] - x) ** 2).sum(axis=2) / 0.32)
    close(whole(record_of(system).gaussians.everywhere(False)(X[system.rows])), G @ X, 1e-9)


def test_exchange_lowers_h2_within_the_constraints():
    A, B, C, _ = convection(5, 4)
    system, rules = (lrbal.System(A + sp.eye_array(20), B, C), lrbal.Constraints(allowed=range(0, 20, 2), fixed=[4]))
    options = {"candidates": "states", "closed_loop": True, "sensor_constraints": rules, "separate": True}
    start, found = (lrbal.place(system, 2, 1, **{search: True}, **options) for search in ("pivots", "refine"))
    assert found.h2 < start.h2
    assert found.sensors[0] == 4 and found.sensors[1] % 2 == 0 and found.actuators[0] not in found.sensors
    assert lrbal.evaluate(system, found.sensors, found.actuators, candidates="states", closed_loop=True).h2 == found.h2
