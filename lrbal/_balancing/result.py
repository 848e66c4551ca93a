"""What balancing gives."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lrbal._base import Array, InputError
from lrbal._parallel.layout import Layout


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A small dense system: x' = A x + B u, y = C x + D u, or its discrete form if `dt` is set.

    It unpacks as (A, B, C, D).
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None = None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.A, self.B, self.C, self.D))

    def response(self, omega: Any) -> Array:
        """The transfer matrix at each angular frequency, with shape omega.shape + D.shape."""
        s = 1j * np.asarray(omega, float)[..., None, None]
        s = s if self.dt is None else np.exp(s * self.dt)
        B = np.broadcast_to(self.B, (*s.shape[:-2], *self.B.shape))
        return self.C @ np.linalg.solve(s * np.eye(len(self.A)) - self.A, B) + self.D

    def to_scipy(self) -> Any:
        """A `scipy.signal.StateSpace`."""
        from scipy.signal import StateSpace

        return StateSpace(*self, **({} if self.dt is None else {"dt": self.dt}))

    def to_control(self) -> Any:
        """A python-control `StateSpace`."""
        import control

        if any(np.iscomplexobj(M) for M in self):
            raise InputError("python-control has only real systems; use to_scipy or to_pymor.")
        return control.ss(*self, self.dt or 0)

    def to_pymor(self) -> Any:
        """A pyMOR `LTIModel`."""
        from pymor.models.iosys import LTIModel

        return LTIModel.from_matrices(*(np.array(M) for M in self), sampling_time=self.dt or 0)


@dataclass(frozen=True, eq=False)
class Candidates:
    """The places open to sensors, or to actuators: one row each, spread over the ranks.

    For sensors C, `modes` is C Ψ and `factor` is C Z, so that factor·factor* is their gramian C P C*.
    """

    layout: Layout
    modes: Array
    factor: Array
    coords: Array | None = None
    labels: Array | None = None


@dataclass(frozen=True, eq=False)
class Side:
    """The direct modes and the sensors that read them, or the adjoint modes and the actuators."""

    modes: Array
    layout: Layout
    port: Array  # this rank's rows of the reduced C, or of the reduced B*
    port_layout: Layout
    candidates: dict[str, Candidates]  # by kind: "io" and "states"


@dataclass(frozen=True, eq=False, repr=False)
class Balancing:
    """Balanced modes with Φ* E Ψ = I, the unstable ones first. `lrbal.balance` makes it.

    hsv: the Hankel singular values of the stable part, falling.
    unstable: the unstable eigenvalues. `rank` counts their modes too.
    error_bound: twice the sum of the discarded HSVs, or None if the method does not compute them.
    """

    hsv: Array
    unstable: Array
    error_bound: float | None
    method: str
    backend: str
    _A: Array
    _D: Array | None
    _dt: float | None
    _scales: Array  # the diagonal of both gramians in the kept modes
    _sides: tuple[Side, Side]
    _history: list[float] = field(default_factory=list)
    _closed_loop: bool = False  # whether this is the controller's balancing, lifted to the plant

    @property
    def rank(self) -> int:
        return len(self._A)

    @property
    def direct(self) -> Array:
        """This rank's rows of the direct modes Ψ."""
        return self._sides[0].modes

    @property
    def adjoint(self) -> Array:
        """This rank's rows of the adjoint modes Φ. There are none without adjoint data."""
        return self._sides[1].modes

    @property
    def rows(self) -> slice:
        """The states that this rank owns."""
        return self._sides[0].layout.mine

    @property
    def comm(self) -> Any:
        """The mpi4py communicator, or None without MPI."""
        return self._sides[0].layout.comm.user

    def reduced(self) -> StateSpace:
        """The reduced model, on every rank. Collective.

        Where the system had no B the input is the forcing at each state, and where it had no C the
        output is each state, so that matrix is then as large as the modes.
        """
        return self._with_ports(*(side.port_layout.gather(side.port) for side in self._sides))

    def _with_ports(self, C: Array, B_adjoint: Array) -> StateSpace:
        D = np.broadcast_to(0.0, (len(C), len(B_adjoint))) if self._D is None else self._D.copy()
        D = D.copy() if D.size < 10**6 else D
        return StateSpace(self._A.copy(), B_adjoint.conj().T.copy(), C.copy(), D, self._dt)

    def __repr__(self) -> str:
        return f"<Balancing: rank {self.rank} by {self.method}, {len(self.unstable)} unstable>"

    def _truncated(self, rank: int) -> "Balancing":
        """Balanced truncations are nested, so a lower rank needs no new work."""
        if not len(self.unstable) <= rank <= self.rank:
            raise InputError(
                f"this balancing allows ranks from {max(len(self.unstable), 1)} to {self.rank}, not {rank}; "
                "choose one of those, or balance again."
            )

        def cut(side: Side) -> Side:
            kinds = {kind: replace(found, modes=found.modes[:, :rank]) for kind, found in side.candidates.items()}
            return replace(side, modes=side.modes[:, :rank], port=side.port[:, :rank], candidates=kinds)

        return (
            self
            if rank == self.rank
            else replace(
                self,
                error_bound=None if self.error_bound is None else self.error_bound + 2 * self._scales[rank:].sum(),
                _A=self._A[:rank, :rank],
                _scales=self._scales[:rank],
                _sides=(cut(self._sides[0]), cut(self._sides[1])),
            )
        )
