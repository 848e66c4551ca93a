"""The check of a result against the matrices as the user gave them, with all their rows. All is collective.

The states b that were left out add (C_b + C X M_b) S⁻¹ (B_b + M_b X B) to the response, where M = A − s E, S = −M_bb,
and X is the resolvent of the others. The balanced modes give X where it matters, so this takes no solve.
"""

import numpy as np
import scipy.linalg as la

from lrbal._base import EPS, Array, ConvergenceError
from lrbal._model.condensation import Condensation
from lrbal._model.forcing import Forcing
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall

_ALLOWED = 1e-5  # of the largest response; a penalty of 1e8 on a coarse mesh leaves about a hundredth of this
_SIGNALS, _POINTS = 3, 3  # random inputs and outputs, and frequencies


def require_faithful(
    condensation: Condensation, modes: Pair[Array], forcings: Pair[Forcing], projected_A: Array | None = None
) -> None:
    """Raise if the states that were taken for a boundary change the response.

    All is of the condensed model. The modes may come in any order.
    """
    given, comm, rows = condensation.original, condensation.model.comm, condensation.nearly_held[:, None]
    if not comm.any(rows.any()) or not modes.direct.shape[1]:
        return
    model = condensation.model
    A = tall.inner(modes.adjoint, model.A(modes.direct), comm) if projected_A is None else projected_A

    def signals(adjoint: bool) -> tuple[Array, Array]:
        """As right-hand sides of the modes, and of the user's equations."""
        driver = given.drivers[adjoint]
        if driver is None or condensation.lqg_weights[adjoint] is not None:
            inner, whole = forcings[adjoint].noise(_SIGNALS, 65, model.dtype), np.zeros((len(rows), _SIGNALS))
        else:
            whole = driver(driver.columns.random(_SIGNALS, 65, model.dtype))
            inner = condensation.restrict(whole, adjoint)
        return tall.inner(modes.opposite(adjoint), inner, comm), whole

    forced = each_side(signals)
    largest = worst = 0.0
    for s in comm.decide(lambda: _points(A, model.dt)):
        resolvent = comm.decide(lambda: la.inv(s * np.eye(len(A)) - A))

        def residual(adjoint: bool) -> Array:
            small, whole = forced[adjoint]
            amplitudes = (resolvent.conj().T if adjoint else resolvent) @ small
            X = condensation.lift(tall.product(modes[adjoint], amplitudes), adjoint)
            return rows * (whole + given.A(X, adjoint) - (np.conj(s) if adjoint else s) * given.E(X, adjoint))

        change = tall.inner(residual(True), condensation.held_response(residual(False), s), comm)
        response = forced.adjoint[0].conj().T @ resolvent @ forced.direct[0]
        largest, worst = max(largest, la.norm(response)), max(worst, la.norm(change))
    if comm.any(worst > _ALLOWED * largest):
        raise ConvergenceError(
            f"the states that were taken for a boundary change the response of the given matrices by "
            f"{worst / (largest or worst):.1e}. Name the true ones in `boundary`, or give `boundary=False`."
        )


def _points(A: Array, dt: float | None) -> list[complex]:
    """Beside the poles that decay, or grow, most slowly."""
    poles = la.eigvals(A)
    poles = poles[np.argsort(abs(1 - abs(poles) if dt else poles.real))[: 2 * _POINTS]]
    poles = poles[np.argsort(abs(poles))][:: max(len(poles) // _POINTS, 1)]
    margin = np.sqrt(EPS) * (1 if dt else abs(poles).max() or 1)
    if dt:
        return (np.exp(1j * np.angle(poles)) * (1 + margin + 2 * abs(1 - abs(poles)))).tolist()
    return (1j * poles.imag + margin + 2 * abs(poles.real)).tolist()
