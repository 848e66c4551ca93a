"""The basis V of the projection, its test vectors W, and the small system on them. Every method is collective."""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg as la

from lrbal._base import Array
from lrbal._gramians.projection.expansion import Residuals
from lrbal._gramians.projection.inner_product import InnerProduct
from lrbal._gramians.task import Unsettled
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Forcing
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall

# A column with less than this outside the basis adds only rounding, and so does a combination of new columns
# with less than that. Together they leave the second pass digits enough to finish.
_NEW, _INDEPENDENT = 1e-9, 1e-5
_SURVIVING = 0.1  # of a unit vector, after the second pass
_ROUNDING = 1e-13  # a forcing that differs from the inner product in one state of 10⁸ still shows above this
_BLOCK_ENTRIES, _LEAST_BLOCK = 2**20, 12  # of the columns that are added at a time, which bounds the temporaries


class Basis:
    """Orthonormal states V among the stable, finite modes, with W* E V = I.

    `A` is W* A V. `forcings` are W* B B* W and V* C* C V, or where there are few columns, W* B and V* C*.
    """

    def __init__(self, dynamics: Dynamics, forcings: Pair[Forcing], product: InnerProduct, capacity: int) -> None:
        self._dynamics, self._forcings, self.product, self._comm = dynamics, forcings, product, dynamics.comm
        rows, dtype = dynamics.layout.local, dynamics.dtype
        capacity += capacity // 2  # others may extend a full basis, and growing its store would hold it twice
        self._V = tall.Columns(rows, dtype, capacity)
        self._W = tall.Columns(rows, dtype, capacity) if product.to_test is None else None
        self._roots = each_side(lambda adjoint: self._narrow_root(adjoint))
        self.A, self.forcings = self._nothing_projected()
        self._multiples = each_side(self._multiple_of_identity)
        self.rooted = self._roots.map(lambda root: root is not None)
        # The stable modes are the states that are orthogonal to these.
        self._locked = np.array(product.states(dynamics.unstable.bases.adjoint))
        if dynamics.unstable:
            self._locked = product.completed(self._locked)
            for _ in range(2):
                self._locked = self._orthonormal(self._locked, 0, self._lengths(self._locked))
            if self._locked.shape[1] < len(dynamics.unstable):
                raise Unsettled(
                    "the projection cannot tell the unstable modes apart; try `method='adi'` or `method='dense'`."
                )

    @property
    def size(self) -> int:
        return self._V.count

    @property
    def states(self) -> Array:
        return self._V.array

    def combined(self, coefficients: Array, adjoint: bool) -> Array:
        """V c, or W c."""
        if adjoint and self._W is not None:
            return tall.product(self._W.array, coefficients)
        X = tall.product(self._V.array, coefficients)
        return self.product.test_vectors(X) if adjoint else X

    def residuals(self, coefficients: Residuals, adjoint: bool) -> Array:
        (a, e, z), pencil, multiple = coefficients, self._dynamics.pencil, self._multiples[adjoint]
        states, rates = np.hsplit(self.combined(np.hstack([a, e - multiple * z]), adjoint), 2)  # in one pass
        R = pencil.A(states, adjoint)
        R -= pencil.E(rates, adjoint)
        if not multiple:
            R += self._forced(self.combined(z, not adjoint), adjoint)
        elif self._dynamics.unstable and not adjoint:
            tall.subtract_product(R, self._forced_unstable, self._unstable_shares().conj().T @ z)
        return R

    def _forced(self, X: Array, adjoint: bool) -> Array:
        """B B* X or C* C X, with only the stable modes' share of X."""
        return self._forcings[adjoint].gram(self._dynamics.unstable.off_state(X, not adjoint))

    def _unstable_shares(self) -> Array:
        """Of the test vectors, which unlike the states are not free of the unstable modes."""
        return self.tested(self._dynamics.unstable.images.direct, False)

    @cached_property
    def _forced_unstable(self) -> Array:
        return self._forcings.direct.gram(self._dynamics.unstable.bases.adjoint)

    def lengths(self, X: Array, adjoint: bool) -> Array:
        """Of states, or of adjoint states."""
        return self._lengths(self.product.states(X) if adjoint else X)

    def turned_into(self, coefficients: Pair[Array]) -> Pair[Array]:
        """V c and W d, in the memory of the basis, which is used up."""
        width = coefficients.direct.shape[1]
        if self._W is not None or 2 * width > self.size:
            return each_side(lambda adjoint: self.combined(coefficients[adjoint], adjoint))
        self._V.transform(np.hstack(coefficients))
        both = self._V.finished()
        return Pair(both[:, :width], self.product.test_vectors(both[:, width:]))

    def extend(self, parts: Iterable[tuple[Array, bool]]) -> None:
        """By what is new in each X, whose flag says that those are adjoint states."""
        for X, adjoint in parts:
            for columns in self._blocks(0, X.shape[1]):
                block = tall.copied(X[:, columns], self._dynamics.dtype)
                self._append(self._new_directions(self.product.states(block) if adjoint else block))
        self._project()

    def extend_by_largest(self, errors: Pair[list[Array]], count: int) -> None:
        """By the largest few directions of what is new in these states and adjoint states. Empties the lists."""
        X = tall.side_by_side([*errors.direct, *map(self.product.states, errors.adjoint)])
        errors.map(list.clear)
        size = float(la.norm(self._remove_known(X)))
        gram = tall.inner(X, self.product.weigh(X), self._comm)
        squares, directions = self._comm.decide(lambda: la.eigh((gram + gram.conj().T) / 2))
        keep = np.flatnonzero(squares > max((_NEW * size) ** 2, _INDEPENDENT**2 * squares[-1]))[-count:]
        if keep.size:
            X = tall.transformed(X, directions[:, keep] / np.sqrt(squares[keep]))
            self._append(self._second_pass(X))
            del X
            self._project()

    def extend_by_new(self, X: Array, adjoint: bool, least: float) -> None:
        """Until no column of X has more than about the share `least` of its length outside."""
        X = self.product.states(X) if adjoint else X
        gram = tall.inner(X, self.product.weigh(X), self._comm)
        lengths = np.sqrt(abs(np.diag(gram)))
        scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)[:, None]
        # Neighbouring responses are much alike, so few combinations of them need to meet the whole basis.
        squares, directions = self._comm.decide(lambda: la.eigh(scale * (gram + gram.conj().T) / 2 * scale.T))
        X = tall.product(X, scale * directions[:, squares > least**2])
        if not X.shape[1]:
            return
        self._remove_known(X)
        if (new := self._orthonormal(X, least)).shape[1]:
            self._append(self._second_pass(new))
            self._project()

    def restrict(self, U: Array) -> None:
        """To the span of V U, for orthonormal U."""
        self._V.transform(U)
        if self._W is not None:
            self._W.transform(U)
        self.A = U.conj().T @ self.A @ U
        rows = self.forcings.map(lambda G: U.conj().T @ G)
        self.forcings = each_side(lambda adjoint: rows[adjoint] if self.rooted[adjoint] else rows[adjoint] @ U)

    def sort_by_rate(self) -> None:
        """Turn the basis so that slow vectors have nothing of the fast ones, and project afresh on it."""
        identity = np.eye(self.size)
        steady = self.A - identity if self._dynamics.discrete else self.A
        self.restrict(self._comm.decide(lambda: tall.small_svd(steady)[2][::-1].conj().T))
        self.A, self.forcings = self._nothing_projected()
        self._project()

    def _blocks(self, start: int, stop: int) -> list[slice]:
        width = max(_BLOCK_ENTRIES // self._dynamics.layout.size, _LEAST_BLOCK)
        edges = np.linspace(start, stop, -((start - stop) // width) + 1).astype(int)
        return [slice(*ends) for ends in pairwise(edges)]

    def _nothing_projected(self) -> tuple[Array, Pair[Array]]:
        dtype = self._dynamics.dtype
        forcings = self._roots.map(lambda root: np.zeros((0, 0 if root is None else root.shape[1]), dtype))
        return np.zeros((0, 0), dtype), forcings

    def _narrow_root(self, adjoint: bool) -> Array | None:
        forcing, dynamics = self._forcings[adjoint], self._dynamics
        return dynamics.admissible(forcing.columns(dynamics.layout), adjoint) if forcing.narrow else None

    def _multiple_of_identity(self, adjoint: bool) -> float:
        """The projected forcing, if it is such on any basis, as where the inner product is the user's norm; else 0."""
        dynamics = self._dynamics
        if self._roots[adjoint] is not None:
            return 0.0
        X, weights = dynamics.layout.random(2, 37), self.product.diagonal
        if weights is not None:  # or one heavy state would hide the others
            X /= np.sqrt(np.where(weights > 0, weights, np.inf))[:, None]
        X = self.product.completed(X)
        tested = X if adjoint else self.product.test_vectors(X)
        G = tall.inner(tested, self._forcings[adjoint].gram(tested), self._comm)
        identity = tall.inner(X, self.product.weigh(X), self._comm)
        multiple = float((G[0, 0] / identity[0, 0]).real)
        is_multiple = la.norm(G - multiple * identity) < _ROUNDING * la.norm(G)
        return multiple if self._comm.all(is_multiple) else 0.0

    def _lengths(self, X: Array) -> Array:
        return np.sqrt(abs(self._comm.sum(tall.column_products(X, self.product.weigh(X)))))

    def _remove_known(self, X: Array) -> Array:
        """Leave in X only what is outside the basis. Returns the lengths that its columns had."""
        weighed = self.product.weigh(X)
        squares = self._comm.sum(tall.column_products(X, weighed))
        known = [V for V in (self._locked, self._V.array) if V.shape[1]]
        for V, shares in zip(known, [tall.inner(V, weighed, self._comm) for V in known]):
            tall.subtract_product(X, V, shares)
        return np.sqrt(abs(squares))

    def _orthonormal(self, X: Array, shortest: float, lengths: Array | None = None) -> Array:
        """The directions of X that are longer than `shortest`, once its columns are divided by `lengths`. Uses up X."""
        scale = (np.ones(X.shape[1]) if lengths is None else 1 / lengths)[:, None]
        gram = scale * tall.inner(X, self.product.weigh(X), self._comm) * scale.T
        squares, directions = self._comm.decide(lambda: la.eigh((gram + gram.conj().T) / 2))
        keep = squares > shortest**2
        return tall.transformed(X, scale * directions[:, keep] / np.sqrt(squares[keep]))

    def _new_directions(self, X: Array) -> Array:
        """Gram-Schmidt, twice."""
        before = self._remove_known(X)
        after = self._lengths(X)
        new = self._comm.broadcast(after > _NEW * before)
        if not new.any():
            return X[:, :0]
        return self._second_pass(self._orthonormal(X, _INDEPENDENT, np.where(new, after, np.inf)))

    def _second_pass(self, X: Array) -> Array:
        X = self.product.completed(X)
        self._remove_known(X)
        return self._orthonormal(X, _SURVIVING)

    def _append(self, X: Array) -> None:
        if not X.shape[1]:
            return
        self._V.append(X)
        if self._W is not None:
            self._W.append(self.product.test_vectors(X))

    def _project(self) -> None:
        """Add the rows and columns of the new vectors to the small system."""
        old, A = len(self.A), self._dynamics.pencil.A
        if old < self.size:
            columns = self._images(A, False, False, self.size)
            rows = self._images(lambda X: A(X, True), True, True, old) if old else columns[:0]
            self.forcings = each_side(self._projected_forcing)
            self.A = _bordered(self.A, columns, rows)

    def _new(self, columns: slice, adjoint: bool) -> Array:
        if adjoint and self._W is not None:
            return self._W.array[:, columns]
        return self.product.test_vectors(self.states[:, columns]) if adjoint else self.states[:, columns]

    def _images(self, apply: Callable[[Array], Array], of_tests: bool, adjoint: bool, count: int) -> Array:
        """`tested` for the images of the new vectors, or `of_tests`."""
        blocks = self._blocks(len(self.A), self.size)
        return np.hstack([self.tested(apply(self._new(columns, of_tests)), adjoint, count) for columns in blocks])

    def _projected_forcing(self, adjoint: bool) -> Array:
        root, known, unstable = self._roots[adjoint], self.forcings[adjoint], self._dynamics.unstable
        if root is not None:
            return np.vstack([known, tall.inner(self._new(slice(len(known), None), not adjoint), root, self._comm)])
        if not self._multiples[adjoint]:

            def forced(X: Array) -> Array:
                return unstable.off_right_side(self._forced(X, adjoint), adjoint)

            added = self._images(forced, not adjoint, adjoint, self.size)
            return _bordered(known, added, added)
        forcing = self._multiples[adjoint] * np.eye(self.size, dtype=known.dtype)
        if unstable and not adjoint:
            shares = self._unstable_shares()
            forcing += shares @ tall.inner(unstable.bases.adjoint, self._forced_unstable, self._comm) @ shares.conj().T
        return forcing

    def tested(self, R: Array, adjoint: bool, count: int | None = None) -> Array:
        """W* R for a right-hand side, or V* R for an adjoint one, with the first `count` vectors."""
        if adjoint:
            return tall.inner(self._V.array[:, :count], R, self._comm)
        if self._W is not None:
            return tall.inner(self._W.array[:, :count], R, self._comm)
        assert self.product.to_test is not None
        return tall.inner(self._V.array[:, :count], self.product.to_test(R, True), self._comm)


def _bordered(M: Array, columns: Array, adjoint_columns: Array) -> Array:
    """M with further columns, and the further rows that are those columns of its adjoint."""
    return np.hstack([np.vstack([M, adjoint_columns[: len(M)].conj().T]), columns])
