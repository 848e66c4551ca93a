"""What is inferred of a model is right, is said, and can be overruled."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
import skfem
from finite_elements import heat, with_penalty, with_rows_replaced
from skfem.helpers import dot
from skfem.models.elasticity import linear_elasticity
from support import dense, dense_hsv, on_root, run, run_json, same_hsv

import lrbal

pytestmark = [pytest.mark.ranks, pytest.mark.plain, pytest.mark.filterwarnings("error::lrbal.AccuracyWarning")]


def rod(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).toarray()


def said(result, words):
    return any(words in sentence for sentence in result.assumptions)


@pytest.mark.real3
def test_the_summary_info_and_a_stored_result_say_it_and_the_flag_overrules_it(folder):
    model = heat(4.0)
    A, E = with_rows_replaced(model, model.wall, True, 1, -1)
    replaced, raw, wall = folder / "replaced.mat", folder / "raw.mat", folder / "wall.txt"
    on_root(lambda: scipy.io.savemat(replaced, {"A": A, "E": E, "B": model.B, "C": model.C}))
    on_root(lambda: scipy.io.savemat(raw, {"A": -model.K, "E": model.M, "B": model.B, "C": model.C}))
    on_root(lambda: np.savetxt(wall, np.flatnonzero(model.wall), "%d"))
    guessed = run_json("reduce", replaced, "--rank", 3, "--out", folder / "out")
    (sentence,) = guessed["assumptions"]
    assert sentence.startswith("44 states (0, 1, 2, 3, …)") and "--boundary none" in sentence
    assert run_json("info", replaced)["assumptions"] == [sentence]
    assert run_json("place", folder / "out", "--sensors", 1)["assumptions"] == [sentence]
    for command in (["info"], ["place", "--sensors", 1]):
        assert "Assumed:\n- 44 states" in run(*command, replaced)[1]
    assert run_json("info", replaced, "--boundary", "none")["boundaries"] == 0
    named = run_json("reduce", raw, "--rank", 3, "--boundary", wall)
    same_hsv(named["hsv"], guessed["hsv"], 3)
    assert named["assumptions"] == []


def test_without_a_boundary_every_row_is_an_equation():
    model = heat()
    A, E = with_rows_replaced(model, model.wall, False, 1, -1)
    found = lrbal.balance(lrbal.System(A, E=E, boundary=False), 3)
    same_hsv(found.hsv, dense_hsv(A, np.eye(144), np.eye(144), E), 3)


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ([7], "numbered 0 to 4"),
        (np.ones(4, bool), "one for each state"),
        (True, "give the indices"),
        (range(5), "every"),
    ],
)
def test_a_boundary_that_cannot_be_is_refused(boundary, message):
    with pytest.raises(lrbal.InputError, match=message):
        lrbal.System(rod(5), boundary=boundary)


def test_a_checkpoint_belongs_to_its_boundary(folder):
    lrbal.balance(lrbal.System(rod(9), boundary=[0]), 2, method="adi", checkpoint=folder)
    with pytest.raises(lrbal.InputError, match="another system"):
        lrbal.balance(lrbal.System(rod(9), boundary=[8]), 2, method="adi", checkpoint=folder)


@pytest.mark.parametrize("rate", [-1.0, 0.0])
@pytest.mark.parametrize("elsewhere", [1e-4, 1.0])
def test_gusts_that_only_W_drives_stay(rate, elsewhere):
    A = la.block_diag(20 * rod(16), rate * np.eye(2))
    A[4, 16] = A[11, 17] = 3
    B, W = np.eye(18)[:, :16], np.r_[np.full(16, elsewhere), 1, 1]
    found = lrbal.evaluate(lrbal.System(A, B, B.T), [4, 11], closed_loop=lrbal.LQG(W=W, V=1e-2))
    Y = la.solve_continuous_are(A.T, B[:, [4, 11]], np.diag(W), 1e-2 * np.eye(2))
    assert found.h2 == pytest.approx(np.sqrt(np.trace(Y[:16, :16])), rel=1e-3)
    assert found.assumptions == []


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_a_heavy_state_is_no_penalty_in_any_unit(unit):
    A, E = la.block_diag(20 * rod(12), -2e11), np.diag([1.0] * 12 + [1e12])
    A[5, 12] = A[12, 5] = 20
    units = np.r_[np.ones(12), unit][:, None]
    found = lrbal.balance(lrbal.System(units * A, E=units * E, weights=np.ones(13)), 3)
    same_hsv(found.hsv, dense_hsv(la.solve(E, A), np.eye(13), np.eye(13)), 3)


def test_a_penalty_is_one_in_any_unit():
    model = heat(4.0)
    A, E = with_penalty(model, model.wall, 1e20)
    units, inner = sp.diags_array(np.where(model.wall, 1e-20, 1)), np.ix_(~model.wall, ~model.wall)
    found = lrbal.balance(lrbal.System(units @ A, model.B, model.C, E=units @ E), 3)
    same_hsv(found.hsv, dense_hsv(dense(A)[inner], model.B[~model.wall], model.C[:, ~model.wall], dense(E)[inner]), 3)
    assert said(found, "44 states")


@pytest.mark.parametrize("dt", [None, 0.1])
def test_walls_that_stay_as_they_are(dt):
    A, (i, j) = dense(sp.kronsum(rod(9), rod(9))), np.divmod(np.arange(81), 9)
    inner = (i % 8 > 0) & (j % 8 > 0)
    A = np.eye(81) + dt * A * inner[:, None] if dt else A * inner[:, None]
    B, C = (i * inner)[:, None], np.ones((1, 81))
    right = dense_hsv(A[np.ix_(inner, inner)], B[inner], C[:, inner], discrete=bool(dt))
    same_hsv(lrbal.balance(lrbal.System(A, B, C, dt=dt), 2).hsv, right, 2)
    with pytest.warns(lrbal.AccuracyWarning, match="32 states .* may be real"):
        lrbal.balance(lrbal.System(A, dt=dt), 2)


def test_rows_of_the_identity_beside_a_whole_mass_matrix_get_a_warning():
    model = heat()
    with pytest.warns(lrbal.AccuracyWarning, match="44 states .* whole rows"):
        lrbal.balance(lrbal.System(with_rows_replaced(model, model.wall, False, 0, -1)[0], E=model.M), 2)


def test_the_weights_may_have_the_penalty_too():
    model = heat(4.0)
    (A, E), inner = with_penalty(model, model.wall, 1e30, in_mass=True), np.ix_(~model.wall, ~model.wall)
    root = la.cholesky(dense(E)[inner])
    right = dense_hsv(dense(A)[inner], root.T, root, dense(E)[inner])
    same_hsv(lrbal.balance(lrbal.System(A, E=E, weights=E), 3).hsv, right, 3)


def leaking_rod(n, nearby):
    """The output reads what leaks through a penalty in the middle, and so much of what is `nearby` the input."""
    A, unit = rod(n), np.eye(n)
    A[n // 2, n // 2] = -1e9
    return A, unit[n // 2 + 3], unit[n // 2 - 3] + nearby * unit[n // 2 + 4]


@pytest.mark.real3
def test_the_result_is_checked_against_the_rows_that_were_left_out():
    with pytest.raises(lrbal.ConvergenceError, match="given matrices"):
        lrbal.balance(lrbal.System(*leaking_rod(13, 1e-9)), 2)


@pytest.mark.parametrize("ports", ["B and C", "W and Q"])
@pytest.mark.parametrize("method", ["dense", "adi"])
def test_a_closed_loop_is_checked_against_them_too(method, ports):
    def h2(nearby, boundary=None):
        A, B, C = leaking_rod(81, nearby)
        weights = lrbal.LQG(W=np.outer(B, B), Q=np.outer(C, C)) if ports == "W and Q" else True
        system = lrbal.System(A, B, C if weights is True else B, boundary=boundary)
        return lrbal.evaluate(system, [0], [0], closed_loop=weights, method=method).h2_full_order

    with pytest.raises(lrbal.ConvergenceError, match="given matrices"):
        h2(1e-9)
    assert h2(1) == pytest.approx(h2(1, boundary=False), rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_a_structure_is_checked_against_them_too(method):
    def hsv(nearby, boundary=None):
        A, B, C = leaking_rod(13, nearby)
        system = lrbal.System.second_order(np.eye(13), -A, B=B, C=C, rayleigh=(0.3, 0), boundary=boundary)
        return lrbal.balance(system, 2, method=method).hsv

    with pytest.raises(lrbal.ConvergenceError, match="given matrices"):
        hsv(1e-9)
    same_hsv(hsv(1), hsv(1, boundary=[6]), 2)


def test_a_rank_above_the_number_of_states_is_refused_before_any_work():
    def solve(*_):
        pytest.fail("work was done")

    for source in (lrbal.System(rod(600), solve=solve), lrbal.Samples(np.eye(9))):
        with pytest.raises(lrbal.InputError, match="there are only"):
            lrbal.place(source, 1, rank=10**6)


def test_samples_say_which_points_they_leave_out():
    data = np.random.default_rng(0).standard_normal((20, 6))
    data[:, 2] = np.nan
    assert said(lrbal.balance(lrbal.Samples(data), 2), "1 of the states have no value")


def frequencies(balancing):
    return np.sort(abs(la.eigvals(balancing.reduced().A)))[::2]


def test_a_dampers_joint_is_not_clamped():
    M, K, D = np.diag([1.0] * 6 + [0]), la.block_diag(-5 * rod(6), 2.0), np.diag([0.05] * 6 + [0])
    D[np.ix_([2, 6], [2, 6])] += 1.5 * np.array([[1, -1], [-1, 1]])
    B, C = np.eye(7)[:, [4]], np.eye(7)[[1]]
    found = lrbal.balance(lrbal.System.second_order(M, K, D, B=B, C=C), tol=1e-9)
    assert found.reduced().response(1.3) == pytest.approx(C @ la.solve(K + 1.3j * D - 1.3**2 * M, B), rel=1e-6)


@pytest.mark.real3
@pytest.mark.parametrize("method", ["auto", "dense"])
@pytest.mark.parametrize("style", ["empty", "named", "penalty"])
def test_fixed_freedoms(style, method):
    M, K, fixed = np.eye(10) + rod(10) / 6, -50 * rod(10), np.isin(np.arange(10), [0, 6])
    inner = np.ix_(~fixed, ~fixed)
    right = lrbal.place(lrbal.System.second_order(M[inner], K[inner], rayleigh=(0.1, 0.01)), 2)
    if style == "empty":
        M, K = (X * np.outer(~fixed, ~fixed) for X in (M, K))
    K = K + np.diag(1e16 * fixed * (style == "penalty"))
    system = lrbal.System.second_order(M, K, rayleigh=(0.1, 0.01), boundary=fixed if style == "named" else None)
    found = lrbal.place(system, 2, method=method)
    same_hsv(found.balancing.hsv, right.balancing.hsv, 4)
    assert not fixed[found.sensors].any() and len(found.assumptions) == (style != "named")


@pytest.mark.real3
@pytest.mark.parametrize("half", [np.triu, np.tril])
def test_one_triangle_is_mirrored(half, folder):
    M, K = np.eye(12) + rod(12) / 6, -100 * rod(12)
    right = lrbal.balance(lrbal.System.second_order(M, K, 0.1 * M + 0.01 * K), 4)
    found = lrbal.balance(lrbal.System.second_order(half(M), half(K), half(0.1 * M + 0.01 * K)), 4)
    same_hsv(found.hsv, right.hsv, 4)
    assert said(found, "one triangle of M and K and D")
    on_root(lambda: scipy.io.savemat(folder / "heat.mat", {"K": half(K), "M": np.eye(12)}))
    with pytest.warns(lrbal.AccuracyWarning):
        systems = [lrbal.System(-half(K), E=half(M)), lrbal.load(folder / "heat.mat", names={"A": "-K", "E": "M"})]
    for system, E in zip(systems, (M, None)):
        same_hsv(lrbal.balance(system, 3).hsv, dense_hsv(-K, np.eye(12), np.eye(12), E), 3)


def test_info_takes_a_singular_mass_that_only_the_modes_allow(folder):
    """As reduced integration leaves it: the mass of each element sits in its middle."""
    middles, ports = (np.eye(5, 6) + np.eye(5, 6, k=1)) / 2, {"B": np.eye(6, 1), "C": np.eye(1, 6)}
    on_root(lambda: scipy.io.savemat(folder / "rod.mat", {"M": middles.T @ middles, "K": -rod(6)} | ports))
    facts = run_json("info", folder / "rod.mat", "--damping-ratio", 0.02)
    assert (facts["freedoms"], facts["method"], facts["index"]) == (6, "dense", None)


def test_a_cascade_and_a_chain_of_followers_stay_triangular():
    A, K = np.triu(rod(8)), np.eye(8) - np.eye(8, k=-1)
    same_hsv(lrbal.balance(lrbal.System(A), 3).hsv, dense_hsv(A, np.eye(8), np.eye(8)), 3)
    B, C = np.eye(8)[:, [0]], np.eye(8)[[7]]
    found = lrbal.balance(lrbal.System.second_order(np.eye(8), K, 2 * K, B=B, C=C), tol=1e-9)
    assert found.reduced().response(0.4) == pytest.approx(C @ la.solve((1 + 0.8j) * K - 0.16 * np.eye(8), B), rel=1e-6)


def free_chain(n):
    differences = np.diff(np.eye(n), axis=0)
    return differences.T @ (np.random.default_rng(0).uniform(1e9, 2e9, (n - 1, 1)) * differences)


@pytest.mark.parametrize("n", [20, 300])
def test_a_soft_mount_is_not_rigid(n):
    K = free_chain(n) + np.diag(np.eye(n)[0] * 40)
    with pytest.warns(lrbal.AccuracyWarning, match="soft mount"):
        found = lrbal.balance(lrbal.System.second_order(np.eye(n), K, damping_ratio=0.02), 2)
    assert frequencies(found) == pytest.approx([np.sqrt(40 / n)], rel=1e-4)


@pytest.mark.parametrize("digits", [7, 10, 13, 17])
def test_a_free_body_is_rigid_to_whatever_digits_a_file_has(digits):
    K = free_chain(20)
    written = np.vectorize(lambda x: float(f"{x:.{digits}g}"))(K)
    with pytest.warns(lrbal.AccuracyWarning, match="set aside, 1 of"):
        found = lrbal.balance(lrbal.System.second_order(np.eye(20), written, damping_ratio=0.02), 2)
    assert frequencies(found) == pytest.approx([np.sqrt(la.eigvalsh(K)[1])], rel=1e-3)


def beam(elements, load=0.0):
    """M and K of a cantilever with Hermite elements, and with a spring of −load in its middle."""
    h, n = 1 / elements, 2 * elements + 2
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * h / 420
    at, units = 2 * np.arange(elements)[:, None] + np.arange(4), np.outer(*[[1, h, 1, h]] * 2)
    places = np.repeat(at, 4, axis=1).ravel(), np.tile(at, 4).ravel()
    M, K = (sp.csr_array((np.tile((X * units).ravel(), elements), places), (n, n))[2:, 2:] for X in (m, k))
    return M, K - sp.diags_array(load * (np.arange(n - 2) == elements // 2 * 2))


@pytest.mark.parametrize("mass", [1.0, 0.03])
def test_a_clamp_as_rows_of_the_identity(mass):
    M, K = beam(10)
    right = lrbal.balance(lrbal.System.second_order(M, K, damping_ratio=0.02), 2)
    M, K = sp.block_diag([mass * np.eye(2), M]), sp.block_diag([np.eye(2), K])
    same_hsv(lrbal.balance(lrbal.System.second_order(M, K, damping_ratio=0.02), 2).hsv, right.hsv, 2)


def strip(length):
    """M and K of a steel plate in plane strain, the freedoms of its clamped edge, and a force at its tip."""
    grid = skfem.MeshQuad.init_tensor(np.linspace(0, 1, length + 1), np.linspace(0, 0.1, 5))
    basis = skfem.Basis(grid, skfem.ElementVector(skfem.ElementQuad1()))
    M = skfem.BilinearForm(lambda u, v, _: 78.5 * dot(u, v)).assemble(basis)
    K = linear_elasticity(1.2e9, 0.8e9).assemble(basis)
    return M, K, basis.get_dofs(lambda x: x[0] == 0).all(), np.eye(basis.N)[-1]


@pytest.mark.parametrize("in_D", ["replaced", "as assembled"])
@pytest.mark.parametrize(("alpha", "beta"), [(0.1, 1e-6), (2, 1e-5)])
def test_the_rows_of_a_clamp_do_not_change_the_damping(alpha, beta, in_D):
    """The first mode's HSV is a quarter of its static gain over its damping ratio."""
    M, K, clamp, tip = strip(30)
    inner = np.setdiff1d(np.arange(len(tip)), clamp)
    squares, shapes = la.eigh(*(dense(X)[np.ix_(inner, inner)] for X in (K, M)), subset_by_index=[0, 0])
    ratio = (alpha + beta * squares[0]) / (2 * np.sqrt(squares[0]))
    D = skfem.enforce(alpha * M + beta * K, D=clamp) if in_D == "replaced" else alpha * M + beta * K
    system = lrbal.System.second_order(skfem.enforce(M, D=clamp), skfem.enforce(K, D=clamp), D, B=tip, C=tip)
    assert lrbal.balance(system, 2).hsv[:2].mean() == pytest.approx(shapes[-1, 0] ** 2 / squares[0] / 4 / ratio, 1e-3)


