"""The user's rules for where places may go, and their values as this rank needs them."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrbal._balancing.catalogue import Catalogue
from lrbal._base import Array, InputError, as_numbers
from lrbal._io.in_file import InFile
from lrbal._io.label_lists import Listed
from lrbal._io.masks import Indices, as_mask, is_mask
from lrbal._selection.naming import has_labels, indices_of, of_freedoms

SURFACE = "surface"


@dataclass(frozen=True, eq=False)
class Constraints:
    """Rules for where sensors, or actuators, may go. They combine, and are given to `place` or `evaluate`.

    allowed: the candidates that may be chosen: a boolean mask of the shape (candidates,); their zero-based indices or
        their labels; "surface" for the outer surface of the mesh; or a function that takes their positions, as
        (candidates, dimensions), and returns a mask.
    fixed: the indices or labels of places that exist already. They come first, and count towards the number asked for.
    min_distance: between a new place and any other of its kind. Candidates without a position are then left out.
        Between longitudes and latitudes it is in degrees along a great circle.
    costs: (candidates,) prices in units of log determinant; the objective becomes log det minus their sum.
    groups: (candidates,) whole numbers. Candidates with the same one form a probe, which is chosen as a whole, counts
        once, and costs what its dearest member does. Candidates with a negative one are left out. In snapshots and
        samples, the components of a vector at one point are a probe by default.
    budget: the most that the places may cost together. `costs` are then prices in any unit, and the number of places
        is an upper limit.

    For a structure, a mask, `costs` and `groups` may instead have an entry for each node or each degree of freedom.

    >>> import numpy as np, lrbal
    >>> rod = lrbal.System(np.eye(7, k=1) - 2 * np.eye(7) + np.eye(7, k=-1), coords=np.arange(7))
    >>> rules = lrbal.Constraints(fixed=[0], min_distance=6)
    >>> lrbal.place(rod, sensors=2, sensor_constraints=rules).sensors
    array([0, 6])
    """

    allowed: Indices | Callable[[Array], ArrayLike] | None = None
    fixed: Indices = ()
    min_distance: float = 0.0
    costs: ArrayLike | None = None
    groups: ArrayLike | None = None
    budget: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.min_distance, numbers.Real) or not 0 <= self.min_distance < np.inf:
            raise InputError(f"min_distance is {self.min_distance!r}; give a finite distance of 0 or more.")
        if self.budget is not None:
            if not isinstance(self.budget, numbers.Real) or not 0 <= self.budget < np.inf:
                raise InputError(f"budget is {self.budget!r}; give a finite sum of 0 or more.")
            if self.costs is None:
                raise InputError("a budget needs a price for each candidate; give them as `costs`.")


def per_candidate(name: str, value: ArrayLike, catalogue: Catalogue, elsewhere: float | None = None) -> Array:
    """This rank's entries. A structure's states that they are not meant for get `elsewhere`. Collective."""
    layout = catalogue.layout
    matched = _by_label(name, value, catalogue) if isinstance(value, InFile) else None
    if matched is not None:
        value = matched
    elif isinstance(value, InFile):
        value = value.one_for_each(layout, name, "candidate") if catalogue.half is None else value.whole().values
    values = as_numbers(name, value).ravel()
    if layout.comm.any(np.iscomplexobj(values) or not np.isfinite(values).all()):
        raise InputError(f"{name} must be real and finite; to forbid a candidate, leave it out of those allowed.")
    if matched is not None and catalogue.half is None:
        return values
    spread = of_freedoms(name, values, catalogue) if matched is None else (values, catalogue.in_usual_half())
    if spread is None:
        return layout.take(values, name, "candidate")
    values, are_meant = spread
    return values if elsewhere is None else np.where(are_meant, values, elsewhere)


def _by_label(name: str, file: InFile, catalogue: Catalogue) -> Array | None:
    """From a table whose rows name the candidates, in any order. None if they are to be taken as they stand."""
    (values, names), labels, layout = file.text or (None, None), catalogue.labels, catalogue.layout
    if values is None or names is None or labels is None or values.shape != (len(names), 1):
        return None
    order = np.argsort(names)
    rows = order[np.minimum(np.searchsorted(names, labels, sorter=order), len(names) - 1)]
    is_named = (names[rows] == labels) & (labels != "")
    if not layout.comm.any(np.any(is_named & (names[layout.indices() % len(names)] != labels))):
        return None
    for label in layout.gather(labels[~is_named & (labels != "")][:1])[:1].tolist():
        raise InputError(f"{name} goes by labels, but has no row for {label!r}; give one for each candidate.")
    if len(set(names)) < len(names):
        raise InputError(f"{name} goes by labels, but has some more than once; give one row for each candidate.")
    return values[rows, 0]


def allowed_masks(allowed: Any, catalogue: Catalogue) -> tuple[Array, Array]:
    """This rank's candidates that are allowed, and those that the user may have named on purpose. Collective.

    A region names none, so it opens no pressures, rotations or other candidates that are taken only on request.
    """
    layout = catalogue.layout
    everywhere, nowhere = np.ones(layout.local, bool), np.zeros(layout.local, bool)
    if allowed is None:
        return everywhere, nowhere
    if callable(allowed):
        return _by_position(allowed, catalogue), nowhere
    if isinstance(allowed, str) and allowed == SURFACE:
        return _surface(catalogue), nowhere
    if isinstance(allowed, Listed):
        allowed = _as_labels(allowed, catalogue) or allowed.numbers()
    if isinstance(allowed, InFile) and catalogue.half is not None:
        allowed = allowed.whole().values
    if isinstance(allowed, InFile):
        return as_mask("allowed", allowed, layout), everywhere
    if layout.comm.any(has_labels(allowed)) or not layout.comm.any(is_mask(np.ravel(allowed))):
        return np.isin(layout.indices(), indices_of("allowed", allowed, catalogue)), everywhere
    spread = of_freedoms("the mask of allowed candidates", np.ravel(allowed) != 0, catalogue)
    return spread or (as_mask("allowed", allowed, layout), everywhere)


def _as_labels(listed: Listed, catalogue: Catalogue) -> list[str]:
    """Nothing, if the file is rather one of numbers. Labels without spaces may also be parted by those."""
    labels, comm = catalogue.labels, catalogue.layout.comm
    if labels is None:
        return []
    for words in (listed.words, " ".join(listed.words).split()):
        if words and comm.sum(np.isin(words, labels).astype(int)).all():
            return words
    return listed.words if isinstance(listed.otherwise, InputError) else []


def _by_position(function: Callable[[Array], ArrayLike], catalogue: Catalogue) -> Array:
    coords = catalogue.coords
    if coords is None:
        raise InputError("`allowed` is a function of the positions, but the candidates have none; give `coords`.")
    located, mask = np.isfinite(coords).all(axis=1), np.zeros(len(coords), bool)
    with catalogue.layout.comm.together():
        found = np.asarray(function(coords[located])) if located.any() else mask[:0]
        if found.dtype != bool or found.size != located.sum():
            raise InputError(
                f"`allowed` returned {found.dtype} values of the shape {found.shape}; it gets the positions as the "
                f"rows of one array, here {coords[located].shape}, and must return a boolean for each row."
            )
        mask[located] = found.ravel()
    return mask


def _surface(catalogue: Catalogue) -> Array:
    if catalogue.surface is None:
        raise InputError(
            "the surface is not known, as it takes a mesh and candidates with entries; give `mesh`, or name the "
            "candidates in `allowed`."
        )
    return catalogue.surface.mask


def noise_levels(noise: ArrayLike | None, catalogue: Catalogue) -> Array:
    """For this rank's candidates. Collective."""
    noise, layout = 0.0 if noise is None else noise, catalogue.layout
    levels = np.full(layout.local, float(noise)) if isinstance(noise, numbers.Real) else None
    levels = per_candidate("noise", noise, catalogue) if levels is None else levels
    if layout.comm.any(not np.all((levels >= 0) & (levels < np.inf))):
        raise InputError(
            "the noise is a standard deviation; give a finite number of 0 or more, or one for each candidate."
        )
    return levels
