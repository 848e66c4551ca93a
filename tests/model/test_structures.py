"""Second-order models, against their modes in closed form or a dense solve."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from support import close, dense_hsv, on_root, run_json, same_hsv, whole

import lrbal

pytestmark = pytest.mark.ranks


def chain(n, free=False):
    """M and K of a rod with uneven springs, held at one end unless it is free."""
    springs = n * np.linspace(1, 2, n)
    differences = sp.eye_array(n) - sp.eye_array(n, k=-1)
    K = differences.T @ sp.diags_array(springs * (np.arange(n) >= free)) @ differences
    return sp.csr_array(sp.diags_array(np.linspace(2, 1, n) / n)), sp.csr_array(K)


def ports(n):
    return np.eye(n)[:, [n - 1, n // 3]], np.eye(n)[[n - 1, n // 2]]


def by_modes(M, K, B, C, damping, measure="displacement", rigid=0):
    """A, B, C and D in modal coordinates. `damping` gives 2 ζ ω from ω."""
    squares, shapes = la.eigh(K.toarray(), M.toarray())
    omega, shapes = np.sqrt(squares[rigid:]), shapes[:, rigid:]
    A = np.block([[np.diag(0 * omega), np.diag(omega)], [-np.diag(omega), -np.diag(damping(omega))]])
    b, c = shapes.T @ B, C @ shapes
    b = np.vstack([0 * b, b])
    c = np.hstack([c / omega, 0 * c] if measure == "displacement" else [0 * c, c])
    return (A, b, c @ A, c @ b) if measure == "acceleration" else (A, b, c, 0)


@pytest.mark.plain
@pytest.mark.parametrize("measure", ["displacement", "velocity", "acceleration"])
@pytest.mark.parametrize("everywhere", [False, True])
def test_a_damping_ratio_with_each_measure(measure, everywhere):
    (M, K), (B, C) = chain(20), (np.eye(20), np.eye(20)) if everywhere else ports(20)
    given = {} if everywhere else {"B": B, "C": C}
    found = lrbal.balance(lrbal.System.second_order(M, K, damping_ratio=0.02, measure=measure, **given), 6)
    A, b, c, d = by_modes(M, K, B, C, lambda omega: 0.04 * omega, measure)
    same_hsv(found.hsv, dense_hsv(A, b, c), 6)
    if not everywhere:
        error = found.reduced().response(2.0) - c @ la.solve(2j * np.eye(40) - A, b) - d
        assert la.norm(error, 2) <= found.error_bound


@pytest.mark.real3
@pytest.mark.parametrize(
    ("damping", "measure", "free", "everywhere"),
    [
        ({"damping_ratio": 0.01}, "displacement", False, False),
        ({"rayleigh": (0.02, 1e-3)}, "displacement", True, False),
        ({"rayleigh": (0.02, 1e-3)}, "velocity", False, False),
        ({"damping_ratio": 0.01}, "displacement", True, True),
    ],
)
def test_a_long_rod_needs_only_its_lowest_modes(damping, measure, free, everywhere, backend, recwarn):
    n = 300
    (M, K), (B, C) = chain(n, free), (np.eye(n), np.eye(n)) if everywhere else ports(n)
    given = {} if everywhere else {"B": B, "C": C}
    found = lrbal.balance(lrbal.System.second_order(M, K, measure=measure, **damping, **given), 4, backend=backend)
    rates = (lambda omega: 0.02 * omega) if "damping_ratio" in damping else (lambda omega: 0.02 + 1e-3 * omega**2)
    same_hsv(found.hsv, dense_hsv(*by_modes(M, K, B, C, rates, measure, int(free))[:3]), 4)
    assert found.method == "modal"
    assert any("rigid-body modes are set aside, 1 of" in str(said.message) for said in recwarn) == free


@pytest.mark.lengthy
@pytest.mark.plain
def test_a_stiff_part_that_rings_is_not_missed():
    M, K = chain(300)
    M, K = sp.block_diag([M, [[1e-14]]]), sp.block_diag([K, [[0.1]]])
    B = np.eye(301)[:, 299] + np.eye(301)[:, 300]
    found = lrbal.balance(lrbal.System.second_order(M, K, B=B, C=B, damping_ratio=0.01), 2)
    assert found.hsv[0] == pytest.approx(1 / 0.1 / 0.04, rel=0.02)


@pytest.mark.plain
@pytest.mark.parametrize("method", ["auto", "dense", "adi"])
@pytest.mark.parametrize("massless", [False, True])
def test_gyroscopic_damping_and_states_in_the_users_form(method, massless):
    n = 12
    (M, K), (B, C) = chain(n), ports(n)
    M = M.toarray() * (np.arange(n) % 4 != 1 if massless else 1)
    D = np.diag(np.linspace(0.01, 0.1, n)) + 0.2 * (np.eye(n, k=1) - np.eye(n, k=-1))
    found = lrbal.place(lrbal.System.second_order(M, K, D, B=B, C=C), 2, 2, candidates="states", method=method)
    A, E = np.block([[0 * D, np.eye(n)], [-K.toarray(), -D]]), la.block_diag(np.eye(n), M)
    plain = lrbal.balance(lrbal.System(A, np.vstack([0 * B, B]), np.hstack([C, 0 * C]), E=E), 4, method="dense")
    same_hsv(found.balancing.hsv, plain.hsv, 4)
    close(abs(whole(found.balancing.direct)), abs(whole(plain.direct)), 1e-5)
    close(abs(whole(found.balancing.adjoint)), abs(whole(plain.adjoint)), 1e-5)
    assert max(found.sensors) < n <= min(found.actuators)


@pytest.mark.plain
@pytest.mark.parametrize("method", ["auto", "dense"])
def test_supports_as_rows_and_rotations_are_no_candidates(method):
    n = 14
    M, K = chain(n)
    rotations = np.arange(n) % 2 == 1
    expected = lrbal.place(lrbal.System.second_order(M, K, rayleigh=(0.1, 0.01), rotations=rotations), 2, 2)
    M, K = (sp.block_diag([sp.eye_array(4), matrix]) for matrix in (M, K))
    system = lrbal.System.second_order(
        M, K, rayleigh=(0.1, 0.01), rotations=np.r_[np.zeros(4), rotations], coords=np.arange(9.0)
    )
    found = lrbal.place(system, 2, 2, method=method)
    same_hsv(found.balancing.hsv, expected.balancing.hsv, 4)
    assert (found.sensors.tolist(), found.actuators.tolist()) == (
        (expected.sensors + 4).tolist(),
        (expected.actuators + 8).tolist(),
    )
    assert not (found.sensors % 2).any()
    assert found.sensor_coords.ravel().tolist() == (found.sensors // 2).tolist()
    angles = lrbal.place(system, 1, sensor_constraints=lrbal.Constraints(allowed=[9, 11]), method=method)
    assert angles.sensors[0] in (9, 11)


@pytest.mark.plain
def test_a_closed_loop_with_a_damping_ratio():
    M, K = chain(8)
    squares, shapes = la.eigh(K.toarray(), M.toarray())
    D = (M @ shapes * 0.04 * np.sqrt(squares)) @ (M @ shapes).T
    by_ratio = lrbal.place(lrbal.System.second_order(M, K, damping_ratio=0.02), 1, 1, rank=2, closed_loop=True)
    by_matrix = lrbal.place(lrbal.System.second_order(M, K, D), 1, 1, rank=2, closed_loop=True, method="dense")
    assert (by_ratio.sensors[0], by_ratio.actuators[0]) == (by_matrix.sensors[0], by_matrix.actuators[0])
    assert by_ratio.h2 == pytest.approx(by_matrix.h2, rel=1e-6)


@pytest.mark.plain
def test_the_command_line_and_what_is_refused(folder):
    (M, K), (B, C) = chain(80), ports(80)
    on_root(lambda: scipy.io.savemat(folder / "rod.mat", {"M": M, "K": sp.triu(K), "B": B, "C": C}))
    facts = run_json("reduce", folder / "rod.mat", "--rank", 2, "--rayleigh", "0.1,0.01", "--measure", "velocity")
    same_hsv(np.array(facts["hsv"]), dense_hsv(*by_modes(M, K, B, C, lambda w: 0.1 + 0.01 * w**2, "velocity")[:3]), 2)
    with pytest.raises(lrbal.InputError, match="damping_ratio"):
        lrbal.balance(lrbal.System.second_order(M, K), 2)
    with pytest.raises(lrbal.InputError, match="choose one"):
        lrbal.System.second_order(M, K, M, damping_ratio=0.1)
    with pytest.raises(lrbal.InputError, match="not real and symmetric"):
        lrbal.balance(lrbal.System.second_order(M, K + sp.eye_array(80, k=1), damping_ratio=0.1), 2)
