"""The node, the direction and the position of each row of an exported matrix, as far as its files say."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array, InputError
from lrbal._io import formats, node_lists
from lrbal._io.decks.deck import Deck
from lrbal._model.sites import ListedNodes

_GLOBAL = dict(enumerate(("ux", "uy", "uz", "rx", "ry", "rz"), 1))
_LOCAL = dict(enumerate(("u1", "u2", "u3", "r1", "r2", "r3"), 1))
_TRANSLATIONS, _WITH_ROTATIONS = 3, 6
_ROTATIONS = (4, 5, 6)
_NONE = -1  # in place of an index


@dataclass(frozen=True, eq=False)
class RowFacts:
    labels: Array | None = None
    barred: Array | None = None  # angles, and rows that are no places
    coords: Array | None = None
    all_coords: Array | None = None  # of held nodes too
    nodes: ListedNodes | None = None


def of_calculix(freedoms: Array, deck: Deck | None) -> RowFacts:
    """It expands a beam's or a shell's node to several, and lists each under the number of that node."""
    numbers, directions = freedoms.T
    is_place = np.zeros(len(freedoms), bool)
    is_place[np.unique(freedoms, axis=0, return_index=True)[1]] = True
    if not is_place.all():
        assume(
            "CalculiX has expanded beams or shells, so a node's place is the first of its rows, at the edge of its "
            "section; `allowed` opens the others."
        )
    nodes = None if deck is None else _matched(numbers, deck.numbers, deck)
    if deck is None or nodes is None:
        return _named(list(map(str, numbers.tolist())), directions, is_place)
    # The faces of a plane element move apart, and the section at a held node turns, while the node does not move.
    own = deck.directions[nodes]
    is_place &= ~((directions == _TRANSLATIONS) & own[:, 0] & ~own[:, 2] & (not deck.unknown))
    is_place &= np.array([pair not in deck.held for pair in zip(numbers.tolist(), directions.tolist())])
    first = _taken(deck.first_directions, nodes, 1)
    return _on_deck(deck, nodes, np.column_stack([numbers, directions - 1 + first]), is_place & (first > 0))


def of_abaqus(freedoms: Array, deck: Deck | None, printed: Path | None) -> RowFacts:
    """For matrices that name their nodes. Its own nodes, inside elements, have no positive numbers."""
    numbers, directions = freedoms.T
    solver_numbers = None if deck is None else _solver_numbers(deck, printed, numbers[numbers > 0])
    nodes = None if deck is None or solver_numbers is None else _matched(numbers, solver_numbers, deck)
    if deck is not None and nodes is not None:
        return _on_deck(deck, nodes, freedoms, numbers > 0)
    is_turned = np.full(len(numbers), deck is not None and deck.is_turned.any())
    return _named(list(map(str, numbers.tolist())), directions, numbers > 0, is_turned)


def of_elements(deck: Deck, size: int, printed: Path | None) -> RowFacts:
    """For Abaqus's matrices that only count their rows: node by node, in the directions that the elements have."""
    if deck.unknown:
        return unnamed(f"The directions of {deck.unknown[0]} in {deck.path} are not known")
    order = _solver_order(deck, printed)
    if order is None:
        return unnamed(f"{deck.path} has nodes outside its instances, and no .dat file says how they are numbered")
    nodes, directions = np.nonzero(deck.directions[order])
    if len(nodes) == size:
        freedoms = np.column_stack([deck.numbers[order[nodes]], directions + 1])
        return _on_deck(deck, order[nodes], freedoms, np.ones(size, bool))
    each, left_over = divmod(size, len(order))
    is_even = len(order) == 1 or (not left_over and each in (_TRANSLATIONS, _WITH_ROTATIONS))
    if len(nodes) or not deck.is_whole or not is_even:
        return unnamed(f"The elements in {deck.path} have {len(nodes)} degrees of freedom, but the matrices {size}")
    assume(
        f"{deck.path} has no elements, so each node is taken to have {each} rows, which get no labels and are all "
        "taken for displacements; add the elements, or give `coords` and `allowed`.",
        doubtful=True,
    )
    return RowFacts(coords=np.repeat(deck.coords[order], each, axis=0), all_coords=deck.coords)


