"""From the points or the cells of a mesh to the states, of which each may have several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array, InputError
from lrbal._model.mesh import Mesh, Site, Sites


class Field(NamedTuple):
    """One array of a snapshot."""

    name: str
    shape: tuple[int, ...]
    units: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Spread(NamedTuple):
    """A field, seen as an array of this shape. Its components come before its sites, or after them."""

    before: int
    sites: int
    after: int

    @classmethod
    def of(cls, shape: tuple[int, ...], count: int) -> "Spread | None":
        """None unless `count` sites are the leading axes or else the trailing ones."""
        size = math.prod(shape)
        if size == count:
            return cls(1, count, 1)
        leading = any(math.prod(shape[:k]) == count for k in range(1, len(shape)))
        trailing = any(math.prod(shape[k:]) == count for k in range(1, len(shape)))
        if leading == trailing:
            return None
        return cls(1, count, size // count) if leading else cls(size // count, count, 1)

    def site_of_each(self) -> Array:
        return np.tile(np.repeat(np.arange(self.sites), self.after), self.before)

    def by_site(self, values: Array) -> Array:
        """Sites × components."""
        return values.reshape(self).transpose(1, 0, 2).reshape(self.sites, -1)


def spreads_of(fields: Sequence[Field], count: int) -> list[Spread] | None:
    """None unless every field lies on `count` sites."""
    spreads = [Spread.of(field.shape, count) for field in fields]
    return [spread for spread in spreads if spread] if all(spreads) else None


def for_each_state(values: Any, spreads: Sequence[Spread]) -> Any:
    """From a row for each site, or from a sparse matrix between the sites."""
    if not sp.issparse(values):
        return np.concatenate([values[spread.site_of_each()] for spread in spreads])
    blocks = [sp.kron(sp.eye_array(before), sp.kron(values, sp.eye_array(after))) for before, _, after in spreads]
    return sp.block_diag(blocks, format="csr")


def probes_of(spreads: Sequence[Spread]) -> Array | None:
    """A number for each state, which the components of a vector at one site share. None without vectors."""
    if all(spread.after == 1 for spread in spreads):
        return None
    sizes = np.concatenate([np.full(spread.before * spread.sites, spread.after) for spread in spreads])
    return np.repeat(np.arange(len(sizes)), sizes)


def sites_on(mesh: Mesh, field: Field, where: str) -> Sites:
    """Its points or its cells, whichever the field has a value for; or else several values."""
    kinds: tuple[Site, ...] = ("point", "cell")
    fitting = [kind for kind in kinds if mesh.count(kind) == field.size]
    fitting += [kind for kind in kinds if Spread.of(field.shape, mesh.count(kind))]
    if not fitting:
        raise InputError(
            f"{where} has {mesh.count('point')} points and {mesh.count('cell')} cells, but {field.name} has the shape "
            f"{field.shape}. Give the mesh that it lies on, or `coords` and `weights` in its place."
        )
    return mesh.sites(fitting[0])


class FieldOnMesh(NamedTuple):
    name: str
    rows: slice  # of the state
    kind: Site
    spread: Spread


@dataclass(frozen=True, eq=False)
class OnMesh:
    """How to show a state on the user's mesh, which only rank 0 holds."""

    mesh: Mesh | None
    fields: tuple[FieldOnMesh, ...]


class Located(NamedTuple):
    """What the files say of all states."""

    coords: Array | None = None
    sizes: Array | None = None
    probes: Array | None = None
    on_mesh: OnMesh | None = None

    @classmethod
    def of(cls, fields: Sequence[Field], sites: Sequence[Sites | None]) -> "Located":
        coords, sizes, spreads, shown = [], [], [], []
        start = 0
        for field, own in zip(fields, sites):
            known = None if own is None else own.sizes if own.coords is None else own.coords
            spread = None if known is None else Spread.of(field.shape, len(known))
            if own is None or known is None:
                return cls()
            if spread is None:
                raise InputError(
                    f"{field.name} has the shape {field.shape}, but its mesh has {len(known)} {own.kind}s."
                )
            site = spread.site_of_each()
            spreads.append(spread)
            coords.append(None if own.coords is None else own.coords[site])
            sizes.append(None if own.sizes is None else own.sizes[site])
            if own.kind:
                shown.append(FieldOnMesh(field.name, slice(start, start + field.size), own.kind, spread))
            start += field.size
        on_mesh = OnMesh(sites[0].mesh, tuple(shown)) if shown and sites[0] else None
        return cls(_one_after_another(coords), _one_after_another(sizes), probes_of(spreads), on_mesh)


def _one_after_another(parts: list[Array | None]) -> Array | None:
    known = [part for part in parts if part is not None]
    is_whole = len(known) == len(parts) and len({part.shape[1:] for part in known}) == 1
    return np.concatenate(known) if is_whole else None
