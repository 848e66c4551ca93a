"""The states that a Dirichlet condition holds, as the user names them or as their rows show. All is collective.

Such a row has nothing beside its diagonal, or a diagonal so large that the rest is nothing beside it. If its row of E
is zero, or it is far faster than its neighbours, it gives the state's value at once. Otherwise it looks like a mode of
its own, and `lone_rows.py` weighs the evidence.
"""

from dataclasses import dataclass

import numpy as np

from lrbal._assumptions import assume
from lrbal._backends.operators import Operator, Sparse
from lrbal._base import EPS, Array
from lrbal._model.links import Graph, inputs_acting, quotient
from lrbal._model.lone_rows import LoneRows, Odds
from lrbal._model.record import Model
from lrbal._pair import Pair
from lrbal._parallel import tall

PENALTY = 1e8  # times the rest of its row; leaving such a state out changes the others by about 1e-8
_FAST = 1e7  # times its neighbours' rates
_NEGLIGIBLE = 1e-7  # of the largest response: what may pass through a state that is left out
ORDINARY = 10  # times the largest elsewhere: what a boundary state's entries in C, W and the other rows may be
FREEDOM = "degree of freedom"
_MOST_NAMED = 4  # indices in a sentence


@dataclass(frozen=True)
class Boundary:
    """Masks of this rank's states."""

    held: Array  # at zero, and so left out
    driven: Array  # whose values the inputs set
    noisy: Array  # whose values W sets too
    nearly_held: Array  # those among the first whose rows only come close to saying so

    @classmethod
    def only(cls, held: Array) -> "Boundary":
        nowhere = np.zeros_like(held)
        return cls(held, nowhere, nowhere, nowhere)


def guessed_boundary(
    model: Model, lqg_weights: Pair[Operator | None], damping: Sparse | None = None, is_structure: bool = False
) -> Boundary:
    """States what it has assumed. The arguments are those of `Graph`."""
    nothing, what = Boundary.only(np.zeros(model.states.local, bool)), FREEDOM if is_structure else "state"
    if not isinstance(model.A, Sparse) or not isinstance(model.E, Sparse):
        return nothing
    graph = Graph(model, lqg_weights, damping, is_structure)
    dominant = abs(graph.A.diagonal) >= PENALTY * graph.pull
    if not model.comm.any(dominant.any()) or model.comm.all(dominant.all()):
        return nothing
    rows = _Dominant(graph, dominant)
    held, driven, noisy = rows.at_once()
    lone = rows.lone() & ~held & ~driven
    odds = np.zeros(len(lone), int)
    if graph.comm.count(lone):
        odds = LoneRows(graph, lone, held | driven, rows.mesh).odds()
    held = held | _taken(graph, odds, what)
    if graph.comm.count(held):
        held |= _cut_off(graph, held | driven)
    if graph.comm.count(held):
        noise = ", and no noise acts there" if graph.comm.count(held & (graph.disturbed > 0)) else ""
        assume(
            f"{counted(held, model, what)} taken for a boundary that is held at zero{noise}. To overrule that, give "
            "the right ones as `boundary`, or `boundary=False`."
        )
    if graph.comm.count(loaded := rows.loaded(driven)):
        assume(
            f"{counted(loaded, model, what)} moved by inputs, which also act inside the mesh. If a load only "
            "overlaps a wall, name the wall in `boundary`, or set B to zero there. If not, `boundary=False` says so.",
            doubtful=True,
        )
    half_done = (abs(graph.A.diagonal) == 1) & (graph.pull == 0) & (graph.E.in_row > 0) & ~held & ~driven
    if model.dt is None and graph.comm.count(half_done) > 1 and graph.is_mesh(rows.mesh):
        assume(
            f"{counted(half_done, model, what)} kept as real, since the mass matrix has whole rows there, beside rows "
            "of the identity. For Dirichlet conditions, name them in `boundary`.",
            doubtful=True,
        )
    return Boundary(held, driven, noisy, held & (graph.pull + graph.E.in_row + graph.driven > 0))


