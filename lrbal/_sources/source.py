"""What the pipeline asks of a source. Every method is collective."""

from abc import ABC, abstractmethod

from lrbal._balancing.catalogue import Catalogue
from lrbal._balancing.reduced_plant import UNIT, ReducedPlant
from lrbal._balancing.whole_gramian import OWN
from lrbal._base import InputError
from lrbal._model.condensation import Condensation
from lrbal._pair import Pair, each_side
from lrbal._parallel.layout import Layout
from lrbal._selection.request import WITHOUT_ADJOINT, Request
from lrbal._settings import Order, Settings
from lrbal._storage.checkpoint import Checkpoint


class Source(ABC):
    has_dynamics = True  # and so says what an actuator would do
    has_adjoint = True  # and so says that for any actuator
    is_complex: bool
    freedoms: Layout | None = None  # how a structure's are spread, where that need not be evenly
    vibration_shift: float | None = None  # of a structure: what `System.shifted` has taken off its eigenvalues
    modes_a_place = 1  # in the default rank
    may_lack_modes = False  # whether the default rank gives way to what there is

    @abstractmethod
    def reduce(self, order: Order, settings: Settings) -> ReducedPlant: ...

    @abstractmethod
    def catalogue(self, among: str, adjoint: bool) -> Catalogue:
        """Of "io" or of the states, before any work. The reduced plant may close further candidates."""

    @property
    def most_modes(self) -> int:
        return self.catalogue("states", False).layout.size

    def catalogues(self, request: Request) -> Pair[Catalogue]:
        def catalogue(adjoint: bool) -> Catalogue:
            if own := request.own[adjoint]:
                return own.catalogue(self.catalogue(UNIT, adjoint))
            return self.catalogue("states" if request.candidates == OWN else request.candidates, adjoint)

        return each_side(catalogue)

    def expecting(self, request: Request) -> "Source":
        """The same, where the candidates shape the reduced plant."""
        return self

    def require_possible(self, request: Request) -> None:
        """Refuse before the work, and not after it."""
        if request.counts.adjoint and not self.has_dynamics:
            raise InputError(
                "samples do not show what an actuator would do; place sensors only, or give impulse responses."
            )
        if request.own.adjoint and not self.has_adjoint:
            raise InputError(
                "without adjoint runs, only the inputs that were run can be judged; add `adjoint`, or leave out the "
                "candidates for actuators."
            )
        if not self.has_adjoint and request.counts.adjoint > (inputs := self.catalogue("io", True).layout.size):
            raise InputError(f"{WITHOUT_ADJOINT.format(inputs)}; ask for fewer, or add `adjoint`.")
        if any(own and own.reader.is_complex for own in request.own) and not self.is_complex:
            raise InputError("the candidates are complex, but the source is real; give real ones.")

    def for_feedback(self, request: Request, settings: Settings) -> tuple[Condensation, Checkpoint]:
        """The model that a closed loop is designed on."""
        raise InputError("closed-loop placement needs the system itself, not snapshots or a result; give that.")


def refuse_band(settings: Settings) -> None:
    if settings.band:
        raise InputError("a band needs the matrices, and a method other than snapshots; give those, or leave it out.")
