"""A deck as its keywords, each with its lines of data. Included files stand where they are named."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import InputError
from lrbal._io import endings, text
from lrbal._io.variables import DEEPEST, damaged, reading, too_deep

LOST = "#lost"  # the keyword that stands for a file that is missing
_WITH_INPUT = ("node", "element")  # those whose file of data is needed
# Those that are read, and long enough to be abbreviated.
_KEYWORDS = ("boundary", "element", "include", "instance", "system", "transform")
_PARAMETERS = ("elset", "generate", "input", "instance", "line", "name", "newset", "nset", "part", "system", "type")
_MOST_INCLUSIONS = 1000  # of one file. A few files that each include the next twice would take for ever.
_PARAMETER = re.compile(r'(?:"[^"]*"|[^,"])+')
_NEXT_PARAMETERS = re.compile(r"\s*([a-z][\w ]*=|(gen[a-z]*|internal|unsorted)\s*(,|$))", re.I)
_NAMED_FILE = re.compile(r'^[ \t]*\*[a-z][^*]*?\binput *= *("[^"]*"|[^,\n]*)', re.I | re.M)


@dataclass
class Card:
    path: Path
    keyword: str  # in lower case and without spaces, as are the names of the parameters
    parameters: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def option(self, name: str, default: str = "") -> str:
        return self.parameters.get(name, default).lower()

    def rows(self) -> Iterator[list[str]]:
        for line in self.lines:
            yield line.rstrip(", \t").split(",")

    def numbers(self, fields: list[str], count: int) -> list[float]:
        """The first `count`. An empty field is zero, and a <parameter> is not known."""
        try:
            values = [_number(word) for word in fields[:count]]
        except ValueError:
            line = ",".join(fields)[:60]
            raise damaged(self.path, f"{line!r} under *{self.keyword.upper()} is not a line of numbers") from None
        return values + [0.0] * (count - len(values))


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        word = word.replace(" ", "").replace("\t", "").lower()
        return np.nan if word.startswith("<") else float(word.replace("d", "e") or 0)


def cards_of(deck: Path) -> list[Card]:
    cards = [Card(deck, "", {})]
    inclusions: Counter[Path] = Counter()

    def read(path: Path, outer: tuple[Path, ...]) -> None:
        real = path.resolve()
        if real in outer:
            raise InputError(f"{path} includes itself, perhaps through other files; correct the *INCLUDE.")
        inclusions[real] += 1
        if len(outer) > DEEPEST or inclusions[real] > _MOST_INCLUSIONS:
            raise too_deep(deck)
        content = _content(path)
        for line in _lines(content):
            if not line.startswith("*"):
                cards[-1].lines.append(line)
                continue
            card = _card(path, line)
            if card.keyword != "include":
                cards.append(card)
            if card.keyword == "include" or (card.keyword in _WITH_INPUT and "input" in card.parameters):
                include(card, (*outer, real))
        if cards[-1].keyword in _WITH_INPUT:
            endings.check_ending(path, content, of_integers=True)

    def include(card: Card, outer: tuple[Path, ...]) -> None:
        name = card.parameters.get("input", "")
        if found := _located(name, deck, card.path):
            read(found, outer)
            return
        assume(
            f"{card.path} includes {name}, which is missing, so places may lack labels and positions; copy that too.",
            doubtful=True,
        )
        cards.append(Card(card.path, LOST, {}))

    read(deck, ())
    return cards


def included_files(deck: Path) -> set[Path]:
    """Those that it names itself."""
    names = [name.strip(' \t"') for name in _NAMED_FILE.findall(_content(deck))]
    return {found.resolve() for name in names if (found := _located(name, deck, deck))}


def _content(path: Path) -> str:
    with reading(path):
        return text.decode(text.read_bytes(path))


def _lines(content: str) -> Iterator[str]:
    """Without comments. A keyword's line is joined with those that continue it."""
    keyword = ""
    for line in map(str.strip, content.split("\n")):
        if not line or line.startswith("**"):
            continue
        if keyword.endswith(",") and _NEXT_PARAMETERS.match(line):
            keyword += line
            continue
        if keyword:
            yield keyword
        keyword = line if line.startswith("*") else ""
        if not keyword:
            yield line
    if keyword:
        yield keyword


def _card(path: Path, line: str) -> Card:
    keyword, *parts = _PARAMETER.findall(line)
    pairs = (part.partition("=") for part in parts)
    parameters = {_spelled_out(name, _PARAMETERS): value.strip(' \t"') for name, _, value in pairs}
    return Card(path, _spelled_out(keyword[1:], _KEYWORDS), parameters)


def _spelled_out(word: str, known: tuple[str, ...]) -> str:
    """Abaqus takes any start of a name that no other name has."""
    word = "".join(word.lower().split())
    meant = [name for name in known if name.startswith(word)]
    return meant[0] if len(meant) == 1 else word


def _located(name: str, deck: Path, including: Path) -> Path | None:
    """From the job's folder, as the solvers do. A deck may also have been moved, zipped, or made on Windows."""
    given = Path(name.replace("\\", "/"))
    places = [deck.parent / given, including.parent / given, deck.parent / given.name]
    with reading(including):
        for place in places:
            for path in (place, Path(f"{place}.gz")):
                if path.is_file():
                    return path
        beside = (path for place in places if place.parent.is_dir() for path in sorted(place.parent.iterdir()))
        return next((path for path in beside if path.name.lower() == given.name.lower() and path.is_file()), None)
