"""What several sources must have in common, which is their candidates. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lrbal._balancing.candidates import Readings
from lrbal._balancing.catalogue import Catalogue
from lrbal._base import Array, InputError
from lrbal._pair import Pair, each_side

_SAME_POSITION = 1e-6  # of the extent of all: a file may have rounded them to single precision


def require_alike(catalogues: Sequence[Catalogue], what: str) -> None:
    """Positions and labels are compared where both sources have them."""
    remedy = "Operating points share their candidates, so give them one mesh and one numbering"
    for k, other in enumerate(catalogues):
        for j, first in enumerate(catalogues[:k]):
            pair = f"sources {j + 1} and {k + 1}"
            if other.layout.size != first.layout.size:
                counts = f"{first.layout.size} and {other.layout.size}"
                raise InputError(f"{pair} differ in their number of {what}: {counts}. {remedy}.")
            if {first.half, other.half} == {0, 1}:
                raise InputError(f"only one of {pair} measures displacements; give both the same `measure`.")
            if not np.array_equal(other.layout.offsets, first.layout.offsets):
                raise InputError(f"{pair} are spread differently over the ranks; give each rank the same rows of both.")
            for fact, differs in (("position", _elsewhere(first, other)), ("label", _otherwise_named(first, other))):
                if len(found := first.layout.largest(np.where(differs, 0, -np.inf), 1)):
                    raise InputError(f"{pair} differ in the {fact} of their {what}, first at {found[0]}. {remedy}.")


def _elsewhere(first: Catalogue, other: Catalogue) -> Array:
    if first.coords is None or other.coords is None:
        return np.zeros(first.layout.local, bool)
    axes, comm = max(first.coords.shape[1], other.coords.shape[1]), first.layout.comm
    X, Y = (np.pad(coords, ((0, 0), (0, axes - coords.shape[1]))) for coords in (first.coords, other.coords))
    extent = comm.max(np.fmax.reduce(abs(X), axis=None, initial=0))
    return np.asarray((abs(X - Y) > _SAME_POSITION * extent).any(axis=1))


def _otherwise_named(first: Catalogue, other: Catalogue) -> Array:
    if first.labels is None or other.labels is None:
        return np.zeros(first.layout.local, bool)
    return np.asarray(first.labels != other.labels)


def in_common(catalogues: Sequence[Catalogue]) -> Catalogue:
    """With what any of them knows. A candidate that one closes is closed."""
    common = catalogues[0]
    for other in catalogues[1:]:
        if common.coords is None:
            common = replace(common, coords=other.coords, globe=other.globe, probes=other.probes)
        labels = other.labels if common.labels is None else common.labels
        never, on_request = _either(common.never, other.never), _either(common.on_request, other.on_request)
        common = replace(
            common, labels=labels, surface=common.surface or other.surface, never=never, on_request=on_request
        )
    return common


def with_common_catalogues(cases: Sequence[Pair[Readings]], counts: Pair[int]) -> Pair[list[Readings]]:
    """Each plant's readings, for each kind. The candidates of a kind that is not placed may differ."""

    def side(adjoint: bool) -> list[Readings]:
        readings = [case[adjoint] for case in cases]
        if not counts[adjoint]:
            return readings
        catalogue = in_common([own.catalogue for own in readings])
        return [replace(own, catalogue=catalogue) for own in readings]

    return each_side(side)


def _either(mask: Array | None, other: Array | None) -> Array | None:
    return other if mask is None else mask if other is None else mask | other
