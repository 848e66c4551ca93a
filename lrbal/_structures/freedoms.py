"""Degrees of freedom q, and the states (q, q') that they give. Everything here is collective."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
import scipy.sparse as sp

from lrbal._backends import convert
from lrbal._backends.operators import Dense, Diagonal, Operator, Sparse, assembled, product
from lrbal._base import Array, Matrix
from lrbal._pair import Pair
from lrbal._parallel.layout import Layout

Measure = Literal["displacement", "velocity", "acceleration"]
MEASURES: tuple[str, ...] = get_args(Measure)
DIRECTIONS = ("x", "y", "z", "rx", "ry", "rz")  # of a node's degrees of freedom, in their usual order

_DIRECTION = re.compile(r".*[._: ](?:u?([xyz])|u([123])|(r[xyz123]))", re.I)  # ends a label, as in 33.uz


@dataclass(frozen=True, eq=False, kw_only=True)
class Freedoms:
    """What every structure has, however it is given. Arrays hold this rank's."""

    layout: Layout
    measure: str
    rotations: Array
    shift: float = 0.0

    @cached_property
    def states(self) -> Layout:
        return Layout.even(2 * self.layout.size, self.layout.comm)

    @property
    def halves(self) -> Pair[int]:
        """Of the states, those that a sensor reads and those that a force acts on: 0 for q, and 1 for q'."""
        return Pair(int(self.measure != "displacement"), 1)

    @cached_property
    def positions(self) -> Sparse:
        """Takes values at the degrees of freedom to the states q. `velocities` takes them to q'."""
        return placed(Diagonal(self.layout), self.states, 0)

    @cached_property
    def velocities(self) -> Sparse:
        return placed(Diagonal(self.layout), self.states, 1)

    def in_both(self, values: Array) -> Array:
        """A row for each state, from one for each degree of freedom."""
        return self.positions(values) + self.velocities(values)

    @cached_property
    def usual_places(self) -> Pair[Array]:
        """Masks of the states that a sensor reads and that a force acts on, unless the user allows others."""
        translations = 1.0 - self.rotations[:, None]
        return self.halves.map(lambda half: (self.positions, self.velocities)[half](translations)[:, 0] > 0)

    def closed(self, adjoint: bool) -> tuple[Array, Array]:
        """The states that are never sensors, or actuators, and those that are only on request."""
        needs_velocities = adjoint or self.measure == "acceleration"
        return (self.states.indices() < self.layout.size) & needs_velocities, ~self.usual_places[adjoint]


def directions_in(labels: Array | None) -> list[str]:
    """For each label, or "" if it names none. Digits are a node's local axes. Not collective."""
    named = map(_DIRECTION.fullmatch, () if labels is None else labels.tolist())
    return [found[found.lastindex or 0].lower() if found else "" for found in named]


def placed(M: Sparse, states: Layout, half: int) -> Sparse:
    """With its rows moved to those of q, or of q'."""
    entries, first = sp.coo_array(M.matrix), M.rows.start + half * M.rows.size
    moved = sp.coo_array((entries.data, (entries.row + np.int64(first), entries.col)), (states.size, M.columns.size))
    return assembled(moved, states, M.columns)


def port_of(name: str, value: Matrix, transposed: bool, freedoms: Layout, half: int) -> tuple[Operator, bool]:
    """As `convert.port`, with a row for each state. Also says whether it spans both q and q', and not one `half`."""
    states, shape = Layout.even(2 * freedoms.size, freedoms.comm), convert.shape_of(value)
    length = shape[-1 if transposed else 0] if shape else 0
    if freedoms.comm.all(length == states.size and not (freedoms.size in shape and 1 in shape)):
        return convert.port(name, value, states, transposed), True
    M = convert.port(name, value, freedoms, transposed)
    if isinstance(M, Sparse):
        return placed(M, states, half), False
    move = placed(Diagonal(freedoms), states, half)
    return Dense(move(M.matrix), states) if isinstance(M, Dense) else product(move, M), False
