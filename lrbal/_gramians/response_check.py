"""A check that owes nothing to the gramians: the full model's response against the reduced model's. Collective.

Balanced truncation errs by at most twice the sum of the discarded HSVs, at every frequency and throughout the
right half-plane. The full response comes from sparse solves of its own.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from lrbal._backends.factor import Singular
from lrbal._backends.teams import can_split
from lrbal._base import EPS, Array, log
from lrbal._gramians.factors import WATCHED, Reduction
from lrbal._gramians.task import Task
from lrbal._model.dynamics import Dynamics
from lrbal._parallel import tall

# The bound is attained by some systems, and rests on HSVs that have errors of their own.
_BOUND_SLACK, _HSV_SLACK = 1.05, 4e-6
_SIDESTEPS = (1e-3, 0.3, 1.7)  # to the right of a singular point, in decay rates of the slowest mode
_NOISE_MARGIN = 30  # over one sample of what rounding in A does to the response
_RESOLVABLE_DAMPING = EPS / 2e-7  # a ratio below which rounding alone spoils a mode's HSV


def response_error(
    task: Task, reduction: Reduction, hsv: Array, frequencies: int, slack: float = _HSV_SLACK
) -> str | None:
    """What is wrong with the reduced model, if anything is, at about that many frequencies.

    It may exceed its bound by `slack` times the largest HSV.
    """
    dynamics, comm = task.dynamics, task.dynamics.comm
    count = len(reduction.A)
    if not count:
        return None
    inputs, outputs = task.forcings
    # B u for unit u = B* z: one along the leading mode, and one along all modes alike.
    mixtures = np.column_stack(
        [np.eye(count, 1), np.random.default_rng(31).standard_normal(count) / np.sqrt(hsv[:count])]
    )
    along = reduction.modes.adjoint @ mixtures
    forced = dynamics.admissible(inputs.gram(along) / np.maximum(inputs.lengths(along, comm), 1e-300))
    b = tall.inner(reduction.modes.adjoint, forced, comm)
    allowed = _BOUND_SLACK * 2 * hsv[count:].sum() + slack * hsv[0]

    def output_norm(X: Array) -> float:
        return float(outputs.lengths(X, comm).max())

    def reduced_state(A: Array, point: complex) -> Array:
        alpha, beta = dynamics.spectrum.coefficients(point)
        return comm.decide(lambda: np.linalg.solve(alpha * A - beta * reduction.E, b))

    poles = comm.decide(lambda: _poles(reduction, hsv, dynamics.discrete))
    if poles.size and comm.any(np.any(abs(poles.real) < _RESOLVABLE_DAMPING * abs(poles))):
        return "a mode is so lightly damped that rounding decides its HSV"
    slowest = float(abs(poles.real).min()) if poles.size else dynamics.spectrum.rate
    for point, full in _responses(dynamics, _points(dynamics, poles, frequencies), forced, slowest):
        if full is None:
            return f"the full model has no response near s = {point:.3g} to check the reduced one against"
        state = reduced_state(reduction.A, point)
        # The reduced model of a discrete system is compared in its own time.
        unit = abs(dynamics.spectrum.coefficients(point)[0])
        error = unit * output_norm(full - tall.product(reduction.modes.direct, state))
        log.info("checking the response: error %.1e of its bound", error / allowed)
        if error <= allowed:
            continue
        # A fine mesh of a stiff model defines its response only to within the rounding of A.
        noisy = tall.inner(reduction.modes.adjoint, dynamics.pencil.A(3 * reduction.modes.direct), comm) / 3
        noise_level = unit * output_norm(reduction.modes.direct @ (reduced_state(noisy, point) - state))
        if not error <= allowed + _NOISE_MARGIN * noise_level:
            return f"at s = {point:.3g} the reduced model errs by {error:.2e}, and its bound is {allowed:.2e}"
    return None


def _poles(reduction: Reduction, hsv: Array, discrete: bool) -> Array:
    """Of the leading modes, in continuous time."""
    leading = slice(0, min(int(np.sum(hsv > WATCHED * hsv[0])), len(reduction.A)))
    values = la.eigvals(reduction.A[leading, leading], reduction.E[leading, leading])
    values = (values - 1) / (values + 1) if discrete else values
    return values[np.isfinite(values) & (values != 0)]


def _points(dynamics: Dynamics, poles: Array, count: int) -> list[complex]:
    """The steady state, where slow modes show; the sharpest resonance; and others among the poles' rates.

    A real spectrum shows as well on the real axis, where factors cost less.
    """
    rates = abs(poles) if poles.size else np.array([dynamics.spectrum.rate])
    spread = np.geomspace(rates.min(), rates.max(), 2 * count - 1)[1::2]
    if dynamics.spectrum.interval:
        return [0.0, *spread.tolist()]
    resonances = poles[abs(poles.imag) > abs(poles.real)]
    sharpest = resonances[np.argsort(resonances.real / abs(resonances))[::-1][:1]].imag
    return [0.0, *(1j * np.r_[sharpest, spread]).tolist()][:count]


def _responses(
    dynamics: Dynamics, points: list[complex], R: Array, slowest: float
) -> Iterator[tuple[complex, Array | None]]:
    """(A − s E)⁻¹ R at each point s, two at a time if there are teams.

    A marginal mode that nothing drives makes a point singular. One beside it then serves, and None says that none did.
    """
    width = 2 if can_split(dynamics.pencil) else 1
    for first in range(0, len(points), width):
        group = points[first : first + width]
        for step in (0, *_SIDESTEPS):
            moved = [point + step * slowest for point in group]
            with suppress(Singular):
                factors = dynamics.factor_each([-point for point in moved])
                try:
                    solutions = factors.solve([R] * len(group), False, 0.0)
                except Singular:
                    factors.close()
                    raise
                factors.close()
                yield from zip(moved, solutions)
                break
        else:
            yield group[0], None
