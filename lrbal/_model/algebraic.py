"""Singular E: keep right-hand sides in the subspace of the finite eigenvalues.

Call p the states that have a zero column in E, unless an equation prescribes them, and v the others. The constraints
are the equations that have a zero row in E and no p. With those last,

    E1 v' = A1 v + A2 p + r1
        0 = G v + r2

and K = [[E1, A2], [G, 0]] must be regular. E1 need not be square, so this one form holds index 1, Stokes-type index 2,
prescribed values on a wall, and mass matrices with entries in the pressure rows. The adjoint has the same form, with p
and the constraints exchanged. One sparse factorisation of K stands in for the projectors.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lrbal._backends.factor import Factor, Singular
from lrbal._backends.operators import Operator, Sparse, scaled
from lrbal._backends.pencil import Pencil
from lrbal._base import Array, InputError
from lrbal._model.zeros import algebraic_masks, prescribed
from lrbal._pair import Pair
from lrbal._parallel import tall

CANCELLED = 1e-10  # a sum this far below the sum of its terms' sizes is zero but for rounding
_BLOCK = 32  # inputs that are solved for at a time
_ROUNDING = 1e-12  # of a solution's norm: an entry that would be zero in exact arithmetic
_UNLIKELY_EIGENVALUE = 0.7390851  # times the typical rate: a point at which a regular pencil has an inverse


class Feedthrough(NamedTuple):
    """The outputs gain D u + rate·u'. The second is None if it is zero."""

    D: Array
    rate: Array | None = None


