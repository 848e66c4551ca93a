"""The checks of a controller on the full plant, given controllers, and readings at intervals."""

import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from dense_loops import Dense
from support import all_methods, convection, dense, run, run_json, whole

import lrbal
from lrbal._control import verdict

pytestmark = pytest.mark.ranks


def flow(shift=0.0, is_complex=False):
    A, B, C, _ = (dense(M) for M in convection(9, 7, is_complex))
    return A + shift * np.eye(len(A)), B, C


@all_methods
@pytest.mark.parametrize("dt", [None, 0.2])
@pytest.mark.parametrize("hidden", [[[-1e-3]], [[-2e-3, 7], [-7, -2e-3]]], ids=["slow", "ringing"])
def test_the_growth_counts_modes_that_nothing_reaches(hidden, dt, method):
    A, B, C = flow(0.7)
    A, B, C = la.block_diag(A, hidden), np.pad(B, ((0, len(hidden)), (0, 0))), np.pad(C, ((0, 0), (0, len(hidden))))
    system = lrbal.System(sp.csr_array(la.expm(dt * A) if dt else A), B, C, dt=dt)
    found = lrbal.place(system, 2, 2, closed_loop=True, method=method)
    assert len(found.unstable) and found.closed_loop_growth == pytest.approx(hidden[0][0], rel=1e-4)


def test_with_assume_stable_a_mode_that_the_loop_misses_is_let_be():
    A, B, C = flow()
    system = lrbal.System(sp.block_diag([A, [[0.5]]]), np.pad(B, ((0, 1), (0, 0))), np.pad(C, ((0, 0), (0, 1))))
    found = lrbal.place(system, 1, 1, closed_loop=True, method="adi", assume_stable=True)
    assert found.closed_loop_growth == pytest.approx(
        Dense(A, B, C).loop(found.controller, found.sensors, found.actuators).growth
    )


def test_a_controller_that_fails_on_the_full_plant_is_not_returned(monkeypatch):
    monkeypatch.setattr(verdict, "margins", lambda *_: (0.1, None, None))
    with pytest.raises(lrbal.ConvergenceError, match="Raise the sensor noise"):
        lrbal.place(lrbal.System(*flow()), 1, 1, closed_loop=True)


def test_doyles_example_is_called_fragile():
    system = lrbal.System([[1.0, 1], [0, 1]], [0, 1], [1, 0])
    with pytest.warns(lrbal.AccuracyWarning) as caught:
        found = lrbal.place(system, 1, 1, closed_loop=lrbal.LQG(Q=100 * np.ones((2, 2)), W=100 * np.ones((2, 2))))
    assert found.sensitivity_peak > 5 and any("fragile" in str(warning.message) for warning in caught)


def test_a_controller_that_is_itself_unstable_is_named():
    """(s − 1) / ((s − 2)(s + 1)) has a pole between two real zeros, so no stable controller will do."""
    system = lrbal.System(np.diag([2.0, -1]), [1, 1], [1 / 3, 2 / 3])
    with pytest.warns(lrbal.AccuracyWarning) as caught:
        lrbal.place(system, 1, 1, closed_loop=True)
    assert any("itself unstable" in str(warning.message) for warning in caught)
    with warnings.catch_warnings(action="error"):
        lrbal.place(lrbal.System([[-1.0]], [1], [1]), 1, 1, closed_loop=True)


@all_methods
@pytest.mark.parametrize("sample_time", [None, 0.1])
@pytest.mark.parametrize("places", [([0, 2], [1]), ([0, 2], []), ([], [0, 1])], ids=["both", "filter", "gain"])
def test_a_controller_is_judged_on_another_plant(places, sample_time, method):
    D, options = 0.1 * np.ones((3, 2)), {"closed_loop": True, "method": method}
    K = lrbal.evaluate(lrbal.System(*flow(0.1), D), *places, sample_time=sample_time, **options).controller
    other = Dense(*flow(0.15), D, V=1 / (sample_time or 1))
    other.period = sample_time
    found, loop = lrbal.evaluate(lrbal.System(*flow(0.15), D), *places, controller=K, **options), other.loop(K, *places)
    assert found.h2 == pytest.approx(loop.h2, rel=1e-3) and found.h2 > other.h2(*places)
    assert found.closed_loop_growth == (pytest.approx(loop.growth, rel=1e-4) if places[1] else None)


@all_methods
def test_a_controller_that_destabilises_is_reported_and_not_saved(method, folder):
    first = lrbal.evaluate(lrbal.System(*flow()), [0], [0], closed_loop=True)
    with pytest.warns(lrbal.AccuracyWarning, match="does not stabilise"):
        found = lrbal.evaluate(lrbal.System(*flow(1.2)), [0], [0], controller=first.controller, method=method)
    assert found.h2 == np.inf and found.controller is None
    assert found.closed_loop_growth == pytest.approx(Dense(*flow(1.2)).loop(first.controller, [0], [0]).growth)
    lrbal.save(found, folder)
    assert not (folder / "controller.mat").exists()


def test_a_filter_for_another_unstable_plant_has_no_finite_error():
    K = lrbal.evaluate(lrbal.System(*flow(0.7)), [0, 1], closed_loop=True).controller
    assert lrbal.evaluate(lrbal.System(*flow(0.7)), [0, 1], controller=K).h2 < np.inf
    with pytest.warns(lrbal.AccuracyWarning, match="without bound"):
        assert lrbal.evaluate(lrbal.System(*flow(0.71)), [0, 1], controller=K).h2 == np.inf