def test_a_damper_stays_beside_a_clamp_that_D_lacks():
    M, K, D = la.block_diag(np.eye(9) + rod(9) / 6, 0), la.block_diag(-5 * rod(9), 2.0), la.block_diag(-rod(9) / 9, 0)
    D[np.ix_([4, 9], [4, 9])] += 1.5 * np.array([[1, -1], [-1, 1]])
    B, C = np.eye(10)[:, [6]], np.eye(10)[[3]]
    right = C[:, 1:] @ la.solve((K + 1.3j * D - 1.3**2 * M)[1:, 1:], B[1:])
    M[0], K[0] = 0, np.eye(10)[0]
    found = lrbal.balance(lrbal.System.second_order(M, K, D, B=B, C=C), tol=1e-9)
    assert found.reduced().response(1.3) == pytest.approx(right, rel=1e-6)


def test_a_clamp_that_is_only_half_written_gets_a_warning():
    M, K, clamp, tip = strip(6)
    with pytest.warns(lrbal.AccuracyWarning, match="whole rows"):
        lrbal.balance(lrbal.System.second_order(M, skfem.enforce(K, D=clamp), B=tip, C=tip, rayleigh=(1, 1e-5)), 2)
    free, D = sp.diags_array(1.0 - np.isin(np.arange(len(tip)), clamp)), 1e-5 * K + sp.diags_array(30 * tip)
    with pytest.warns(lrbal.AccuracyWarning, match="since D has links there"):
        replaced = (skfem.enforce(sp.csr_matrix(X @ free), D=clamp) for X in (M, K))
        lrbal.balance(lrbal.System.second_order(*replaced, D, B=tip, C=tip), 2)
    K, M = skfem.enforce(K, M, D=clamp)
    with pytest.warns(lrbal.AccuracyWarning, match="also act inside the mesh"):
        lrbal.balance(lrbal.System.second_order(M, K, B=np.ones(len(tip)), C=tip, rayleigh=(1, 1e-5)), 2)


