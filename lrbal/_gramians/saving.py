"""A method's arrays in a checkpoint. They are stored in the user's units, so as not to depend on the scaling."""

from lrbal._base import Array
from lrbal._model.dynamics import Dynamics
from lrbal._pair import SIDES, Pair, each_side
from lrbal._storage.archive import Archive, Rows

WITNESS_NAME = "probe"  # of ADI's witness, in the format
_BASES = Pair("V", "W")


def stored_state(dynamics: Dynamics, X: Array, adjoint: bool) -> Rows:
    return Rows(dynamics.scaling.from_state(X, adjoint), dynamics.layout)


def stored_right_side(dynamics: Dynamics, R: Array, adjoint: bool) -> Rows:
    return Rows(dynamics.scaling.from_right_side(R, adjoint), dynamics.layout)


def read_state(dynamics: Dynamics, stored: Archive, name: str, adjoint: bool) -> Array:
    return dynamics.scaling.to_state(stored.rows(name, dynamics.layout), adjoint)


def read_right_side(dynamics: Dynamics, stored: Archive, name: str, adjoint: bool) -> Array:
    return dynamics.scaling.to_right_side(stored.rows(name, dynamics.layout), adjoint)


def stored_unstable_modes(dynamics: Dynamics) -> dict[str, Rows]:
    return {_BASES[adjoint]: stored_state(dynamics, dynamics.unstable.bases[adjoint], adjoint) for adjoint in SIDES}


def deflated_as_stored(dynamics: Dynamics, stored: Archive | None) -> Dynamics:
    """Without the unstable modes that the checkpoint knows, if those are more. Collective."""
    if stored is None:
        return dynamics
    V, W = each_side(lambda adjoint: read_state(dynamics, stored, _BASES[adjoint], adjoint))
    return dynamics.undeflated().deflated(V, W) if V.shape[1] > len(dynamics.unstable) else dynamics
