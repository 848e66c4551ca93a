"""How users name candidates: by index, by label, or for a structure by node. Everything here is collective."""

import difflib
from collections.abc import Iterator

import numpy as np

from lrbal._assumptions import assume
from lrbal._backends.convert import is_alike_on_all
from lrbal._balancing.catalogue import Catalogue
from lrbal._base import Array, InputError
from lrbal._io.masks import Indices, as_indices
from lrbal._model.record import FREEDOMS_OF_A_NODE
from lrbal._parallel.layout import Layout
from lrbal._structures.freedoms import DIRECTIONS, directions_in

_COMPARED = 20_000  # labels of a rank, in search of one like a misspelt one


def has_labels(value: object) -> bool:
    """Not collective."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype.kind in "US"
    return any(isinstance(item, str | bytes) for item in listed(value))


def listed(value: object) -> list:
    """Not collective."""
    return np.ravel(np.array(list(value) if isinstance(value, set | range) else value, object)).tolist()


def indices_of(name: str, value: Indices, catalogue: Catalogue) -> Array:
    """From indices, labels, or some of each."""
    if not has_labels(value):
        return _with_halves_told(name, as_indices(name, value, catalogue.layout.size), catalogue)
    items = [item.decode() if isinstance(item, bytes) else item for item in listed(value)]
    known = _labelled(name, [item.strip() for item in items if isinstance(item, str)], catalogue)
    return as_indices(
        name, [known[item.strip()] if isinstance(item, str) else item for item in items], catalogue.layout.size
    )


def _with_halves_told(name: str, indices: Array, catalogue: Catalogue) -> Array:
    """The number of a degree of freedom is easily taken for the index of its force or its velocity."""
    count = catalogue.layout.size // 2
    if catalogue.half == 1 and np.any(indices < count):
        index = indices[indices < count][0]
        assume(
            f"Index {index} in {name} is a displacement. For the force, the velocity or the acceleration at that "
            f"degree of freedom, give {count + index} or its label.",
            doubtful=True,
        )
    return indices


def _labelled(name: str, wanted: list[str], catalogue: Catalogue) -> dict[str, int]:
    """A structure has each label twice, and it means the state that is read, or forced, as usual."""
    layout, labels = catalogue.layout, catalogue.labels
    if labels is None:
        raise InputError(f"{name} has {wanted[0]!r}, but the candidates have no labels; give zero-based indices.")
    is_meant = np.isin(labels, wanted) & (labels != "")
    is_usual = np.ones(layout.local, bool) if catalogue.half is None else catalogue.in_usual_half()
    parts = (layout.gather(X[is_meant]).tolist() for X in (labels, is_usual, layout.indices()))
    found: dict[str, tuple[bool, int]] = {}
    for label, usual, index in sorted(zip(*parts), key=lambda entry: not entry[1]):
        if (first := found.setdefault(label, (usual, index))) != (usual, index) and first[0] == usual:
            raise InputError(f"{name} has {label!r}, the label of both {first[1]} and {index}; give the index.")
    for label in (label for label in wanted if label not in found):
        alike = difflib.get_close_matches(label, labels[:_COMPARED].tolist(), 1, 0.1)
        example = next((f", such as {own[0]!r}" for own in layout.comm.allgather(alike) if own), "")
        raise InputError(f"{name} has {label!r}, but no candidate has that label; give an index, or a label{example}.")
    return {label: index for label, (_, index) in found.items()}


def of_freedoms(name: str, values: Array, catalogue: Catalogue) -> tuple[Array, Array] | None:
    """For a structure's states, from an entry for each degree of freedom or each node: this rank's, and a mask of the
    states that they are meant for. A node's entry is meant for its translations. None if they are neither.
    """
    layout = catalogue.layout
    comm, count = layout.comm, layout.size // 2
    if catalogue.half is None or comm.all(len(values) == layout.size):
        return None
    if not is_alike_on_all(1.0 * values[:, None], comm):  # each rank gives its own
        own = Layout.of(len(values), comm)
        if own.size != count:
            return None
        values = own.gather(values)
    if len(values) == count:
        return values[layout.indices() % count], catalogue.in_usual_half()
    nodes = _nodes(catalogue, len(values))
    if nodes is None:
        if layout.fits(len(values)):
            return None
        how_many = f" of the {catalogue.node_count}" * bool(catalogue.node_count)
        raise InputError(
            f"{name} has {len(values)} entries; give one for each node{how_many}, for each of the {count} degrees "
            f"of freedom, or for each candidate, {layout.size} in all."
        )
    is_usual = catalogue.in_usual_half() if catalogue.on_request is None else ~catalogue.on_request
    return values[nodes], is_usual & (nodes >= 0)


def _nodes(catalogue: Catalogue, wanted: int) -> Array | None:
    """The node of each of this rank's states, if there are so many."""
    layout, count = catalogue.layout, catalogue.layout.size // 2
    if catalogue.node_count == wanted:
        return catalogue.nodes
    for keys in _node_keys(catalogue):
        whole = layout.collect(keys)[:count]
        numbers = layout.comm.decide(lambda: _in_order_of_appearance(whole))
        if numbers.max() + 1 == wanted:
            return numbers[layout.indices() % count]
    each, left_over = divmod(count, max(wanted, 1))
    if left_over or each not in FREEDOMS_OF_A_NODE or any(True for _ in _node_keys(catalogue)):
        return None
    assume(
        f"An array of {wanted} entries has one for each node, with {each} consecutive degrees of freedom. To overrule "
        "that, give an entry for each degree of freedom."
    )
    return layout.indices() % count // each


