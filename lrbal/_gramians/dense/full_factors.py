"""The dense method: full factors of both gramians, by Hammarling's method on rank 0."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lrbal._base import Array, InputError, gigabytes
from lrbal._gramians.dense.axis import inverse_unless_singular, on_the_axis
from lrbal._gramians.dense.band import band_root
from lrbal._gramians.dense.lyapunov import flipped, hammarling, real_root
from lrbal._gramians.dense.triangular import (
    DISCRETE_POLE,
    Triangular,
    best_pole,
    continuous,
    resolvent,
    rounding_errors,
    spectral_radius,
    triangular_form,
)
from lrbal._gramians.factors import WATCHED, Gramians, Solution
from lrbal._gramians.hsv_errors import ACCURACY, residual_error, watched_reduction
from lrbal._gramians.response_check import response_error
from lrbal._gramians.task import Task, Unsettled
from lrbal._model.dynamics import Dynamics
from lrbal._model.scaling import balancing_weights
from lrbal._pair import SIDES, Pair, each_side
from lrbal._parallel import machine, tall
from lrbal._parallel.comm import Comm
from lrbal._settings import Band

LARGEST = 20_000  # states; the work would take days beyond
_MATRICES = 20  # of the full size that are held at the peak
_ATTEMPTS = 3  # poles: between the extreme rates, then among the modes that matter
_GOOD, _USABLE = 1e-10, 1e-5  # predicted errors of the HSVs: not worth another pole, and worth checking
_RESOLVED = 1e-2  # a relative error of Re λ that leaves no doubt of its sign
_CHECKED = 1e-8  # of the largest HSV: the reduced model that is checked has all modes above
_FREQUENCIES = 6  # at which it is checked; they cost little beside a Schur form


def dense_bytes(n: int, itemsize: int) -> int:
    return _MATRICES * n**2 * itemsize


def has_room(n: int, itemsize: int, comm: Comm) -> bool:
    """On every rank. Collective."""
    return n <= LARGEST and comm.all(dense_bytes(n, itemsize) <= machine.memory())


def require_room(n: int, itemsize: int, comm: Comm) -> None:
    """Collective."""
    if not has_room(n, itemsize, comm):
        raise InputError(
            f"the dense method would need about {gigabytes(dense_bytes(n, itemsize))} for {n} states, and takes "
            f"at most {LARGEST}; use `method='auto'`."
        )


def dense_gramians(task: Task) -> Solution:
    """Collective."""
    dynamics, comm, layout = task.dynamics, task.dynamics.comm, task.dynamics.layout
    require_room(layout.size, dynamics.dtype.itemsize, comm)
    system = _gathered(task)
    units = None

    def on_axis(value: complex) -> Exception:
        """Only the iterations can split off such a mode."""
        refusal = dynamics.spectrum.on_axis(value)
        return Unsettled(str(refusal)) if dynamics.takes_marginal else refusal

    for _ in range(2):
        attempt = comm.on_root(lambda: _solve(system, units, on_axis))
        found = comm.on_root(lambda: attempt and attempt.result())
        V, W, Z, L = (layout.scatter(found[k] if found else None) for k in range(4))
        task = task.on(dynamics.undeflated().deflated(V, W).proved())
        gramians = Gramians.of(Z, L, dynamics.pencil.E)
        failure = _failure(task, gramians)
        if failure is None:
            return Solution(
                task.dynamics, gramians if task.band is None else _in_band(task, task.band, attempt, gramians)
            )
        # Balancing the matrix alone may have made B and C lopsided. The gramians tell better units.
        variances = Pair(tall.row_squares(Z), tall.row_squares(dynamics.pencil.E(L, True)))
        units = layout.collect(balancing_weights(variances, comm) ** -0.5)
    raise Unsettled(f"the dense method lost its accuracy: {failure}. Try `method='adi'` or `method='matrix-free'`.")


def _failure(task: Task, gramians: Gramians) -> str | None:
    hsv = gramians.hsv
    finest = gramians.reduction(int(np.sum(hsv > _CHECKED * hsv.max(initial=0))), task.dynamics)
    failure = residual_error(task, gramians, watched_reduction(task, gramians))
    return failure or response_error(task, finest, hsv, _FREQUENCIES)


def _in_band(task: Task, band: Band, attempt: "_Attempt | None", whole: Gramians) -> Gramians:
    """With the HSVs that stand out from the rounding of the gramians over all frequencies. Rank 0 has `attempt`."""
    comm, layout, E = task.dynamics.comm, task.dynamics.layout, task.dynamics.pencil.E
    found = comm.on_root(lambda: attempt.in_band(band) if attempt else None)
    Z, L = each_side(lambda adjoint: layout.scatter(found[0][adjoint] if found else None))
    limited, noise = Gramians.of(Z, L, E), comm.broadcast(found[1] if found else 0.0)
    hsv, errors = limited.hsv, np.zeros(len(limited.hsv))
    for adjoint in SIDES:
        duals = E(limited.modes(len(hsv), not adjoint), not adjoint)
        errors += noise / 2 * tall.row_squares(tall.inner(duals, whole.factors[adjoint], comm))
    resolved = (errors <= ACCURACY * np.maximum(hsv, WATCHED * hsv.max(initial=0))) & (errors < _RESOLVED * hsv)
    count = int(comm.min(np.argmin(np.r_[resolved, False])))
    if len(whole.hsv) and not count:
        raise Unsettled("the band holds so little of the response that it is lost in rounding; widen it.")
    return replace(limited, hsv=hsv[:count], complete=False)


@dataclass(frozen=True)
class _OnRoot:
    """Whole matrices on rank 0, and no rows of them elsewhere."""

    A: Array
    E: Array
    drivers: Pair[Array]
    projector: Array | None  # with constraints: onto the right-hand sides of the finite modes
    finite_states: Array | None  # with constraints: columns that span those modes
    finite: int
    fastest: float
    discrete: bool


def _gathered(task: Task) -> _OnRoot:
    dynamics, layout, algebraic = task.dynamics, task.dynamics.layout, task.dynamics.algebraic
    identity = layout.unit_columns(np.arange(layout.size)).astype(dynamics.dtype)
    projector = finite_states = None
    if algebraic.is_constrained:
        projected = algebraic.project(identity)
        projector, finite_states = layout.collect(projected), layout.collect(algebraic.state(projected))
    return _OnRoot(
        A=layout.collect(dynamics.pencil.A(identity)),
        E=layout.collect(dynamics.pencil.E(identity)),
        drivers=task.forcings.map(lambda forcing: layout.collect(forcing.columns(layout))),
        projector=projector,
        finite_states=finite_states,
        finite=algebraic.finite,
        fastest=1.0 if dynamics.discrete else dynamics.spectrum.fastest_rate(),
        discrete=dynamics.discrete,
    )


def _solve(system: _OnRoot, units: Array | None, on_axis: Callable[[complex], Exception]) -> "_Attempt":
    """The best of a few poles."""
    A, E, discrete = system.A, system.E, system.discrete
    steady_point = 1.0 if discrete else 0.0
    steady = inverse_unless_singular(A, E, steady_point)
    if steady is None:
        raise on_axis(steady_point)
    slowest = 1 / spectral_radius(steady, E)
    pole = np.sqrt(slowest * system.fastest)
    best: _Attempt | None = None
    for _ in range(_ATTEMPTS):
        attempt = _Attempt(system, DISCRETE_POLE if discrete else max(pole, slowest), units)
        marginal = on_the_axis(A, E, np.diag(attempt.form.T), discrete)
        if marginal is not None:
            raise on_axis(marginal)
        error, pole = attempt.assess()
        if best is None or error < best.assess()[0]:
            best = attempt
        if error < _GOOD or discrete or 0.1 < pole / attempt.pole < 10:
            break
    assert best is not None
    if not best.assess()[0] < _USABLE:
        raise Unsettled(
            "the dense method cannot resolve this system: its rates span too many decades, or its damping is too "
            "light. Try `method='adi'` or `method='matrix-free'`, or damp it with `System.shifted`."
        )
    return best


class _Attempt:
    """The gramians from the triangular form for one pole, in the given units of the states or in balanced ones."""

    def __init__(self, system: _OnRoot, pole: float, units: Array | None) -> None:
        self._system = system
        self.pole, inverse = resolvent(system.A, system.E, pole)
        if system.projector is not None:
            inverse = inverse @ system.projector
        differential = np.count_nonzero(system.E, axis=0) > 0
        response = inverse @ system.E[:, differential]  # S, whose other columns are zero
        scale = (np.ones(len(inverse)) if units is None else units)[differential, None]
        S, span = response[differential] * scale.T / scale, _span(system, differential, scale)
        if span is not None:
            S = span.conj().T @ S @ span
        self.form: Triangular = triangular_form(S, self.pole, system.discrete, balance=units is None)
        right, left = (X if span is None else span @ X for X in (self.form.right, self.form.left))
        right, left = right * scale, left / scale
        # Bases with W* E V = I. The solves give their algebraic parts, with no inverse of the algebraic block.
        shifted = self.form.T - self.pole * np.eye(len(S))
        V = np.empty((len(inverse), len(S)), complex)
        V[differential], V[~differential] = right, response[~differential] @ right @ shifted
        self._bases = Pair(V, (shifted @ (left.conj().T @ inverse[differential])).conj().T)
        self._roots: Pair[Array] | None = None

    def roots(self) -> Pair[Array]:
        """Of the stable part's gramians, in the coordinates of T."""
        if self._roots is None:
            T, B, C_adjoint = self._stable_part()
            self._roots = Pair(hammarling(T, B), hammarling(flipped(T), C_adjoint[::-1])[::-1])
        return self._roots

    def _stable_part(self) -> tuple[Array, Array, Array]:
        """T, B and C*, in continuous time."""
        stable, drivers = self.form.parts[1], self._system.drivers
        T, conversion = continuous(self.form.T[stable, stable], self._system.discrete)
        B, C_adjoint = each_side(lambda side: self._bases.opposite(side)[:, stable].conj().T @ drivers[side])
        if conversion is None:
            return T, B, C_adjoint
        return T, conversion @ B, conversion.conj().T @ C_adjoint

    def assess(self) -> tuple[float, float]:
        """The error that rounding is likely to have left in the HSVs, and a pole that would leave less."""
        values = np.diag(self.form.T)
        # Each eigenvalue's share of the HSVs is told by the sizes of the triangular roots.
        Z, L = self.roots()
        shares = np.sqrt(tall.row_squares(Z)) * abs(np.diag(L[:, ::-1]))
        stable = np.minimum(shares / max(WATCHED * shares.max(initial=0), 1e-300), 1)
        # Of an unstable eigenvalue, only the side of the axis must be sure.
        weights = np.r_[np.full(self.form.unstable, _USABLE / _RESOLVED), stable]
        errors = rounding_errors(values, self.pole, self._system.discrete) * weights
        return float(errors.max()), best_pole(values, weights)

    def result(self) -> tuple[Array, Array, Array, Array]:
        """Right and left bases of the unstable modes, and Z and L of the rest."""
        spans = self._bases.map(lambda basis: basis[:, self.form.parts[0]])
        V, W = spans if np.iscomplexobj(self._system.A) else spans.map(_real_span)
        Z, L = self._factors(self.roots())
        return V, W, Z, L

    def in_band(self, band: Band) -> tuple[Pair[Array], float]:
        """Z and L, and their errors as a share of the gramians over all frequencies."""
        T, B, C_adjoint = self._stable_part()
        if not T.size:
            return self._factors(self.roots()), 0.0
        Z, direct_noise = band_root(T, B, band)
        L, adjoint_noise = band_root(flipped(T), C_adjoint[::-1], band)
        return self._factors(Pair(Z, L[::-1])), max(direct_noise, adjoint_noise)

    def _factors(self, roots: Pair[Array]) -> Pair[Array]:
        factors = each_side(lambda adjoint: self._bases[adjoint][:, self.form.parts[1]] @ roots[adjoint])
        return factors if np.iscomplexobj(self._system.A) else factors.map(real_root)


