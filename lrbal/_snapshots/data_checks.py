"""Warnings and errors for runs that are too coarse, or not adjoint to each other."""

import numpy as np

from lrbal._base import Array, InputError, warn
from lrbal._snapshots.decay import WORTH_A_WARNING, each_run
from lrbal._snapshots.responses import Responses

_UNRELATED = 0.05  # a mismatch that is more likely wrong weights than the discretisation of the adjoint
_UNRELATED_ON_A_MESH = 0.2  # where the weights are known. A flow reversed on a coarse mesh is off by up to 11%.
_TOO_COARSE = 0.01  # an error by quadrature; the estimate is high, as the rule is of fourth order
_RESOLVED = 1e-3  # of the largest HSV; smaller ones say little of the step


def check_pairing(data: Responses, one: Array, other: Array) -> None:
    """⟨y(0), x(t)⟩ = ⟨y(t), x(0)⟩ holds only for a true adjoint."""
    differences = np.linalg.norm(one - other, axis=2)
    mismatch = np.linalg.norm(differences) / np.max([np.linalg.norm(one), np.linalg.norm(other), 1e-300])
    output, input_ = np.unravel_index(np.argmax(differences), differences.shape)
    names = f"{data.runs.direct[input_].name} and {data.runs.adjoint[output].name}"
    if mismatch > (_UNRELATED_ON_A_MESH if data.geometry.on_mesh else _UNRELATED):
        raise InputError(
            f"{names} do not belong together: the outputs that each predicts differ by {mismatch:.0%}. Check that "
            "they come from one system at the same times, both from time 0, and that the adjoint is the one "
            "of the inner product given by `weights`."
        )
    if mismatch > WORTH_A_WARNING:
        warn(
            f"{names} are adjoint only to {mismatch:.1e}, which limits the accuracy; check the weights and the solver."
        )


def check_step(data: Responses, squares: list[Array], fine: Array, coarse: Array) -> None:
    """Every second snapshot gives at least four times the error of them all."""
    fine = fine[fine > _RESOLVED * fine.max(initial=0)]
    coarse = np.pad(coarse, (0, len(fine)))[: len(fine)]
    error = abs(coarse / fine - 1).max(initial=0) / 3
    if error > _TOO_COARSE:
        run, _ = max(each_run(data, squares), key=lambda pair: abs(np.diff(pair[1])).max() / max(pair[1].max(), 1e-300))
        warn(
            f"the step is too coarse, most of all in {run.name}: the leading HSVs may be off by {error:.0%} or more. "
            "Save snapshots more often, at least early on (`times`)."
        )
