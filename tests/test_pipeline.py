"""Every method with every aim, against dense solves. No run leaves out any of these, on any number of ranks."""

import functools

import numpy as np
import pytest
import scipy.linalg as la
from support import convection, dense, gramians

import lrbal
from lrbal._parallel.comm import Comm

pytestmark = [pytest.mark.ranks, pytest.mark.real3, pytest.mark.complex3, pytest.mark.unthinned]

NOISE = 0.05
AIMS = {"log det": {}, "least error": {"noise": NOISE}, "H2": {"closed_loop": lrbal.LQG(V=NOISE**2)}}
CASES = [(method, aim) for method in ("dense", "adi", "matrix-free", "snapshots") for aim in AIMS]
CASES.remove(("snapshots", "H2"))  # which needs the model itself


@functools.cache
def matrices(is_complex):
    A, B, C, E = convection(5, 4, is_complex=is_complex, mass=True)
    return dense(A), B, C, dense(E)


def place(is_complex, aim, comm=None, **options):
    A, B, C, E = matrices(is_complex)
    system = lrbal.System(A, B, C, E=E, comm=comm)
    return lrbal.place(system, 2, rank=4, candidates="states", refine=True, **AIMS[aim], **options)


def figure(is_complex, aim, sensors):
    A, B, C, E = matrices(is_complex)
    P = gramians(A, B, C, E)[0]
    among = P[np.ix_(sensors, sensors)]
    if aim == "log det":
        return np.linalg.slogdet(among)[1]
    if aim == "least error":
        left = P - P[:, sensors] @ la.solve(among + NOISE**2 * np.eye(2), P[sensors])
        return np.sqrt(np.trace(C @ left @ C.conj().T).real / np.trace(C @ P @ C.conj().T).real)
    A, B = la.solve(E, A), la.solve(E, B)
    Y = la.solve_continuous_are(A.conj().T, np.eye(len(A))[:, sensors], B @ B.conj().T, NOISE**2 * np.eye(2))
    return np.sqrt(np.trace(C @ Y @ C.conj().T).real)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("method", "aim"), CASES)
def test_it_reports_the_true_figure_and_does_as_well_as_one_rank(method, aim, is_complex, backend):
    found = place(is_complex, aim, method=method, backend=backend)
    error = None if found.sensor_error is None else found.sensor_error[-1]
    reported = {"log det": found.sensor_evidence.logdet, "least error": error, "H2": found.h2_full_order}[aim]
    assert reported == pytest.approx(figure(is_complex, aim, found.sensors), rel=2e-3)
    alone = place(is_complex, aim, Comm(), method="dense", backend="scipy")
    assert reported == pytest.approx(figure(is_complex, aim, alone.sensors), rel=2e-3)
