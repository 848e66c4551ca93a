"""What the inputs feed straight into the readings: through D, the algebraic equations, or to an accelerometer.

White noise in continuous time would give that an infinite variance, so it counts only in a band or in discrete time.
In a band it cancels most of what the modes above seem to add. Everything here is collective.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lrbal._assumptions import assume
from lrbal._balancing.candidates import CandidateSet
from lrbal._balancing.catalogue import Catalogue
from lrbal._base import Array, InputError
from lrbal._gramians.dense.band import band_root, band_root_with_inputs
from lrbal._gramians.dense.full_factors import state_space
from lrbal._gramians.dense.lyapunov import real_root
from lrbal._model.algebraic import Feedthrough
from lrbal._model.opened import Opened
from lrbal._pair import SIDES
from lrbal._parallel import tall
from lrbal._settings import Band

IMPROPER = (
    "an output depends on the derivative of an input (B enters the constraint and C reads its multiplier), so no "
    "state-space model matches. Remove one of the two, or filter the input."
)
_LARGEST_D = 5e7  # entries, on every rank


def at_once(system: Opened, band: Band | None) -> Feedthrough | None:
    """For the reduced model. Pressures follow the rate of blowing, which changes neither the modes nor the places."""
    fed, comm = system.feedthrough(), system.model.comm
    if fed is None:
        return _to_every_state(system)
    if fed.rate is None:
        return fed
    if band or system.model.dt or not comm.any(system.condensation.set_by_inputs.any()):
        raise InputError(IMPROPER)
    assume(
        "Some outputs also follow the inputs' rates of change at once. The HSVs and the places are for the rest of the "
        "response, and there is no reduced model. To have one, give the inputs a lag of their own."
    )
    return fed


def _to_every_state(system: Opened) -> Feedthrough | None:
    """Without C the outputs are the states, some of which follow the inputs at once, as a wall's value does."""
    condensation, B = system.condensation, system.condensation.readers.adjoint
    states = condensation.original.states
    if B is None or not system.dynamics.algebraic.index:
        return None

    def following(R: Array) -> Array:
        return condensation.only_where_usual(condensation.lift(system.instant(R, False)[0], False), False)

    if not states.comm.any(following(B(B.columns.random(1, seed=66)))[~condensation.multipliers].any()):
        return None
    if states.size * B.columns.size > _LARGEST_D:
        assume("The reduced model lacks the part of the state that follows the inputs at once. Give C to have it.")
        return None
    if states.comm.any(condensation.multipliers.any()):
        assume("The reduced model's pressures lack the part that follows the inputs' rates. Give C to leave them out.")
    return Feedthrough(states.gather(following(B.dense())))


@dataclass(frozen=True)
class Driven:
    """Columns of `states` together with the `inputs` of the same moment, which act through the columns B."""

    system: Opened
    B: Array
    states: Array
    inputs: Array

    def read_by(self, found: CandidateSet, are_outputs: bool) -> Array:
        """This rank's rows."""
        model, readings = self.system.model, found.reader(self.states, True)
        if found.instant is not None:
            readings = readings + found.instant(self.B, True) @ self.inputs
        if are_outputs and model.D is not None and not model.velocities:  # whose D is among the instant part
            readings = readings + model.D[found.reader.columns.mine] @ self.inputs
        return readings

    def after(self, Z: Array) -> "Driven":
        """With these columns first, which are states that no present input goes with."""
        return replace(self, states=np.hstack([Z, self.states]), inputs=np.pad(self.inputs, ((0, 0), (Z.shape[1], 0))))

    def output_gram(self) -> Array:
        system, model = self.system, self.system.model
        if model.C_adjoint is None:
            fed = system.instant(self.B, False)[0] @ self.inputs if system.dynamics.algebraic.index else 0
            return system.ports.forcings.adjoint.projected(self.states + fed, model.comm)
        instant = model.velocities or system.instant_part(model.C_adjoint, False)
        outputs = self.read_by(CandidateSet(model.C_adjoint, Catalogue(model.C_adjoint.columns), instant), True)
        return tall.inner(outputs, outputs, model.comm)


def in_band(system: Opened, band: Band) -> Driven | None:
    """A root of their joint covariance, by dense solves. None if nothing is fed through, or it is infinite."""
    dynamics, comm, dt = system.dynamics, system.model.comm, system.model.dt
    if (dt is None and np.isinf(band.high)) or (B := _input_columns(system)) is None:
        return None
    V, W = (dynamics.scaling.from_state(X, side) for side, X in zip(SIDES, state_space(dynamics)))
    A, small = tall.inner(W, system.model.A(V), comm), tall.inner(W, B, comm)
    root = comm.decide(lambda: _joint_root(A, small, band, dt))
    return Driven(system, B, V @ root[: len(A)], root[len(A) :])


def in_one_step(system: Opened) -> Driven | None:
    """The inputs alone, of which the state knows nothing yet. None in continuous time, or if nothing is fed through."""
    if system.model.dt is None or not (system.ports.forcings.direct.narrow or system.model.D is not None):
        return None
    B = _input_columns(system)
    return None if B is None else Driven(system, B, np.zeros_like(B), np.eye(B.shape[1]))


def _input_columns(system: Opened) -> Array | None:
    model = system.model
    has_D = model.D is not None and model.D.any()
    if not (has_D or model.velocities or system.dynamics.algebraic.index):
        return None
    B = model.B.dense() if model.B else system.ports.forcings.direct.columns(model.states)
    return B if has_D or model.velocities or model.comm.any(system.instant(B, False)[0].any()) else None


def _joint_root(A: Array, B: Array, band: Band, dt: float | None) -> Array:
    is_real, count = not np.iscomplexobj(A) and not np.iscomplexobj(B), B.shape[1]
    if dt:  # a delay makes the inputs further states, and the bilinear map takes it to continuous time
        A, B = np.pad(np.hstack([A, B]), ((0, count), (0, 0))), np.eye(len(A) + count)[:, len(A) :]
        inverse = la.inv(A + np.eye(len(A)))
        A, B = np.eye(len(A)) - 2 * inverse, np.sqrt(2) * inverse @ B
    A, (units, _) = la.matrix_balance(A, permute=False, separate=True)
    T, U = la.schur(A.astype(complex), output="complex")
    B, back = U.conj().T @ (B / units[:, None]), units[:, None] * U
    if dt:
        root = back @ band_root(T, B, band.continuous(dt) or Band(0, np.inf))[0]
    else:
        root = la.block_diag(back, np.eye(count)) @ band_root_with_inputs(T, B, band)
    return real_root(root) if is_real else root
