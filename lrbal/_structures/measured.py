"""A structure that is known only by its mode shapes. Everything here is collective."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._assumptions import assume
from lrbal._backends import convert
from lrbal._backends.operators import Function, Operator, add, adjoint_of, product
from lrbal._base import Array, InputError, Matrix, as_numbers
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._structures.freedoms import Freedoms
from lrbal._structures.mode_shapes import Shapes

_DEPENDENT = 1e-10  # of the shapes' largest singular value
_NEARLY_RIGID, _MOST_RIGID = 1e-3, 6  # of the next frequency, which is what an eigensolver leaves of zero; such modes


@dataclass(frozen=True, eq=False)
class Measured(Freedoms):
    """M, D and K are the matrices of the lowest rank that have these modes, if the shapes are independent."""

    vectors: Array  # with unit modal mass, the slowest first
    frequencies: Array
    damping_ratio: Array

    needs_modes = True
    rayleigh = None

    @property
    def shapes(self) -> Shapes:
        return Shapes(self.vectors / self.frequencies, self.frequencies**-2, 0.0, len(self.frequencies))

    @property
    def is_independent(self) -> bool:
        """Whether the displacements tell the modes' amplitudes."""
        return self._inverse_root.shape[1] == len(self.frequencies)

    @cached_property
    def M(self) -> Operator:
        return self._with_modal(np.ones(len(self.frequencies)))

    @cached_property
    def D(self) -> Operator:
        return self._with_modal(2 * self.damping_ratio * self.frequencies)

    @cached_property
    def K(self) -> Operator:
        return self._with_modal(self.frequencies**2)

    def first_order(self) -> tuple[Operator, Operator]:
        """A and E."""
        q, rate = self.positions, self.velocities
        forces = add(product(self.K, adjoint_of(q)), 1, product(self.D, adjoint_of(rate)))
        A = add(product(q, adjoint_of(rate)), -1, product(rate, forces))
        return A, add(product(q, adjoint_of(q)), 1, product(rate, product(self.M, adjoint_of(rate))))

    @cached_property
    def _inverse_root(self) -> Array:
        """Of the shapes' Gram matrix."""
        R = tall.triangle(self.vectors, self.layout.comm)
        _, values, Vh = self.layout.comm.decide(lambda: tall.small_svd(R))
        kept = values > _DEPENDENT * values[0]
        return Vh[kept].T / values[kept]

    def _with_modal(self, values: Array) -> Operator:
        inverse = self._inverse_root @ self._inverse_root.T
        small, layout = inverse * values @ inverse, self.layout
        return Function(
            lambda X, _: self.vectors @ (small @ tall.inner(self.vectors, X, layout.comm)), layout, layout, False
        )


def checked_shapes(given: Matrix, count: int, comm: Comm) -> tuple[Layout, Array]:
    """How the degrees of freedom are spread, and this rank's rows of `count` shapes."""
    with comm.together():
        shapes = as_numbers("shapes", given.toarray() if sp.issparse(given) else given)  # type: ignore[union-attr]
        shapes = shapes[:, None] if shapes.ndim == 1 else shapes
        if shapes.ndim != 2 or shapes.shape[1] != count or not count:
            raise InputError(
                f"shapes has the shape {shapes.shape}, and there are {count} frequencies; give a column for each mode, "
                "and a row for each degree of freedom."
            )
    layout = Layout.even(len(shapes), comm) if convert.is_alike_on_all(shapes, comm) else Layout.of(len(shapes), comm)
    own = convert.port("shapes", shapes, layout, transposed=False).matrix
    if np.iscomplexobj(own):
        raise InputError(
            "shapes are complex, but a modal model has real ones; turn each to its mean phase and take the real part, "
            "or give the complex modes as the A, B and C of a System."
        )
    if not comm.max(abs(own).max(axis=0, initial=0)).all():
        raise InputError("one of the shapes is zero everywhere; leave out that mode.")
    return layout, own


def checked_modes(shapes: Array, frequencies: Any, ratios: Any) -> tuple[Array, Array, Array]:
    """The elastic ones' shapes, frequencies and damping ratios, the slowest first."""
    if ratios is None:
        raise InputError("mode shapes have no damping, and so no gramians; give `damping_ratio=Z`, like 0.02 for 2%.")
    frequencies, ratios = as_numbers("frequencies", frequencies).ravel(), as_numbers("damping_ratio", ratios).ravel()
    if np.iscomplexobj(frequencies) or not np.all((frequencies >= 0) & (frequencies < np.inf)) or not frequencies.any():
        raise InputError("frequencies must be real, finite and positive, in rad/s; give 0 for a rigid-body mode.")
    if len(ratios) not in (1, len(frequencies)):
        raise InputError(
            f"damping_ratio has {len(ratios)} entries; give one, or one for each of the {len(frequencies)} modes."
        )
    order = np.argsort(frequencies, kind="stable")[np.count_nonzero(frequencies == 0) :]
    rigid, frequencies, ratios = (
        len(frequencies) - len(order),
        frequencies[order],
        np.resize(ratios, len(frequencies))[order],
    )
    if np.iscomplexobj(ratios) or not np.all((ratios > 0) & (ratios < np.inf)):
        raise InputError("each damping ratio must be positive and finite; give 0.02 for 2%.")
    if rigid:
        assume(f"The {rigid} modes of frequency 0 are set aside as rigid; the results are for the elastic motion.")
    if len(gaps := np.flatnonzero((frequencies[:-1] < _NEARLY_RIGID * frequencies[1:])[:_MOST_RIGID])):
        assume(
            f"The lowest {gaps[-1] + 1} modes are far slower than the others, and outweigh them. They are kept as "
            "elastic; if they are rigid, give 0 as their frequencies.",
            doubtful=True,
        )
    if ratios.min() >= 1:
        assume("The damping ratios are taken as they are, so no mode vibrates. For 2%, give 0.02.", doubtful=True)
    return shapes[:, order], frequencies, ratios
