import json

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import close, convection, dense, dense_hsv, gramians, same_hsv, whole, within_bound

import lrbal

pytestmark = pytest.mark.ranks
both_methods = pytest.mark.parametrize("method", ["dense", "adi"])
slow = pytest.mark.slow


@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free"])
@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_modes_are_balanced(is_complex, mass, method, backend):
    A, B, C, E = convection(is_complex=is_complex, mass=mass)
    before = [dense(M).copy() for M in (A, B, C, E) if M is not None]
    found = lrbal.balance(lrbal.System(A, B, C, E=E), 6, method=method, backend=backend)
    same_hsv(found.hsv, dense_hsv(A, B, C, E), 6)
    assert np.iscomplexobj(found.direct) == np.iscomplexobj(found.reduced().A) == is_complex
    direct, adjoint, M = whole(found.direct), whole(found.adjoint), np.eye(120) if E is None else dense(E)
    P, Q = gramians(A, B, C, E)
    close(adjoint.conj().T @ M @ direct, np.eye(6), 1e-10)
    close(adjoint.conj().T @ M @ P @ M.conj().T @ adjoint, np.diag(found.hsv[:6]), 1e-5)
    close(direct.conj().T @ M.conj().T @ Q @ M @ direct, np.diag(found.hsv[:6]), 1e-5)
    assert (found.error_bound is None) == (method == "matrix-free")
    for M, copy in zip((A, B, C, E), before):
        assert np.array_equal(dense(M), copy)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *[(f"slicot/{name}", method) for name in ("CDplayer", "build", "heat-cont") for method in ("auto", "adi")],
        ("slicot/iss", "auto"),
        ("rail/rail_1357", "auto"),
        *[pytest.param(name, "adi", marks=slow) for name in ("slicot/iss", "rail/rail_79841", "power/bips98_606")],
        *[pytest.param(f"wake/cylinder_wake_re{number}", "auto", marks=slow) for number in (60, 100)],
    ],
)
def test_reference_systems(name, method, data, backend):
    reference = json.loads((data / "reference.json").read_text())[f"{name}.mat"]
    expected = np.array([value for value in reference["hsv"] if value > 1e-4 * reference["hsv"][0]])
    system = lrbal.load(data / f"{name}.mat").shifted(reference.get("shift", 0))
    found = lrbal.balance(system, len(expected), method=method, backend=backend)
    same_hsv(found.hsv, expected, len(expected))
    pair = complex(*reference.get("unstable_pair", (0, 0)))
    np.testing.assert_allclose(found.unstable, [pair, pair.conjugate()] if pair else [], rtol=1e-8)
    if system.n < 10_000:
        A, E = (sp.vstack(system._comm.allgather(M)) for M in (system.A, system.E))
        omegas = [0, *np.geomspace(1e-3, 1e4, 40 if system.n < 500 else 8), 1e8]
        within_bound(found, A, whole(system.B), whole(system.C.T).T, E, omegas)


@both_methods
def test_complex_ginzburg_landau(method, backend):
    system = lrbal.models.ginzburg_landau(n=400, inputs=2, outputs=3)
    A, B, C = whole(system.A), whole(system.B), whole(system.C.T).T
    found = lrbal.balance(system, 6, method=method, backend=backend)
    same_hsv(found.hsv, dense_hsv(A, B, C), 6)
    within_bound(found, A, B, C, None, np.linspace(-3, 3, 41))


def test_penzl(backend):
    A = sp.block_diag([*([[-1, w], [-w, -1]] for w in (100, 200, 400)), sp.diags_array(-np.arange(1.0, 1001))])
    B = np.r_[np.full(6, 10.0), np.ones(1000)]
    # In the eigenbasis both gramians are Cauchy matrices.
    poles = np.r_[[-1 + sign * 1j * w for w in (100, 200, 400) for sign in (1, -1)], -np.arange(1.0, 1001)]
    P = np.outer(B, B) / -(poles[:, None] + poles.conj())
    values, V = la.eigh(P, subset_by_index=(946, 1005))
    Z = V * np.sqrt(np.maximum(values, 0))
    found = lrbal.balance(lrbal.System(A, B, B), 12, backend=backend)
    assert found.method == "adi"
    same_hsv(found.hsv, la.svdvals(Z.T @ Z), 12)


