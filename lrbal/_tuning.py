"""Tuning: small frozen records, whose defaults are what lrbal runs with."""

from dataclasses import dataclass
from typing import Any, Self

_in_force: dict[type, list[Any]] = {}


class Tuning:
    """The base of such a record. To try other values, run the work inside `with Record(field=value):`."""

    @classmethod
    def in_force(cls) -> Self:
        return _stack_of(cls)[-1]

    def __enter__(self) -> Self:
        _stack_of(type(self)).append(self)
        return self

    def __exit__(self, *_: object) -> None:
        _stack_of(type(self)).pop()


def _stack_of(kind: type) -> list[Any]:
    return _in_force.get(kind) or _in_force.setdefault(kind, [kind()])


@dataclass(frozen=True)
class Pieces(Tuning):
    """How much is read, or sent, at a time."""

    text_characters: int = 2**20
    message_bytes: int = 2**30  # MPI counts in 32 bits
    chunk_bytes: int = 2**27  # of whole snapshots; more do not make the products faster
    chunk_snapshots: int = 16  # at least, as fewer make the products slower
    block_bytes: int = 2**25  # of some rows of all snapshots; more make neither the reading nor the product faster
    block_rows: int = 2048  # at least; shorter pieces are slow to read


@dataclass(frozen=True)
class WorthAThread(Tuning):
    """Less work does not repay starting one."""

    factor_bytes: float = 4e6
    banded_rows: int = 200_000  # on a rank
    pivot_blocks: int = 32


@dataclass(frozen=True)
class Waits(Tuning):
    """In seconds."""

    for_other_ranks: float = 5.0  # to notice that a rank has failed, before it ends the job
    for_the_network: float = 3.0  # to show a new file on every host
    before_advice: float = 10  # that a factorisation must take for advice to be worth giving
    before_the_bar: float = 2  # shorter runs show nothing
    between_redraws: float = 0.1
    between_lines: float = 2  # of progress, at least


@dataclass(frozen=True)
class Saving(Tuning):
    """How often a checkpoint is written."""

    work_per_save: float = 20  # seconds of work for each second of saving
    least_seconds: float = 0.25
