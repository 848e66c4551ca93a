"""One sensor and one actuator for Ginzburg-Landau, against Oehler and Illingworth (J. Fluid Mech. 854, 2018)."""

import numpy as np
import pytest
from support import run_json

import lrbal

pytestmark = pytest.mark.ranks

# For each mu0: the Kalman filter, full-information control and LQG, each as sensor, actuator and H2.
PUBLISHED = {
    0.41: [(2.105, None, 5.7043), (None, -2.015, 5.8508), (1.087, -1.121, 6.6834)],
    0.56: [(2.830, None, 8.0890), (None, -2.747, 8.4274), (1.698, -1.716, 12.641)],
    0.65: [(3.365, None, 10.953), (None, -3.293, 11.567), (2.317, -2.324, 25.688)],
    0.80: [(4.477, None, 22.161), (None, -4.436, 24.088), (3.969, -3.969, 208.73)],
}
OPTIMA = [(mu0, *row) for mu0, rows in PUBLISHED.items() for row in rows]
R, V = 1 / 49, 1e-6
WIDER_DOMAIN = 6.2  # what the built-in model's further length adds to H2²


def chebyshev_model(mu0, order=151, half_length=25):
    """A, the points and the Clenshaw-Curtis weights, for their 150 inner points. `order` is odd."""
    angles = np.pi * np.arange(order + 1) / order
    x, signs = half_length * np.cos(angles), np.r_[2, np.ones(order - 1), 2] * (-1.0) ** np.arange(order + 1)
    D = np.outer(signs, 1 / signs) / (x[:, None] - x + np.eye(order + 1))
    D -= np.diag(D.sum(axis=1))
    A = -(2 + 0.4j) * D + (1 - 1j) * D @ D + np.diag(mu0 - 0.04 - 0.005 * x**2)
    k = np.arange(1, order // 2 + 1)
    series = 2 / (4 * k**2 - 1)
    weights = 2 * half_length / order * (1 - np.cos(2 * np.outer(angles, k)) @ series)
    return A[1:-1, 1:-1], x[1:-1], weights[1:-1]


@pytest.mark.parametrize(("mu0", "sensor", "actuator", "h2"), OPTIMA)
def test_their_h2_on_their_domain(mu0, sensor, actuator, h2):
    A, x, weights = chebyshev_model(mu0)
    B, C = (np.exp(-((x - (at or 0)) ** 2) / 0.32) for at in (actuator, sensor))
    system, lqg = lrbal.System(A, B, C * weights), lrbal.LQG(Q=weights, W=1 / weights, R=R, V=V)
    found = lrbal.evaluate(system, [0] if sensor else [], [0] if actuator else [], closed_loop=lqg)
    assert found.h2_full_order == pytest.approx(h2, rel=1e-4)


@pytest.mark.plain
@pytest.mark.slow
@pytest.mark.parametrize(
    ("mu0", "sensor", "actuator", "h2"),
    [row if row[0] == 0.65 else pytest.param(*row, marks=pytest.mark.exhaustive) for row in OPTIMA],
)
def test_refinement_finds_their_places(mu0, sensor, actuator, h2):
    wanted = {kind: at for kind, at in (("sensor", sensor), ("actuator", actuator)) if at}
    counts = [word for kind in wanted for word in (f"--{kind}s", 1)]
    facts = run_json(
        "place", f"ginzburg-landau:mu0={mu0}", "--closed-loop", "--refine", *counts, "--lqg", f"Q=1,R={R},V={V}"
    )
    assert facts["h2_full_order"] == pytest.approx(np.sqrt(h2**2 + WIDER_DOMAIN), rel=0.005)
    for kind, at in wanted.items():
        assert facts[f"{kind}_coords"][0][0] == pytest.approx(at, abs=0.02)