@both_methods
def test_minus_identity(method):
    rng = np.random.default_rng(0)
    B, C = rng.standard_normal((30, 3)), rng.standard_normal((2, 30))
    found = lrbal.balance(lrbal.System(-np.eye(30), B, C), 2, method=method)
    np.testing.assert_allclose(found.hsv, la.svdvals(C @ B) / 2, rtol=1e-10)


@both_methods
def test_zero_and_repeated_inputs(method):
    A, B, C, _ = convection()
    found = lrbal.balance(lrbal.System(A, np.c_[B[:, 0], 0 * B[:, 0], B[:, 0]], C), 4, method=method)
    same_hsv(found.hsv, np.sqrt(2) * dense_hsv(A, B[:, :1], C), 4)


@both_methods
@pytest.mark.parametrize("scale", [2, 1e-12, 1e12])
def test_scaling_the_equations_changes_nothing(method, scale):
    A, B, C, _ = convection()
    found = lrbal.balance(lrbal.System(scale * A, scale * B, C, E=scale * sp.eye_array(120)), 5, method=method)
    same_hsv(found.hsv, dense_hsv(A, B, C), 5)


@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free", "snapshots"])
def test_two_states_on_any_number_of_ranks(method, backend):
    poles = np.array([-1 + 1j, -2])
    P = 1 / -(poles[:, None] + poles.conj())
    system = lrbal.System(np.diag(poles), [1, 1], [1, 1])
    found = lrbal.place(system, 2, 2, candidates="states", method=method, backend=backend)
    same_hsv(found.balancing.hsv, np.sqrt(np.sort(la.eigvals(P @ P.conj()).real)[::-1]), 2, 1e-8)
    assert sorted(found.sensors) == sorted(found.actuators) == [0, 1]


@both_methods
def test_tolerance_gives_the_smallest_model_within_it(method):
    A, B, C, E = convection(mass=True)
    hsv, D = dense_hsv(A, B, C, E), np.arange(6.0).reshape(3, 2)
    found = lrbal.balance(lrbal.System(A, B, C, D, E=E), tol=1e-3, method=method)
    assert 2 * hsv[found.rank :].sum() <= 1e-3 * hsv[0] < 2 * hsv[found.rank - 1 :].sum()
    assert found.error_bound == pytest.approx(2 * hsv[found.rank :].sum(), rel=1e-2)
    within_bound(found, A, B, C, E, np.linspace(0, 5, 20), D)
    assert lrbal.balance(found, 3).error_bound == pytest.approx(2 * hsv[3:].sum(), rel=1e-4)


@pytest.mark.parametrize("first", range(0, 24, 3))
def test_a_small_circulation_is_not_taken_for_symmetric(first):
    A, B, C, _ = convection(4, 10)
    A = dense(A + A.T)
    A[first : first + 3, first : first + 3] += [[0, 1, -1], [-1, 0, 1], [1, -1, 0]]
    same_hsv(lrbal.balance(lrbal.System(A, B, C), 3, method="adi").hsv, dense_hsv(A, B, C), 3)


@pytest.mark.parametrize("sign", [1, -1])
def test_symmetric_but_indefinite_is_not_taken_for_stable(sign, backend):
    A, B, C, _ = convection()
    A = A + A.T + 0.4 * sp.eye_array(120)
    found = lrbal.balance(lrbal.System(sign * A, B, C, E=sign * sp.eye_array(120)), 3, method="adi", backend=backend)
    np.testing.assert_allclose(found.unstable, la.eigvalsh(dense(A))[-1:], rtol=1e-9)


@pytest.mark.parametrize("n", [2, 3])
def test_local_rows_of_square_inputs_and_positions_of_outputs(n):
    A, B = -np.diag(np.arange(1.0, n + 1)), np.arange(n * n).reshape(n, n) + np.eye(n)
    rows = lrbal.System(A).rows
    same_hsv(lrbal.balance(lrbal.System(A[rows], B[rows], B[:, rows]), n).hsv, dense_hsv(A, B, B), n)
    system = lrbal.System(-np.eye(2 * n), None, np.eye(2 * n)[n:], coords=np.arange(10.0, 10 + n))
    assert lrbal.evaluate(system, [1]).sensor_coords.tolist() == [[11]]


