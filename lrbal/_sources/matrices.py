"""A first-order model as a source. Every method is collective."""

from dataclasses import replace
from typing import NamedTuple

from lrbal import _methods
from lrbal._backends.operators import Operator
from lrbal._backends.pencil import Pencil
from lrbal._balancing.catalogue import Catalogue
from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._model.condensation import Condensation
from lrbal._model.links import NO_WEIGHTS
from lrbal._model.record import Model
from lrbal._pair import Pair
from lrbal._selection.request import Request
from lrbal._settings import Order, Settings
from lrbal._sources.source import Source, refuse_band
from lrbal._storage.checkpoint import Checkpoint


class Outlook(NamedTuple):
    """How `reduce` would start."""

    method: str
    pencil: Pencil  # closed, but it knows its solver
    hermitian: bool
    algebraic_index: int | None


class Matrices(Source):
    def __init__(self, model: Model) -> None:
        self.model, self.is_complex, self.freedoms = model, model.dtype.kind == "c", model.freedoms

    def condensed(self, lqg_weights: Pair[Operator | None] = NO_WEIGHTS) -> Condensation:
        return Condensation(self.model, lqg_weights)

    def outlook(self, condensation: Condensation, settings: Settings) -> Outlook:
        with _methods.opened(condensation, settings) as system:
            dynamics, method = system.dynamics, _methods.choose(system, settings)
            return Outlook(method, dynamics.pencil, dynamics.pencil.hermitian, dynamics.algebraic.index)

    def reduce(self, order: Order, settings: Settings) -> ReducedPlant:
        if settings.method == "snapshots":
            refuse_band(settings)
        return self._balanced(order, settings)

    def _balanced(self, order: Order, settings: Settings) -> ReducedPlant:
        checkpoint = self._checkpoint(settings)
        return _methods.balance_model(self.condensed(), order, settings, checkpoint)

    def catalogue(self, among: str, adjoint: bool) -> Catalogue:
        model, reader = self.model, self.model.readers[adjoint]
        if reader and among == "io":
            return Catalogue.of_ports(model, adjoint, reader.columns)
        return Catalogue.of_states(model.geometry, adjoint, *model.closed(adjoint))

    def expecting(self, request: Request) -> "Matrices":
        own = request.own.adjoint
        return self if own is None else type(self)(replace(self.model, actuators=own.reader))

    def for_feedback(self, request: Request, settings: Settings) -> tuple[Condensation, Checkpoint]:
        checkpoint = self._checkpoint(settings)
        return self.condensed(request.weight_matrices(self.model)), checkpoint

    def _checkpoint(self, settings: Settings) -> Checkpoint:
        return Checkpoint(settings.checkpoint, self.model.comm, self.model.identity)
