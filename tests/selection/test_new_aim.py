"""A new aim needs two methods. The constraints, the greedy, the exchange and MPI come with the pipeline."""

import itertools

import numpy as np
import pytest
import scipy.linalg as la
from support import whole

import lrbal
from lrbal import _pipeline
from lrbal._api import source_for
from lrbal._facade import record_of, show
from lrbal._pair import Pair
from lrbal._selection.aim import Aim
from lrbal._selection.allowed import Allowed
from lrbal._selection.log_det import LogDet
from lrbal._selection.request import Request
from lrbal._settings import Settings

pytestmark = [pytest.mark.ranks, pytest.mark.real3, pytest.mark.complex3]


class WeakestMode(Aim):
    """E-optimal design: the places should see well even the combination of modes that they see worst."""

    def __init__(self, units):
        self.units = units

    def value(self, picks):
        rows = self.units.stacked(self.units.modes, picks)
        return self.units.layout.comm.decide(lambda: weakest(rows))

    def gains(self, picks, among):
        rows, width = self.units.stacked(self.units.modes, picks), self.units.width
        own = (self.units.modes[unit * width : (unit + 1) * width] for unit in among)
        return np.array([weakest(np.vstack([rows, more])) for more in own])


def weakest(rows):
    return float(np.log(la.svdvals(rows)[-1]))


N, COUNT = 18, 3
X = np.linspace(0, 1, N)
RULES = {
    "none": {},
    "allowed": {"allowed": range(3, 13)},
    "fixed": {"fixed": [1]},
    "spaced": {"min_distance": 0.3},
    "costs": {"costs": 2 * X},
    "groups": {"groups": np.arange(N) % 9},
    "all": {"allowed": range(2, N), "fixed": [4], "min_distance": 0.15, "costs": X, "groups": np.arange(N) // 2},
}


def balancing(is_complex=False):
    rng = np.random.default_rng(3)
    A = rng.standard_normal((N, N)) + (1j * rng.standard_normal((N, N)) if is_complex else 0) - 8 * np.eye(N)
    return lrbal.balance(lrbal.System(A, coords=X), COUNT)


def place(source, counts, rules, **options):
    request = Request(Pair(*counts), rules=Pair(*[lrbal.Constraints(**rules)] * 2), **options)
    return show(lrbal.Placement, _pipeline.place(source_for(source), request, COUNT, Settings(), WeakestMode))


def every_placement(modes, allowed=range(N), fixed=(), min_distance=0, costs=0 * X, groups=range(N)):
    """The objective of each one that obeys the rules, by its groups."""
    groups, found = np.asarray(groups), {}
    for chosen in itertools.combinations(np.unique(groups).tolist(), COUNT):
        members = [np.flatnonzero(groups == group) for group in chosen]
        indices = np.concatenate(members)
        is_spaced = np.diff(np.sort([X[own].mean() for own in members])).min() >= min_distance
        if is_spaced and set(fixed) <= set(indices) <= set(allowed):
            found[frozenset(chosen)] = weakest(modes[indices]) - sum(costs[own].max() for own in members)
    return groups, found


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", RULES)
def test_it_obeys_every_constraint_and_no_swap_helps(name, is_complex):
    source = balancing(is_complex)
    groups, objective = every_placement(whole(source.direct), **RULES[name])
    greedy, refined = (place(source, (COUNT, 0), RULES[name], refine=refine).sensors for refine in (False, True))
    greedy, refined = frozenset(groups[greedy].tolist()), frozenset(groups[refined].tolist())
    assert objective[refined] >= objective[greedy]
    assert objective[refined] == max(value for other, value in objective.items() if len(other - refined) <= 1)


def test_the_greedy_takes_the_best_each_time_and_the_exchange_does_better():
    source = balancing(is_complex=True)
    modes, expected = whole(source.direct), []
    for _ in range(COUNT):
        expected.append(max(set(range(N)) - set(expected), key=lambda k: weakest(modes[[*expected, k]])))
    assert place(source, (COUNT, 0), {}).sensors.tolist() == expected
    assert weakest(modes[place(source, (COUNT, 0), {}, refine=True).sensors]) > weakest(modes[expected])


def test_it_places_both_kinds_apart_and_gets_their_evidence():
    found = place(balancing(), (COUNT, COUNT), {"allowed": range(6)}, separate=True, refine=True)
    assert sorted([*found.sensors, *found.actuators]) == list(range(6))
    assert np.isfinite(found.sensor_evidence.logdet) and found.sensor_evidence.logdet_bound is None


@pytest.mark.parametrize("name", ["none", "groups"])
def test_the_gains_of_log_det_are_the_changes_of_its_value(name):
    readings = record_of(balancing(True)).readings("io").direct
    units = Allowed(readings, lrbal.Constraints(**RULES[name]), "sensors").units
    aim, picks, others = LogDet(units, [0, 5]), [0, 5], [1, 4, 8]
    among = np.arange(units.layout.local)
    added, swapped = (
        units.layout.fetch(X, others) for X in (aim.gains(picks, among), aim.swap_gains(picks, range(1, 2), among))
    )
    np.testing.assert_allclose(added, [aim.value([*picks, k]) - aim.value(picks) for k in others], atol=1e-9)
    np.testing.assert_allclose(swapped[:, 0], [aim.value([0, k]) - aim.value(picks) for k in others], atol=1e-9)
