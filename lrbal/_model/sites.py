"""From the points or the cells of a mesh to the states, of which each may have several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from lrbal._base import Array, InputError
from lrbal._model.globe import Globe
from lrbal._model.mesh import Mesh, Site, Sites

_SAME_POINT = 1e-4  # of a mesh's extent: decks print few digits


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


class Scattered(NamedTuple):
    """Like a `Spread`, for a field that lacks some sites or components, or has them in any order."""

    site: Array  # of each value, or −1
    component: Array
    sites: int
    after: int

    @classmethod
    def by_position(cls, coords: Array, components: Array | None, points: Array) -> "Scattered | None":
        """None unless every position is one of the points. By default a point's values are its components in turn."""
        located = np.isfinite(coords).all(axis=1)
        distances, nearest = KDTree(points).query(np.pad(coords[located], ((0, 0), (0, 3 - coords.shape[1]))))
        if not located.any() or distances.max() > _SAME_POINT * np.ptp(points, axis=0).max():
            return None
        site = np.full(len(coords), -1)
        site[located] = nearest
        if components is None:
            order, components = np.argsort(site, kind="stable"), np.empty_like(site)
            components[order] = np.arange(len(site)) - np.searchsorted(site[order], site[order])
        site[components < 0] = -1
        return cls(site, components, len(points), int(components[site >= 0].max(initial=0)) + 1)

    def site_of_each(self) -> Array:
        return self.site

    def by_site(self, values: Array) -> Array:
        table, located = np.zeros((self.sites, self.after), values.dtype), self.site >= 0
        table[self.site[located], self.component[located]] = values[located]
        return table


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
    spread: Spread | Scattered


@dataclass(frozen=True, eq=False)
class OnMesh:
    """How to show a state on the user's mesh, which only rank 0 holds."""

    mesh: Mesh | None
    fields: tuple[FieldOnMesh, ...]
    has_body: bool

    def on_surface(self, size: int, is_structure: bool) -> Array:
        """A mask of all states, for rank 0. A structure on a flat mesh is a shell, unless it moves only in it."""
        assert self.mesh is not None
        is_shell = is_structure and self.fields[0].spread.after != 2
        sites = {kind: self.mesh.on_surface(kind, is_shell) for kind in {field.kind for field in self.fields}}
        mask = np.zeros(size, bool)
        for field in self.fields:
            mask[field.rows] = np.r_[sites[field.kind], False][field.spread.site_of_each()]
        return mask


@dataclass(frozen=True, eq=False)
class ListedNodes:
    """The nodes that a finite-element code's files list, of which the held ones have no degrees of freedom."""

    of_freedoms: Array  # −1 for none
    count: int
    on_surface: Array | None

    def of_states(self, indices: Array) -> Array:
        return self.of_freedoms[indices % len(self.of_freedoms)]


class Located(NamedTuple):
    """What the files say of all states."""

    coords: Array | None = None
    sizes: Array | None = None
    probes: Array | None = None
    on_mesh: OnMesh | None = None
    globe: Globe | None = None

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
        on_mesh = (
            OnMesh(sites[0].mesh, tuple(shown), bool(sites[0].mesh and sites[0].mesh.has_body))
            if shown and sites[0]
            else None
        )
        positions = _one_after_another(coords)
        globe = sites[0].globe if sites[0] and positions is not None else None
        return cls(positions, _one_after_another(sizes), probes_of(spreads), on_mesh, globe)


def _one_after_another(parts: list[Array | None]) -> Array | None:
    known = [part for part in parts if part is not None]
    is_whole = len(known) == len(parts) and len({part.shape[1:] for part in known}) == 1
    return np.concatenate(known) if is_whole else None
