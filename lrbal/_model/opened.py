"""A model made ready for the methods: condensed, scaled, and with its solvers. Everything here is collective."""

from contextlib import ExitStack
from types import TracebackType

from lrbal._backends.operators import Function, Operator
from lrbal._backends.shelf import Shelf
from lrbal._backends.teams import Sharing
from lrbal._base import Array
from lrbal._model.algebraic import AlgebraicPart, Feedthrough
from lrbal._model.condensation import Condensation
from lrbal._model.dynamics import Dynamics
from lrbal._model.forcing import Ports
from lrbal._model.scaling import Equilibration
from lrbal._model.spectrum import Spectrum
from lrbal._model.unstable import UnstableModes
from lrbal._settings import Settings


class Opened:
    """A context manager, which owns the factorisations.

    `model` is the condensed one, and `ports` are in its units. `dynamics` still has all its unstable modes.
    """

    def __init__(self, condensation: Condensation, settings: Settings, takes_marginal: bool = False) -> None:
        model = self.model = condensation.model
        self.condensation = condensation
        backend = model.backend(settings.backend)
        equilibration = Equilibration(model)
        tolerant = settings.method in ("auto", "matrix-free")
        scaling = equilibration.by_entries()
        self._pencil = scaling.pencil(model, backend, settings.memory, tolerant)
        self._teams: Sharing | None = None
        with ExitStack() as on_failure:
            on_failure.push(self)
            better = equilibration.by_response(scaling, self._pencil)
            if better is not scaling:
                self._pencil.close()
                scaling, self._pencil = better, better.pencil(model, backend, settings.memory, tolerant)
            algebraic = AlgebraicPart(self._pencil)
            on_failure.pop_all()
        self._teams = Sharing(self._pencil)
        self.ports = Ports(model, self._pencil, condensation.everywhere)
        self.dynamics = Dynamics(
            model,
            model.dtype,
            scaling,
            self._pencil,
            self._teams,
            Shelf(self._pencil),
            algebraic,
            Spectrum(self._pencil, algebraic, model.dt is not None),
            UnstableModes.none(self._pencil, model.dtype),
            takes_marginal,
            settings.assume_stable,
        )

    def __enter__(self) -> "Opened":
        return self

    def __exit__(self, _kind: type | None, error: BaseException | None, _traceback: TracebackType | None) -> None:
        # Closing is collective, so it would hang after an error that only this rank may have seen.
        if error is None or self.model.comm.has_agreed_on(error):
            self._close()
        elif isinstance(error, Exception):
            try:
                with self.model.comm.together():
                    raise error
            finally:
                self._close()

    def _close(self) -> None:
        if self._teams is not None:
            self._teams.close()
        self._pencil.close()

    def feedthrough(self) -> Feedthrough | None:
        """D with what the algebraic equations add. Without B or C that is as large as A, and left out."""
        B, C_adjoint = self.model.drivers
        D = self.model.D
        if not self.dynamics.algebraic.index or B is None or C_adjoint is None or None in self.condensation.readers:
            return None if D is None else Feedthrough(D)
        added = self.algebraic_feedthrough(B, C_adjoint)
        return added if D is None else added._replace(D=added.D + D)

    def instant(self, R: Array, adjoint: bool) -> tuple[Array, Array]:
        """`AlgebraicPart.instant` in the user's units."""
        scaling = self.dynamics.scaling
        static, derivative = self.dynamics.algebraic.instant(scaling.to_right_side(R, adjoint), adjoint)
        return scaling.from_state(static, adjoint), scaling.from_state(derivative, adjoint)

    def instant_part(self, reader: Operator, adjoint: bool) -> Operator | None:
        """For sensors C*, the columns F with which they read F* r of a right-hand side r at once. Or the dual."""
        if not self.dynamics.algebraic.index:
            return None

        def apply(X: Array, transposed: bool) -> Array:
            return reader(self.instant(X, adjoint)[0], True) if transposed else self.instant(reader(X), not adjoint)[0]

        return Function(apply, reader.rows, reader.columns, not self.dynamics.is_real)

    def algebraic_feedthrough(self, B: Operator, C_adjoint: Operator) -> Feedthrough:
        """Between any inputs and outputs, given in the user's units."""
        scaling = self.dynamics.scaling
        return self.dynamics.algebraic.feedthrough(scaling.driver(B, False), scaling.driver(C_adjoint, True))
