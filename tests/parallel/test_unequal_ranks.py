"""Trouble that only the last rank sees must not leave the others waiting."""

import numpy as np
import pytest
from support import WORLD

import lrbal
from lrbal._gramians.dense.full_factors import require_room
from lrbal._model import opened
from lrbal._parallel import machine

pytestmark = [pytest.mark.ranks, pytest.mark.plain]

IS_LAST = WORLD.rank == WORLD.size - 1


def test_the_dense_method_needs_room_on_every_rank(monkeypatch):
    require_room(100, 8, WORLD)
    if IS_LAST:
        monkeypatch.setattr(machine, "memory", lambda: 1000)
    with pytest.raises(lrbal.InputError, match="would need"):
        require_room(100, 8, WORLD)


def test_the_solver_is_freed_on_every_rank_if_the_set_up_fails_on_one(monkeypatch):
    closed = []

    def fail_on_the_last_rank(pencil):
        close = pencil.close
        monkeypatch.setattr(pencil, "close", lambda: closed.append(close()))
        with WORLD.together():
            if IS_LAST:
                raise ZeroDivisionError

    monkeypatch.setattr(opened, "AlgebraicPart", fail_on_the_last_rank)
    with pytest.raises(ZeroDivisionError):
        lrbal.balance(lrbal.System(-np.diag(np.arange(1.0, 9))), 2)
    assert len(closed) == 1
