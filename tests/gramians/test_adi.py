"""Low-rank ADI."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import convection, dense, dense_hsv, same_hsv

import lrbal

pytestmark = [pytest.mark.ranks, pytest.mark.real3, pytest.mark.complex3]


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


@pytest.mark.parametrize("first", range(0, 24, 3))
def test_a_small_circulation_is_not_taken_for_symmetric(first):
    A, B, C, _ = convection(4, 10)
    A = dense(A + A.T)
    A[first : first + 3, first : first + 3] += [[0, 1, -1], [-1, 0, 1], [1, -1, 0]]
    same_hsv(lrbal.balance(lrbal.System(A, B, C), 3, method="adi").hsv, dense_hsv(A, B, C), 3)


def test_no_convergence_raises():
    with pytest.raises(lrbal.ConvergenceError, match="max_steps"):
        lrbal.balance(lrbal.System(*convection()[:3]), 3, method="adi", max_steps=2)
