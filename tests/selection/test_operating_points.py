"""Several sources, a failure and a budget. tests/differential sets them beside an exhaustive search."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.linalg as la
from dense_loops import Dense
from support import WORLD, on_root, run, run_json

import lrbal
from lrbal import _methods
from lrbal._model.opened import Opened

pytestmark = pytest.mark.ranks

N, NOISE = 24, 0.1
X = np.linspace(0, 20, N)
PRICES = 1 + 3 * np.exp(-(((X - 10) / 4) ** 2))


def flow(wind, centre, growth=0.0):
    up, down, step = np.eye(N, k=1), np.eye(N, k=-1), X[1]
    diffusion = 0.6 * (up + down - 2 * np.eye(N)) / step**2
    return -wind * (up - down) / (2 * step) + diffusion + np.diag(growth - 0.01 * (X - centre) ** 2)


STABLE, UNSTABLE = [flow(0.3, 6), flow(0.5, 13)], [flow(0.3, 8, 0.2), flow(0.35, 9, 0.2), flow(0.6, 14, 0.35)]


def systems(plants):
    return [lrbal.System(A, coords=X) for A in plants]


def errors(sensors, failures=0):
    lefts = [np.delete(sensors, k) for k in range(len(sensors))] if failures else [sensors]
    return np.array([[Dense(A, np.eye(N), np.eye(N), V=NOISE**2).error(left) for left in lefts] for A in STABLE])


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(_methods, "opened", lambda *_: pytest.fail("the work began"))


@pytest.mark.parametrize("method", ["dense", "matrix-free"])
@pytest.mark.real3
def test_the_figures_are_the_worst_ones(method):
    found = lrbal.place(systems(STABLE), 3, noise=NOISE, failures=1, method=method)
    np.testing.assert_allclose([case.sensor_error[-1] for case in found.cases], errors(found.sensors)[:, 0], rtol=1e-3)
    np.testing.assert_allclose(found.sensor_failure, errors(found.sensors, 1).max(axis=0), rtol=1e-3)
    assert found.sensor_error[-1] == max(case.sensor_error[-1] for case in found.cases)
    assert found.sensor_error_bound == max(case.sensor_error_bound for case in found.cases)
    judged = lrbal.evaluate(tuple(systems(STABLE)), found.sensors, noise=NOISE, failures=1, method=method)
    np.testing.assert_allclose(judged.sensor_failure, found.sensor_failure, rtol=1e-3)


def test_by_log_det_the_scale_of_a_plant_does_not_matter():
    louder = [lrbal.System(STABLE[0], 1e4 * np.eye(N), coords=X), systems(STABLE)[1]]
    found, scaled = (lrbal.place(own, 2, 2, failures=1, refine=True) for own in (systems(STABLE), louder))
    assert set(found.sensors) == set(scaled.sensors) and set(found.actuators) == set(scaled.actuators)


def test_by_log_det_the_worst_loses_most_against_its_pivots():
    found = lrbal.evaluate(systems(STABLE), [6, 9])
    own = [lrbal.place(system, 2).sensor_evidence.logdet for system in systems(STABLE)]
    worst = np.argmax(np.subtract(own, [case.sensor_evidence.logdet for case in found.cases]))
    assert worst == 1 and found.sensor_evidence == found.cases[1].sensor_evidence


@pytest.mark.parametrize("options", [{}, {"noise": NOISE}, {"closed_loop": True}])
@pytest.mark.plain
def test_every_constraint_holds_at_once(options):
    rules = lrbal.Constraints(lambda at: at[:, 0] > 2, [5], 2.5, PRICES, np.arange(N) // 2, budget=7.5)
    found = lrbal.place(systems(STABLE), 6, sensor_constraints=rules, failures=1, refine=True, **options)
    probes = found.sensors.reshape(-1, 2)
    assert probes[0].tolist() == [4, 5] and X[probes].min() > 2 and len(found.sensor_failure) == len(probes) > 2
    assert np.diff(np.sort(X[probes].mean(axis=1))).min() >= 2.5 and PRICES[probes].max(axis=1).sum() <= 7.5


@pytest.mark.parametrize("failures", [0, 1])
@pytest.mark.lengthy
def test_a_target_holds_at_the_worst(failures):
    found = lrbal.place(systems(STABLE), noise=NOISE, target_error=0.72, failures=failures, refine=True)
    fewer = lrbal.place(systems(STABLE), len(found.sensors) - 1, noise=NOISE, failures=failures)
    assert errors(found.sensors, failures).max() <= 0.72 < errors(fewer.sensors, failures).max()


@pytest.mark.lengthy
def test_a_target_for_a_filter_is_a_share_of_each_output():
    plants = [lrbal.System(STABLE[0], 0.2 * np.eye(N), np.eye(N)), lrbal.System(STABLE[1], np.eye(N), np.eye(N))]
    found = lrbal.place(plants, target_error=0.8, closed_loop=lrbal.LQG(V=0.01), failures=1)
    shares = [case.sensor_failure.max() * case.sensor_error[-1] / case.h2 for case in found.cases]
    assert 0.7 < max(shares) <= 0.8 and found.sensor_error[-1] == max(case.sensor_error[-1] for case in found.cases)


@pytest.mark.parametrize("counts", [(1, 1), (0, 1)])
@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free"])
def test_it_says_which_controllers_stabilise_which_plants(method, counts):
    found = lrbal.place(systems(UNSTABLE), *counts, closed_loop=lrbal.LQG(V=0.01), method=method)
    plants = [Dense(A, np.eye(N), np.eye(N), V=0.01) for A in UNSTABLE]
    for own, case in zip(plants, found.cases):
        loops = [plant.loop(case.controller, found.sensors, found.actuators) for plant in plants]
        assert case.stabilises_cases == [loop.growth < 0 for loop in loops]
        assert case.h2_full_order == pytest.approx(own.h2(found.sensors, found.actuators), rel=5e-3)
    assert 3 < sum(sum(case.stabilises_cases) for case in found.cases) < 9


@pytest.mark.parametrize("options", [{"noise": NOISE}, {"closed_loop": True}])
def test_one_is_factored_at_a_time_and_each_has_its_checkpoint(options, monkeypatch, folder):
    entered, left, now = Opened.__enter__, Opened.__exit__, []

    def enter(system):
        now.extend([system] * (system.model.geometry.coords is not None))  # and not a small plant
        assert len(now) <= 1
        return entered(system)

    def leave(system, *error):
        now[:] = [other for other in now if other is not system]
        return left(system, *error)

    monkeypatch.setattr(Opened, "__enter__", enter)
    monkeypatch.setattr(Opened, "__exit__", leave)
    first, again = (lrbal.place(systems(STABLE), 2, method="matrix-free", checkpoint=folder, **options) for _ in "12")
    assert set(first.sensors) == set(again.sensors) and not now
    assert sorted(path.name for path in folder.iterdir()) == ["case-1", "case-2"]


def test_a_sensor_that_alone_sees_an_unstable_mode_is_missed():
    system = lrbal.System(np.diag([1.0, -1, -2]), np.eye(3), [[1, 1, 0], [0, 1, 1], [0.5, 0, 0]])
    with pytest.warns(lrbal.AccuracyWarning, match="without sensor 1 the others cannot"):
        judged = lrbal.evaluate(system, [0, 1], closed_loop=True, failures=1)
    assert judged.sensor_failure[0] == np.inf > judged.sensor_failure[1] > judged.h2
    assert sorted(lrbal.place(system, 2, closed_loop=True, failures=1).sensors) == [0, 2]


@pytest.mark.plain
def test_sources_of_several_kinds(folder):
    roots = [la.cholesky(la.solve_continuous_lyapunov(A, -np.eye(N))) for A in STABLE]
    samples = lrbal.Samples(np.random.default_rng(0).standard_normal((1000, N)) @ roots[0])
    lrbal.save(lrbal.balance(systems(STABLE)[1], 6), folder)
    found = lrbal.place([samples, lrbal.load(folder)], 3, noise=NOISE)
    assert found.cases[0].sensor_error_held_out[-1] == pytest.approx(errors(found.sensors)[0, 0], rel=0.05)
    assert found.cases[1].sensor_error[-1] == pytest.approx(errors(found.sensors)[1, 0])
    assert found.sensor_coords.ravel().tolist() == X[found.sensors].tolist()


def test_a_budget_weighs_one_good_sensor_against_several_cheap_ones():
    system, dense = systems(STABLE)[1], Dense(STABLE[1], np.eye(N), np.eye(N), V=1.0)
    for dear, count in ((3, 3), (1.6, 2)):
        prices = np.where(abs(X - 14) < 3, dear, 1)
        sets = (list(own) for k in (1, 2, 3) for own in itertools.combinations(range(N), k))
        best = min((own for own in sets if prices[own].sum() <= 3.25), key=dense.error)
        found = lrbal.place(system, noise=1.0, sensor_constraints=lrbal.Constraints(costs=prices, budget=3.25))
        assert sorted(found.sensors) == best and len(best) == count


@pytest.mark.real3
def test_pivots_leave_enough_for_as_many_as_can_be_bought():
    rules = lrbal.Constraints(costs=PRICES, budget=6.5)
    found = lrbal.place(systems(STABLE)[0], 4, 9, sensor_constraints=rules, actuator_constraints=rules, pivots=True)
    assert (len(found.sensors), len(found.actuators)) == (4, 6)
    assert PRICES[found.sensors].sum() <= 6.5 and PRICES[found.actuators].sum() <= 6.5


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (lambda: lrbal.System(-np.eye(N + 1)), {}, "sources 1 and 2 differ in their number of candidates for sensors"),
        (lambda: lrbal.System(-np.eye(N), coords=X + (X > 10)), {}, "differ in the position .* first at 12"),
        (lambda: lrbal.Samples(np.eye(N)), {"closed_loop": True}, "source 2 of 2: closed-loop placement needs"),
        (None, {"sensor_constraints": lrbal.Constraints(costs=PRICES, budget=0.9)}, "buys no sensors"),
        (None, {"sensor_constraints": lrbal.Constraints(costs=PRICES, budget=1.5), "failures": 1}, "fewer than the 2"),
        (None, {"sensor_constraints": lrbal.Constraints(costs=PRICES, budget=2, fixed=[12])}, "fixed sensors cost"),
        (None, {"sensor_constraints": lrbal.Constraints(costs=-PRICES, budget=2)}, "none below 0"),
        (None, {"failures": 2}, "only the loss of one"),
    ],
)
def test_faults_are_found_before_any_work(other, options, message):
    with pytest.raises(lrbal.InputError, match=message):
        lrbal.place([systems(STABLE)[0], *([other()] if other else [])], 2, **options)


@pytest.mark.plain
def test_the_command_line_has_a_line_and_a_folder_for_each(folder):
    sources = [f"ginzburg-landau:n=100,mu0={mu0}" for mu0 in (0.2, 0.3)]
    status, out, _ = run("place", *sources, "--sensors", 3, "--failures", 1, "--noise", 0.1, "--out", folder)
    assert status == 0 and all(f"{k} {source} " in out for k, source in enumerate(sources, 1))
    assert "Without sensor 1, 2, … the error is" in out
    stored = run_json("place", folder / "case-1", folder / "case-2", "--sensors", 3, "--failures", 1, "--noise", 0.1)
    assert len(stored["cases"]) == 2 and f"{max(stored['sensor_failure']):.1%}" in out
    assert "only the worst of 2 operating points" in run("place", folder, "--sensors", 1)[2]
    assert "its controller stabilises" in run("place", *sources, "--sensors", 1, "--actuators", 1, "--closed-loop")[1]


@pytest.mark.skipif(WORLD.user is not None, reason="communicators cannot be pickled")
@pytest.mark.parametrize("options", [{"noise": NOISE}, {"closed_loop": True}])
def test_a_result_can_be_pickled(options):
    found = lrbal.place(systems(STABLE), 2, 1, candidates=lrbal.Candidates(np.eye(N)[::2]), **options)
    assert repr(pickle.loads(pickle.dumps(found)).cases) == repr(found.cases)


def test_each_kind_with_a_budget_is_placed(folder):
    rules = lrbal.Constraints(costs=np.ones(N), budget=3)
    found = lrbal.place(systems(STABLE)[0], actuators=1, sensor_constraints=rules)
    assert (len(found.sensors), len(found.actuators)) == (3, 1)
    on_root(lambda: np.save(folder / "costs.npy", np.ones(60)))
    line = "place", "ginzburg-landau:n=60", "--budget", 2
    for flags, counts in (
        (["--costs"], (2, 0)),
        (["--actuators", 3, "--costs"], (0, 2)),
        (["--actuator-costs"], (0, 2)),
    ):
        facts = run_json(*line, *flags, folder / "costs.npy")
        assert (len(facts.get("sensors", ())), len(facts.get("actuators", ()))) == counts


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_probes_with_more_members_than_there_are_modes():
    shapes = la.qr(np.random.default_rng(1).standard_normal((30, 2)), mode="economic")[0]
    rules = lrbal.Constraints(groups=np.arange(10), costs=np.ones(10), budget=2)
    found = lrbal.place(lrbal.System.modal(shapes, [1, 2], 0.02), sensor_constraints=rules, refine=True)
    pairs = (np.vstack(pair) for pair in itertools.combinations(shapes.reshape(10, 3, 2), 2))
    assert la.svdvals(shapes[found.sensors]).prod() == pytest.approx(max(la.svdvals(rows).prod() for rows in pairs))
