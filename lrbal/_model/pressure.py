"""The pressures of a flow, and their common level. Everything here is collective.

A constant pressure drops out of the continuity equations, stabilised or not. In an enclosed flow it drops out of the
momentum equations too, so nothing but a further multiplier determines it. A mass matrix that stabilises the pressures
settles the level itself.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lrbal._backends.operators import Operator, Sparse, scaled
from lrbal._base import Array, InputError
from lrbal._model.links import Links, quotient
from lrbal._model.record import Model
from lrbal._model.zeros import algebraic_masks, prescribed
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import tall

_CANCELLED = 1e-8  # a sum this far below the sum of its terms' sizes is zero but for rounding, or a file's digits
_NOISE = 1e-13  # of the largest such sum: an entry that assembly should have left out


@dataclass(frozen=True)
class Level:
    """Arrays hold this rank's rows. One pressure, the `first`, is left out or stands for the level."""

    kind: Literal["free", "held by a multiplier", "set by the boundary"]
    pressures: Array
    first: Array
    holder: Array  # the multiplier
    images: Pair[Array]  # A 1 and A* 1, for a constant pressure 1
    # For a free or a held level: the weights of the mean that is zero, for the states and for the adjoint states.
    means: Pair[Array] | None


class Pressures:
    def __init__(self, model: Model) -> None:
        self._model, self._comm, self._count = model, model.comm, model.comm.count
        self.multipliers = self._flow = np.zeros(model.states.local, bool)
        A, E = model.A, model.E
        if not isinstance(A, Sparse) or not isinstance(E, Sparse):
            return
        without_rates, algebraic = (mask[:, 0] for mask in algebraic_masks(E))
        if not self._comm.any(algebraic.any()):
            return
        self._sizes = A.magnitudes()
        self._walls = prescribed(A, E).adjoint[:, 0]
        algebraic &= ~self._walls
        self._velocities = ~algebraic & ~self._walls
        coupled = self._touching(~algebraic)
        self._holders = algebraic & ~coupled & (A.matrix.diagonal(A.rows.start) == 0)
        pressures = algebraic & ~self._holders
        self._images = each_side(lambda adjoint: self._image(A, pressures, adjoint))
        like_pressures = pressures & coupled & (self._images.direct == 0)
        is_in_order = not self._count(without_rates & self._velocities)  # each equation has the number of its state
        if self._are_most(like_pressures, pressures) and is_in_order:
            self.multipliers, self._flow = algebraic, pressures
        elif is_in_order and self._are_most(pressures & coupled, pressures) and self._acts_by_its_gradient(pressures):
            self.multipliers = algebraic
        else:
            self.multipliers = algebraic & without_rates & ~self._touching(algebraic)

    def _acts_by_its_gradient(self, pressures: Array) -> bool:
        """Whether a constant drops out of most equations that it enters, and those are coupled as on a mesh."""
        assert isinstance(self._model.A, Sparse)
        image, terms = (M(1.0 * pressures[:, None])[:, 0] for M in (self._model.A, self._sizes))
        momentum = self._velocities & (terms > 0)
        is_coupled = Links(self._model.A).summed(self._velocities) > 0
        return self._are_most(momentum & is_coupled & (abs(image) <= _CANCELLED * terms), momentum)

    def _are_most(self, some: Array, of: Array) -> bool:
        return 2 * self._count(some) > self._count(of)

    def level(self) -> Level | None:
        """None if the equations can be solved as they stand."""
        pressures, comm = self._flow, self._comm
        if not self._count(pressures) or any(self._count(image[pressures] != 0) for image in self._images):
            return None
        assert isinstance(self._model.E, Sparse)
        if self._count(self._image(self._model.E, pressures, True)):
            return None
        indices = self._model.states.indices()
        first = indices == comm.min(indices[pressures].min(initial=self._model.states.size))
        in_momentum = self._images.map(lambda image: self._count(image[self._velocities] != 0))
        holders = self._count(self._holders)
        if all(in_momentum) and not holders and self._count(pressures & self._touching(pressures)):
            return Level("set by the boundary", pressures, first, self._holders, self._images, None)
        if any(in_momentum) or holders > 1:
            return None
        self._require_no_net_flux()
        if not holders:
            self._require_differences(pressures)
            mean = pressures / self._count(pressures)
            return Level("free", pressures, first, self._holders, self._images, Pair(mean, mean))
        holder = self._holders[:, None].astype(float)
        rows = each_side(lambda adjoint: self._model.A(holder, not adjoint)[:, 0])
        totals = rows.map(lambda row: comm.sum(row.sum()))
        if not all(totals) or any(driver and tall.norm(driver(holder, True), comm) for driver in self._model.drivers):
            return None
        means = each_side(lambda adjoint: rows[adjoint] / totals[adjoint])
        return Level("held by a multiplier", pressures, first, self._holders, self._images, means)

    def _touching(self, states: Array) -> Array:
        """Those with an entry of A in the rows or the columns of the given ones."""
        x = states[:, None].astype(float)
        return (self._sizes(x) + self._sizes(x, True))[:, 0] > 0

    def _image(self, M: Sparse, pressures: Array, adjoint: bool) -> Array:
        """Of a constant pressure, with exact zeros where the terms cancel."""
        ones, others = pressures[:, None].astype(float), self._velocities | self._walls
        image, terms = M(ones, adjoint)[:, 0], M.magnitudes()(ones, adjoint)[:, 0]
        largest = self._comm.max(terms[self._velocities].max(initial=0.0))
        return np.where(abs(image) > _CANCELLED * terms + _NOISE * largest * others, image, 0)

    def _require_no_net_flux(self) -> None:
        """Through the walls whose velocities the inputs set, at once or through a lag."""
        A, B, walls = self._model.A, self._model.B, 1.0 * self._walls[:, None]
        if not self._count(self._walls):
            return
        fluxes = quotient(self._images.adjoint * self._walls, A.matrix.diagonal(A.rows.start).conj())[:, None]
        if not all(self._cancels(driver, fluxes) for driver in (B, scaled(A, walls, 1 - walls)) if driver):
            raise InputError(
                "the flow is enclosed, but an input blows more into it than it sucks out. Give each input a net flux "
                "of zero through the walls, or open an outflow."
            )

    def _cancels(self, driver: Operator, weights: Array) -> bool:
        """Whether each of its columns sums to zero with these weights."""
        signs = weights * np.sign(self._model.states.random(4, seed=44))
        net, typical = (tall.norm(driver(X, True), self._comm) for X in (weights, signs))
        return net <= _CANCELLED * typical

    def _require_differences(self, pressures: Array) -> None:
        for adjoint in SIDES:
            driver = self._model.drivers[adjoint]
            if driver is not None and not self._cancels(driver, 1.0 * pressures[:, None]):
                fault = "C reads that level" if adjoint else "B pumps fluid into it"
                raise InputError(
                    f"the pencil is singular: the flow is enclosed, so its pressure level is free, but {fault}. "
                    "Use differences of pressures, or pin one of them."
                )
