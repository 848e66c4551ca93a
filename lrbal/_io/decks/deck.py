"""What a deck says of its nodes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array
from lrbal._io.decks.cards import LOST, Card, cards_of
from lrbal._io.decks.faces import inner_nodes
from lrbal._io.decks.parts import PER_INSTANCE, WITH_STAND_INS, Part
from lrbal._io.variables import damaged

_OF_CALCULIX = ("node", "element", "nset", "boundary", "transform", "frequency", LOST, *WITH_STAND_INS)
_MOST_DIRECTIONS = 11


@dataclass(frozen=True, eq=False)
class Deck:
    """Arrays have a row for each node: those outside any instance, and then each instance's, by their numbers."""

    path: Path
    numbers: Array
    owners: Array  # 0, or the number of the node's instance
    instances: list[str]
    coords: Array  # NaN where the deck does not say
    directions: Array  # whether the node's elements give it direction 1, 2, …
    is_turned: Array  # whether its directions are local ones
    held: set[tuple[int, int]]  # nodes and directions
    first_directions: Array  # what its direction 1 stands for in CalculiX: itself, the rotation 4, or 0 for none
    unknown: list[str]  # element types that `directions` leaves out
    is_whole: bool  # whether it has every node
    on_surface: Array | None  # unless the elements do not show it

    @property
    def has_distinct_numbers(self) -> bool:
        return len(np.unique(self.numbers)) == len(self.numbers)

    def names(self) -> list[str]:
        """With their instance, where the number is not enough."""
        if self.has_distinct_numbers:
            return list(map(str, self.numbers.tolist()))
        prefixes = ["", *(f"{name}." for name in self.instances)]
        return [f"{prefixes[owner]}{number}" for owner, number in zip(self.owners.tolist(), self.numbers.tolist())]


def read_deck(path: Path, is_calculix: bool) -> Deck | None:
    """None if it has no nodes."""
    cards = cards_of(path)
    model = _model(_of_calculix(cards) if is_calculix else cards)
    if is_calculix:  # under *TRANSFORM it holds nodes in local directions, but writes its matrices in global ones
        model.held = {(node, k) for node, k in model.held if model.turned is not None and node not in model.turned}
        model.turned = set()
    used = [table[:, 1:].ravel() for _, table in model.elements]
    keys = np.unique(np.concatenate([np.array(list(model.points), np.int64), *used]))
    keys = keys[keys % PER_INSTANCE > 0]  # an element lists 0 for a node that it lacks
    if not len(keys):
        return None
    coords = np.array([model.points.get(key, [np.nan] * 3) for key in keys.tolist()])
    is_turned = np.ones(len(keys), bool) if model.turned is None else np.isin(keys, list(model.turned))
    owners, numbers = np.divmod(keys, PER_INSTANCE)
    directions = _directions(model, keys)
    first = np.array([model.first_directions.get(key, 1) for key in keys.tolist()])
    facts = coords, directions, is_turned, model.held, first
    may_hide_solids = not model.elements or not model.is_whole or any("3D" in name.upper() for name in model.unknown)
    inner = None if may_hide_solids else inner_nodes(model.elements)
    on_surface = None if inner is None else ~np.isin(keys, inner)
    return Deck(path, numbers, owners, model.instances, *facts, model.unknown, model.is_whole, on_surface)


def _of_calculix(cards: list[Card]) -> list[Card]:
    """Up to the step that wrote the matrices. It ignores coordinate systems and parts."""
    own = []
    for card in cards:
        if card.keyword == "system" or (card.keyword == "node" and card.parameters.pop("system", "R").upper() != "R"):
            assume(
                f"The coordinate systems in {card.path} are ignored, as CalculiX ignores them; else give `coords`.",
                doubtful=True,
            )
        if card.keyword in _OF_CALCULIX:
            own.append(card)
        if card.keyword == "endstep" and any(other.option("solver") == "matrixstorage" for other in own):
            break
    return own


def _model(cards: list[Card]) -> Part:
    model = current = Part()
    parts: dict[str, Part] = {}
    opening = None  # the card that began the current part or instance
    for card in cards:
        if card.keyword in ("part", "instance") and opening:
            break
        if card.keyword == "part":
            opening = card
            current = parts[card.option("name")] = Part()
        elif card.keyword == "instance":
            opening = card
            current = parts.get(card.option("part"), Part(is_whole=False)).copy()
        elif card.keyword in ("endpart", "endinstance"):
            if opening and opening.keyword == "instance":
                model.add_instance(opening, current)
            opening, current = None, model
        else:
            current.read(card)
    if opening:
        raise damaged(opening.path, f"a *{opening.keyword.upper()} has no *END {opening.keyword.upper()}")
    if len(parts) == 1 and not model.instances and not model.points:  # as some mesh generators write
        return next(iter(parts.values()))
    return model


def _directions(model: Part, keys: Array) -> Array:
    is_plane = any(kind.is_plane for kind, _ in model.elements)
    directions = np.zeros((len(keys), _MOST_DIRECTIONS), bool)
    for kind, table in model.elements:
        nodes = np.unique(table[:, 1:])
        rows = np.searchsorted(keys, nodes[nodes % PER_INSTANCE > 0])
        for direction in kind.directions_in(is_plane):
            directions[rows, direction - 1] = True
    return directions
