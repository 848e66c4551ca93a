"""Whether a run has died away, and if not, what it looks like instead."""

import numpy as np

from lrbal._base import Array, warn
from lrbal._io.series.run import Run
from lrbal._parallel import tall
from lrbal._snapshots.responses import Responses

WORTH_A_WARNING = 2e-3  # an error in the HSVs; that of a good simulation stays below
_LAST_FIFTHS = np.array([0.6, 0.8, 1])
_DECAYED = 1e-8  # of the energy: a last fifth with less is noise, which need not fall
_AT_REST = 0.1  # a state that moves by less than this share of its size, and of its way so far, has settled
_FROM_REST = 0.25  # of the last snapshot's norm: a first one below this is the rest before a step
_FALLEN = 0.1  # of the first half's energy: a second half with less is falling, however unevenly
_DRIFT = 0.1  # a change of the energy between the halves of a run that is more than a steady oscillation shows

_ADVICE = {
    "offset": "it settles on a field that is not zero. Subtract that offset with `base=FILE` or `base='last'`; or if a "
    "constant input drove it there, add `response='step'`.",
    "step": "it starts from rest and levels off, like a step response. Add `response='step'`.",
    "stationary": "it neither falls nor grows, like stationary data, which have no impulse behind them. Give it as "
    "`Samples`. If it is a lightly damped oscillation, it must go on until it dies away.",
    "growing": "it is not falling, but looks like a growing mode, so the error may be of any size. Remove the unstable "
    "modes, or give the matrices or a Stepper, which split them off.",
}


def check_decay(data: Responses, squares: list[Array]) -> None:
    """`squares` are the squared norms of all snapshots, for each side. Collective."""

    def missing(pair: tuple[Run, Array]) -> float:
        run, energy = pair
        return _missing_share(data.times[: run.count], _integral(data.times[: run.count], energy))

    run, energy = max(each_run(data, squares), key=missing)
    if missing((run, energy)) <= WORTH_A_WARNING:
        return
    times = data.times[: run.count]
    kind = _settling(data, run) or _trend(times, energy)
    if kind in _ADVICE:
        warn(f"{run.name} has not decayed: {_ADVICE[kind]}")
    else:
        warn_too_short(run.name, times, _integral(times, energy))


def each_run(data: Responses, squares: list[Array]) -> list[tuple[Run, Array]]:
    return [pair for runs, side in zip(data.runs, squares) for pair in zip(runs, side.reshape(len(runs), -1))]


def _integral(times: Array, energy: Array) -> Array:
    return np.r_[0, np.cumsum(np.diff(times) * (energy[1:] + energy[:-1]))]


def _missing_share(times: Array, so_far: Array) -> float:
    """The energy still to come over the energy so far, by extrapolating from the last two fifths."""
    earlier, last = np.diff(np.interp(times[0] + (times[-1] - times[0]) * _LAST_FIFTHS, times, so_far))
    if last <= _DECAYED * so_far[-1]:
        return 0.0
    return last**2 / (earlier - last) / so_far[-1] if last < earlier else np.inf


def _settling(data: Responses, run: Run) -> str | None:
    """From its first snapshot, and those at the ends of the last two fifths."""
    times = data.times[: run.count]
    steps = [0, *np.minimum(np.searchsorted(times, times[-1] * _LAST_FIFTHS), run.count - 1)]
    start, early, late, end = (data.snapshot(run, int(step)) for step in steps)
    moves = (start, end, end - start, late - early, end - late)
    first, size, way, earlier, later = tall.column_norms(np.column_stack(moves), data.states.comm)
    # If the moves shrink by a steady ratio, this is their sum from here on.
    still_to_go = later**2 / (earlier - later) if later < earlier else np.inf
    has_settled = earlier + later < _AT_REST * min(size, way) or (still_to_go < _AT_REST * size and earlier < way / 2)
    along = tall.inner(end[:, None], np.column_stack([early, late, end]), data.states.comm).real
    is_levelling = later < earlier < way / 2 and np.all(np.diff(along) > 0)
    if first < _FROM_REST * size and (has_settled or is_levelling):
        return "step"
    return "offset" if has_settled else None


def _trend(times: Array, energy: Array) -> str:
    tenths = np.diff(np.interp(np.linspace(times[0], times[-1], 11), times, _integral(times, energy)))
    fifths = tenths[::2] + tenths[1::2]
    is_rough = len(energy) > 2 and np.median(abs(np.diff(energy, 2))) > np.median(abs(np.diff(energy)))

    def changes(sign: int) -> bool:
        """Noise makes the energy rough, and may make three fifths rise by chance."""
        spans = [tenths[2:]] if is_rough else [tenths[5:], fifths[1:]]
        drifts = (
            sign * (tenths[5:].sum() / tenths[:5].sum() - 1) > _DRIFT or sign * (fifths[4] / fifths[2] - 1) > 3 * _DRIFT
        )
        return drifts and any(np.all(sign * np.diff(span) > 0) for span in spans)

    if changes(+1):
        return "growing"
    return "short" if changes(-1) or tenths[5:].sum() < _FALLEN * tenths[:5].sum() else "stationary"


def warn_too_short(name: str, times: Array, so_far: Array) -> None:
    """`so_far` is the integral of the squared norm up to each time."""
    share = _missing_share(times, so_far)
    if share == np.inf:
        warn(f"{name} has not decayed, and is not falling yet, so the error may be of any size. Run longer.")
    elif share > WORTH_A_WARNING:
        warn(
            f"{name} has not decayed: it is too short, and the HSVs are likely to be about {share / (1 + share):.1%} "
            "low. Run longer."
        )