def counted(mask: Array, model: Model, what: str = "state") -> str:
    """The start of a sentence, like "2 states (0, 31) are"."""
    count = model.comm.count(mask)
    first = model.states.gather(model.states.indices()[mask][:_MOST_NAMED])[:_MOST_NAMED]
    named = ", ".join([*map(str, first), *["…"] * (count > _MOST_NAMED)])
    first_word, space, rest = what.partition(" ")
    return f"{count} {first_word}s{space}{rest} ({named}) are" if count > 1 else f"The {what} {named} is"


class _Dominant:
    """The rows of A whose diagonal is all that counts. Sizes are relative to the largest in the `mesh`."""

    def __init__(self, graph: Graph, dominant: Array) -> None:
        self._graph, self._dominant, self.mesh = graph, dominant, ~dominant
        self._diagonal = abs(graph.A.diagonal)
        self._row_sizes = self._diagonal + graph.pull
        self._is_bare = dominant & (graph.pull + graph.E.in_row == 0)
        # The values that each state takes, and what a value there does to the others and to the outputs.
        self._following = quotient(graph.pull, self._diagonal)
        self._by_inputs, self._by_noise = (self._response(sizes) for sizes in (graph.driven, graph.disturbed))
        resistances = np.where(graph.is_algebraic, self._row_sizes, self._diagonal + graph.A.weighed(self.mesh))
        on_others = graph.A.weighed(quotient(1.0 * self.mesh, resistances + EPS * self._row_sizes), True)
        per_mass = quotient(graph.weighed, np.sqrt(abs(graph.E.diagonal)))  # the weights may be E, with its penalty
        weighed = np.minimum(self._relative(graph.weighed), np.where(per_mass > 0, self._relative(per_mass), np.inf))
        self._influence = np.max([on_others, self._relative(graph.read), weighed], axis=0)
        self._is_driven = np.where(self._is_bare, graph.driven > 0, self._by_inputs > _NEGLIGIBLE)

    def at_once(self) -> tuple[Array, Array, Array]:
        """Of the rows that give their values at once: those held, those driven, and those that W singles out."""
        graph = self._graph
        algebraic = self._is_bare & graph.is_algebraic & (self._diagonal > 0)
        is_ordinary = (self._influence <= ORDINARY) & (graph.A.in_column > 0)
        penalised = self._dominant & ~self._is_bare & (self._diagonal > 0) & is_ordinary & self._is_fast()
        penalised &= ~self._is_only_outlet()
        driven = self._is_driven & (algebraic | penalised & graph.is_mesh(self.mesh))
        noisy = (algebraic | driven) & self._singled_out()
        is_still = self._following + self._by_inputs + self._by_noise <= _NEGLIGIBLE
        return (algebraic | penalised & is_still) & ~driven & ~noisy, driven, noisy

    def lone(self) -> Array:
        """The differential equations that stand alone, head no cascade, and that neither B nor W gives a purpose."""
        graph, E = self._graph, self._graph.E
        stands_alone = self._dominant & (E.diagonal != 0) & (abs(E.diagonal) >= PENALTY * E.in_row)
        is_faint = (graph.pull + E.in_row == 0) | (self._influence <= ORDINARY)
        feeds, feeds_nodes = (
            graph.A.summed(self.mesh & rows, True) > 0 for rows in (True, graph.mutual.row_sums() > 0)
        )
        return stands_alone & is_faint & (feeds_nodes | ~feeds) & ~self._is_driven & ~self._singled_out()

    def loaded(self, driven: Array) -> Array:
        """Rows of a wall in which B may be only what was left of a load on the mesh."""
        graph, B = self._graph, self._graph.model.B
        was_a_node = driven | self._is_bare & self._is_driven & (graph.E.in_column > 0)
        feeding = was_a_node & (graph.A.summed(self.mesh, True) > 0)
        if B is None or not graph.comm.count(feeding) or not graph.is_mesh(self.mesh):
            return np.zeros_like(driven)
        inside = inputs_acting(B, self.mesh)
        return feeding & (B(B.columns.random(1, seed=64) * inside)[:, 0] != 0)

    def _relative(self, sizes: Array) -> Array:
        return sizes / (self._graph.largest(sizes, self.mesh) or self._graph.largest(sizes, self._dominant) or 1)

    def _response(self, forcing: Array) -> Array:
        return self._relative(quotient(forcing, self._row_sizes))

    def _is_only_outlet(self) -> Array:
        """Whether a differential state acts on nothing else, not even itself. The row is then its copy in odd units."""
        graph = self._graph
        confined = ~graph.is_algebraic & (self._diagonal == 0) & (graph.A.summed(self.mesh, True) == 0)
        return graph.A.summed(confined) > 0

    def _is_fast(self) -> Array:
        """Beside its neighbours if it is a node of the mesh, and else beside all."""
        graph = self._graph
        moving, rates = self.mesh & (graph.rates != 0), abs(graph.rates)
        is_node = 2 * graph.mutual.row_sums() > graph.A.pattern.row_sums()
        around = graph.A.mean_around(rates, moving)
        around = np.where(graph.A.summed(moving) > 0, around, tall.geometric_mean(rates[moving], graph.comm))
        beside = np.where(is_node, around, graph.largest(rates, moving))
        return self._diagonal >= _FAST * beside * (abs(graph.E.diagonal) + graph.E.in_row)

    def _singled_out(self) -> Array:
        """Whether W disturbs the state on purpose, and not as one of all."""
        graph, sizes = self._graph, self._graph.disturbed
        if not graph.has_W:
            return np.zeros_like(self._dominant)
        moving = self.mesh & (graph.E.diagonal != 0)
        feeds, feeds_disturbed = (graph.A.summed(rows, True) > 0 for rows in (moving, moving & (sizes > 0)))
        is_local = 2 * graph.comm.count(self.mesh & (sizes > 0)) < graph.comm.count(self.mesh)
        alone = ~feeds_disturbed & (feeds | is_local & (graph.read > 0))
        effects = np.where(graph.is_algebraic, self._by_noise, self._relative(quotient(sizes, abs(graph.E.diagonal))))
        return (sizes > 0) & (alone | (np.minimum(effects, self._relative(sizes)) ** 2 > ORDINARY))


