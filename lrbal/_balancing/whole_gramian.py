"""The controllability gramian P with its discarded part, which estimates from readings need. All is collective.

For any columns Y, P = U U* + rest, where U = P Y (Y* P Y)^-½ and the rest is zero along Y (Nyström). With the chosen
sensors among Y, the rest is what they cannot see, so only its variances matter.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lrbal._backends.operators import Map, Operator, product
from lrbal._balancing import candidates, fed_through
from lrbal._base import Array
from lrbal._gramians.adi.gramian_map import GramianMap
from lrbal._model.condensation import Condensation
from lrbal._model.opened import Opened
from lrbal._parallel import tall
from lrbal._settings import Settings

Visit = Callable[[Array], None]

OWN = "own"  # the name of the user's own candidates

_FEWEST_SAMPLES, _SAMPLE_ENTRIES = 24, 3e5  # columns of noise: at least, and as many as have so many entries together
_FAINT = 1e-12  # of the largest variance along Y: one below is not scaled up any further
_DEPENDENT = 1e-9  # a share of their variances, below which a combination of Y has only the solves' errors


@dataclass(frozen=True)
class Prior:
    """P = Z Z* + rest, at the states and at the candidates for sensors. Of the rest, only variances are known."""

    states: Array  # Z
    readings: Array  # C Z
    energy: Array  # Z* T Z, where x* T x is the square of the output
    rest_at_states: Array
    rest_in_readings: Array
    rest_energy: float

    def with_inputs(self, at_states: Array, in_readings: Array, energy: Array) -> "Prior":
        """With further columns for what the inputs of a time step feed straight through, and the energy of all."""
        states, readings = np.hstack([self.states, at_states]), np.hstack([self.readings, in_readings])
        return replace(self, states=states, readings=readings, energy=energy)


@dataclass(frozen=True)
class WholeGramian:
    """Its states may be fewer than the user's, which the reader "states" leads to."""

    readers: dict[str, Operator]  # C* of the candidates, by kind
    output: Map  # T
    times: Map  # P
    blocks: Callable[[Visit], None]  # visits blocks whose outer products add up to P, at least on average
    # For the prior with a factor U, and the candidates' name: the same with the inputs that are fed straight through.
    completed: Callable[[Prior, Array, str], Prior] = lambda prior, *_: prior

    def with_own(self, reader: Operator) -> "WholeGramian":
        """With the sensors whose C* that is, on the user's states."""

        def completed(prior: Prior, U: Array, _: str) -> Prior:
            whole = self.completed(replace(prior, readings=prior.states), U, "states")
            return replace(whole, readings=np.hstack([prior.readings, reader(whole.states[:, U.shape[1] :], True)]))

        return replace(self, readers=self.readers | {OWN: product(self.readers["states"], reader)}, completed=completed)

    def along(self, factor: Array, count: int, dtype: np.dtype) -> Array:
        """`count` columns Y that hold most of the output, and of a leading factor of P in the user's states."""
        comm, layout = self.readers["states"].comm, self.readers["states"].rows
        Z = self.readers["states"](factor[:, :count])
        Y = tall.orthonormal(self.output(Z), comm, _DEPENDENT)
        Y = np.hstack([Y, Z[:, : Z.shape[1] - Y.shape[1]]])
        noise = layout.random(min(count, layout.size) - min(Y.shape[1], layout.size), 48, dtype)
        return np.hstack([Y, noise])

    def prior(self, among: str, Y: Array, image: Array) -> Prior:
        """Exact along Y, whose `image` is P Y."""
        at_states, at_candidates = self.readers["states"], self.readers[among]
        comm = at_states.comm
        gram, lengths = tall.inner(Y, image, comm), tall.column_norms(Y, comm)
        inverse_root = comm.decide(lambda: _inverse_root(gram, lengths))
        U = tall.product(image, inverse_root)
        variances = [np.zeros(reader.columns.local) for reader in (at_states, at_candidates)]
        energy = np.zeros(1)

        def add_rest(block: Array) -> None:
            rest = block - tall.product(U, inverse_root.conj().T @ tall.inner(Y, block, comm))
            for total, reader in zip(variances, (at_states, at_candidates)):
                total += tall.row_squares(reader(rest, True))
            energy[:] += tall.column_products(rest, self.output(rest)).sum()

        self.blocks(add_rest)
        states = at_states(U, True)
        readings = states if at_candidates is at_states else at_candidates(U, True)
        rest_energy = max(float(comm.sum(energy[0])), 0.0)
        prior = Prior(states, readings, tall.inner(U, self.output(U), comm), variances[0], variances[1], rest_energy)
        return self.completed(prior, U, among)


def _inverse_root(gram: Array, lengths: Array) -> Array:
    """R with R* gram R = I, without the directions that are not sure. `lengths` are those of the columns Y."""
    lengths = np.where(lengths > 0, lengths, 1)
    variances = abs(np.diag(gram)) / lengths**2
    sizes = lengths * np.sqrt(np.maximum(variances, _FAINT * variances.max(initial=0) or 1))
    values, V = la.eigh((gram + gram.conj().T) / 2 / sizes / sizes[:, None])
    sure = values > _DEPENDENT
    return V[:, sure] / sizes[:, None] / np.sqrt(values[sure])


@contextmanager
def of_model(condensation: Condensation, seen: Array, settings: Settings) -> Iterator[WholeGramian]:
    """For a stable system. `seen` are leading columns of the observability gramian's factor."""
    with Opened(condensation, settings) as system:
        dynamics = system.dynamics
        scaling, layout = dynamics.scaling, dynamics.layout
        forcing = system.ports.forcings.direct.in_units(scaling, False)
        P = GramianMap(dynamics, forcing, scaling.to_state(seen, True), settings)

        def times(Y: Array) -> Array:
            return scaling.from_state(P.times(scaling.to_right_side(Y, True)), False)

        def blocks(visit: Visit) -> None:
            count = max(int(_SAMPLE_ENTRIES / layout.size), _FEWEST_SAMPLES)
            if (layout.size if forcing.root is None else forcing.root.columns.size) <= count:
                inputs = forcing.columns(layout)
            else:
                inputs = forcing.noise(count, 49, dynamics.dtype) / np.sqrt(count)
            P.respond(inputs, lambda block: visit(scaling.from_state(block, False)))

        def completed(prior: Prior, U: Array, among: str) -> Prior:
            if (inputs := fed_through.in_one_step(system)) is None:
                return prior
            fed = (inputs.read_by(sets[name], sets[name] is not states) for name in ("states", among))
            return prior.with_inputs(*fed, energy=inputs.after(U).output_gram())  # type: ignore[misc]

        states = candidates.of_states(system, False)
        sets = {"states": states, "io": candidates.of_ports(system, False) or states}
        readers = {name: found.reader for name, found in sets.items()}
        yield WholeGramian(readers, system.ports.forcings.adjoint.gram, times, blocks, completed)
        P.close()
