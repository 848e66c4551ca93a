"""What every source gives: the record behind a `Balancing`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrbal._backends.operators import Diagonal, Operator
from lrbal._balancing.candidates import Own, Readings
from lrbal._balancing.state_space import StateSpace
from lrbal._balancing.vibrations import Seen, Vibrations
from lrbal._balancing.whole_gramian import OWN, WholeGramian
from lrbal._base import Array, InputError
from lrbal._model.sites import OnMesh
from lrbal._pair import Pair, each_side
from lrbal._parallel.layout import Layout

AMONG = ("io", "states")  # the names of the candidates
UNIT = "unit"  # a unit row of C or column of B at each state, of which the user's own candidates are sums

_LARGEST_ZERO_D = 10**6  # entries; a larger D of zeros is a read-only view that takes no memory


@dataclass(frozen=True, eq=False)
class Side:
    """The direct modes and what sensors see of them, or the adjoint modes and what actuators do to them."""

    modes: Array
    layout: Layout
    readings: dict[str, Readings]  # by the candidates' name, and kept so that places can be chosen without the source

    @classmethod
    def with_only(cls, readings: Readings, modes: Array, layout: Layout) -> "Side":
        return cls(modes, layout, dict.fromkeys((*AMONG, UNIT, OWN), readings))

    def with_readings(self, **more: Readings) -> "Side":
        return replace(self, readings=self.readings | more)

    def truncated(self, rank: int) -> "Side":
        return Side(self.modes[:, :rank], self.layout, {name: X.truncated(rank) for name, X in self.readings.items()})


class Port(NamedTuple):
    """This rank's rows of the reduced C, or of the reduced B*."""

    rows: Array
    layout: Layout

    @classmethod
    def spread(cls, whole: Array, like: Layout) -> "Port":
        layout = Layout.even(len(whole), like.comm)
        return cls(whole[layout.mine], layout)

    def gathered(self) -> Array:
        """Collective."""
        return self.layout.gather(self.rows)


@dataclass(frozen=True, eq=False)
class SmallModel:
    """The dynamics on the modes."""

    A: Array
    ports: Pair[Port]
    D: Array | None
    dt: float | None
    rate: Array | None = None  # if the outputs also gain rate·u', for which a state-space model has no place

    def state_space(self, ports: Pair[Array]) -> StateSpace:
        """Given the whole of its C and B*."""
        C, B_adjoint = ports
        shape = (len(C), len(B_adjoint))
        if self.D is not None:
            D = self.D.copy()
        elif shape[0] * shape[1] < _LARGEST_ZERO_D:
            D = np.zeros(shape)
        else:
            D = np.broadcast_to(0.0, shape)
        return StateSpace(self.A.copy(), B_adjoint.conj().T.copy(), C.copy(), D, self.dt)

    def truncated(self, rank: int) -> "SmallModel":
        ports = self.ports.map(lambda port: Port(port.rows[:, :rank], port.layout))
        return replace(self, A=self.A[:rank, :rank], ports=ports)


class Output(NamedTuple):
    """How large the output is, whose square is x* T x."""

    gram: Array  # Z* T Z, for the direct factor Z
    discarded: float  # tr(T (P − Z Z*)), from the samples
    fed: Array | None = None  # in discrete time: `gram` with further columns for what the inputs feed straight through


@dataclass(frozen=True, eq=False)
class SampleSet:
    """The way back to the samples X, less their mean, in the order given."""

    gram: Callable[[Array], Array]  # multiplies by X* M X. Not collective
    squares: Array  # its diagonal
    # These rows of reader* X, but for a constant in each, on every rank. Collective.
    at: Callable[[Operator, Array], Array]
    reader: Operator  # C* of the candidates
    correlation_time: float  # in samples: so many are worth one independent sample


@dataclass(frozen=True, eq=False)
class Covariance:
    """How the state varies, beside the direct factor that the readings hold."""

    output: Output | None = None  # unless the system is unstable, or nothing is known of the discarded part
    open_whole: Callable[[], AbstractContextManager[WholeGramian]] | None = None  # leads back to the source
    mean: Array | None = None  # unless that is zero
    samples: float = np.inf  # that it rests on, as far as is known
    sample_set: SampleSet | None = None

    def read_by(self, reader: Operator) -> "Covariance":
        """With the user's own sensors."""
        open_whole, samples = self.open_whole, self.sample_set
        return replace(
            self,
            open_whole=open_whole and partial(_with_own, open_whole, reader),
            sample_set=samples and replace(samples, reader=reader),
        )


