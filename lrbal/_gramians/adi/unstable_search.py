"""Turning a hint of instability into exact unstable modes. Everything here is collective.

ADI gives the hints, and the proof that none is left: no step shrinks the part of a residual along
an unstable mode, so a random residual that has become tiny shows that there is no such mode.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lrbal._backends.factor import Factor, Singular
from lrbal._base import EPS, Array, log
from lrbal._gramians.adi.arnoldi import Arnoldi, Estimates, subspace_residual
from lrbal._gramians.dense.axis import NO_DAMPING
from lrbal._gramians.task import Unsettled
from lrbal._model.algebraic import singular_pencil
from lrbal._model.dynamics import Dynamics
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import machine, tall

_OFFSET = 0.01  # of the pole from a hint, which may be an eigenvalue to rounding
_TRIES, _FURTHER = 12, 23  # offsets that span all the digits of a float
_NEAREST_FOR_MULTIGRID = 1e-9  # of the typical rate; nearer to an eigenvalue it stalls, where a factorisation works
_RATE_ROUNDING = 1e3 * EPS  # of the typical rate: eigenvalues this near to the axis may be on either side
_VECTORS = (16, 40, 240)  # of a projection: the fewest, the usual, and the most where many modes are unstable
# Relative residuals: of a Ritz value that is worth following, of one that is right, and of a subspace in the pencil.
_PROMISING, _CONVERGED, _INVARIANT = 0.05, 1e-13, 1e-9
_SAME = 1e-6  # relative; eigenvalues this near are not told apart, nor from the axis
_SCATTER = 1e-3  # of the distance to the next eigenvalue: those within are taken for one defective one
_CLEAR = 0.5  # a ratio of distances from the pole, at which inverse iteration tells two modes apart
_WELL_CONDITIONED = 1e-5  # the cosine between the right and left subspaces of a whole Jordan block
_MOST_UNSTABLE = 60  # modes, where they may never end: on the axis of an undamped structure, or with −A for A


class Findings(NamedTuple):
    dynamics: Dynamics  # without the unstable modes
    eigenvalues: Array  # all that were seen, stable ones too


def examine(dynamics: Dynamics, hint: complex) -> Findings:
    """The unstable modes near the hint, and those that the search for them points to."""
    seen, hint, offset, tries = [], _mirrored(hint), _OFFSET * abs(hint), _TRIES
    while tries:
        log.info("looking for unstable eigenvalues near %s", f"{hint:.4g}")
        is_real = dynamics.is_real and abs(hint.imag) <= offset
        pole, factor = _factor_beside(dynamics, hint.real if is_real else hint, offset)
        search = _Search(dynamics, pole, factor, may_move=tries == _TRIES)
        deflated = search.deflated()
        factor.close()
        seen.append(search.eigenvalues)
        if _MOST_UNSTABLE < len(deflated.unstable) < dynamics.layout.size / 2 and dynamics.spectrum.has_wrong_sign():
            raise Unsettled("the search for unstable modes finds more and more.")
        if deflated is dynamics and search.has_failed:
            tries -= 1
            if abs(search.rightmost) < _SCATTER * abs(hint) and not dynamics.takes_marginal:  # a blur from so far
                hint, offset = _mirrored(search.rightmost), _OFFSET * abs(search.rightmost)
            else:  # a defective eigenvalue drowns its chain if it is too near
                offset = _FURTHER * abs(pole - hint)
        elif search.leads.size:
            hint = complex(search.leads[0])
            offset, tries = _OFFSET * abs(hint), _TRIES if deflated is not dynamics else tries // 4
        else:
            tries = 0
        dynamics = deflated
        del search
    return Findings(dynamics, np.concatenate(seen))


def _mirrored(value: complex) -> complex:
    """To the right of the axis, which is nearer to what is sought, and serves ADI afterwards."""
    return complex(abs(value.real), value.imag)


def require_regular(dynamics: Dynamics, frequency: float) -> None:
    """Raise if the pencil is singular at that point of the axis. Rounding scatters a defective eigenvalue there."""
    try:
        dynamics.factor(-1j * frequency if frequency else 0.0).close()
    except Singular:
        raise dynamics.spectrum.on_axis(dynamics.spectrum.eigenvalue(1j * frequency)) from None


def _factor_beside(dynamics: Dynamics, value: complex, offset: float) -> tuple[complex, Factor]:
    """A point as near `value` as will factor, and the inverse of A − point·E."""
    offset = offset or _RATE_ROUNDING * dynamics.spectrum.rate
    if dynamics.pencil.iterates:
        offset = max(offset, _NEAREST_FOR_MULTIGRID * dynamics.spectrum.rate)
    for _ in range(_TRIES):
        try:
            shift = dynamics.safe_shift(-value - offset)
            return -shift, dynamics.factor(shift)
        except Singular:
            offset *= _FURTHER
    raise singular_pencil()


class _Search:
    """On the projections of both sides, for one pole."""

    def __init__(self, dynamics: Dynamics, pole: complex, factor: Factor, may_move: bool) -> None:
        self._dynamics, self._pole, self._factor, self._may_move = dynamics, pole, factor, may_move
        self.has_failed = False  # whether a mode that may be unstable could not be split off
        self._most = int(np.clip(dynamics.pencil.memory / (8 * 16 * dynamics.layout.size), *_VECTORS[1:]))
        self._arnoldi = each_side(lambda adjoint: Arnoldi(dynamics, pole, factor, adjoint, self._most))
        if factor.is_reentrant:  # the adjoint side then costs no time
            machine.on_both_sides(lambda adjoint: self._projected(adjoint, self._is_settled), True)
        found = self._projected(False, self._is_settled)
        self._found, is_right = found, (found.residuals < _CONVERGED) & self._in_reach(found.values)
        self.eigenvalues = found.values[found.residuals < _SAME]
        leads = found.values[
            ~is_right & (found.residuals < _PROMISING) & (found.values.real > self._blur(found.values))
        ]
        self.leads = leads[np.argsort(abs(leads - pole))]
        self._groups = list(self._grouped(is_right))

    @property
    def rightmost(self) -> complex:
        """Of the Ritz values that were to be split off."""
        return complex(max(np.concatenate(self._groups), key=np.real))

    def _projected(self, adjoint: bool, is_enough: Callable[[Estimates], bool]) -> Estimates:
        arnoldi, (size, usual, _) = self._arnoldi[adjoint], _VECTORS
        while True:
            while arnoldi.size < size and not arnoldi.is_invariant:
                arnoldi.step()
            found = arnoldi.estimates()
            wanted = np.sum(self._suspects(found.values))
            if arnoldi.is_invariant or is_enough(found) or arnoldi.size >= min(usual + 4 * wanted, self._most):
                return found
            size = min(int(1.2 * arnoldi.size), self._most)

    def _in_reach(self, values: Array) -> Array:
        """Rounding errors in a mode grow with its distance from the pole, over that of the nearest.

        Those that are well inside the nearest that may be stable can be polished, so they go first.
        """
        distances = abs(values - self._pole)
        nearest = distances.min(initial=np.inf)
        clear = _CLEAR * distances[values.real <= self._blur(values)].min(initial=np.inf)
        if clear > nearest:
            return distances < min(2 * nearest / _OFFSET, clear)
        is_beside = nearest < 3 * _OFFSET * abs(self._pole)
        is_left = (values.real > self._blur(values)) & (self._may_move and not is_beside)  # for a better pole
        return (distances < _FURTHER * nearest) & ~is_left

    def _polishes(self, group: Array) -> int:
        """Each leaves a share of the other modes. There are none unless the group is clearly the nearest."""
        others = np.setdiff1d(self._found.values, group)
        share = abs(group - self._pole).max() / abs(others - self._pole).min(initial=np.inf)
        return int(np.ceil(np.log(_SAME) / np.log(np.clip(share, _SAME, _CLEAR)))) if share < 1 else 0

    def _suspects(self, values: Array) -> Array:
        return values.real > -self._blur(values) - _RATE_ROUNDING * self._dynamics.spectrum.rate

    def _blur(self, values: Array) -> Array:
        return _SAME * (abs(values) + abs(values - self._pole))

    def _is_settled(self, found: Estimates) -> bool:
        errors = found.residuals * abs(found.values - self._pole)
        open_ = (found.residuals > _CONVERGED) & (found.residuals < _PROMISING)
        return not np.any(open_ & self._in_reach(found.values) & self._suspects(found.values + errors))

    def _grouped(self, is_right: Array) -> Iterator[Array]:
        """Ritz values to split off together: each cluster on the axis, and then all that clearly grow."""
        values, waiting = self._found.values, is_right & self._suspects(self._found.values)
        growing = values.real > self._blur(values)
        for first in np.flatnonzero(waiting):
            distances = abs(values - values[first])
            width = max(2 * self._blur(values[first]), _scatter(distances) if self._dynamics.takes_marginal else 0)
            cluster = distances <= width
            if waiting[first] and not growing[cluster].all():
                waiting &= ~cluster
                yield values[cluster]
        if waiting.any():
            yield values[waiting]

    def deflated(self) -> Dynamics:
        dynamics = self._dynamics
        if not self._groups:
            return dynamics
        wanted = np.concatenate(self._groups)

        def has_them(found: Estimates) -> bool:
            nearest = np.argmin(abs(found.values - wanted[:, None]), axis=1)
            return self._is_settled(found) and bool(np.all(found.residuals[nearest] < _CONVERGED))

        found = self._projected(True, has_them)
        for group in self._groups:
            if len(group) > len(found.values):
                self.has_failed = True
                continue
            dynamics = self._without(dynamics, self._bases(group))
        return dynamics

    def _bases(self, group: Array) -> Pair[Array]:
        polishes, together = self._polishes(group), self._factor.is_reentrant
        return machine.on_both_sides(lambda adjoint: self._arnoldi[adjoint].subspace(group, polishes), together)

    def _without(self, dynamics: Dynamics, bases: Pair[Array]) -> Dynamics:
        """If the modes with these right and left bases grow."""
        comm, rate = dynamics.comm, dynamics.spectrum.rate
        V, W = bases
        if V.shape != W.shape or not all(_is_invariant(dynamics, bases[side], side) for side in SIDES):
            self.has_failed = True
            return dynamics
        EV = dynamics.E(V)
        A, E = tall.inner(W, dynamics.A(V), comm), tall.inner(W, EV, comm)
        values, overlap = comm.decide(lambda: (la.eigvals(A, E), max(la.svdvals(E)[-1], EPS**2)))
        is_whole = overlap > _WELL_CONDITIONED * tall.column_norms(EV, comm).min()
        value = complex(values[np.argmin(values.real)] if np.all(values.real > self._blur(values)) else values.mean())
        rounding = 10 * EPS * tall.inner(abs(W), _terms(dynamics, V, False), comm).max() / overlap
        if comm.all(abs(value.real) > NO_DAMPING * abs(value) + rounding + EPS * _SAME * rate):
            if values.real.min() < 0 < values.real.max() and not dynamics.takes_marginal:  # only some of them grow
                self.has_failed = True
                return dynamics
            if value.real < 0:
                return dynamics
        elif not is_whole:
            if not dynamics.takes_marginal:
                require_regular(dynamics, value.imag if abs(value.imag) > rounding else 0.0)
            self.has_failed = True
            return dynamics
        elif not dynamics.takes_marginal or len(dynamics.unstable) > _MOST_UNSTABLE:
            raise dynamics.spectrum.on_axis(dynamics.spectrum.eigenvalue(value))
        V, W = (self._new_part(dynamics, bases[side], side) for side in SIDES)
        self.has_failed |= V.shape != W.shape
        return dynamics.deflated(V, W) if V.shape == W.shape else dynamics

    @staticmethod
    def _new_part(dynamics: Dynamics, X: Array, adjoint: bool) -> Array:
        """In a real system, with the conjugate modes, which an earlier group may have brought already."""
        X = dynamics.unstable.off_state(np.hstack([X.real, X.imag]) if dynamics.is_real else X, adjoint)
        lengths, directions = tall.svd(X, dynamics.comm)
        return X @ (directions[:, lengths > _SAME] / lengths[lengths > _SAME])


def _scatter(distances: Array) -> float:
    """How far rounding has spread a defective eigenvalue, as of a free mass: far less than to any other."""
    distances = np.sort(distances)
    return float(distances[:-1][distances[:-1] < _SCATTER * distances[1:]].max(initial=0))


def _terms(dynamics: Dynamics, X: Array, adjoint: bool) -> Array:
    """Random signs stop the cancellation in A X, which leaves the size of what rounding acts on."""
    return abs(dynamics.A(X * np.sign(dynamics.layout.random(1, seed=12)), adjoint))


def _is_invariant(dynamics: Dynamics, X: Array, adjoint: bool) -> bool:
    comm, EX = dynamics.comm, dynamics.E(X, adjoint)
    residual = tall.norm(subspace_residual(dynamics, X, adjoint), comm)
    size = tall.norm(_terms(dynamics, X, adjoint), comm) + _SAME * dynamics.spectrum.rate * tall.norm(EX, comm)
    return residual <= _INVARIANT * size