def of_ansys(mapping: Path, positions: Path | None, deck: Deck | None, size: int) -> RowFacts:
    """Its mapping has a node and a direction for each row, or only the nodes in the order of the rows."""
    freedoms = node_lists.ansys_freedoms(mapping)
    if freedoms is not None:
        require_one_a_row(mapping, freedoms, size)
        numbers = freedoms[:, 0]
    else:
        listed = np.ravel(formats.read_array(mapping, "indices")[0]).astype(np.int64)
        each, left_over = divmod(size, max(len(listed), 1))
        if left_over or not len(listed) or each not in (_TRANSLATIONS, _WITH_ROTATIONS):
            return unnamed(f"{mapping} has {len(listed)} nodes for {size} rows, and no directions")
        numbers = np.repeat(listed, each)
    known, points, is_turned = _listed_nodes(positions, deck, numbers)
    nodes = _indices(numbers, known)
    coords = _taken(points, nodes, np.nan)
    if freedoms is None:
        heights = coords[:, 2:][np.isfinite(coords[:, 2:])]
        if each == _TRANSLATIONS and len(np.unique(heights)) < 2:
            assume(
                f"Each node in {mapping} is taken to have 3 rows. They get no labels, as the third may be uz or a "
                "plane beam's angle; give HBMAT's mapping, or `allowed`.",
                doubtful=True,
            )
            return RowFacts(coords=coords, all_coords=points)
        names = ", ".join(list(_GLOBAL.values())[:each])
        assume(f"Each node in {mapping} is taken to have the rows {names}; if not, give HBMAT's mapping.")
        freedoms = np.column_stack([numbers, np.arange(size) % each + 1])
    directions = freedoms[:, 1]
    named = _named(list(map(str, numbers.tolist())), directions, directions > 0, _taken(is_turned, nodes, False))
    listed_nodes = ListedNodes(nodes, len(known), None if deck is None else deck.on_surface)
    return replace(named, coords=coords, all_coords=points, nodes=listed_nodes)


def with_table(rows: RowFacts, freedoms: Array, positions: Path | None) -> RowFacts:
    """With the positions from a table of nodes, if no deck gave any."""
    if rows.coords is not None or positions is None:
        return rows
    numbers = freedoms[:, 0]
    known, points, _ = _listed_nodes(positions, None, numbers)
    return replace(rows, coords=_taken(points, _indices(numbers, known), np.nan), all_coords=points)


def require_one_a_row(path: Path, freedoms: Array, size: int) -> None:
    if len(freedoms) != size:
        raise InputError(
            f"{path} has {len(freedoms)} lines for {size} rows, so a file may be cut short; export them again."
        )


def _listed_nodes(path: Path | None, deck: Deck | None, wanted: Array) -> tuple[Array, Array, Array]:
    """Their numbers, their positions, and whether they are turned, as NLIST's three angles say."""
    if deck is not None:
        return deck.numbers, deck.coords, deck.is_turned
    table = np.empty((0, 4)) if path is None else np.asarray(formats.read_array(path)[0], float)
    if table.shape[1] <= _TRANSLATIONS and np.isin(wanted, table[:, 0]).all():
        assume(
            f"The first column of {path} may be node numbers or x, so places get no positions; write the number, x, "
            "y and z of each node.",
            doubtful=True,
        )
        table = np.empty((0, 4))
    elif table.shape[1] <= _TRANSLATIONS:
        assume(f"Row k of {path} is taken for node k; if it is not, write the nodes' numbers as the first column.")
        table = np.column_stack([np.arange(1, len(table) + 1), table])
    return table[:, 0].astype(np.int64), table[:, 1:4], np.count_nonzero(table[:, 4:], axis=1) > 0


def _printed_numbers(deck: Deck, printed: Path | None) -> Array | None:
    """The solver's number of each node, if the job's .dat file has those of all that elements use."""
    if printed is None or not deck.instances:
        return None
    listed = node_lists.abaqus_numbers(printed)
    names = ["", *map(str.lower, deck.instances)]
    listed = {(name if name in names else "", own): number for (name, own), number in listed.items()}
    keys = zip((names[owner] for owner in deck.owners.tolist()), deck.numbers.tolist())
    numbers = np.array([listed.get(key, 0) for key in keys])
    return numbers if numbers.any() and numbers[deck.directions.any(axis=1)].all() else None


