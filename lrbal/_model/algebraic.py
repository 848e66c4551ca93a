"""Singular E: keep right-hand sides in the subspace of the finite eigenvalues.

The zero rows of E are the algebraic equations, and its zero columns the algebraic states. With those
last, A = [[A11, A12], [A21, A22]]. Index 1 has A22 regular. Stokes-type index 2 has A22 = 0 and
[[E11, A12], [A21, 0]] regular. They may mix: the constraints are then the empty rows of A22, their multipliers its
empty columns, and the rest of it is regular. Either way one sparse factorisation stands in for the projector.
"""

import numpy as np
import scipy.sparse as sp

from lrbal._backends.factor import Factor, Singular
from lrbal._backends.operators import Operator, Sparse
from lrbal._backends.pencil import Pencil
from lrbal._base import Array, InputError
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall

_BLOCK = 32  # inputs that are solved for at a time
_CANCELLED = 1e-10  # a sum this far below the sum of its terms' sizes is zero but for rounding
_UNLIKELY_EIGENVALUE = 0.7390851  # times the typical rate: a point at which a regular pencil has an inverse


class AlgebraicPart:
    """Every method is collective."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.comm = pencil, pencil.comm
        self.index, self.finite = 0, pencil.layout.size
        self._mass: Factor | None = None
        nowhere = np.zeros((pencil.layout.local, 1), bool)
        self.equations = Pair(nowhere, nowhere)  # the algebraic ones; those of the adjoint are the algebraic states
        self.constraints = Pair(nowhere, nowhere)  # those of index 2 among them
        self.has_explicit = False  # whether there are others, which give their states at once
        A, E = pencil.A, pencil.E
        if not isinstance(E, Sparse):
            return
        ones = np.ones((pencil.layout.local, 1))
        self.equations = Pair(E.row_sums()[:, None] == 0, E.magnitudes()(ones, True) == 0)
        equations, states = (int(self.comm.sum(mask.sum())) for mask in self.equations)
        try:
            if equations != states:
                raise Singular
            if equations == 0:
                self.mass()
                if not pencil.hermitian:
                    self.release_mass()
                return
            if not isinstance(A, Sparse):
                raise InputError("E is singular, which needs the entries of A; give A as a sparse matrix.")
            self._K = pencil.invert(Sparse(E.matrix + self._algebraic_entries(A), A.rows, A.rows))
        except Singular:
            raise self._refusal() from None
        self.finite -= equations + int(self.comm.sum(self.constraints.direct.sum()))
        if self.finite == 0:
            raise InputError("the system has only algebraic equations, so there is nothing to balance; check E.")

    def _algebraic_entries(self, A: Sparse) -> sp.csr_array:
        """A22, and the constraints' rows and columns. Settles the index."""
        sizes = A.magnitudes()
        in_block = each_side(lambda side: sizes(1.0 * self.equations.opposite(side), side) > 0)
        self.constraints = each_side(lambda side: self.equations[side] & ~in_block[side])
        self._explicit = each_side(lambda side: self.equations[side] & in_block[side])
        self.has_explicit = self.comm.any(self._explicit.direct.any())
        self.index = 2 if self.comm.any(self.constraints.direct.any()) else 1

        def entries(masks: Pair[Array]) -> Pair[Array]:
            rows = np.repeat(masks.direct[:, 0], np.diff(A.matrix.indptr))
            return Pair(rows, A.column_values(1.0 * masks.adjoint[:, 0]) > 0)

        explicit, constrained = entries(self._explicit), entries(self.constraints)
        kept = (explicit.direct & explicit.adjoint) | constrained.direct | constrained.adjoint
        return sp.csr_array((A.matrix.data * kept, A.matrix.indices, A.matrix.indptr), A.matrix.shape)

    def mass(self) -> Factor:
        """The inverse of a regular E. It is kept until `release_mass`."""
        self._mass = self._mass or self.pencil.invert(self.pencil.E)
        return self._mass

    def release_mass(self) -> None:
        if self._mass is not None:
            self._mass.close()
        self._mass = None

    def state(self, R: Array, adjoint: bool = False) -> Array:
        """The state x among the finite modes for which E x is the projected R."""
        X = self._with_explicit(self.differential_state(R, adjoint), adjoint)
        if self.index < 2:
            return X
        driven = self.pencil.A(X, adjoint) * ~self.equations[adjoint]  # the multipliers keep its rate admissible
        return X - self._K.solve(driven, adjoint) * self.constraints.opposite(adjoint)

    def _with_explicit(self, X: Array, adjoint: bool) -> Array:
        """Differential states, with the algebraic ones that follow from them at once."""
        if not self.has_explicit:
            return X
        driven = self.pencil.A(X, adjoint) * self._explicit[adjoint]
        return X - self._K.solve(driven, adjoint) * self._explicit.opposite(adjoint)

    def differential_state(self, R: Array, adjoint: bool = False) -> Array:
        """The same, with zeros for the algebraic states."""
        if not self.index:
            return self.mass().solve(R, adjoint)
        return self._K.solve(R * ~self.equations[adjoint], adjoint) * ~self.equations.opposite(adjoint)

    def project(self, R: Array, adjoint: bool = False) -> Array:
        """The part of a right-hand side that drives the differential equations."""
        return self._split(R, adjoint)[0] if self.index else R

    def feedthrough(self, B: Operator, C_adjoint: Operator) -> Array:
        """What the algebraic equations add to D, on every rank."""
        blocks, outputs = [], C_adjoint.columns
        for first in range(0, B.columns.size, _BLOCK):
            inputs = np.arange(first, min(first + _BLOCK, B.columns.size))
            _, static, derivative = self._split(B.take(inputs), False)
            improper = tall.norm(C_adjoint(derivative, True), self.comm)
            possible = tall.norm(C_adjoint(abs(derivative), True), self.comm)
            if improper > _CANCELLED * possible:
                raise InputError(
                    "an output depends on the derivative of an input (B enters the constraint and C reads its "
                    "multiplier), so no state-space model matches. Remove one of the two, or filter the input."
                )
            blocks.append(outputs.gather(C_adjoint(static, True)))
        return np.hstack(blocks)

    def instant(self, R: Array, adjoint: bool) -> tuple[Array, Array]:
        """X0 and X1 of the part X0 u + X1 u' of the state that follows the forcing R u at once."""
        return self._split(R, adjoint)[1:]

    def _split(self, R: Array, adjoint: bool) -> tuple[Array, Array, Array]:
        """For the forcing R u: its finite part, and X0, X1 of the instant response X0 u + X1 u'."""
        A, E = self.pencil.A, self.pencil.E
        equations, multipliers = self.equations[adjoint], self.constraints.opposite(adjoint)
        X = np.zeros_like(R, np.result_type(R, A.matrix.dtype))
        instant = X
        if self.comm.any((R * equations).any()):
            X = self._K.solve(R * equations, adjoint)
            instant = X * self._explicit.opposite(adjoint)
            if self.index == 2:
                instant = instant + self._with_explicit(X * ~self.equations.opposite(adjoint), adjoint)
        rest = (R - A(instant, adjoint)) * ~equations
        if self.index == 1:
            return rest, -instant, np.zeros_like(X)
        Y = self._K.solve(rest, adjoint)
        return E(Y, adjoint), -instant - Y * multipliers, X * multipliers

    def _refusal(self) -> InputError:
        try:
            self.pencil.factor(-_UNLIKELY_EIGENVALUE * typical_rate(self.pencil)).close()
        except Singular:
            return singular_pencil()
        if self.index == 2 and not self.has_explicit:
            cause = "the system has index 3 or higher, as with position constraints in mechanics"
            remedy = "Differentiate the constraints, so that they act on velocities"
        elif self.index:
            cause = "the system has index 2 or higher and is not of Stokes type, or E is singular beyond its zero rows"
            remedy = "Reduce the index, and transform the null space of E to zero rows and columns"
        else:
            cause = "E is singular, but not through equally many zero rows and zero columns"
            remedy = "Transform the system so that its algebraic equations and states stand apart"
        return InputError(f"{cause}. lrbal handles index 1 and Stokes-type index 2. {remedy}.")


def typical_rate(pencil: Pencil) -> float:
    """The size of a typical eigenvalue: a geometric mean over the rows, which outliers do not move."""
    x = pencil.layout.random(2, seed=8)
    a, e = tall.row_squares(pencil.A(x)), tall.row_squares(pencil.E(x))
    both = (a > 0) & (e > 0)
    return tall.geometric_mean(np.sqrt(a[both] / e[both]), pencil.comm)


def singular_pencil() -> InputError:
    return InputError(
        "the pencil is singular: A + sE has no inverse for any s. Look for an empty row or column, or an "
        "undetermined state such as the pressure level of a part that is cut off, and fix or remove it."
    )