@pytest.mark.parametrize("named", [False, True])
def test_an_input_that_moves_a_support_gets_a_warning(named):
    K = -rod(8) + np.diag(np.eye(8)[0] * 1e12 * (not named))
    B = np.eye(8)[:, [0, 4]] if named else 1e12 * np.eye(8)[0]
    system = lrbal.System.second_order(np.eye(8), K, B=B, rayleigh=(0.1, 0), boundary=[0] if named else None)
    with pytest.warns(lrbal.AccuracyWarning, match="acts on a support"):
        lrbal.balance(system, 2)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_velocities_beside_rotations_without_mass(as_matrix):
    K, M, tip = dense(beam(16)[1]), np.diag(1.0 - np.arange(32) % 2), np.eye(32)[[30]]
    damping = {"D": 0.5 * M} if as_matrix else {"rayleigh": (0.5, 0)}
    found = lrbal.balance(lrbal.System.second_order(M, K, B=tip.T, C=tip, measure="velocity", **damping), tol=1e-8)
    assert found.reduced().response(2.0) == pytest.approx(2j * tip @ la.solve(K + (1j - 4) * M, tip.T), rel=1e-5)


def test_a_moment_turns_a_rotation_without_mass_at_once():
    K, M, moment = dense(beam(8)[1]), np.diag(1.0 - np.arange(16) % 2), np.eye(16)[:, [15]]
    found = lrbal.balance(lrbal.System.second_order(M, K, B=moment, rayleigh=(0.5, 0)), tol=1e-9)
    assert found.reduced().response(2.0)[:16] == pytest.approx(la.solve(K + (1j - 4) * M, moment), rel=1e-5)