def _taken(graph: Graph, odds: Array, what: str) -> Array:
    """The lone rows that are left out. A doubt is a warning where the answer depends on it."""
    model, growth, is_disturbed = graph.model, graph.growth, graph.disturbed > 0
    # The gramians do not exist with a state that stays as it is, so that is kept only if W moves it.
    is_idle = (growth == 0) & (odds == Odds.POSSIBLE) & ~(is_disturbed & graph.has_W)
    likely, possible = (odds == Odds.LIKELY) | is_idle, (odds == Odds.POSSIBLE) & ~is_idle
    matters = is_disturbed | (growth >= 0)
    if graph.comm.count(likely & matters):
        assume(
            f"{counted(likely, model, what)} taken for a boundary, but may be real, as nothing but a diagonal entry "
            "shows. If so, give the true boundary as `boundary`, or `boundary=False`.",
            doubtful=True,
        )
    if graph.comm.count(possible):
        assume(
            f"{counted(possible, model, what)} kept as real, but may be a boundary, as nothing but a diagonal entry "
            "shows. For Dirichlet conditions, name them in `boundary`, or set their rows of E to zero. If there are "
            "none, `boundary=False` says so.",
            doubtful=graph.comm.count(possible & matters) > 0,
        )
    return likely | (odds == Odds.SURE)


def _cut_off(graph: Graph, boundary: Array) -> Array:
    """Algebraic states that touch only the boundary, as the pressure in a corner may."""
    touched = sum(M.weighed(~boundary, adjoint) for M in (graph.A, graph.E) for adjoint in (False, True))
    is_multiplier = (graph.A.diagonal == 0) & (graph.E.diagonal == 0) & (graph.A.in_row > 0)
    return (touched == 0) & is_multiplier & (graph.driven == 0) & (graph.read == 0)
