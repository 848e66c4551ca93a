"""Iterative refinement, which makes an inexact solver exact: X ← X + solve(B − M X). All is collective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lrbal._backends.factor import ROUGH, Factor, Singular
from lrbal._backends.operators import Operator, Sparse
from lrbal._base import Array
from lrbal._parallel import tall

_ROUNDING = 1e-14  # of the terms in M x: a residual that no solver can improve on
_ACCEPTED = 1e-7  # a relative residual that will do, if refinement gains no more
_LEAST_GAIN = 0.9  # a step that leaves more of the residual has stalled
_MOST_STEPS = 200  # enough for the least gain
_BACKWARD_ERROR = 1e-12  # of a factorisation that needs no refinement; pivoting by a threshold stays below
_UNSTABLE = 1e-9  # a backward error from which another solver's pivots are worth a try
_SINGULAR_RESIDUAL = 1e-2  # a solve that leaves more has met a pivot that is only rounding


def refined(
    factor: Factor, M: Operator, goal: float, roughest: float, failure: Callable[[float, bool], Exception]
) -> Factor:
    """The same factor, with solves that reach the relative residual `goal` or raise `failure(residual, adjoint)`.

    A first solve that leaves more than `roughest` is a mistake, and not just inexact.
    """
    comm = M.comm

    def solve(B: Array, adjoint: bool) -> Array:
        X = factor.raw_solve(B, adjoint)
        sizes = np.maximum(tall.column_norms(B, comm), 1e-300)
        limit = roughest
        for _ in range(_MOST_STEPS):
            R = B - M(X, adjoint)
            errors = tall.column_norms(R, comm) / sizes
            if errors.max() > goal:
                errors[errors * sizes <= _rounding(M, X, adjoint)] = 0
            error = float(errors.max())
            if error <= goal or _ACCEPTED >= error > limit:
                return X
            if not error <= limit:
                break
            X, limit = X + factor.raw_solve(R, adjoint), _LEAST_GAIN * error
        raise failure(error, adjoint)

    return replace(
        factor, raw_solve=solve, to_tolerance=lambda tolerance: factor.raw_solve if tolerance >= ROUGH else solve
    )


def _rounding(M: Operator, X: Array, adjoint: bool) -> Array:
    """Random signs stop the cancellation in M X, which leaves the size of what rounding acts on."""
    signs = np.sign(M.rows.random(1, seed=26))
    return _ROUNDING * tall.column_norms(M(X * signs, adjoint), M.comm)


def verified(factor: Factor, M: Sparse, noise: Array, is_last: bool) -> Factor:
    """A direct solver's factor, with refinement if a trial shows that it is inexact. Raises Singular.

    One that is far from exact is taken only if it `is_last`, with no other solver left to try.
    Solvers notice only pivots that are exactly zero, and say nothing if their options make them drop entries.
    """
    comm, magnitudes = M.comm, M.magnitudes()
    row_sizes = np.sqrt(magnitudes(np.ones_like(noise)))
    b = noise * row_sizes
    x = factor.solve(b)
    if comm.any(not np.isfinite(x).all()):
        raise Singular
    residual = abs(M(x) - b)
    terms = np.maximum(magnitudes(abs(x)) + abs(b), 1e-300)
    error = tall.norm(residual / terms, comm) / np.sqrt(M.rows.size)
    if error > _UNSTABLE and not is_last:
        raise Singular
    if error > _BACKWARD_ERROR:
        factor = refined(factor, M, _BACKWARD_ERROR, np.inf, lambda *_: Singular())
        residual = abs(M(factor.solve(b)) - b)
    # A singular matrix leaves at least the noise along one direction, however many states there are.
    unexplained = tall.norm(residual / np.maximum(row_sizes, 1e-300), comm)
    if not unexplained < _SINGULAR_RESIDUAL * max(1, _SINGULAR_RESIDUAL * np.sqrt(M.rows.size)):
        raise Singular
    return factor
