"""Tuning: small frozen records, whose defaults are what lrbal runs with."""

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
