"""Any system, seen as one that is stable, continuous in time and free of constraints."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from lrbal._backends import teams
from lrbal._backends.constraints import AlgebraicPart, typical_rate
from lrbal._backends.factor import Factor, Factors, Singular
from lrbal._backends.operators import Diagonal, Function, Map, Operator, Sparse
from lrbal._base import Array, InputError
from lrbal._parallel import tall
from lrbal._parallel.layout import Layout
from lrbal._storage.archive import Archive, Rows
from lrbal._system import System


@dataclass(frozen=True)
class Source:
    """The constant term of a Lyapunov equation, B B* or C* C, and its root where that is known."""

    gram: Map
    root: Operator | None = None

    @classmethod
    def of(cls, root: Operator) -> "Source":
        return cls(lambda X: root(root(X, True)), root)

    @classmethod
    def square(cls, M: Operator) -> "Source":
        if isinstance(M, Diagonal):
            return cls(M, M if M.values is None else Diagonal(M.rows, np.sqrt(M.values)))
        return cls(M)

    def scaled(self, factor: float) -> "Source":
        root = self.root
        if isinstance(root, Diagonal):
            return Source.square(Diagonal(root.rows, factor * root.row_sums() ** 2))
        if root is None:
            return Source(lambda X: factor * self.gram(X))
        return Source.of(
            Function(lambda X, adjoint: factor**0.5 * root(X, adjoint), root.rows, root.columns, root.is_complex)
        )

    @property
    def narrow(self) -> bool:
        """Whether it has few enough columns for low-rank ADI."""
        return self.root is not None and not isinstance(self.root, Diagonal) and self.root.columns.size <= 40

    def columns(self, layout: Layout) -> Array:
        """A dense root. Collective."""
        if self.root is not None and (self.narrow or self.root.columns.size <= layout.size):
            return self.root.dense()
        G = layout.collect(self.gram(layout.unit_columns(np.arange(layout.size))))
        return layout.scatter(layout.comm.on_root(lambda: tall.hermitian_root(G)))


class Dynamics:
    """The stable, finite part of a system. A context manager, and collective throughout.

    A discrete system has the gramians of the continuous pencil (A − E, A + E) / √2.
    Unstable modes V, W with W* E V = I are projected out of every right-hand side and solution.
    """

    def __init__(self, system: System, backend: str) -> None:
        self.system, self.backend = system, backend
        self.layout, self.comm = system._states, system._comm
        self.dtype = np.dtype(complex if system._is_complex else float)
        self.discrete = system.dt is not None
        self._certified = False
        self._teams: teams.Teams | teams.Threads | None = None
        empty = np.empty((self.layout.local, 0), self.dtype)
        self.unstable = self._unstable_images = (empty, empty)
        self.eigenvalues = np.empty(0, complex)
        with ExitStack() as on_failure:
            self.pencil = system._pencil(backend)
            on_failure.callback(self.pencil.close)
            self.algebraic = AlgebraicPart(self.pencil)
            on_failure.pop_all()

    def __enter__(self) -> "Dynamics":
        return self

    def __exit__(self, _kind: Any, error: Any, _traceback: Any) -> None:
        # Closing is collective, so it would hang after an error that only this rank may have seen.
        if error is None or self.comm.has_agreed_on(error):
            self._close()
        elif isinstance(error, Exception):
            try:
                with self.comm.together():
                    raise error
            finally:
                self._close()

    def _close(self) -> None:
        if self._teams is not None:
            self._teams.close()
        self.pencil.close()

    def A(self, X: Array, adjoint: bool = False) -> Array:
        AX = self.pencil.A(X, adjoint)
        return (AX - self.pencil.E(X, adjoint)) * np.sqrt(0.5) if self.discrete else AX

    def E(self, X: Array, adjoint: bool = False) -> Array:
        EX = self.pencil.E(X, adjoint)
        return (self.pencil.A(X, adjoint) + EX) * np.sqrt(0.5) if self.discrete else EX

    @cached_property
    def rate(self) -> float:
        """The size of a typical eigenvalue."""
        return 1.0 if self.discrete else typical_rate(self.pencil)

    @cached_property
    def interval(self) -> tuple[float, float] | None:
        """About the least and the largest −λ, if the pencil is Hermitian and definite, and so surely stable."""
        mass, comm = self.algebraic.mass, self.comm
        if mass is None or not self.pencil.hermitian or self.discrete:
            return None
        try:
            stiffness = self.pencil.factor(0.0)
        except Singular:
            return None
        bounds = []
        if mass.sign() * stiffness.sign() == -1:
            for inverse, M in ((stiffness, self.E), (mass, self.A)):
                x = self.layout.random(1, seed=25)
                for _ in range(8):
                    x = inverse.solve(M(x / tall.norm(x, comm)))
                bounds.append(tall.norm(x, comm))
        stiffness.close()
        mass.close()
        return (0.9 / bounds[0], 1.3 * bounds[1]) if bounds else None

    @property
    def certified(self) -> bool:
        """Whether it is known that no unstable mode is left."""
        return self._certified or self.interval is not None

    @certified.setter
    def certified(self, value: bool) -> None:
        self._certified = value

    def admit(self, R: Array, adjoint: bool = False) -> Array:
        """The part of a right-hand side that belongs to the stable, finite modes."""
        R = self.algebraic.project(R.astype(np.result_type(R, self.dtype), copy=False), adjoint)
        if self.eigenvalues.size:
            R = R - self._unstable_images[adjoint] @ tall.inner(self.unstable[not adjoint], R, self.comm)
        return R

    def factor(self, shift: complex) -> Factor:
        """The inverse of A + shift E on admitted right-hand sides. Raises Singular."""
        factor = self.pencil.factor(self._factored_shift(shift))

        def solve(R: Array, adjoint: bool) -> Array:
            return self._finished(factor.solve(R, adjoint), shift, adjoint)

        return Factor(solve, factor.is_complex or self.dtype.kind == "c", factor.nbytes, close=factor.close)

    def factor_each(self, shifts: Sequence[complex]) -> Factors:
        """The same for one shift, or for two on two teams of ranks or threads."""
        factored = [self._factored_shift(shift) for shift in shifts]
        if len(shifts) == 1:
            plain = Factors.of(self.pencil.factor(factored[0]))
        else:
            self.pencil.forget_analysis()
            self._teams = self._teams or teams.split(self.pencil)
            plain = self._teams.factor(factored)

        def solve(rights: Sequence[Array], adjoint: bool) -> list[Array]:
            return [self._finished(X, shift, adjoint) for X, shift in zip(plain.solve(rights, adjoint), shifts)]

        return Factors(solve, plain.nbytes, plain.close)

    def _factored_shift(self, shift: complex) -> complex:
        return (shift - 1) / (shift + 1) if self.discrete else shift

    def _finished(self, X: Array, shift: complex, adjoint: bool) -> Array:
        if self.discrete:
            X = X * (np.sqrt(2) / (1 + (np.conj(shift) if adjoint else shift)))
        if self.eigenvalues.size:
            X -= self.unstable[adjoint] @ tall.inner(self._unstable_images[not adjoint], X, self.comm)
        return X

    def safe_shift(self, shift: complex) -> complex:
        """`shift`, moved off the points where the matrix that is really factored is singular."""
        poles = self.eigenvalues
        if self.discrete:
            poles = np.append((poles - 1) / (poles + 1), 1)
        while np.any(abs(shift + poles) < 0.02 * poles.real):
            shift += 0.05 * shift.real
        return shift

    def deflate(self, V: Array, W: Array) -> None:
        """Split off the unstable right and left subspaces that V and W span."""
        V, W = np.hstack([self.unstable[0], V]), np.hstack([self.unstable[1], W])
        A, E = self.pencil.A, self.pencil.E
        overlap = tall.inner(W, E(V), self.comm)
        W = W @ self.comm.decide(lambda: np.linalg.inv(overlap).conj().T)
        block = tall.inner(W, A(V), self.comm)
        values = self.comm.decide(lambda: la.eigvals(block))
        self.eigenvalues = values[np.lexsort((-values.imag, -(abs(values) if self.discrete else values.real)))]
        self.unstable, self._unstable_images = (V, W), (E(V), E(W, True))

    def saved(self) -> dict[str, Rows]:
        """The arrays that `restore` needs."""
        return {name: Rows(basis, self.layout) for name, basis in zip("VW", self.unstable)}

    def restore(self, stored: Archive) -> None:
        V, W = (stored.rows(name, self.layout) for name in "VW")
        if V.shape[1]:
            self.unstable = (V[:, :0], W[:, :0])
            self.deflate(V, W)

    @cached_property
    def sources(self) -> tuple[Source, Source]:
        """B B* and C* C."""
        B, C = self.system._ports
        return Source.of(B) if B else self._everywhere(False), Source.of(C) if C else self._everywhere(True)

    def _everywhere(self, adjoint: bool) -> Source:
        """White noise in the weighted norm, E M⁻¹ E*, or that norm itself, M."""
        M, E = self.system._geometry.weights, self.pencil.E
        if M is None or adjoint:
            return Source.square(M or Diagonal(self.layout))
        if isinstance(self._unweigh, Diagonal) and isinstance(E, Diagonal):
            return Source.square(self._unweigh)
        return Source(lambda X: E(self._unweigh(E(X, True))))

    @cached_property
    def points(self) -> tuple[Operator, Operator]:
        """B and C* of an actuator and a sensor at every state: a delta function, and a value."""
        identity, E = Diagonal(self.layout), self.pencil.E
        if self.system._geometry.weights is None:
            return identity, identity

        def delta(X: Array, adjoint: bool) -> Array:
            return self._unweigh(E(X, True)) if adjoint else E(self._unweigh(X))

        return Function(delta, self.layout, self.layout, self.dtype.kind == "c"), identity

    @cached_property
    def _unweigh(self) -> Operator:
        """M⁻¹ on the states that have a weight, and zero on the others."""
        M = self.system._geometry.weights
        assert M is not None
        if isinstance(M, Diagonal) and M.values is not None:
            return Diagonal(M.rows, np.divide(1, M.values, out=np.zeros_like(M.values), where=M.values > 0))
        weighted = np.ones(self.layout.local, bool)
        if isinstance(M, Sparse):
            weighted = M.row_sums() > 0
            M = Sparse(M.matrix + Diagonal(M.rows, 1.0 - weighted).matrix, M.rows, M.rows)
        try:
            factor = self.pencil.invert(M)
        except Singular:
            raise InputError("the matrix of weights is singular; give a positive definite one.") from None
        return Function(lambda X, _: factor.solve(X * weighted[:, None]), M.rows, M.rows, M.is_complex)

    def on_axis(self, value: complex) -> InputError:
        """The error for an eigenvalue of the continuous pencil that is neither stable nor unstable."""
        where = "the imaginary axis"
        if self.discrete:
            value, where = (1 + value) / (1 - value) if np.isfinite(value) else -1, "the unit circle"
        return InputError(
            f"the eigenvalue {complex(value):.6g} is on {where} to within rounding, so the gramians do not exist. "
            "Move the spectrum with --shift ALPHA (System.shifted in Python), which uses A − ALPHA·E."
        )