@contextmanager
def _with_own(
    open_whole: Callable[[], AbstractContextManager[WholeGramian]], reader: Operator
) -> Iterator[WholeGramian]:
    with open_whole() as gramian:
        yield gramian.with_own(reader)


@dataclass(frozen=True, eq=False)
class Origin:
    """For reports and pictures."""

    method: str
    backend: str
    history: Sequence[float] = ()
    on_mesh: OnMesh | None = None
    outline: Array | None = None  # as in `Geometry`
    stored_in: Path | None = None  # the file that it was read from
    had_own: bool = False  # whether that file's places were chosen among the user's own candidates
    vibrations: Vibrations | None = None  # if it is a structure, of which two modes make one
    assumptions: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class ReducedPlant:
    """Modes with Φ* E Ψ = I, the unstable ones first. `Balancing` describes the first fields.

    A source gives the parts that it has. Samples have no `model`, and a closed loop has no `covariance`.
    """

    hsv: Array
    unstable: Array
    error_bound: float | None
    scales: Array  # the diagonal of both gramians in the kept modes
    sides: Pair[Side]
    model: SmallModel | None
    covariance: Covariance | None
    origin: Origin

    @property
    def rank(self) -> int:
        return len(self.scales)

    @property
    def states(self) -> Layout:
        return self.sides.direct.layout

    @property
    def history(self) -> Sequence[float]:
        return self.origin.history

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self.origin.assumptions

    @property
    def mean(self) -> Array | None:
        return None if self.covariance is None else self.covariance.mean

    @property
    def output(self) -> Output | None:
        return None if self.covariance is None else self.covariance.output

    @property
    def is_controllers(self) -> bool:
        """With one kind of place, a closed loop has the plant's modes."""
        return self.covariance is None and all(readings.layout.size for readings in self.readings("io"))

    def readings(self, among: str) -> Pair[Readings]:
        return self.sides.map(lambda side: side.readings[among])

    def with_own(self, own: Pair[Own | None]) -> "ReducedPlant":
        """With the readings of the user's own candidates. A kind that has none has the states. Collective."""

        def side(adjoint: bool) -> Side:
            known, given = self.sides[adjoint].readings, own[adjoint]
            return self.sides[adjoint].with_readings(own=given.readings(known[UNIT]) if given else known["states"])

        reader = own.direct.reader if own.direct else Diagonal(self.states)
        return replace(self, sides=each_side(side), covariance=self.covariance and self.covariance.read_by(reader))

    def vibrations_at(self, among: str, sensors: Array) -> Seen | None:
        """Of a structure. Collective, if there are sensors."""
        if self.origin.vibrations is None or self.model is None:
            return None
        found = self.sides.direct.readings[among]

        def rows(X: Array) -> Array:
            return found.layout.fetch(X, sensors) if len(sensors) else X[:0]

        shapes = None if found.shapes is None else rows(found.shapes)
        return self.origin.vibrations.seen(self.model.A, rows(found.modes), shapes)

    @property
    def frequencies(self) -> Array | None:
        seen = self.vibrations_at("states", np.empty(0, int))
        return None if seen is None else seen.frequencies

    def assuming(self, sentences: Sequence[str]) -> "ReducedPlant":
        """With rank 0's. Collective."""
        return replace(self, origin=replace(self.origin, assumptions=self.states.comm.broadcast(tuple(sentences))))

    def detached(self) -> "ReducedPlant":
        """Without the way back to the source, which a result must not hold on to."""
        return replace(self, covariance=self.covariance and replace(self.covariance, open_whole=None, sample_set=None))

    def truncated(self, rank: int) -> "ReducedPlant":
        """Balanced truncations are nested, so a lower rank needs no new work."""
        if not len(self.unstable) <= rank <= self.rank:
            raise InputError(
                f"this balancing allows ranks from {max(len(self.unstable), 1)} to {self.rank}, not {rank}; "
                "choose one of those, or balance again."
            )
        if rank == self.rank:
            return self
        return replace(
            self,
            error_bound=None if self.error_bound is None else self.error_bound + 2 * self.scales[rank:].sum(),
            model=self.model and self.model.truncated(rank),
            scales=self.scales[:rank],
            sides=self.sides.map(lambda side: side.truncated(rank)),
        )
