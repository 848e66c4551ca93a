"""What `lrbal.balance` returns."""

from lrbal._balancing.fed_through import IMPROPER
from lrbal._balancing.reduced_plant import Port, ReducedPlant
from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, InputError, MpiComm
from lrbal._facade import Facade


class Balancing(Facade[ReducedPlant]):
    """The balanced modes of a source, and the reduced model on them. `lrbal.balance` makes it.

    The direct modes Ψ are patterns of the state, and the adjoint modes Φ are the patterns of forcing that excite them,
    with Φ* E Ψ = I. The unstable modes come first. `place` takes a balancing, and does not compute it again.

    >>> import numpy as np, lrbal
    >>> balancing = lrbal.balance(lrbal.System(np.diag([1.0, -1, -2]), np.ones(3), np.ones(3)), rank=2)
    >>> balancing
    <Balancing: rank 2 by dense, 1 unstable>
    >>> balancing.hsv.round(3), round(balancing.error_bound, 3)
    (array([0.731, 0.019]), 0.038)
    >>> np.allclose(balancing.adjoint.conj().T @ balancing.direct, np.eye(2))
    True
    """

    @property
    def hsv(self) -> Array:
        """The Hankel singular values of the stable part, largest first. There may be more than were kept."""
        return self._record.hsv

    @property
    def unstable(self) -> Array:
        """The unstable eigenvalues, as a vector."""
        return self._record.unstable

    @property
    def rank(self) -> int:
        """The number of modes, the unstable ones included."""
        return self._record.rank

    @property
    def error_bound(self) -> float | None:
        """Twice the sum of the discarded HSVs, or None if the method does not compute them."""
        return self._record.error_bound

    @property
    def frequencies(self) -> Array | None:
        """Of a structure, the natural frequencies that the modes keep, in radians per unit time and rising."""
        return self._record.frequencies

    @property
    def method(self) -> str:
        """The method that gave this result."""
        return self._record.origin.method

    @property
    def backend(self) -> str:
        """The library whose solvers gave this result, such as "scipy" or "petsc"."""
        return self._record.origin.backend

    @property
    def assumptions(self) -> list[str]:
        """A sentence for each thing that was inferred and that shapes the result, with how to overrule it."""
        return list(self._record.assumptions)

    @property
    def direct(self) -> Array:
        """This rank's rows of the direct modes Ψ, with a column for each mode."""
        return self._record.sides.direct.modes

    @property
    def adjoint(self) -> Array:
        """This rank's rows of the adjoint modes Φ, with a column for each. There are none without adjoint data."""
        return self._record.sides.adjoint.modes

    @property
    def rows(self) -> slice:
        """The states that this rank owns."""
        return self._record.states.mine

    @property
    def comm(self) -> MpiComm | None:
        """The mpi4py communicator, or None without MPI."""
        return self._record.states.comm.user

    def reduced(self) -> StateSpace:
        """The reduced model (Φ* A Ψ, Φ* B, C Ψ, D), on every rank. Collective.

        For r modes, its A is (r, r), its B (r, inputs) and its C (outputs, r). Where the system had no B the input is
        the forcing at each state, and where it had no C the output is each state, so that matrix is then as large as
        the modes.

        >>> import numpy as np, lrbal
        >>> A, B, C, D = lrbal.balance(lrbal.System(np.diag([-1.0, -2, -3]), B=np.ones(3)), rank=2).reduced()
        >>> A.shape, B.shape, C.shape
        ((2, 2), (2, 1), (3, 2))
        """
        model = self._record.model
        if model is None:
            raise InputError("samples have no dynamics, and so no reduced model; give impulse responses for that.")
        if model.rate is not None:
            raise InputError(IMPROPER)
        return model.state_space(model.ports.map(Port.gathered))

    def __repr__(self) -> str:
        return f"<Balancing: rank {self.rank} by {self.method}, {len(self.unstable)} unstable>"
