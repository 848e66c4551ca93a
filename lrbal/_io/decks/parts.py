"""The nodes, elements and sets of a part, of an instance, or of the whole model."""

from dataclasses import dataclass, field, replace

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array
from lrbal._io.decks import frames
from lrbal._io.decks.cards import LOST, Card
from lrbal._io.decks.element_types import ElementType, element_type
from lrbal._io.variables import damaged, require_fit

PER_INSTANCE = 2**32  # in the whole model, a node's key is its number plus this times the number of its instance
WITH_STAND_INS = ("rigidbody", "mpc", "pre-tensionsection")  # CalculiX keeps their values as a node's displacements
_NO_DIRECTION, _FIRST_ROTATION = 0, 4
_MOST_GENERATED = 10**7  # nodes or elements from one line
_NODE_BYTES = 300  # in Python's containers
_NOWHERE = [np.nan] * 3

Members = set[int] | None  # None where they are not known


@dataclass
class Part:
    points: dict[int, list[float]] = field(default_factory=dict)
    elements: list[tuple[ElementType, Array]] = field(default_factory=list)  # each row is a number and its nodes
    sets: dict[str, Members] = field(default_factory=dict)
    instances: list[str] = field(default_factory=list)
    turned: Members = field(default_factory=set)  # the nodes whose directions are those of a *TRANSFORM
    held: set[tuple[int, int]] = field(default_factory=set)  # nodes and directions
    first_directions: dict[int, int] = field(default_factory=dict)  # of the stand-ins, as in `Deck`
    unknown: list[str] = field(default_factory=list)  # element types and keywords whose directions are not known
    is_whole: bool = True  # whether `points` has every node
    frame: frames.Frame = frames.GLOBAL

    def read(self, card: Card) -> None:
        readers = {
            "node": self._nodes,
            "ngen": self._line_of_nodes,
            "nfill": self._lose_nodes,
            "ncopy": self._lose_nodes,
            "nmap": self._lose_positions,
            "system": self._system,
            "nset": self._set,
            "transform": self._transform,
            "boundary": self._boundary,
            "rigidbody": lambda card: self._stand_for(card, "rotnode", _FIRST_ROTATION),
            "mpc": self._constraint,
            "pre-tensionsection": lambda card: self._stand_for(card, "node", _NO_DIRECTION),
            "element": self._elements,
            "elgen": self._rows_of_elements,
            "elcopy": lambda _: self.unknown.append("*ELCOPY"),
            LOST: self._lose_nodes,
        }
        if card.keyword in readers:
            readers[card.keyword](card)

    def copy(self) -> "Part":
        """For an instance, which may add to it."""
        own = {"points": dict(self.points), "elements": list(self.elements), "sets": dict(self.sets)}
        return replace(self, **own, unknown=list(self.unknown), held=set(), frame=frames.GLOBAL)  # type: ignore[arg-type]

    def add_instance(self, card: Card, part: "Part") -> None:
        _require_few(card, len(self.points) + len(part.points), np.inf)
        self.instances.append(card.parameters.get("name", ""))
        offset = PER_INSTANCE * len(self.instances)

        def keys(members: Members) -> Members:
            return None if members is None else {offset + number for number in members}

        points = frames.instance_frame(card).to_global(np.reshape(list(part.points.values()), (-1, 3)))
        self.points.update(zip((offset + number for number in part.points), points.tolist()))
        self.elements += [(kind, offset + table) for kind, table in part.elements]
        self.sets |= {f"{card.option('name')}.{name}": keys(members) for name, members in part.sets.items()}
        self.turned = _union(self.turned, keys(part.turned))
        self.unknown += part.unknown
        self.is_whole &= part.is_whole

    def _system(self, card: Card) -> None:
        self.frame = frames.system_frame(card)

    def _nodes(self, card: Card) -> None:
        table = np.reshape([card.numbers(row, 4) for row in card.rows()], (-1, 4))
        numbers = _whole(card, table[:, 0]).tolist()
        if card.option("system").startswith("s"):
            assume("Under *NODE, SYSTEM=S, the second angle is taken to rise from the x-y plane; else give `coords`.")
        self.points.update(zip(numbers, self.frame.to_global(frames.cartesian(card, table[:, 1:])).tolist()))
        self._extend(card.option("nset"), set(numbers))

    def _line_of_nodes(self, card: Card) -> None:
        """Those on a curve get no position."""
        is_straight = card.option("line", "l").startswith("l")
        for row in card.rows():
            first, last, step = _whole(card, card.numbers(row, 3)).tolist()
            numbers = _range(card, first, last, step)
            start, end = (self.points.get(number, _NOWHERE) if is_straight else _NOWHERE for number in (first, last))
            self.points.update(zip(numbers[1:-1], np.linspace(start, end, len(numbers))[1:-1].tolist()))
            self._extend(card.option("nset"), set(numbers))

    def _lose_nodes(self, card: Card) -> None:
        self.is_whole = False
        self._extend(card.option("nset") or card.option("newset"), None)

    def _lose_positions(self, card: Card) -> None:
        members = self._members(card.option("nset"))
        self.points |= dict.fromkeys(self.points.keys() if members is None else members & set(self.points), _NOWHERE)

    def _set(self, card: Card) -> None:
        prefix = f"{card.option('instance')}." if "instance" in card.parameters else ""
        parts: list[Members]
        if "elset" in card.parameters or "input" in card.parameters or any("<" in line for line in card.lines):
            parts = [None]
        elif "generate" in card.parameters:
            ranges = (_range(card, *_whole(card, card.numbers(row, 3)).tolist()) for row in card.rows())
            parts = [self._members(f"{prefix}{number}") for numbers in ranges for number in numbers]
        else:
            parts = [self._members(prefix + word.strip(' \t"')) for row in card.rows() for word in row if word.strip()]
        self._extend(card.option("nset"), _union(*parts))

    def _members(self, name: str) -> Members:
        """Of a set or of one node, perhaps with the name of its instance before it."""
        if name.isdecimal():
            return {int(name)}
        instance, _, number = name.lower().rpartition(".")
        names = [name.lower() for name in self.instances]
        if number.isdecimal() and instance in names:
            return {PER_INSTANCE * (1 + names.index(instance)) + int(number)}
        return self.sets.get(name.lower())

    def _extend(self, name: str, members: Members) -> None:
        if name:
            self.sets[name] = _union(self.sets.get(name, set()), members)

    def _transform(self, card: Card) -> None:
        self.turned = _union(self.turned, self._members(card.option("nset")))

    def _boundary(self, card: Card) -> None:
        if card.option("op") == "new":
            self.held = set()
        for name, *rest in card.rows():
            if rest and all(word.strip().isdecimal() for word in rest[:2]):
                directions = [k for k in (1, 2, 3) if int(rest[0]) <= k <= int(rest[:2][-1])]
                self.held.update((node, k) for node in self._members(name.strip()) or () for k in directions)

    def _constraint(self, card: Card) -> None:
        """Its value, an angle or a distance, is the displacement of its last node."""
        fields = [word.strip().lower() for row in card.rows() for word in row]
        if fields and fields[0] in ("meanrot", "dist") and fields[-1].isdecimal():
            self.first_directions[int(fields[-1])] = _NO_DIRECTION

    def _stand_for(self, card: Card, parameter: str, direction: int) -> None:
        self.first_directions |= dict.fromkeys(self._members(card.option(parameter)) or (), direction)

    def _elements(self, card: Card) -> None:
        kind = element_type(card.option("type"))
        if kind is None:
            self.unknown.append(card.option("type").upper())
            return
        rows = []
        fields: list[str] = []
        for row in card.rows():
            fields += row
            if len(fields) > kind.nodes:  # or else it goes on in the next line
                rows.append(card.numbers(fields, 1 + kind.nodes))
                fields = []
        if fields:
            raise damaged(card.path, f"its last {card.option('type').upper()} element has too few nodes")
        self.elements.append((kind, _whole(card, rows).reshape(-1, 1 + kind.nodes)))

    def _rows_of_elements(self, card: Card) -> None:
        for row in card.rows():
            master, *rest = _whole(card, card.numbers(row, 10)).tolist()
            masters = [(kind, table[table[:, 0] == master]) for kind, table in self.elements if master in table[:, 0]]
            if not masters:
                self.unknown.append("*ELGEN")
                continue
            kind, table = masters[-1]
            for count, node_step, element_step in (rest[:3], rest[3:6], rest[6:]):
                _require_few(card, count * len(table))
                step = np.r_[element_step or 1, np.full(kind.nodes, node_step or 1)]
                table = (table + np.arange(max(count, 1))[:, None, None] * step).reshape(-1, 1 + kind.nodes)
            self.elements.append((kind, table))


def _union(*parts: Members) -> Members:
    known = [part for part in parts if part is not None]
    return set().union(*known) if len(known) == len(parts) else None


def _whole(card: Card, values: object) -> Array:
    numbers = np.asarray(values, float)
    if not np.all((numbers == np.round(numbers)) & (abs(numbers) < PER_INSTANCE)):
        raise damaged(card.path, f"a node or an element under *{card.keyword.upper()} has no whole number")
    return numbers.astype(np.int64)


def _range(card: Card, first: int, last: int, step: int) -> range:
    """With both ends."""
    sign = 1 if last >= first else -1
    numbers = range(first, last + sign, sign * abs(step or 1))
    _require_few(card, len(numbers))
    return numbers


def _require_few(card: Card, count: int, most: float = _MOST_GENERATED) -> None:
    if count > most:
        raise damaged(card.path, f"one line under *{card.keyword.upper()} claims {count} nodes or elements")
    require_fit(card.path, (count,), _NODE_BYTES * count)
