"""What the pipeline asks of a source. Every method is collective."""

from abc import ABC, abstractmethod

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._base import InputError
from lrbal._model.condensation import Condensation
from lrbal._selection.request import Request
from lrbal._settings import Order, Settings
from lrbal._storage.checkpoint import Checkpoint


class Source(ABC):
    has_dynamics = True  # and so says what an actuator would do
    modes_a_place = 1  # in the default rank
    may_lack_modes = False  # whether the default rank gives way to what there is

    @abstractmethod
    def reduce(self, order: Order, settings: Settings) -> ReducedPlant: ...

    def require_possible(self, request: Request) -> None:
        """Refuse before the work, and not after it."""
        if request.counts.adjoint and not self.has_dynamics:
            raise InputError(
                "samples do not show what an actuator would do; place sensors only, or give impulse responses."
            )

    def for_feedback(self, request: Request, settings: Settings) -> tuple[Condensation, Checkpoint]:
        """The model that a closed loop is designed on."""
        raise InputError("closed-loop placement needs the system itself, not snapshots or a result; give that.")


def refuse_band(settings: Settings) -> None:
    if settings.band:
        raise InputError("a band needs the matrices, and a method other than snapshots; give those, or leave it out.")