def _solver_order(deck: Deck, printed: Path | None) -> Array | None:
    """The deck's nodes in the order of the rows."""
    numbers = _printed_numbers(deck, printed)
    if numbers is not None:
        return np.argsort(numbers)
    owners = np.unique(deck.owners[deck.directions.any(axis=1)] if deck.directions.any() else deck.owners)
    if len(owners) > 1 and owners[0] == 0:
        return None
    if len(owners) > 1:
        _assume_order(deck)
    return np.arange(len(deck.numbers))


def _solver_numbers(deck: Deck, printed: Path | None, wanted: Array) -> Array | None:
    """Those of the deck's nodes. In an assembly, Abaqus counts through the instances."""
    if not deck.instances:
        return deck.numbers
    numbers = _printed_numbers(deck, printed)
    if numbers is not None:
        return numbers
    counted = np.arange(1, len(deck.numbers) + 1)
    own_fit = deck.has_distinct_numbers and np.isin(wanted, deck.numbers).all()
    counted_fit = np.isin(wanted, counted).all()
    if own_fit and (not counted_fit or np.array_equal(deck.numbers[wanted - 1], wanted)):
        return deck.numbers
    if counted_fit and not own_fit and deck.is_whole and deck.owners.all():
        _assume_order(deck)
        return counted
    assume(
        f"{deck.path} does not show how Abaqus numbered its instances' nodes, so places get no positions; put the "
        "job's .dat file beside it, or give `coords`.",
        doubtful=True,
    )
    return None


def _assume_order(deck: Deck) -> None:
    assume(
        f"Abaqus is taken to number the instances' nodes in the order of {deck.path}; the job's .dat file beside it, "
        "or `coords`, overrule that."
    )


def _matched(numbers: Array, known: Array, deck: Deck) -> Array | None:
    """The deck's node for each row. None if it has none of them."""
    nodes = np.where(numbers > 0, _indices(numbers, known), _NONE)
    if np.any(nodes != _NONE):
        return nodes
    assume(f"{deck.path} has none of the matrices' nodes, so places get no positions; give `coords`.", doubtful=True)
    return None


def _on_deck(deck: Deck, nodes: Array, freedoms: Array, is_place: Array) -> RowFacts:
    """A node that a whole deck lacks is one that the solver has added."""
    names = deck.names()
    numbers, directions = freedoms.T
    own = [str(number) if node == _NONE else names[node] for node, number in zip(nodes.tolist(), numbers.tolist())]
    is_added = (nodes == _NONE) & deck.is_whole
    if is_added.any():
        assume(
            f"Rows at nodes that {deck.path} lacks are taken for the solver's own, so only `allowed` opens them.",
            doubtful=not deck.directions.any() and not deck.unknown,
        )
    coords = _taken(deck.coords, nodes, np.nan)
    if np.isnan(coords[is_place & ~is_added]).any():
        assume(f"{deck.path} does not list the positions of all nodes, so some places have none; give `coords`.")
    named = _named(own, directions, is_place & ~is_added, _taken(deck.is_turned, nodes, False))
    listed = ListedNodes(nodes, len(deck.numbers), deck.on_surface)
    return replace(named, coords=coords, all_coords=deck.coords, nodes=listed)


def _named(nodes: list[str], directions: Array, is_place: Array, is_turned: Array | None = None) -> RowFacts:
    turned = [False] * len(nodes) if is_turned is None else is_turned.tolist()
    rows = zip(nodes, directions.tolist(), turned)
    labels = [f"{node}.{(_LOCAL if is_local else _GLOBAL).get(k, k)}" for node, k, is_local in rows]
    return RowFacts(np.where(is_place, labels, ""), ~is_place | np.isin(directions, _ROTATIONS))


def unnamed(cause: str) -> RowFacts:
    assume(
        f"{cause}, so rows get no labels or positions, and are all taken for displacements; export them with their "
        "nodes and directions, or give `coords` and `allowed`.",
        doubtful=True,
    )
    return RowFacts()


def _indices(wanted: Array, numbers: Array) -> Array:
    """Where each is among `numbers`."""
    places = {number: k for k, number in enumerate(numbers.tolist())}
    return np.array([places.get(number, _NONE) for number in wanted.tolist()])


def _taken(values: Array, nodes: Array, missing: float) -> Array:
    """An index of -1 finds the row that is added here."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), missing, values.dtype)])[nodes]