def _node_keys(catalogue: Catalogue) -> Iterator[Array]:
    """What the states of one node have in common."""
    labels = catalogue.labels
    if catalogue.nodes is not None:
        yield catalogue.nodes
    if labels is not None and catalogue.layout.comm.any(np.any(np.char.find(labels, ".") > 0)):
        yield np.array([label.rpartition(".")[0] for label in labels.tolist()], str)
    if catalogue.coords is not None:
        yield np.nan_to_num(catalogue.coords, nan=np.inf)


def _in_order_of_appearance(keys: Array) -> Array:
    _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[which.ravel()]


def labels_at(catalogue: Catalogue, indices: Array) -> Array | None:
    if catalogue.labels is None:
        return None
    layout = catalogue.layout
    here = {i: catalogue.labels[i - layout.start] for i in indices if layout.start <= i < layout.stop}
    known = {i: label for part in layout.comm.allgather(here) for i, label in part.items()}
    return np.array([known[i] for i in indices])


def directions_at(catalogue: Catalogue, indices: Array, labels: Array | None, places: Array) -> Array | None:
    """What each reads or pushes along, or "". Its label says, or else its position among those of its node.

    `places` numbers the place of each. None if no direction is known.
    """
    if any(named := directions_in(labels)):
        return np.array(named)
    if catalogue.half is None and catalogue.probes is None:
        return None
    directions = np.array(
        [_by_position(catalogue, index, indices[places == place]) for index, place in zip(indices, places)]
    )
    if not any(directions):
        return None
    if catalogue.half is not None:
        assume(
            "A node's degrees of freedom are taken to be x, y, z and then the rotations, for the places' directions. "
            "To overrule that, give them labels like 33.uz."
        )
    return directions


def _by_position(catalogue: Catalogue, index: int, probe: Array) -> str:
    layout, most = catalogue.layout, len(DIRECTIONS)
    length = layout.size if catalogue.half is None else layout.size // 2
    first = index - index % length
    around = np.arange(max(index - most, first), min(index + most + 1, first + length))
    keys = catalogue.coords if catalogue.probes is None else catalogue.probes[:, None]
    if keys is None:
        node = np.intersect1d(around, probe)
    else:
        node = around[(layout.fetch(keys, around) == layout.fetch(keys, [index])).all(axis=1)]
    has_rotations = catalogue.on_request is not None and layout.fetch(catalogue.on_request, node).any()
    is_plain = len(node) == most or (len(node) in FREEDOMS_OF_A_NODE and not has_rotations)
    return DIRECTIONS[index - node[0]] if is_plain and np.ptp(node) == len(node) - 1 else ""