def test_a_penalty_that_follows_a_lag_is_refused():
    model = heat()
    A, E = (la.block_diag(dense(X), sign) for X, sign in zip(with_penalty(model, model.wall, 1e30), (-1, 1)))
    A[np.flatnonzero(model.wall)[:9], -1] = 1e30
    with pytest.raises(lrbal.ConvergenceError, match="zeros in E|cannot resolve|factored accurately"):
        lrbal.balance(lrbal.System(A, np.eye(145)[-1], np.ones(145), E=E), 2, method="dense")


@pytest.mark.parametrize(("elements", "tolerance"), [(500, 1e-4), (5000, 0.1)])
def test_the_first_mode_of_a_fine_beam_is_not_rigid(elements, tolerance):
    warnings.filterwarnings("ignore", "The lowest elastic mode")
    tip = np.eye(1, 2 * elements, 2 * elements - 2)
    found = lrbal.balance(lrbal.System.second_order(*beam(elements), B=tip.T, C=tip, damping_ratio=0.02), 2)
    assert frequencies(found) == pytest.approx([1.875104**2], rel=tolerance)
    assert said(found, "barely above the rounding") == (elements > 500)


@pytest.mark.real3
@pytest.mark.parametrize("load", [40.0, 1e5])
@pytest.mark.parametrize("elements", [20, 130])
def test_an_indefinite_stiffness_is_reported(elements, load):
    system = lrbal.System.second_order(*beam(elements, load), damping_ratio=0.02)
    with pytest.raises((lrbal.InputError, lrbal.AccuracyWarning), match="not positive semidefinite"):
        lrbal.balance(system, 4)


