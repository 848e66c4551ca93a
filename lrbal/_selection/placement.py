"""What `lrbal.place` and `lrbal.evaluate` return."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lrbal._balancing.balancing import Balancing
from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, InputError, as_numbers
from lrbal._facade import Facade, show
from lrbal._selection.estimator import warn_if_hardly_better
from lrbal._selection.evidence import Evidence
from lrbal._selection.places import KINDS, Placed


class Placement(Facade[Placed]):
    """Where the sensors and actuators go, and how good those places are. `lrbal.place` and `lrbal.evaluate` make it.

    `sensor_error`, `uncertainty` and `estimate` need `noise` or `target_error` in that call. `h2`, `controller` and
    their figures need `closed_loop`. Without those, the attributes are None.

    >>> import numpy as np, lrbal
    >>> rod = lrbal.System(np.eye(7, k=1) - 2 * np.eye(7) + np.eye(7, k=-1), coords=np.linspace(0, 1, 7))
    >>> placement = lrbal.place(rod, sensors=1)
    >>> placement.sensors, placement.sensor_coords, placement.h2
    (array([3]), array([[0.5]]), None)
    """

    @cached_property
    def balancing(self) -> Balancing:
        """What the choice is based on. In a closed loop with both kinds of place it is the controller's."""
        return show(Balancing, self._record.plant)

    @property
    def unstable(self) -> Array:
        """The unstable eigenvalues of the plant."""
        return self._record.unstable

    @property
    def assumptions(self) -> list[str]:
        """A sentence for each thing that was inferred and that shapes the result, with how to overrule it."""
        return self.balancing.assumptions

    @property
    def h2(self) -> float | None:
        """In closed loop, the H2 norm of the full system with `controller`; infinite if that loop is unstable."""
        return self._record.loop.h2 if self._record.loop else None

    @property
    def h2_curve(self) -> Array | None:
        """In closed loop, a vector with the H2 norm for the first 1, 2, … places of each kind."""
        return self._record.loop.h2_curve if self._record.loop else None

    @property
    def h2_full_order(self) -> float | None:
        """The H2 norm of the best controller for these places, of which `controller` keeps the leading states."""
        return self._record.loop.h2_full_order if self._record.loop else None

    @property
    def h2_bound(self) -> float | None:
        """With one kind of place: no others, as many and allowed, have a lower H2. None if below half of `h2`."""
        return self._record.loop.bound if self._record.loop else None

    @property
    def h2_of_pivots(self) -> float | None:
        """The H2 norm of the pivots, if they were given up because other places lower it by more than a fifth."""
        return self._record.loop.h2_of_pivots if self._record.loop else None

    @property
    def closed_loop_growth(self) -> float | None:
        """The largest real part of an eigenvalue of the full plant with `controller`; in discrete time log |λ| / dt.

        A Kalman filter closes no loop, and has None.
        """
        return self._record.loop.growth if self._record.loop else None

    @property
    def sensitivity_peak(self) -> float | None:
        """The largest norm of (I − G K)⁻¹ over frequency, for a stable loop with both kinds of place."""
        return self._record.loop.sensitivity_peak if self._record.loop else None

    @property
    def controller_states(self) -> int | None:
        """How many states `controller` has."""
        return None if self.controller is None else len(self.controller.A)

    @property
    def controller(self) -> StateSpace | None:
        """In closed loop, the LQG controller from the readings to the inputs, in the order of the places.

        It has the fewest states that were found to keep H2 within 0.5% of the best, and is None unless it stabilises
        the plant. With only sensors it is the Kalman filter, within 0.1%, whose output is the state. With only
        actuators it has no states of its own, and its D leads from the plant's state to the inputs.
        """
        return self._record.controller

    @property
    def sensors(self) -> Array:
        """A vector of zero-based candidate indices, in the order chosen. A probe's members are adjacent."""
        return self._record.places.direct.indices

    @property
    def actuators(self) -> Array:
        """A vector of zero-based candidate indices, like `sensors`."""
        return self._record.places.adjoint.indices

    @property
    def sensor_coords(self) -> Array | None:
        """The positions, (len(sensors), dimensions), or None if the candidates have none."""
        return self._record.places.direct.coords

    @property
    def actuator_coords(self) -> Array | None:
        """The positions, (len(actuators), dimensions), or None if the candidates have none."""
        return self._record.places.adjoint.coords

    @property
    def sensor_evidence(self) -> Evidence | None:
        """Measures of how good the sensors are, or None if there are none."""
        return self._record.places.direct.evidence

    @property
    def actuator_evidence(self) -> Evidence | None:
        """Measures of how good the actuators are, or None if there are none."""
        return self._record.places.adjoint.evidence

    @property
    def sensor_error(self) -> Array | None:
        """With `noise`: the error of the estimate with the first 1, 2, … sensors, as a share of the output's RMS."""
        return self._record.errors

    @property
    def sensor_error_bound(self) -> float | None:
        """With `noise`, in open loop: no other sensors, as many and allowed, have a lower `sensor_error`."""
        return self._record.explained.bound if self._record.explained else None

    @property
    def sensor_error_held_out(self) -> Array | None:
        """For `Samples`: the error to expect on new fields, with the first 1, 2, … sensors, from cross-validation."""
        return self._record.explained.held_out if self._record.explained else None

    @property
    def uncertainty(self) -> Array | None:
        """The standard deviation of the error of `estimate`, or of a Kalman filter, at each of this rank's states."""
        return self._record.uncertainty

    @cached_property
    def cases(self) -> "list[Placement] | None":
        """For a list of sources: the result for each, at the common places. This one has the figures of the worst."""
        return [show(Placement, case) for case in self._record.cases] or None

    @property
    def stabilises_cases(self) -> list[bool] | None:
        """For several sources, in a loop with actuators: whether `controller` stabilises each of their plants."""
        return self._record.loop.stabilises_cases if self._record.loop else None

    @property
    def sensor_failure(self) -> Array | None:
        """With `failures=1`: the figure without each sensor in turn, which is H2, or else the error, or else log det.

        For several sources, H2 and the error are the worst of any of them.
        """
        return self._record.failure

    @property
    def frequencies(self) -> Array | None:
        """Of a structure, the natural frequencies that were kept, in radians per unit time and rising."""
        return self._record.vibrations.frequencies if self._record.vibrations else None

    @property
    def sensor_mac(self) -> Array | None:
        """Of a structure, the modal assurance criterion of their shapes at the sensors: 0 is distinct, and 1 alike."""
        return self._record.vibrations.mac if self._record.vibrations and len(self.sensors) else None

    def estimate(self, readings: ArrayLike) -> Array:
        """The best linear estimate of the state. It needs `noise`, which may be 0, in `place` or `evaluate`.

        readings: (len(sensors),) in the order of `sensors`, or (len(sensors), k) for k sets of them.

        Returns this rank's rows of the state, as (rows,) or (rows, k).

        >>> import lrbal
        >>> placement = lrbal.place(lrbal.System([[-0.5]]), 1, noise=1.0)
        >>> placement.estimate([3.0]).round(6), placement.uncertainty.round(6)
        (array([1.5]), array([0.707107]))
        """
        estimator = self._record.noisy_estimator
        if estimator is None and self._record.loop:
            raise InputError("a Kalman filter estimates from a series of readings; run `controller` on them.")
        if estimator is None:
            raise InputError("an estimate needs the sensors' noise; give noise= to place or evaluate, or 0 for none.")
        return self._about_the_mean(estimator.estimate, readings, len(self.sensors))

    def reconstruct(self, readings: ArrayLike, adjoint: bool = False) -> Array:
        """The combination of the modes that matches the readings y, which is Ψ (Ĉ Ψ)⁺ y for the chosen rows Ĉ of C.

        It warns if the modes hold too little of the state for that; `estimate` serves then.

        readings: (len(sensors),) in the order of `sensors`, or (len(sensors), k) for k sets of them.
        adjoint: give the adjoint state Φ (B̂* Φ)⁺ v instead, from its values v = B̂* z at the actuators.

        Returns this rank's rows of the state, as (rows,) or (rows, k).

        >>> import numpy as np, lrbal
        >>> placement = lrbal.place(lrbal.System(np.diag([-1.0, -2, -3]), B=np.ones(3)), sensors=2)
        >>> state = placement.balancing.direct @ [1, 2]
        >>> np.allclose(placement.reconstruct(state[placement.sensors]), state)
        True
        """
        plant, places = self._record.plant, self._record.places[adjoint]
        rows, modes = places.modes, plant.sides[adjoint].modes
        if plant.covariance is None or rows is None or rows.shape[1] != modes.shape[1]:
            raise InputError(f"reconstruction needs an open-loop placement that has {KINDS[adjoint]} and their modes.")
        state = self._about_the_mean(lambda y: modes @ np.linalg.lstsq(rows, y, rcond=None)[0], readings, len(rows))
        warn_if_hardly_better(places.interpolation_error)
        return state

    def _about_the_mean(self, apply: Callable[[Array], Array], readings: ArrayLike, count: int) -> Array:
        y = as_numbers("readings", readings)
        if y.ndim not in (1, 2) or len(y) != count or not np.isfinite(y).all():
            raise InputError(f"the readings have shape {y.shape}; give a finite row for each of the {count} places.")
        mean = self._record.plant.mean
        if mean is None:
            return apply(y)
        return (apply((y.T - self._record.places.direct.mean).T).T + mean).T

    def __repr__(self) -> str:
        return f"<Placement: sensors {self.sensors.tolist()}, actuators {self.actuators.tolist()}>"
