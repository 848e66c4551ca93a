"""Gramians over a band, against quadrature of the frequency response."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import all_methods, close, convection, dense, run, run_json, same_hsv, whole

import lrbal

pytestmark = pytest.mark.ranks


def nodes_and_weights(poles, low, high):
    """Gauss's rule on panels that are no longer than their distance from any pole."""
    x, w = np.polynomial.legendre.leggauss(10)
    for start, stop in ((-high, -low), (low, high)):
        while start < stop:
            length = min(abs(poles - 1j * start).min() / 2, stop - start)
            yield from zip(start + length * (x + 1) / 2, length * w / (4 * np.pi))
            start += length


def by_quadrature(A, B, C, E, band, dt=None):
    """The HSVs, and the direct modes."""
    A, E = dense(A), np.eye(A.shape[0]) if E is None else dense(E)
    poles = la.eigvals(A, E)
    poles = poles[np.isfinite(poles)]
    if dt is not None:
        poles = np.add.outer(np.log(poles[poles != 0]), [-2j * np.pi, 0, 2j * np.pi]).ravel() / dt
    high = min(band[1], 1e11 * abs(poles).max() if dt is None else np.pi / dt)
    Z = L = np.zeros((len(A), 0))
    for omega, weight in nodes_and_weights(poles, band[0], high):
        s, scale = (1j * omega, weight**0.5) if dt is None else (np.exp(1j * omega * dt), (weight * dt) ** 0.5)
        inverse = np.linalg.inv(s * E - A)
        Z, L = np.hstack([Z, scale * inverse @ B]), np.hstack([L, scale * (C @ inverse).conj().T])
        if max(Z.shape[1], L.shape[1]) > 4 * len(A):
            Z, L = (np.linalg.qr(X.T, "r").T for X in (Z, L))
    _, hsv, Vh = la.svd(L.conj().T @ E @ Z, full_matrices=False)
    return hsv, Z @ Vh[:10].conj().T / np.sqrt(hsv[:10])


@all_methods
@pytest.mark.parametrize(
    ("band", "is_complex", "mass"), [((0, 0.3), False, False), ((0.5, 2), True, True), ((3, np.inf), False, True)]
)
def test_hsvs_and_modes(method, band, is_complex, mass, backend):
    A, B, C, E = convection(8, 7, is_complex, mass)
    found = lrbal.balance(lrbal.System(A, B, C, E=E), 4, band=band, method=method, backend=backend)
    hsv, modes = by_quadrature(A, B, C, E, band)
    same_hsv(found.hsv, hsv, 4)
    close(abs(whole(found.direct)), abs(modes[:, :4]), 1e-3)
    assert found.error_bound is None


@pytest.mark.real3
@pytest.mark.parametrize("method", ["dense", "matrix-free"])
def test_every_point_a_candidate_beside_an_unstable_mode(method):
    A, _, _, _ = convection(9, 8)
    identity = np.eye(72)
    found = lrbal.place(lrbal.System(sp.block_diag([A, [[0.2]]])), 4, band=(0.2, 1), method=method)
    same_hsv(found.balancing.hsv, by_quadrature(A, identity, identity, None, (0.2, 1))[0], 3)
    assert found.unstable == pytest.approx([0.2])


@pytest.mark.plain
@pytest.mark.parametrize("method", ["dense", "matrix-free"])
@pytest.mark.parametrize("band", [(1, 4), (2, 100)])
def test_discrete_time(method, band):
    A, B, C, _ = convection(7, 6)
    A = sp.eye_array(42) + 0.2 * A
    found = lrbal.balance(lrbal.System(A, B, C, dt=0.2), 3, band=band, method=method)
    same_hsv(found.hsv, by_quadrature(A, B, C, None, band, 0.2)[0], 3)


@pytest.mark.plain
@pytest.mark.parametrize("method", ["dense", "matrix-free"])
def test_a_weak_resonance_in_the_band_beats_strong_ones_outside(method):
    frequencies = np.geomspace(1, 1000, 13)
    A = la.block_diag(*(omega * np.array([[-0.002, 1], [-1, -0.002]]) for omega in frequencies))
    B = np.ones((26, 1))
    found = lrbal.balance(lrbal.System(A, B, B.T), 2, band=(90, 110), method=method)
    same_hsv(found.hsv, by_quadrature(A, B, B.T, None, (90, 110))[0], 2)
    assert abs(la.eigvals(found.reduced().A)) == pytest.approx([100, 100], rel=1e-2)


@pytest.mark.plain
@pytest.mark.parametrize("measure", ["displacement", "acceleration"])
def test_a_long_rod_with_a_damping_ratio(measure):
    n, band = 260, (3.0, 9.0)
    differences = sp.eye_array(n) - sp.eye_array(n, k=-1)
    M, K, B = sp.eye_array(n) / n, n * differences.T @ differences, np.eye(n)[:, [n - 1]]
    system = lrbal.System.second_order(M, K, B=B, C=B.T, damping_ratio=0.02, measure=measure)
    found = lrbal.balance(system, 4, band=band)
    assert found.method == "modal"

    squares, shapes = la.eigh(K.toarray(), M.toarray())

    def response(s):
        denominators = s[:, None] ** 2 + 0.04 * np.sqrt(squares) * s[:, None] + squares
        return (shapes[-1] ** 2 / denominators).sum(axis=1) * (s**2 if measure == "acceleration" else 1)

    # The Hankel operator's kernel is a divided difference of the response.
    omega, weights = np.transpose(
        list(nodes_and_weights(np.outer(np.sqrt(squares), [1j - 0.02, -1j - 0.02]).ravel(), *band))
    )
    s, nearby = 1j * omega, 1j * omega + 1e-8
    kernel = (response(s)[:, None] - response(nearby)) / (s[:, None] - nearby)
    same_hsv(found.hsv, la.svdvals(np.sqrt(np.outer(weights, weights)) * kernel), 4, 1e-5)
    assert found.reduced().response(4.7).item() == pytest.approx(response(np.array([4.7j]))[0], rel=0.15)


@pytest.mark.plain
def test_the_command_line_and_what_is_refused():
    facts = run_json("place", "ginzburg-landau:n=60", "--sensors", 2, "--band", "0.1,inf")
    expected = lrbal.balance(lrbal.models.ginzburg_landau(60), 2, band=(0.1, np.inf))
    assert facts["hsv"][:2] == pytest.approx(expected.hsv[:2]) and facts["error_bound"] is None
    for extra, said in (("2,1", "LOW < HIGH"), ("1", "LOW < HIGH"), ("1,2 --closed-loop", "all frequencies")):
        status, _, err = run("place", "ginzburg-landau:n=60", "--rank", 2, "--band", *extra.split())
        assert status == 2 and said in err
    with pytest.raises(lrbal.InputError, match="Nyquist"):
        lrbal.balance(lrbal.System(np.diag([0.5, 0.2]), dt=1), 1, band=(4, 5))
    with pytest.raises(lrbal.InputError, match="needs the matrices"):
        lrbal.balance(expected, 1, band=(4, 5))


def test_a_closed_loop_refuses_a_band_before_any_work(folder):
    with pytest.raises(lrbal.InputError, match="all frequencies"):
        lrbal.place(lrbal.System(-np.eye(3)), 1, closed_loop=True, band=(1, 2), checkpoint=folder / "saved")
    assert not (folder / "saved").exists()
