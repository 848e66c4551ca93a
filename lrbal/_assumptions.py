"""What lrbal infers about a source. Each guess is stated where it is made, and the result lists them all."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from lrbal._base import warn

_LISTENERS: ContextVar[tuple[list[str], ...]] = ContextVar("assumptions", default=())


def assume(sentence: str, doubtful: bool = False) -> None:
    """Say what was inferred, and how to overrule it. A `doubtful` guess is a warning too. Rank 0's are kept."""
    listeners = _LISTENERS.get()
    unaware = [noted for noted in listeners if sentence not in noted]
    for noted in unaware:
        noted.append(sentence)
    if doubtful and len(unaware) == len(listeners):
        warn(sentence)


@contextmanager
def noting(earlier: tuple[str, ...] = ()) -> Iterator[list[str]]:
    """The `earlier` sentences, and all that are assumed inside the block."""
    noted = list(earlier)
    token = _LISTENERS.set((*_LISTENERS.get(), noted))
    try:
        yield noted
    finally:
        _LISTENERS.reset(token)
