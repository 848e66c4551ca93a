"""The LQG controller or the Kalman filter with as few states as will do, on one rank.

The estimate is driven by the innovations through A − B F, and an error in it decays through A − L C. Those give two
gramians that are balanced and truncated, though the controller itself may be unstable (Liu and Anderson 1986).
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array
from lrbal._control.lqg import Design
from lrbal._control.riccati import h, lyapunov, unstable_subspace
from lrbal._parallel import tall

_ONE_BY_ONE = 24  # orders that are all tried; beyond, each is a share larger than the last, and bisection follows
_STRIDE = 1.25


def fewest_states(design: Design, weight: Array | None, will_do: Callable[[StateSpace], bool]) -> StateSpace | None:
    """None if only the whole one will do. `weight` prices the errors of a filter's output."""
    whole = design.controller()
    directions, metric, least = _by_importance(design, whole, weight)

    def truncated(order: int) -> StateSpace | None:
        Q, R = la.qr(metric @ directions[:, :order], mode="economic")
        if not abs(np.diag(R)).min() > 0:
            return None
        V, W = h(la.solve_triangular(R, h(directions[:, :order]), trans="C")), h(metric) @ Q
        K = StateSpace(h(W) @ whole.A @ V, h(W) @ whole.B, whole.C @ V, whole.D, whole.dt)
        return K if all(np.isfinite(M).all() for M in K) and will_do(K) else None

    too_few, order, found = least - 1, least, None
    while order < len(whole.A) and (found := truncated(order)) is None:
        too_few, order = order, order + 1 if order < _ONE_BY_ONE else min(int(_STRIDE * order), len(whole.A))
    while order - too_few > 1:
        middle = (too_few + order) // 2
        if (smaller := truncated(middle)) is None:
            too_few = middle
        else:
            order, found = middle, smaller
    return found


def _by_importance(design: Design, whole: StateSpace, weight: Array | None) -> tuple[Array, Array, int]:
    """Directions of the estimate, a root of the gramian that measures its errors, and the least order.

    A filter keeps the plant's unstable modes, which come first. Without them its error would grow.
    """
    estimator, drift, dt = design.regulators.direct, design.drift(), whole.dt
    assert estimator is not None
    priced = whole.C if weight is None else weight @ whole.C
    metric = h(tall.hermitian_root(lyapunov(estimator.closed, h(whole.C) @ priced, dt)))
    unstable, stable = unstable_subspace(drift, dt)
    if not stable.size:
        return unstable, metric, len(drift)
    driven = h(stable) @ whole.B
    varying = stable @ tall.hermitian_root(
        lyapunov(h(stable) @ drift @ stable, driven @ estimator.price @ h(driven), dt)
    )
    seen = metric @ varying
    if unstable.size:
        kept = la.qr(metric @ unstable, mode="economic")[0]
        seen = seen - kept @ (h(kept) @ seen)
    return np.hstack([unstable, varying @ h(tall.small_svd(seen)[2])]), metric, max(unstable.shape[1], 1)
