"""The weights of an LQG problem. A built-in model brings its own."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from lrbal._base import Matrix


@dataclass(frozen=True, eq=False)
class LQG:
    """The weights of a closed loop, for the argument `closed_loop` of `place` and `evaluate`.

    The controller minimises the mean of the cost x* Q x + u* R u, under white disturbances of covariance W and white
    sensor noise of covariance V. What is left out is a built-in model's own value, or else 1.

    Q, W: for n states, an (n, n) matrix, its (n,) diagonal, or a number that multiplies C* C and B B*. For a system
        without C or B, those are the norm of the state and white noise in it.
    R, V: a number; or one for each candidate, of the actuators for R and of the sensors for V.

    >>> import lrbal
    >>> plant = lrbal.System([[1.0]], B=[1], C=[1])  # x' = x + u, y = x
    >>> round(lrbal.place(plant, 1, 1, closed_loop=lrbal.LQG(Q=3, W=3)).h2, 6)
    6.0
    """

    Q: "float | Matrix | None" = None
    R: ArrayLike | None = None
    W: "float | Matrix | None" = None
    V: ArrayLike | None = None


def weight_of(asked: LQG | None, own: LQG, name: str) -> "float | Matrix":
    """Q, R, W or V: the user's, or else the model's own, or else 1."""
    values = (getattr(asked, name, None), getattr(own, name), 1.0)
    return next(value for value in values if value is not None)
