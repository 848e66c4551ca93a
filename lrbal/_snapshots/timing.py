"""The times of the snapshots: as the user gives them, or as their files do."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lrbal._base import Array, InputError, as_numbers, require_positive, warn
from lrbal._io.series.run import Run, require_even
from lrbal._io.series.steps import has_fractions

_EVEN = 1e-9  # steps that differ by less are one step, written with rounding
_SIX_DIGITS = 5e-6  # the rounding of a time in a name, or in single precision
_MOST_ROUNDED = 0.1  # of a step
_SAME_STEP = 0.01


class Timed(NamedTuple):
    run: Run
    own: Array | None  # the times in its files


def times_of(
    runs: list[Timed], step: float | None, times: ArrayLike | None, dt: float | None
) -> tuple[Array, float | None]:
    """From zero on, and the step if it is even."""
    count = max(run.count for run, _ in runs)
    if times is None and step is None and dt is None:
        return _from_files(runs, count)
    if times is None and (step is None or dt is None or step == dt):
        step = require_positive("step", dt if step is None else step)
        for run, own in runs:
            require_even(run, run.numbers if own is None else own)
        _compare_with_files(runs, step)
        return step * np.arange(count), step
    if times is None or step is not None or dt is not None:
        raise InputError("give either the time between snapshots (`step=H`), or all their times (`times=FILE`).")
    times = as_numbers("times", times).ravel()
    if len(times) != count or not _rise(times):
        raise InputError(f"there are {len(times)} times for {count} snapshots; give one for each, rising.")
    gaps = np.diff(times)
    return times - times[0], float(gaps.mean()) if np.ptp(gaps) <= _EVEN * gaps.mean() else None


def _rise(times: Array) -> bool:
    return not np.iscomplexobj(times) and bool(np.isfinite(times).all() and np.all(np.diff(times) > 0))


def _rounding(times: Array) -> float:
    return float(min(_SIX_DIGITS * abs(times).max(), _MOST_ROUNDED * np.diff(times).min()))


def _from_files(runs: list[Timed], count: int) -> tuple[Array, float | None]:
    known = [(run, own) for run, own in runs if own is not None]
    longest = next(((run, own) for run, own in known if run.count == count), None)
    if longest is None:
        raise InputError("give either the time between snapshots (`step=H`), or all their times (`times=FILE`).")
    for run, own in known:
        if not _rise(own):
            raise InputError(f"the times in {run.name} do not rise; give `step=H`, or `times=FILE`.")
    reference, times = longest
    for run, own in known:
        differences = abs(own - own[0] - (times - times[0])[: len(own)])
        if differences.max() > 2 * (_rounding(own) + _rounding(times)):
            raise InputError(
                f"{run.where(int(np.argmax(differences)))} is at another time than that step of {reference.name}; "
                "save all runs at the same times."
            )
    step = (times[-1] - times[0]) / (count - 1)
    even = step * np.arange(count)
    if abs(times - times[0] - even).max() <= 2 * _rounding(times):
        return even, float(step)
    return times - times[0], None


def _compare_with_files(runs: list[Timed], step: float) -> None:
    """Whole numbers may count the steps, and then say nothing."""
    for run, own in runs:
        if own is not None and has_fractions(own) and abs(np.diff(own).mean() / step - 1) > _SAME_STEP:
            warn(f"the step is taken as {step:g}, as given, but the times in {run.name} have {np.diff(own).mean():g}.")
            return


def warn_of_missing_start(runs: list[Timed]) -> None:
    for run, own in runs:
        if own is not None and has_fractions(own) and abs(2 * own[0] - own[1]) <= _SAME_STEP * own[0]:
            warn(f"{run.name} starts one step after time 0. If the impulse was at 0, save that snapshot too.")
            return