def test_long_runs_are_compressed():
    from lrbal._parallel.layout import Layout
    from lrbal._parallel.tall import Columns

    layout = Layout.even(50, lrbal.System([[-1.0]])._comm)
    blocks = [layout.random(4, 0) @ np.random.default_rng(k).standard_normal((4, 3)) for k in range(20)]
    factor = Columns(layout.local, float, 16)
    for block in blocks:
        factor.append_compressing(block, layout.comm)
    Z, full = whole(factor.array), whole(np.hstack(blocks))
    assert Z.shape[1] <= 18
    close(Z @ Z.T, full @ full.T, 1e-13)


@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_discrete_time(method, is_complex, backend):
    A, B, C, E = convection(is_complex=is_complex, mass=True)
    A = E + 0.2 * A
    found = lrbal.balance(lrbal.System(A, B, C, E=E, dt=0.1), 5, method=method, backend=backend)
    same_hsv(found.hsv, dense_hsv(A, B, C, E, discrete=True), 5)
    if method != "matrix-free":
        Z = whole(found._sides[0].candidates["states"].factor)
        close(Z @ Z.conj().T, gramians(A, B, C, E, discrete=True)[0], 1e-7)
        exact = C @ la.solve(np.exp(0.3j) * dense(E) - dense(A), B)
        assert la.norm(found.reduced().response(3.0) - exact, 2) <= found.error_bound


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lrbal.System(np.ones((3, 4))), "square"),
        (lambda: lrbal.System(-np.eye(7), np.ones((4, 2))), r"B has shape \(4, 2\)"),
        (lambda: lrbal.System(-np.eye(7), None, np.ones((7, 2))), "transposed"),
        (lambda: lrbal.System(-np.eye(7), E=np.eye(6)), "E has shape"),
        (lambda: lrbal.System(-np.eye(3), np.ones(3), np.ones(3), np.ones((2, 2))), "D has shape"),
        (lambda: lrbal.System(np.diag([-1, np.nan])), "A contains NaN"),
        (lambda: lrbal.System(-np.eye(2), [1, np.inf]), "B contains NaN"),
        (lambda: lrbal.System([["a"]]), "numbers"),
        (lambda: lrbal.System(-np.eye(2), weights=[1, -1]), "negative"),
        (lambda: lrbal.System(-np.eye(2), dt=-1), "positive"),
        (lambda: lrbal.balance(lrbal.System(-np.eye(5), np.ones(5), np.ones(5)), 2), "numerical rank, 1"),
        (lambda: lrbal.balance(lrbal.System(-np.eye(5), np.zeros(5), np.ones(5)), 1, method="adi"), "no input"),
        (lambda: lrbal.balance(lrbal.System(-np.eye(5))), "either a rank"),
        (lambda: lrbal.balance(lrbal.System(-np.eye(5)), 0), "at least 1"),
        (lambda: lrbal.balance(lrbal.System(-np.eye(5)), 1, method="qr"), "choose one of"),
        (lambda: lrbal.place(lrbal.System(*convection()[:3]), sensors=4), "only 3 candidates"),
        (lambda: lrbal.balance(lrbal.System(np.diag([-1.0, -2, 0]), E=np.diag([1.0, 1, 0])), 1), "pencil is singular"),
        (lambda: lrbal.balance(lrbal.models.ginzburg_landau(n=50_000), 1, method="dense"), "dense method would need"),
        (lambda: lrbal.balance(lrbal.models.ginzburg_landau(n=5000), 1, method="adi"), "matrix-free"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(lrbal.InputError, match=message):
        make()


def test_no_convergence_raises():
    with pytest.raises(lrbal.ConvergenceError, match="--max-steps"):
        lrbal.balance(lrbal.System(*convection()[:3]), 3, method="adi", max_steps=2)