class AlgebraicPart:
    """Masks are columns. Every method is collective."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.comm = pencil, pencil.comm
        self.index, self.finite = 0, pencil.layout.size
        self._mass: Factor | None = None
        nowhere = np.zeros((pencil.layout.local, 1), bool)
        self.equations = Pair(nowhere, nowhere)  # the algebraic ones; those of the adjoint are the algebraic states
        self.differential = ~nowhere  # the states that are neither algebraic nor prescribed
        self.joint_constraints = nowhere  # those on several states, which make the index 2
        self.is_constrained = False  # whether there are any, or prescribed states
        self.has_explicit = False  # whether there are other algebraic equations, which give their states at once
        A, E = pencil.A, pencil.E
        if not isinstance(E, Sparse):
            return
        self.equations = algebraic_masks(E)
        try:
            if not self.comm.any(any(mask.any() for mask in self.equations)):
                self.mass()
                if not pencil.hermitian:
                    self.release_mass()
                return
            if not isinstance(A, Sparse):
                raise InputError("E is singular, which needs the entries of A; give A as a sparse matrix.")
            self._classify(A, E)
            self._K = self._factored(A, E)
        except Singular:
            raise self._refusal() from None
        self.finite -= int(self.comm.sum(sum(mask.sum() for mask in self._constraints)))
        if self.finite == 0:
            raise InputError("the system has only algebraic equations, so there is nothing to balance; check E.")

    def _classify(self, A: Sparse, E: Sparse) -> None:
        setting, set_states = prescribed(A, E)
        p = self.equations.adjoint & ~set_states
        constraints = self.equations.direct & (A.magnitudes()(1.0 * p) == 0)
        self._constraints = Pair(constraints, p)
        self._has_multipliers = Pair(p, constraints).map(lambda mask: self.comm.any(mask.any()))
        self.differential = ~p & ~set_states
        self.joint_constraints = constraints & ~setting
        self.is_constrained = self._has_multipliers.adjoint
        self.has_explicit = self.comm.any((self.equations.direct & ~constraints).any())
        self.index = 2 if self.comm.any(self.joint_constraints.any()) else 1

    def _factored(self, A: Sparse, E: Sparse) -> Factor:
        """K⁻¹. Explicit equations are scaled by what K keeps of them, which may be only a tiny stabilising term."""
        constraints, p = self._constraints
        kept = np.repeat(constraints[:, 0], np.diff(A.matrix.indptr)) | (A.column_values(1.0 * p[:, 0]) > 0)
        entries = sp.csr_array((A.matrix.data * kept, A.matrix.indices, A.matrix.indptr), A.matrix.shape)
        K = Sparse(E.matrix + entries, A.rows, A.rows)
        sizes = K.row_sums()[:, None]
        if self.comm.any(not sizes.all()):
            raise Singular
        if not self.has_explicit:
            return self.pencil.invert(K)
        units = np.where(self.equations.direct & ~constraints, A.row_sums()[:, None] / sizes, 1)
        factor = self.pencil.invert(scaled(K, units, None))

        def solve(R: Array, adjoint: bool) -> Array:
            return units * factor.raw_solve(R, True) if adjoint else factor.raw_solve(units * R, False)

        return replace(factor, raw_solve=solve, to_tolerance=None)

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
        X = self.differential_state(R, adjoint)
        if not self.index or not self._has_multipliers[adjoint]:
            return X
        driven = self.pencil.A(X, adjoint) * ~self._constraints[adjoint]  # the multipliers keep its rate admissible
        return X - self._K.solve(driven, adjoint) * self._constraints.opposite(adjoint)

    def differential_state(self, R: Array, adjoint: bool = False) -> Array:
        """The same, with zeros for p."""
        if not self.index:
            return self.mass().solve(R, adjoint)
        return self._K.solve(R * ~self._constraints[adjoint], adjoint) * ~self._constraints.opposite(adjoint)

    def project(self, R: Array, adjoint: bool = False) -> Array:
        """The part of a right-hand side that drives the differential equations."""
        return self._split(R, adjoint)[0] if self.index else R

    def feedthrough(self, B: Operator, C_adjoint: Operator) -> Feedthrough:
        """What the algebraic equations pass from the inputs to the outputs at once, on every rank."""
        statics, rates, is_proper, outputs = [], [], True, C_adjoint.columns
        for first in range(0, B.columns.size, _BLOCK):
            inputs = np.arange(first, min(first + _BLOCK, B.columns.size))
            static, derivative = self.instant(B.take(inputs), False)
            rate, possible = (C_adjoint(X, True) for X in (derivative, abs(derivative)))
            is_proper &= tall.norm(rate, self.comm) <= CANCELLED * tall.norm(possible, self.comm)
            statics.append(outputs.gather(C_adjoint(static, True)))
            rates.append(outputs.gather(rate))
        return Feedthrough(np.hstack(statics), None if is_proper else np.hstack(rates))

    def instant(self, R: Array, adjoint: bool) -> tuple[Array, Array]:
        """X0 and X1 of the part X0 u + X1 u' of the state that follows the forcing R u at once."""
        _, static, X = self._split(R, adjoint)
        is_felt = abs(X) * self._rate > _ROUNDING * tall.column_norms(X, self.comm)
        return static, X * (is_felt & self._constraints.opposite(adjoint))

    @cached_property
    def _rate(self) -> float:
        return typical_rate(self.pencil)

    def _split(self, R: Array, adjoint: bool) -> tuple[Array, Array, Array]:
        """For the forcing R u: its finite part, X0, and K⁻¹ of its part in the constraints, whose p is X1."""
        A, E = self.pencil.A, self.pencil.E
        constraints, multipliers = self._constraints[adjoint], self._constraints.opposite(adjoint)
        X = np.zeros_like(R, np.result_type(R, A.matrix.dtype))
        if self.comm.any((R * constraints).any()):
            X = self._K.solve(R * constraints, adjoint)
        lifting = X * ~multipliers
        rest = (R - A(lifting, adjoint)) * ~constraints
        if not self._has_multipliers[adjoint]:
            return rest, -lifting, X
        Y = self._K.solve(rest, adjoint)
        return E(Y * ~multipliers, adjoint), -lifting - Y * multipliers, X

    def _refusal(self) -> InputError:
        try:
            self.pencil.factor(-_UNLIKELY_EIGENVALUE * self._rate).close()
        except Singular:
            return singular_pencil()
        if self.index == 2 and not self.has_explicit:
            cause = "the system has index 3 or higher, as with position constraints in mechanics"
            remedy = "Differentiate the constraints, so that they act on velocities"
        elif self.index:
            cause = "the system has index 2 or higher and is not of Stokes type, or E is singular beyond its zero rows"
            remedy = "Reduce the index, and transform the null space of E to zero rows or columns"
        else:
            cause = "E is singular, but has no zero rows and no zero columns"
            remedy = "Transform the system so that its algebraic equations or states stand apart"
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
