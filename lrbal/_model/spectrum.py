"""What can be told of a pencil's eigenvalues without finding them. Everything here is collective."""

from functools import cached_property

import numpy as np

from lrbal._backends.factor import Singular
from lrbal._backends.operators import Map, Sparse
from lrbal._backends.pencil import Pencil
from lrbal._base import InputError
from lrbal._model.algebraic import AlgebraicPart, typical_rate
from lrbal._parallel import tall

# A few power iterations find the ends of a real spectrum roughly, and from the inside, so it is widened.
_POWER_STEPS, _POWER_RESIDUAL = 8, 1e-2
_WIDER_BELOW, _WIDER_ABOVE = 0.9, 1.3
_NEARLY_ALL = 0.9  # boundary rows may have the other sign


class Spectrum:
    """That of a discrete system is seen through the continuous pencil (A − E, A + E) / √2."""

    def __init__(self, pencil: Pencil, algebraic: AlgebraicPart, discrete: bool) -> None:
        self._pencil, self._algebraic, self._discrete = pencil, algebraic, discrete

    def coefficients(self, point: complex) -> tuple[complex, complex]:
        """α and β, for which A − point·E of the continuous pencil is α A − β E of the model."""
        return ((1 - point) * np.sqrt(0.5), (1 + point) * np.sqrt(0.5)) if self._discrete else (1, point)

    def eigenvalue(self, value: complex) -> complex:
        """The model's, for one of the continuous pencil."""
        alpha, beta = self.coefficients(value)
        return beta / alpha

    @cached_property
    def rate(self) -> float:
        """The size of a typical eigenvalue."""
        return 1.0 if self._discrete else typical_rate(self._pencil)

    @cached_property
    def interval(self) -> tuple[float, float] | None:
        """About the least and the largest −λ, if the pencil is Hermitian and definite, and so surely stable."""
        if not self._pencil.hermitian or self._algebraic.index or self._discrete:
            return None
        try:
            stiffness = self._pencil.factor(0.0)
        except Singular:
            return None
        interval = None
        if {self._algebraic.mass().sign(), stiffness.sign()} == {1, -1}:
            slowest = 1 / self._spectral_radius(lambda x: stiffness.within(_POWER_RESIDUAL).solve(self._pencil.E(x)))
            interval = _WIDER_BELOW * slowest, _WIDER_ABOVE * self.fastest_rate()
        stiffness.close()
        self._algebraic.release_mass()
        return interval

    def fastest_rate(self) -> float:
        """The size of the largest eigenvalue, roughly."""
        algebraic = self._algebraic
        if not algebraic.index:
            mass = algebraic.mass().within(_POWER_RESIDUAL)
            return self._spectral_radius(lambda x: mass.solve(self._pencil.A(x)))
        return self._spectral_radius(lambda x: algebraic.state(algebraic.project(self._pencil.A(x))))

    def _spectral_radius(self, apply: Map) -> float:
        x, growth = self._pencil.layout.random(1, seed=25), [1.0]
        for _ in range(_POWER_STEPS):
            x = apply(x / growth[-1])
            growth.append(tall.norm(x, self._pencil.comm) or 1.0)
        return float(np.sqrt(growth[-1] * growth[-2]))  # an oscillator's growth alternates

    def on_axis(self, value: complex) -> InputError:
        """The error for an eigenvalue of the model that is neither stable nor unstable."""
        where = "the unit circle" if self._discrete else "the imaginary axis"
        return InputError(
            f"the eigenvalue {complex(value):.6g} is on {where} to within rounding, so the gramians do not exist. "
            "Move the spectrum with `System.shifted(ALPHA)`, which uses A − ALPHA·E. If it belongs to states on a "
            "wall, name those in `boundary`."
        )

    def has_wrong_sign(self) -> bool:
        """Whether nearly every state feeds its own growth, as when a stiffness matrix is given for A."""
        A, E = self._pencil.A, self._pencil.E
        if self._discrete or not isinstance(A, Sparse) or not isinstance(E, Sparse):
            return False
        rates = (
            A.matrix.diagonal(self._pencil.layout.start) * E.matrix.diagonal(self._pencil.layout.start).conj()
        ).real
        growing, known = self._pencil.comm.sum(np.array([np.sum(rates > 0), np.sum(rates != 0)]))
        return bool(growing > _NEARLY_ALL * known)
