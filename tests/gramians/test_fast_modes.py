"""On a fine grid the noise leaves out modes that are sure to be strongly damped, and no others."""

import numpy as np
import pytest
import scipy.sparse as sp
from hard_systems import falling, oscillator, rod, rod_hsv
from support import same_hsv, whole

import lrbal
from lrbal._facade import record_of
from lrbal._gramians.adi.iteration import Iteration
from lrbal._gramians.adi.sector import BeyondPorts
from lrbal._gramians.projection import fast_modes
from lrbal._gramians.projection.fast_modes import FastModes

pytestmark = pytest.mark.ranks

N = 6000
TURN = 1 - 0.5j  # a normal matrix, which has the HSVs of its real part, but no real spectrum


@pytest.fixture
def left_out(monkeypatch):
    """What each scouting has filtered out."""
    seen, filtered = [], FastModes.filtered
    monkeypatch.setattr(FastModes, "filtered", lambda self, *given: (seen.append(self), filtered(self, *given)))
    return seen


def test_the_steps_do_not_grow_with_the_grid(monkeypatch, left_out):
    steps, advance = [], Iteration._advance
    monkeypatch.setattr(Iteration, "_advance", lambda *given: (steps.append(n), advance(*given)))
    for n in (N, 8 * N):
        same_hsv(lrbal.balance(lrbal.System(TURN * rod(n)), 4).hsv, rod_hsv(n, 4), 4)
    assert len(left_out) == 2 and steps.count(8 * N) <= steps.count(N) + 3


@pytest.mark.parametrize("frequency", [5, 300, 1e5])
@pytest.mark.parametrize("damping", [1e-2, -1e-2])
def test_a_fast_mode_that_is_barely_damped_is_not_left_out(frequency, damping):
    found = lrbal.balance(lrbal.System(sp.block_diag([rod(N), oscillator(frequency, damping)])), 4)
    assert len(found.unstable) == 2 * (damping < 0)
    same_hsv(found.hsv, falling(rod_hsv(N, 2), [50, 50] * (damping > 0)), 4 - len(found.unstable))


def test_nor_is_one_that_is_strongly_driven():
    gains = sp.diags_array(np.r_[np.ones(N), 200])
    found = lrbal.balance(lrbal.System(sp.block_diag([TURN * rod(N), [[-1e4]]]), gains, gains), 3)
    same_hsv(found.hsv, falling(rod_hsv(N, 3), 2), 3)


def test_a_guess_that_is_too_high_is_corrected(monkeypatch, left_out):
    monkeypatch.setattr(fast_modes, "_guessed_hsv", lambda *_: 100.0)
    same_hsv(lrbal.balance(lrbal.System(TURN * rod(N)), 6).hsv, rod_hsv(N, 6), 6)
    assert left_out[0].largest_hsv > rod_hsv(N, 6)[-1] > 2 * left_out[-1].largest_hsv


@pytest.mark.parametrize("stretch", [0, 1])
def test_the_numerical_range_lies_in_the_sector(stretch, monkeypatch):
    sectors, sector = [], fast_modes._sector
    monkeypatch.setattr(fast_modes, "_sector", lambda task: sectors.append(sector(task)))
    system = lrbal.models.ginzburg_landau(n=300, stretch=stretch)
    lrbal.balance(system, 2, method="matrix-free")
    roots = np.sqrt(whole(record_of(system).geometry.weights.row_sums()))
    A = roots[:, None] * whole(system.A.toarray()) / roots
    turned = (np.exp(sign * 1j * np.pi / 8) * A for sign in (1, -1))
    least = max(np.linalg.eigvalsh(M + M.conj().T).max() / 2 for M in turned)
    ((h, gain),) = sectors
    assert least <= h < 1.5 * least and gain == pytest.approx(1)


