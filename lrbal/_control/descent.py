"""Lowering the closed-loop H2 norm by moving Gaussians off the grid, on the reduced plant. All is collective."""

import numpy as np
from scipy.optimize import minimize

from lrbal._base import Array
from lrbal._control.lqg import Design
from lrbal._control.problem import Truncation
from lrbal._control.riccati import NoSolution
from lrbal._model.gaussians import Gaussians
from lrbal._pair import Pair, each_side
from lrbal._parallel import tall
from lrbal._progress import progress

_DISTURBANCE = 1.5  # widths; a coarse grid has local minima about that far apart
_UNSTABLE = 1e3  # stands for an infinite log H2², which a line search cannot take
_OPTIONS = {"ftol": 1e-9, "gtol": 1e-5, "maxfun": 100}  # the Riccati solutions are not much more accurate


def cost_and_gradient(
    gaussians: Gaussians, reduction: Truncation, positions: Pair[Array], prices: Pair[Array]
) -> tuple[float, Pair[Array]]:
    """H2² and its derivative by each position (Chen and Rowley 2011). Raises NoSolution."""
    comm = gaussians.geometry.states.comm

    def projected(adjoint: bool) -> Array:
        """The whitened rows, and then their slope along each axis."""
        centres, modes = positions[adjoint], reduction.modes[adjoint]
        columns = np.hstack([gaussians.columns(centres, not adjoint), *gaussians.slopes(centres, not adjoint)])
        stack = tall.inner(columns, modes, comm).reshape(1 + centres.shape[1], len(centres), modes.shape[1])
        return stack / np.sqrt(prices[adjoint])[:, None]

    stacks = each_side(projected)
    rows, slopes = stacks.map(lambda stack: stack[0]), stacks.map(lambda stack: stack[1:])

    def differentiate() -> tuple[float, Pair[Array]]:
        design = Design.of(reduction.plant, rows)

        def gradient(adjoint: bool) -> Array:
            if not len(rows[adjoint]):
                return positions[adjoint]
            return -2 * np.einsum("kr,akr->ka", (rows[adjoint] @ design.rates(adjoint)).conj(), slopes[adjoint]).real

        return design.cost(), each_side(gradient)

    return comm.decide(differentiate)


def descend(
    gaussians: Gaussians, reduction: Truncation, starts: list[Pair[Array]], prices: Pair[Array], restarts: int
) -> Pair[Array]:
    """L-BFGS on the positions from each start, and then from seeded disturbances of the best so far."""
    comm, (sensors, dimension) = gaussians.geometry.states.comm, starts[0].direct.shape
    bounds = gaussians.bounds

    def unflattened(flat: Array) -> Pair[Array]:
        positions = flat.reshape(-1, dimension)
        return Pair(positions[:sensors], positions[sensors:])

    def objective(flat: Array) -> tuple[float, Array]:
        try:
            cost, gradient = cost_and_gradient(gaussians, reduction, unflattened(flat), prices)
        except NoSolution:
            return _UNSTABLE, np.zeros_like(flat)
        return np.log(cost), np.vstack(gradient).ravel() / cost

    def lead(flat: Array) -> tuple[float, Array]:
        return objective(comm.broadcast(flat))

    def search(guesses: list[Array]) -> Array:
        rng = np.random.default_rng(42)
        lowest, best, attempts = np.inf, guesses[0], len(guesses) + restarts
        low, high = (np.tile(bound, len(best) // dimension) for bound in bounds)
        for attempt in range(attempts):
            disturbed = np.clip(best + _DISTURBANCE * gaussians.width * rng.standard_normal(len(best)), low, high)
            guess = guesses[attempt] if attempt < len(guesses) else disturbed
            found = minimize(lead, guess, jac=True, bounds=list(zip(low, high)), method="L-BFGS-B", options=_OPTIONS)
            if found.fun < lowest:
                best, lowest = found.x, found.fun
            detail = f"start {attempt + 1} of {attempts}, reduced H2 {np.exp(lowest / 2):.6g}"
            progress("descent", (attempt + 1) / attempts, detail)
        return best

    # Rank 0 runs the optimiser, and the others help with each evaluation until it sends no positions.
    best = stop = np.empty(0)
    if comm.rank == 0:
        best = search([np.vstack(start).ravel() for start in starts])
        comm.broadcast(stop)
    else:
        while (flat := comm.broadcast(stop)).size:
            objective(flat)
    return unflattened(comm.broadcast(best))