def _span(system: _OnRoot, differential: Array, scale: Array) -> Array | None:
    """An orthonormal basis of the differential states that meet the constraints, if there are any."""
    if system.finite_states is None:
        return None
    return la.qr(system.finite_states[differential] / scale, mode="economic", pivoting=True)[0][:, : system.finite]


def _real_span(X: Array) -> Array:
    """For columns whose span is closed under conjugation."""
    if not X.size:
        return X.real
    parts = np.hstack([X.real, X.imag]) / np.tile(la.norm(X, axis=0), 2)
    return parts @ tall.small_svd(parts)[2][: X.shape[1]].T


def state_space(dynamics: Dynamics) -> Pair[Array]:
    """Tall bases V, W of all finite modes, with W* E V = I, in the scaled units. Collective."""
    layout, comm, algebraic = dynamics.layout, dynamics.comm, dynamics.algebraic
    require_room(layout.size, dynamics.dtype.itemsize, comm)
    identity = layout.unit_columns(np.arange(layout.size))
    if not algebraic.index:
        return Pair(identity, algebraic.state(identity, True))

    def basis(adjoint: bool) -> Array:
        images = algebraic.project(identity, adjoint)
        values, V = tall.svd(images, comm)
        return algebraic.state(images @ (V[:, : algebraic.finite] / values[: algebraic.finite]), adjoint)

    V, W = each_side(basis)
    return Pair(V, tall.biorthogonal(W, dynamics.pencil.E(V), comm))
