"""Empirical gramians from impulse responses that lrbal simulates itself.

The scheme is the implicit midpoint rule, whose exact discrete adjoint is the same rule for the adjoint
system. Its midpoint values, weighted by the root of the step, are the blocks of ADI with the shift
−2 / step. So the step sets how fast the responses decay, and adds no error of its own.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lrbal._base import Array, ConvergenceError, InputError, log
from lrbal._gramians.adi import Iteration, certify
from lrbal._gramians.dynamics import Dynamics
from lrbal._gramians.empirical import warn_undecayed
from lrbal._gramians.hankel import Gramians
from lrbal._parallel import machine, tall
from lrbal._storage.archive import Rows
from lrbal._storage.checkpoint import Checkpoint

DECAYED = 1e-6  # of the first state's norm
OUTPUT_ENERGY = 1 - 1e-9


@dataclass(frozen=True)
class Simulation:
    """What the user has fixed. The rest is chosen."""

    step: float | None  # the longest one
    horizon: float | None
    output_modes: int | None
    max_steps: int


def simulated_gramians(dynamics: Dynamics, plan: Simulation, memory: float, checkpoint: Checkpoint) -> Gramians:
    """Also splits off the unstable modes of `dynamics`. Collective."""
    sources, comm = dynamics.sources, dynamics.comm
    if not any(source.narrow for source in sources):
        raise InputError(
            "impulse responses need few inputs or few outputs, but this system is forced and observed at many "
            "places; give B or C, or use --method matrix-free."
        )
    if dynamics.discrete and (plan.step or plan.horizon):
        raise InputError("a step or a horizon can be given only in continuous time; leave them out.")
    certify(dynamics, plan.max_steps, checkpoint)
    iteration, first = Iteration(dynamics, plan.max_steps, memory / 2), not sources[0].narrow
    known = _simulate(iteration, sources[first].columns(dynamics.layout), first, plan, checkpoint)
    other = sources[not first]
    if other.narrow and not plan.output_modes:
        start = other.columns(dynamics.layout)
    else:  # Rowley's output projection: one run for each POD mode of the outputs
        image = other.gram(known)
        G = tall.inner(known, image, comm)
        energy, V = (part[..., ::-1] for part in comm.decide(lambda: la.eigh(G)))
        count = plan.output_modes or int(np.searchsorted(np.cumsum(energy), OUTPUT_ENERGY * energy.sum())) + 1
        count = min(count, int(np.sum(energy > 1e-14 * energy.max(initial=0))))
        start = image @ (V[:, :count] / np.sqrt(energy[:count]))
    factors = [known, _simulate(iteration, start, not first, plan, checkpoint)][:: -1 if first else 1]
    gramians = Gramians.of(factors[0], factors[1], dynamics.pencil.E)
    gramians.complete, gramians.history = False, iteration.history
    iteration.close()
    return gramians


@machine.one_thread()
def _simulate(iteration: Iteration, start: Array, adjoint: bool, plan: Simulation, checkpoint: Checkpoint) -> Array:
    """A factor of the sum of the snapshots' outer products."""
    dynamics, comm, layout = iteration.dynamics, iteration.comm, iteration.dynamics.layout
    name = "the adjoint response" if adjoint else "the direct response"
    stage = f"impulse-{int(adjoint)}-{plan.step}-{plan.horizon}-{plan.output_modes}"
    state, snapshots = dynamics.admit(start, adjoint), tall.Columns(layout.local, dynamics.dtype, 256)
    goal, longest = DECAYED * tall.norm(state, comm), plan.step or 2 / dynamics.rate
    # The step is longest · 4^level, so that few factorisations serve. `energy` is the integral so far.
    level, times, energy = 0, [0.0], [0.0]
    with checkpoint.resume(stage) as stored:
        if stored:
            level, times, energy = (stored.facts[key] for key in ("level", "times", "energy"))
            state = stored.rows("state", layout)
            snapshots.append(stored.rows("snapshots", layout))

    def saved() -> tuple[dict, dict]:
        arrays = {"state": Rows(state, layout), "snapshots": Rows(snapshots.array, layout)}
        return {"level": level, "times": times, "energy": energy}, arrays

    while (size := tall.norm(state, comm)) > goal and times[-1] < (plan.horizon or np.inf) * (1 - 1e-9):
        if len(times) > plan.max_steps:
            raise ConvergenceError(f"{name} has not decayed in {plan.max_steps} steps; raise --step or --max-steps.")
        if iteration.nbytes > (iteration.budget or 0):
            iteration.close()
        shift = dynamics.safe_shift(-2 / (longest * 4.0**level))
        step, following = iteration.step((shift,)), state.copy(order="F")
        (snapshot,) = step.advance(following, step.solve(state, adjoint), adjoint)
        following *= -1  # ADI's residual is the next state with its sign changed
        snapshots.append_compressing(snapshot, comm)
        times.append(times[-1] - 2 / shift.real)
        energy.append(energy[-1] + tall.norm(snapshot, comm) ** 2)
        # |λ| step / 2 for what dominates the state. It decays fastest where that is 1.
        change = tall.norm(following - state, comm) / max(tall.norm(following + state, comm), 1e-300)
        may_grow = not (plan.step and level == 0) and (not plan.horizon or 80 * longest * 4.0**level < plan.horizon)
        level += -1 if change > 2 else 1 if change < 0.4 and may_grow else 0
        state = dynamics.admit(following, adjoint) if len(times) % 32 == 0 else following
        iteration.history.append(size / goal)
        log.info("%s: time %.4g, state %.0e of the first", name, times[-1], DECAYED * size / goal)
        checkpoint.offer(stage, saved)
    if size > goal:
        warn_undecayed(name, np.array(times), np.array(energy))
    snapshots.compress(comm, 1e-14)
    checkpoint.save(stage, *saved())
    return snapshots.array