@pytest.mark.plain
def test_a_saved_controller_comes_back_through_the_command_line(folder):
    first = run_json("place", "chen-rowley:n=30", "--closed-loop", "--rank", 2, "--out", folder)
    at = [word for kind in ("sensors", "actuators") for word in (f"--{kind}-at", ",".join(map(str, first[kind])))]
    again = run_json("evaluate", "chen-rowley:n=30", *at, "--controller", folder / "controller.mat")
    for key in ("h2", "closed_loop_growth", "sensitivity_peak"):
        assert again[key] == pytest.approx(first[key], rel=1e-6)
    assert "is unstable" in run("evaluate", "chen-rowley:n=30,mu0=2", *at, "--controller", folder)[1]
    status, _, err = run("evaluate", "chen-rowley:n=30", *at[:3], 4, "--controller", folder)
    assert status == 2 and "it must take 2 and give 1" in err


@pytest.mark.plain
@pytest.mark.parametrize(
    ("controller", "cause"),
    [
        (([[-1.0]], [[1, 2]], [[1]], [[1]]), "do not fit"),
        (([[np.nan]], [[1]], [[1]]), "NaN"),
        (([[-1j]], [[1]], [[1]]), "complex"),
        (3, "no controller"),
    ],
)
def test_a_controller_that_cannot_serve(controller, cause):
    with pytest.raises(lrbal.InputError, match=cause):
        lrbal.evaluate(lrbal.System([[-1.0]], [1], [1]), [0], [0], controller=controller)


@pytest.mark.plain
def test_a_plain_gain_is_stable_but_passes_the_noise_on():
    with pytest.warns(lrbal.AccuracyWarning, match="white noise"):
        found = lrbal.evaluate(lrbal.System([[1.0]], [1], [1]), [0], [0], controller=([], [], [], [[-3]]))
    assert (found.h2, found.closed_loop_growth, found.sensitivity_peak) == pytest.approx((np.inf, -2, 1))


@pytest.mark.plain
@pytest.mark.parametrize("step", [0.01, 10, 1e4])
def test_a_drifting_temperature_that_is_read_at_intervals(step):
    tau, sigma, variance = 1000.0, 0.1, 1.0
    kept = np.exp(-2 * step / tau)
    for _ in range(20000):
        variance = kept * variance + 1 - kept
        variance = variance * sigma**2 / (variance + sigma**2)
    plant = lrbal.System([[-1 / tau]], B=[np.sqrt(2 / tau)], C=[1])
    found = lrbal.place(plant, 1, closed_loop=True, noise=sigma, sample_time=step)
    assert [found.h2, *found.sensor_error, *whole(found.uncertainty)] == pytest.approx([variance**0.5] * 3, rel=1e-5)
    assert found.controller.dt == step


@pytest.mark.plain
def test_very_frequent_readings_give_the_continuous_controller():
    mass = lrbal.System([[0, 1.0], [0, 0]], [0, 1], [1, 0])
    with warnings.catch_warnings(action="error"):
        sampled = lrbal.place(mass, 1, 1, closed_loop=True, noise=100, sample_time=1e-5)
    assert sampled.h2 == pytest.approx(lrbal.place(mass, 1, 1, closed_loop=lrbal.LQG(V=0.1)).h2, rel=1e-4)


@all_methods
def test_a_target_for_a_kalman_filter(method):
    A, B, _ = flow()
    plant = Dense(A, B, np.eye(len(A)), V=0.01)
    plant.period, size = 0.1, np.sqrt(np.trace(la.solve_continuous_lyapunov(A, -B @ B.T)))
    options = {"closed_loop": True, "noise": 0.1, "sample_time": 0.1, "method": method}
    found = lrbal.place(lrbal.System(A, B), target_error=0.12, **options)
    assert found.sensor_error[-1] == pytest.approx(plant.loop(found.controller, found.sensors, []).h2 / size, rel=3e-3)
    fewer = lrbal.place(lrbal.System(A, B), len(found.sensors) - 1, **options)
    assert found.sensor_error[-1] <= 0.12 < fewer.h2_full_order / size


@pytest.mark.plain
def test_a_target_that_a_filter_cannot_have():
    with pytest.raises(lrbal.InputError, match="not stable"):
        lrbal.place(lrbal.System(*flow(0.7)), closed_loop=True, target_error=0.1)
    with pytest.raises(lrbal.InputError, match="Raise the target"):
        lrbal.place(lrbal.System(*flow()), closed_loop=True, target_error=1e-4)


@pytest.mark.real3
def test_the_gradient_finds_one_good_candidate_among_many():
    """All others read the state that matters least."""
    C = np.zeros((6000, 3))
    C[:, 2], C[:, 1], C[4321] = np.linspace(1, 2, 6000), 1e-3, [0.3, 0, 0]
    system, weights = lrbal.System(np.diag([-0.1, -1, -2]), np.eye(3), sp.csr_array(C)), lrbal.LQG(Q=[1, 1, 1])
    found = lrbal.place(system, 1, closed_loop=weights)
    assert found.sensors.tolist() == [4321] and 0.9 * found.h2 < found.h2_bound <= found.h2
