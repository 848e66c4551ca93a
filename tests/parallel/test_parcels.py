"""Values of any size reach the other ranks. Pieces are made tiny here, in place of gigabytes."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD

from lrbal._parallel import parcels
from lrbal._parallel.layout import Layout
from lrbal._tuning import Pieces

pytestmark = [pytest.mark.ranks, pytest.mark.plain, pytest.mark.real3]


def value_of(rank):
    X = np.random.default_rng(rank).standard_normal((300 * rank + 1, 40))
    return X, np.asfortranarray(X), X[::2, ::3], sp.csr_array(X), list(range(20_000 * rank))


def assert_from(value, rank):
    for found, expected in zip(value, value_of(rank), strict=True):
        assert np.array_equal(*(M.toarray() if sp.issparse(M) else M for M in (found, expected)))
    assert value[0].flags.writeable


def test_every_exchange_goes_in_pieces(tune):
    tune(Pieces(message_bytes=10_001))
    own = value_of(WORLD.rank)
    assert_from(WORLD.broadcast(own), 0)
    assert_from(WORLD.scatter([value_of(k) for k in range(WORLD.size)] if WORLD.rank == 0 else None), WORLD.rank)
    gathered = WORLD.gather(own)
    assert len(gathered) == (0 if WORLD.rank else WORLD.size)
    for values in (WORLD.allgather(own), gathered, WORLD.alltoall([own] * WORLD.size)):
        for rank, value in enumerate(values):
            assert_from(value, rank)


def test_a_label_is_small_whatever_the_value():
    assert len(parcels.Parcel.of(value_of(9)).label.pickled or b"") <= parcels._LABEL_BYTES


@pytest.mark.skipif(WORLD.size == 1, reason="one rank waits for nobody")
def test_a_collective_call_on_rank_0_alone_raises_on_every_rank():
    with pytest.raises(RuntimeError, match="collective call"):
        WORLD.decide(lambda: WORLD.sum(1))
    assert WORLD.sum(1) == WORLD.size


def test_flags_are_fetched_as_flags():
    layout = Layout.even(7, WORLD)
    fetched = layout.fetch(layout.indices() % 3 == 0, [6, 1, 3])
    assert fetched.dtype == bool and fetched.tolist() == [True, False, True]
