"""Sensor and actuator placement for large linear systems, by low-rank balancing and pivoted QR.

The public names are those in `__all__`, here and in `lrbal.models`. Whatever starts with an underscore
is private, and may change.
"""

from lrbal import models
from lrbal._api import balance, evaluate, place, project
from lrbal._balancing.balancing import Balancing
from lrbal._balancing.state_space import StateSpace
from lrbal._base import VERSION, AccuracyWarning, ConvergenceError, InputError
from lrbal._loading.load import load
from lrbal._loading.own_candidates import Candidates
from lrbal._model.lqg_weights import LQG
from lrbal._results.save import save
from lrbal._selection.constraints import Constraints
from lrbal._selection.evidence import Evidence
from lrbal._selection.pivoting import pivot_rows
from lrbal._selection.placement import Placement
from lrbal._snapshots.samples import Samples
from lrbal._snapshots.snapshots import Snapshots
from lrbal._snapshots.stepper import Stepper
from lrbal._system import System

__version__ = VERSION

__all__ = [
    "LQG",
    "AccuracyWarning",
    "Balancing",
    "Candidates",
    "Constraints",
    "ConvergenceError",
    "Evidence",
    "InputError",
    "Placement",
    "Samples",
    "Snapshots",
    "StateSpace",
    "Stepper",
    "System",
    "balance",
    "evaluate",
    "load",
    "models",
    "pivot_rows",
    "place",
    "project",
    "save",
]