def test_a_buckled_part_gives_an_unstable_mode():
    K = -400 * rod(260) - np.diag(5000.0 * (np.arange(260) == 200))
    system = lrbal.System.second_order(np.eye(260), K, B=np.eye(260)[30], C=np.eye(260)[70], rayleigh=(2, 0.01))
    with pytest.warns(lrbal.AccuracyWarning, match="not positive semidefinite"):
        assert len(lrbal.balance(system, 3).unstable) == 1


@pytest.mark.parametrize("closed_loop", [False, True])
def test_hysteretic_damping_is_refused_by_name(closed_loop):
    system = lrbal.System.second_order(np.eye(5), -(1 + 0.06j) * rod(5))
    with pytest.raises(lrbal.InputError, match=r"K is complex.*damping_ratio=0.03"):
        lrbal.place(system, 1, closed_loop=closed_loop)


@pytest.mark.parametrize("method", ["auto", "dense"])
def test_a_band_without_a_resonance(method):
    K = -1e4 * rod(30)
    omega, system = np.sqrt(la.eigvalsh(K)), lrbal.System.second_order(np.eye(30), K, rayleigh=(0.1, 1e-4))
    lrbal.balance(system, 2, band=(0.9 * omega[2], 1.1 * omega[2]), method=method)
    nearest = " and ".join(rf"{w:.4g} rad/s \({w / 2 / np.pi:.4g} Hz\)" for w in omega[2:4])
    with pytest.warns(lrbal.AccuracyWarning, match=f"no resonance; the nearest are at {nearest}"):
        lrbal.balance(system, 2, band=(1.05 * omega[2], 0.95 * omega[3]), method=method)