def test_the_samples_keep_the_variance_of_the_fast_modes(left_out):
    """Each state is a mode, whose variance is 1 / (2 rate)."""
    rates = np.r_[0.3, np.geomspace(1, 1e12, N)]
    plant = record_of(lrbal.balance(lrbal.System(sp.diags_array(-TURN * rates)), 1, method="matrix-free"))
    seen = plant.sides.direct.readings["states"]
    variances = whole(np.sum(abs(seen.factor) ** 2, axis=1) + np.sum(abs(seen.discarded) ** 2, axis=1))
    assert left_out and 0.85 < np.mean(2 * rates * variances) < 1.1


@pytest.fixture
def beyond_ports(monkeypatch):
    """What each ADI run has filtered out of its witness."""
    seen, filter = [], BeyondPorts.filter
    monkeypatch.setattr(BeyondPorts, "filter", lambda self, *given: (seen.append(self), filter(self, *given)))
    return seen


def smooth_ports(n, modes=12):
    """B and C from a rod's first sines, and its rates in those."""
    k = np.arange(1, modes + 1)
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.pi * np.outer(np.arange(1, n + 1), k) / (n + 1))
    return sines, np.cos(k) / k, np.sin(k) / k, 0.5 / rod_hsv(n, modes)


def modal_hsv(values, b, c):
    cauchy = -1 / (values[:, None] + values.conj())
    return falling(np.sqrt(abs(np.linalg.eigvals((np.outer(b, b) * cauchy) @ (np.outer(c, c) * cauchy.conj())))))


@pytest.mark.parametrize("mass", [1, 3e-4])
def test_nor_do_the_steps_of_adi_with_smooth_ports(mass, monkeypatch, beyond_ports):
    steps, advance = [], Iteration._advance
    monkeypatch.setattr(Iteration, "_advance", lambda *given: (steps.append(n), advance(*given)))
    for n in (N, 8 * N):
        sines, b, c, rates = smooth_ports(n)
        system = lrbal.System(mass * TURN * rod(n), mass * sines @ b, sines @ c, E=mass * sp.eye_array(n))
        same_hsv(lrbal.balance(system, 3).hsv, modal_hsv(-TURN * rates, b, c), 3)
    assert len(beyond_ports) == 2 and steps.count(8 * N) <= 1.2 * steps.count(N)


@pytest.mark.parametrize("frequency", [5, 1e5])
def test_adi_finds_an_unstable_mode_that_smooth_ports_miss(frequency):
    sines, b, c, _ = smooth_ports(N)
    A = sp.block_diag([TURN * rod(N), oscillator(frequency, -1e-2)])
    assert len(lrbal.balance(lrbal.System(A, np.r_[sines @ b, 0, 0], np.r_[sines @ c, 0, 0]), 4).unstable) == 2


def test_adi_goes_on_until_no_fast_mode_can_matter(monkeypatch):
    """B and C drive and read different modes, so the HSVs are small beside them."""
    bounds, largest = [], BeyondPorts.largest_hsv
    monkeypatch.setattr(BeyondPorts, "largest_hsv", lambda *given: (bounds.append(largest(*given)), bounds[-1])[1])
    sines, b, c, _ = smooth_ports(N)
    b[1::2] *= 1e-6
    c[::2] *= 1e-6
    found = lrbal.balance(lrbal.System(TURN * rod(N), sines @ b, sines @ c), 4)
    assert bounds[-1] < 2e-7 * found.hsv[3]


def test_the_bound_on_a_fast_mode_holds_in_any_units(monkeypatch):
    """With the ports themselves for residuals, it is the HSV of a mode that decays at the rate d."""
    seen, of = [], BeyondPorts.of

    def spied(dynamics, ports):
        fast = of(dynamics, ports)
        seen.append(2 * fast.decay * fast.largest_hsv(dynamics, ports))
        return fast

    monkeypatch.setattr(BeyondPorts, "of", spied)
    sines, b, c, _ = smooth_ports(N)
    lrbal.balance(lrbal.System(1e-9 * TURN * rod(N), 1e-5 * sines @ b, sines @ c, E=1e-9 * sp.eye_array(N)), 3)
    assert seen == [pytest.approx(1e4 * np.linalg.norm(b) * np.linalg.norm(c))]
