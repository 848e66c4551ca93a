"""Text that ends in a number and not in a line end. It was typed so, or it is cut inside that number."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from lrbal._assumptions import assume
from lrbal._io.variables import damaged

COMPARED_LINES = 20
TAIL_LENGTH = 4096  # characters; room for those lines
_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)(\d*)([.,]\d*)?(?:[ed][+-]?(\d*))?", re.I)
_FEWEST_ALIKE = 3  # numbers of one form, to show that a program wrote them so
_PRINTED_DECIMALS = 6  # nobody types so many in every number
_USUAL_EXPONENT = 2  # digits


class _Form(NamedTuple):
    """The lengths of the parts of a number."""

    whole: int
    fraction: int  # with its point
    exponent: int


def watched(path: Path, blocks: Iterable[str]) -> Iterator[str]:
    """The same blocks of lines, of which the last is checked."""
    tail = ""
    for block in blocks:
        tail = (tail + block[-TAIL_LENGTH:])[-TAIL_LENGTH:]
        yield block
    check_ending(path, tail)


def check_ending(path: Path, tail: str, of_integers: bool = False) -> None:
    """For lines with spaces or commas between their numbers."""
    if not tail or tail[-1].isspace() or tail[-1] == ",":
        return
    lines = tail[-TAIL_LENGTH:].split("\n")[-COMPARED_LINES:]
    if lines[-1].lstrip().startswith(("%", "#", "*")):
        return
    if lines[-1].count("(") > lines[-1].count(")"):
        raise damaged(path, "it ends inside its last number")
    rows = [line.replace(",", " ").split() for line in lines]
    if len(rows) > 1 and len(rows[-1]) < len(rows[-2]):
        rows = rows[-1:]  # those above are of another kind, or this one has lost some numbers
    check_last_number(path, [row[-1] for row in rows if len(row) == len(rows[-1])], of_integers)


def check_last_number(path: Path, column: Sequence[str], of_integers: bool) -> None:
    """Refuse or warn, unless it is as long as those above it. `of_integers` says that whole numbers are usual."""
    last = _form(column[-1])
    if last is None:
        return
    above = [form for form in map(_form, column[:-1]) if form]
    if _is_cut(column[-1], last, above):
        raise damaged(path, f"its last number, {column[-1]}, is shorter than those above it, and has no line end")
    if not _is_whole(last, above, of_integers):
        assume(
            f"The last line of {path} has no line end, so its number {column[-1]} may be cut; if it is whole, add one.",
            doubtful=True,
        )


def _form(number: str) -> _Form | None:
    found = _NUMBER.fullmatch(number)
    return _Form(*map(len, found.groups(""))) if found else None


def _is_cut(number: str, last: _Form, above: list[_Form]) -> bool:
    """Whether it is the start of the one form, such as 1.250000e-03, in which a program wrote the others."""
    if len(above) < _FEWEST_ALIKE or len(set(above)) > 1:
        return False
    usual = above[0]
    if usual.fraction <= _PRINTED_DECIMALS or last.exponent >= usual.exponent or last.whole != usual.whole:
        return False
    if number.lstrip("+-").startswith("0"):  # such as 0.5, which was typed below them
        return last.fraction == usual.fraction
    return last.fraction == usual.fraction or (last.fraction < usual.fraction and not last.exponent)


def _is_whole(last: _Form, above: list[_Form], of_integers: bool) -> bool:
    if last.exponent >= _USUAL_EXPONENT:
        return all(form.exponent <= last.exponent for form in above)
    if len(above) < _FEWEST_ALIKE - 1 or any(form[1:] != last[1:] for form in above):
        return False
    if last.fraction or last.exponent:
        return True
    return of_integers and all(form.whole <= last.whole for form in above)
