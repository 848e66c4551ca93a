"""Shakers and stored results of a structure, and the check of its mode shapes."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import lrbal
from lrbal._structures.mode_shapes import GrowingShapes

pytestmark = [pytest.mark.ranks, pytest.mark.plain]


def chain(n):
    diagonal = np.r_[np.full(n - 1, 2.0), 1]
    K = sp.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    return lrbal.System.second_order(sp.eye_array(n), K, damping_ratio=0.01), np.linalg.eigh(K.toarray())[1]


def test_few_shakers_reach_every_kept_mode():
    system, shapes = chain(40)
    reach = abs(shapes[:, :8]) / abs(shapes[:, :8]).max(axis=0)
    rules = lrbal.Constraints(allowed=range(40, 70))  # the free end would reach them all
    best = max(reach[list(pair)].max(axis=0).min() for pair in itertools.combinations(range(30), 2))
    found, pivots = (lrbal.place(system, 8, 2, actuator_constraints=rules, pivots=flag) for flag in (False, True))
    weakest = [reach[placement.actuators - 40].max(axis=0).min() for placement in (found, pivots)]
    assert weakest[0] > 0.8 * best > weakest[1]


def test_a_stored_structure_places_as_the_structure_does(folder):
    system = chain(30)[0]
    first = lrbal.place(system, 4, 2)
    lrbal.save(first, folder)
    for source in (lrbal.load(folder), lrbal.balance(system, 8)):
        again = lrbal.place(source, 4, 2)
        assert again.balancing.rank == 8 and repr(again) == repr(first)


def test_shapes_that_do_not_give_the_response_are_refused(monkeypatch):
    system, grown_to = chain(300)[0], GrowingShapes.grown_to
    assert lrbal.balance(system, 4).method == "modal"

    def too_heavy(self, size):
        shapes = grown_to(self, size)
        return replace(shapes, masses=1.02 * shapes.masses)

    monkeypatch.setattr(GrowingShapes, "grown_to", too_heavy)
    with pytest.raises((lrbal.ConvergenceError, lrbal.InputError), match="response"):
        lrbal.balance(system, 4)
