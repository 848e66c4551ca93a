"""Plants on which a local search, a reduction or a Riccati solver easily goes wrong."""

import itertools

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import all_methods, run, run_json

import lrbal
from lrbal._facade import record_of

pytestmark = pytest.mark.ranks


def lqg_h2(A, B, C, Q, W):
    X = la.solve_continuous_are(A, B, Q, np.eye(B.shape[1]))
    Y = la.solve_continuous_are(A.T, C.T, W, np.eye(len(C)))
    return np.sqrt(np.trace(W @ X) + np.trace(B.T @ X @ Y @ X @ B))


def rod(n, growth=0.0, insulated=False):
    diagonal = np.full(n, -2.0)
    diagonal[[0, -1]] += insulated
    return sp.diags_array([1.0, diagonal + growth, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def test_a_pure_delay_needs_no_feedback():
    system = lrbal.System([[0.0, 1], [0, 0]], [0, 1], [1, 0], dt=1)
    found = lrbal.place(system, 1, 1, closed_loop=lrbal.LQG(Q=np.eye(2), W=np.eye(2)))
    assert found.h2 == pytest.approx(np.sqrt(3))


@pytest.mark.parametrize("method", ["dense", "matrix-free"])
def test_an_insulated_rod_has_an_integrator(method):
    A, identity = rod(120, insulated=True), np.eye(120)
    found = lrbal.place(lrbal.System(A), 2, 2, closed_loop=True, method=method)
    expected = lqg_h2(A.toarray(), identity[:, found.actuators], identity[found.sensors], identity, identity)
    assert found.h2_full_order == pytest.approx(expected, rel=2e-3)


@all_methods
@pytest.mark.parametrize("mass", [[[0, 1], [0, 0]], [[0.3, 0.9], [-0.1, -0.3]], [[0, 1e3], [0, 0]]])
def test_a_free_mass_beside_a_rod(mass, method):
    A = sp.block_diag([rod(60), mass]).toarray()
    rng = np.random.default_rng(0)
    B, C = rng.standard_normal((62, 2)), rng.standard_normal((2, 62))
    found = lrbal.evaluate(lrbal.System(sp.csr_array(A), B, C), [0], [1], closed_loop=True, method=method)
    assert found.h2_full_order == pytest.approx(lqg_h2(A, B[:, [1]], C[[0]], C.T @ C, B @ B.T), rel=3e-3)


@all_methods
def test_one_actuator_cannot_stabilise_two_integrators(method):
    system = lrbal.System(sp.block_diag([rod(60), np.zeros((2, 2))]), np.random.default_rng(0).normal(size=(62, 2)))
    with pytest.warns(lrbal.AccuracyWarning, match="cannot stabilise"):
        assert lrbal.evaluate(system, [], [1], closed_loop=True, method=method).h2 == np.inf


@pytest.mark.parametrize(("fastest", "method"), [(1e7, "auto"), (1e9, "dense"), (1e14, "auto")])
def test_the_slow_modes_of_a_stiff_plant_need_no_stabilising(fastest, method):
    """The fast state in the middle cuts the places off from the left half."""
    A, unit = rod(41).toarray(), np.eye(41)
    B, C = unit[:, [25]], unit[[28]]
    expected = lqg_h2(A[21:, 21:], B[21:], C[:, 21:], (C.T @ C)[21:, 21:], (B @ B.T)[21:, 21:])
    A[20, 20] = -fastest
    found = lrbal.evaluate(lrbal.System(A, B, C, boundary=False), [0], [0], closed_loop=True, method=method)
    assert found.h2_full_order == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("reach", [1e-3, 1e-6, 1e-9])
def test_a_weak_reach_gives_a_very_large_number(reach):
    """For small b, X tends to 2a / b² along the unstable mode."""
    system = lrbal.System(np.diag([1.0, -1, -2]), [reach, 1, 1], np.ones((1, 3)))
    found = lrbal.evaluate(system, [], [0], closed_loop=lrbal.LQG(Q=np.diag([1.0, 0, 0]), W=np.diag([1.0, 0, 0])))
    assert found.h2**2 == pytest.approx((1 + np.sqrt(1 + reach**2)) / reach**2, rel=1e-5)


def test_refinement_matches_a_search_of_all_pairs():
    """Three unstable modes, whose nodes part the places into many basins."""
    n = 17
    A = rod(n, 0.3).toarray() + 0.2 * np.eye(n, k=-1)
    identity = np.eye(n)
    best = min(
        lqg_h2(A, identity[:, [a]], identity[[s]], identity, identity)
        for a, s in itertools.product([0, 1, 2, 3, 4, 6, 7, 9, 10, 12, 13, 14, 15, 16], repeat=2)
    )
    found = lrbal.place(lrbal.System(A), 1, 1, closed_loop=True, refine=True)
    assert len(found.unstable) >= 3 and found.h2_full_order == pytest.approx(best, rel=1e-6)


def test_the_search_starts_from_pivots_that_cannot_stabilise():
    """The pivot is the middle, which is the node of the second mode."""
    system = lrbal.System(rod(15, 0.2))
    with pytest.warns(lrbal.AccuracyWarning, match="cannot stabilise"):
        assert lrbal.place(system, 1, 1, rank=1, closed_loop=True, pivots=True).h2 == np.inf
    found = lrbal.place(system, 1, 1, rank=1, closed_loop=True)
    assert found.h2 < found.h2_of_pivots == np.inf
    assert lrbal.place(system, 1, 1, rank=1, closed_loop=True, refine=True).h2 < np.inf


def test_refinement_weighs_the_costs():
    A, identity, costs = rod(15).toarray(), np.eye(15), 0.3 * (abs(np.arange(15) - 7) <= 3)
    found = lrbal.place(
        lrbal.System(A), 1, 1, closed_loop=True, refine=True, sensor_constraints=lrbal.Constraints(costs=costs)
    )
    best = min(
        2 * np.log(lqg_h2(A, identity[:, [a]], identity[[s]], identity, identity)) + costs[s]
        for a, s in itertools.product(range(8), range(15))
    )
    assert 2 * np.log(found.h2_full_order) + costs[found.sensors[0]] == pytest.approx(best)


def test_poor_pivots_give_way_and_the_summary_says_so():
    command = ["place", "chen-rowley:n=40,mu0=0.65", "--closed-loop", "--sensors", 1, "--actuators", 1]
    found, pivots = run_json(*command), run_json(*command, "--pivots")
    assert found["h2"] < 0.8 * pivots["h2"] and found["h2_of_pivots"] == pytest.approx(pivots["h2_full_order"])
    assert "--pivots takes those" in run(*command)[1]


@pytest.mark.lengthy
@pytest.mark.plain
def test_white_noise_in_two_dimensions_grows_with_the_grid():
    def facts(points):
        line = rod(points) * (points + 1) ** 2
        system = lrbal.System(sp.kronsum(line, line), weights=np.full(points**2, (points + 1.0) ** -2))
        return lrbal.place(system, 1, 1, closed_loop=True)

    coarse, fine = (record_of(facts(points)).loop for points in (24, 48))
    assert fine.h2 > 1.05 * coarse.h2
    assert fine.h2_without_fine_scales == pytest.approx(coarse.h2_without_fine_scales, rel=0.04)
    assert "h2_without_fine_scales" not in run_json("place", "chen-rowley:n=30", "--closed-loop", "--rank", 1)


@pytest.mark.parametrize("cost", [10.0, 1e9])
def test_no_cost_outweighs_stabilising_the_plant(cost):
    system, rules = lrbal.System(np.diag([1.0, -1, -2])), lrbal.Constraints(costs=[cost, 0, 0])
    found = lrbal.place(system, 1, rank=2, closed_loop=True, sensor_constraints=rules)
    assert found.sensors.tolist() == [0] and found.h2 == pytest.approx(np.sqrt(1 + np.sqrt(2) + 1 / 2 + 1 / 4))


def bumps(n, count):
    return np.exp(-(((np.arange(n)[:, None] - np.linspace(0.1 * n, 0.9 * n, count)) / 3) ** 2))


@pytest.mark.parametrize("wide", [None, "W", "Q"])
@pytest.mark.parametrize("candidates", ["io", "states"])
def test_few_disturbances_leave_the_paths_of_the_candidates_in_the_design(candidates, wide):
    n = 120
    A, B, C = 30 * rod(n), bumps(n, 7), bumps(n, 9).T
    weights = {"W": np.eye(n)[25], "Q": np.eye(n)[70] + np.eye(n)[85]} | ({wide: np.ones(n)} if wide else {})
    lqg = lrbal.LQG(**weights)
    found = lrbal.place(lrbal.System(A, B, C), 2, 2, closed_loop=lqg, candidates=candidates, method="adi")
    A, B, C = (A.toarray(), B, C) if candidates == "io" else (A.toarray(), np.eye(n), np.eye(n))
    F = B.T @ la.solve_continuous_are(A, B, np.diag(weights["Q"]), np.eye(B.shape[1]))
    L = la.solve_continuous_are(A.T, C.T, np.diag(weights["W"]), np.eye(len(C))) @ C.T
    K = A - B @ F - L @ C
    product = la.solve_continuous_lyapunov(K, -L @ L.T) @ la.solve_continuous_lyapunov(K.T, -F.T @ F)
    assert found.balancing.hsv[:2] == pytest.approx(np.sqrt(np.sort(abs(la.eigvals(product)))[:-3:-1]), rel=0.01)


def test_pivots_that_have_not_settled_when_the_modes_run_out_are_called_rough():
    n = 120
    A = sp.diags_array([1.0, -np.linspace(1.5, 3, n)], offsets=[-1, 0], shape=(n, n)).tocsr()
    lqg = lrbal.LQG(W=np.eye(n)[-8], V=1e-4, R=1e-4)  # the second HSV is then over a tenth too high
    with pytest.warns(lrbal.AccuracyWarning, match="HSVs have not settled"):
        lrbal.place(lrbal.System(A), 2, 2, closed_loop=lqg, method="adi")
