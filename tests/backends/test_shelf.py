"""Factorisations that are kept for later steps."""

from types import SimpleNamespace

import pytest

from lrbal._backends.factor import Factor
from lrbal._backends.shelf import Shelf
from lrbal._parallel.comm import Comm

pytestmark = pytest.mark.plain


def lender(memory):
    """A shelf, a way to borrow from it, and the shifts whose factors exist. A complex one has two bytes."""
    shelf, alive = Shelf(SimpleNamespace(memory=memory, choice=None, comm=Comm())), []

    def make(shift):
        alive.append(shift)
        return Factor(None, bool(shift.imag), 1 + bool(shift.imag), close=lambda: alive.remove(shift))

    return shelf, lambda shift: shelf.lend(shift, lambda: make(shift)), alive


def test_a_shift_is_factored_once():
    _, lend, alive = lender(1e3)
    for shift in (1, 2, 1, 2):
        lend(shift).close()
    assert alive == [1, 2]


def test_real_factors_leave_before_complex_ones_and_old_before_new():
    _, lend, alive = lender(1e3)
    for shift in (1j, 2, 3, 4j, 5j):
        lend(shift).close()
    assert alive == [1j, 3, 4j, 5j]


@pytest.mark.parametrize("memory, most", [(1e3, 4), (65, 3)])
def test_those_in_use_take_the_room_of_the_kept_ones(memory, most):
    shelf, lend, alive = lender(memory)
    for shift in (1j, 2j, 3j, 4j):
        lend(shift).close()
    for count, shift in enumerate((5j, 6j, 7j, 8j, 9j), 1):
        lend(shift)
        assert len(alive) == max(most, count)
    assert not shelf.shifts
