"""The public functions. All are collective, and raise the same error on every rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Literal

from numpy.typing import ArrayLike

from lrbal import _pipeline
from lrbal._assumptions import noting
from lrbal._balancing.balancing import Balancing
from lrbal._balancing.state_space import StateSpace
from lrbal._base import Array, FilePath, InputError, require_count, require_positive
from lrbal._facade import record_of, show
from lrbal._io.masks import Indices, as_indices
from lrbal._loading.controllers import as_controller
from lrbal._model.lqg_weights import LQG
from lrbal._pair import Pair
from lrbal._parallel.comm import Comm
from lrbal._progress import showing_progress
from lrbal._selection.constraints import Constraints
from lrbal._selection.placement import Placement
from lrbal._selection.places import Placed
from lrbal._selection.request import MOST_SENSORS, Request
from lrbal._settings import MAX_STEPS, Backend, Band, Method, Order, Settings
from lrbal._snapshots.samples import Samples, decompose_samples
from lrbal._snapshots.snapshots import Snapshots, balance_snapshots, start_vectors
from lrbal._snapshots.stepper import Stepper, balance_stepper
from lrbal._sources.data import Data, Earlier
from lrbal._sources.source import Source as AnySource
from lrbal._sources.structures import system_source
from lrbal._system import System

Source = System | Snapshots | Samples | Stepper | Balancing
Among = Literal["io", "states"]

_ANY_INDEX = 2**53  # the whole numbers that a float holds; the candidates are counted later


def balance(
    source: Source,
    rank: int | None = None,
    *,
    tol: float | None = None,
    method: Method = "auto",
    backend: Backend = "auto",
    memory: float | None = None,
    max_steps: int = MAX_STEPS,
    assume_stable: bool = False,
    checkpoint: FilePath | None = None,
    step: float | None = None,
    horizon: float | None = None,
    output_modes: int | None = None,
    band: tuple[float, float] | None = None,
) -> Balancing:
    """Find the balanced modes of a source, which are the patterns that are both easy to excite and easy to observe.

    Returns a `Balancing`. For n states, its `direct` and `adjoint` modes have the shape (n, rank), and `reduced()` is
    the model on those modes. Give either `rank` or `tol`. Collective.

    source: a `System`, `Snapshots`, `Samples` or `Stepper`; or a `Balancing`, to keep fewer of its modes.
    rank: the number of modes to keep, unstable ones included.
    tol: keep the fewest modes whose error bound is at most this times the largest Hankel singular value (HSV).
        Where a method gives no bound, the first discarded HSV takes its place.
    method: how the gramians are computed: "auto", "dense", "adi", "matrix-free" or "snapshots".
    backend: whose sparse solvers are used: "auto", "scipy" or "petsc".
    memory: the budget in bytes, over all MPI ranks. By default it is 60% of what they have.
    max_steps: the most steps of the ADI iteration, or of a simulation.
    assume_stable: do not look for unstable modes that B and C miss.
    checkpoint: a folder to save to as the work goes on, and to resume from.
    step, horizon, output_modes: the largest time step, the end time and the number of adjoint runs, where lrbal
        simulates the responses itself. Each is chosen if left out.
    band: (low, high) in radians per unit time. Both gramians then cover only low ≤ |ω| ≤ high.

    Raises `InputError` for a request that cannot be met, and `ConvergenceError` if the method misses its tolerance.

    >>> import numpy as np, lrbal
    >>> system = lrbal.System(np.diag([-1.0, -2.0]), B=[1, 1], C=[1, 1])
    >>> balancing = lrbal.balance(system, rank=1)
    >>> balancing.hsv.round(3), balancing.direct.shape
    (array([0.731, 0.019]), (2, 1))
    """
    with _working_on(source, rank) as noted:
        settings = Settings(method, backend, memory, max_steps, assume_stable, checkpoint, step, horizon, output_modes)
        settings = replace(settings, band=Band.checked(band))
        return show(Balancing, source_for(source).reduce(Order(rank, tol), settings).detached().assuming(noted))


def place(
    source: Source,
    sensors: int | None = None,
    actuators: int | None = None,
    *,
    rank: int | None = None,
    candidates: Among = "io",
    sensor_constraints: Constraints | None = None,
    actuator_constraints: Constraints | None = None,
    separate: bool = False,
    refine: bool = False,
    closed_loop: bool | LQG = False,
    method: Method = "auto",
    backend: Backend = "auto",
    memory: float | None = None,
    max_steps: int = MAX_STEPS,
    assume_stable: bool = False,
    checkpoint: FilePath | None = None,
    step: float | None = None,
    horizon: float | None = None,
    output_modes: int | None = None,
    band: tuple[float, float] | None = None,
    noise: ArrayLike | None = None,
    target_error: float | None = None,
    pivots: bool = False,
    sample_time: float | None = None,
) -> Placement:
    """Choose places for sensors, for actuators, or for both.

    The source is balanced, and the places are picked one by one, each time the candidate that adds most to what the
    earlier ones see of the modes. With `noise` or `closed_loop`, a search goes on from those pivots.

    Returns a `Placement`, whose `sensors` and `actuators` are zero-based indices of candidates. Collective.

    source: a `System`, `Snapshots`, `Samples` or `Stepper`; or a `Balancing`, which is not computed again.
    sensors, actuators: how many of each kind to place.
    rank: the number of modes; by default the larger count, doubled for a structure. Given alone, it is both counts.
    candidates: "io" for the rows of C and the columns of B, or "states".
    sensor_constraints, actuator_constraints: the `Constraints` on each kind.
    separate: keep the sensors off the candidates that the actuators took.
    refine: search on for a larger log determinant; with `noise` or in closed loop, search for longer.
    closed_loop: place for LQG control, with the weights of this `LQG`, or with the defaults if it is True. With only
        sensors that is the Kalman filter, and with only actuators full-information control. It needs a `System`.
    noise: the standard deviation of a reading: a number, or one for each candidate. The sensors then minimise the
        error of the best linear estimate.
    target_error: take the fewest sensors whose error is at most this share of the output's root mean square.
        `sensors` is then the most to take.
    pivots: take the pivots of the modes, with no search after them.
    sample_time: in closed loop, the interval at which the sensors are read. `noise` needs it there, unless the system
        is in discrete time. The filter or the controller is then in discrete time.

    The options from `method` to `band` are those of `balance`.

    >>> import numpy as np, lrbal
    >>> rod = lrbal.System(np.eye(7, k=1) - 2 * np.eye(7) + np.eye(7, k=-1))  # heat, with both ends held
    >>> lrbal.place(rod, sensors=1, actuators=1)
    <Placement: sensors [3], actuators [3]>
    >>> lrbal.place(rod, noise=0.1, target_error=0.6).sensor_error.round(2)
    array([0.72, 0.56])
    """
    with _working_on(source, rank) as noted:
        settings = Settings(method, backend, memory, max_steps, assume_stable, checkpoint, step, horizon, output_modes)
        settings = replace(settings, band=Band.checked(band))
        is_capped = sensors is not None
        if target_error is not None:
            if not require_positive("target_error", target_error) < 1:
                raise InputError(f"target_error is {target_error}; give a share of the output's RMS, like 0.1 for 10%.")
            sensors = sensors if is_capped else MOST_SENSORS
        if sensors is None and actuators is None:
            if rank is None:
                raise InputError("nothing to place; give the number of sensors, of actuators, or both.")
            sensors, actuators = rank, rank if source_for(source).has_dynamics else 0
        counts = Pair(require_count("sensors", sensors or 0, 0), require_count("actuators", actuators or 0, 0))
        if not any(counts):
            raise InputError("nothing to place; ask for at least one sensor or actuator.")
        rules = Pair(sensor_constraints or Constraints(), actuator_constraints or Constraints())
        request = Request(
            counts,
            candidates,
            rules,
            separate,
            refine,
            noise=noise,
            target_error=target_error,
            is_capped=is_capped,
            lqg=_weights(closed_loop),
            sample_time=sample_time,
            only_pivots=pivots,
        )
        return _shown(_pipeline.place(source_for(source), request, rank, settings), noted)


def evaluate(
    source: Source,
    sensors: Indices = (),
    actuators: Indices = (),
    *,
    rank: int | None = None,
    candidates: Among = "io",
    sensor_constraints: Constraints | None = None,
    actuator_constraints: Constraints | None = None,
    closed_loop: bool | LQG = False,
    method: Method = "auto",
    backend: Backend = "auto",
    memory: float | None = None,
    max_steps: int = MAX_STEPS,
    assume_stable: bool = False,
    checkpoint: FilePath | None = None,
    step: float | None = None,
    horizon: float | None = None,
    output_modes: int | None = None,
    band: tuple[float, float] | None = None,
    noise: ArrayLike | None = None,
    sample_time: float | None = None,
    controller: "StateSpace | FilePath | None" = None,
) -> Placement:
    """Judge places that you have chosen yourself.

    Returns a `Placement` with their evidence. With `noise` it also has their error and their estimate, and in closed
    loop their H2 norm and their controller. Collective.

    sensors, actuators: zero-based indices of candidates, each at most once.
    sensor_constraints, actuator_constraints: apply to the random placements behind `Evidence.percentile`, and to the
        bounds on the best possible.
    controller: judge this one at these places, in place of designing one. It is a `StateSpace` like that of a
        `Placement`, a model of python-control or SciPy, or a file like controller.mat.

    The other arguments are those of `place`.

    >>> import numpy as np, lrbal
    >>> rod = lrbal.System(np.eye(7, k=1) - 2 * np.eye(7) + np.eye(7, k=-1))
    >>> at_the_end, in_the_middle = (lrbal.evaluate(rod, [index], noise=0.1) for index in (0, 3))
    >>> at_the_end.sensor_error.round(2), in_the_middle.sensor_error.round(2)
    (array([0.88]), array([0.69]))
    """
    with _working_on(source, rank) as noted:
        settings = Settings(method, backend, memory, max_steps, assume_stable, checkpoint, step, horizon, output_modes)
        settings = replace(settings, band=Band.checked(band))
        given = Pair(as_indices("sensors", sensors, _ANY_INDEX), as_indices("actuators", actuators, _ANY_INDEX))
        counts = given.map(len)
        if not any(counts) or any(len(set(indices)) < len(indices) for indices in given):
            raise InputError("give the indices of some sensors or actuators, each of them once.")
        rules = Pair(sensor_constraints or Constraints(), actuator_constraints or Constraints())
        judged = None if controller is None else as_controller(controller, _comm(source))
        lqg = _weights(closed_loop or judged is not None)
        request = Request(
            counts, candidates, rules, given=given, noise=noise, lqg=lqg, sample_time=sample_time, controller=judged
        )
        return _shown(_pipeline.place(source_for(source), request, rank, settings), noted)


def project(
    snapshots: Snapshots,
    modes: int | None = None,
    *,
    energy: float | None = None,
    method: Method = "auto",
    backend: Backend = "auto",
    memory: float | None = None,
    max_steps: int = MAX_STEPS,
    assume_stable: bool = False,
    checkpoint: FilePath | None = None,
    step: float | None = None,
    horizon: float | None = None,
    output_modes: int | None = None,
) -> tuple[Array, Array]:
    """Find start vectors for the adjoint runs, where the whole state is the output.

    They are the shapes that hold most of the energy of the direct runs, which are their POD modes. Returns the vectors
    as the k columns of an array with this rank's rows, and the k shares of the energy. Collective.

    snapshots: the direct runs.
    modes: how many vectors to take.
    energy: in place of `modes`, the share of the energy that they must hold together, such as 0.9999.

    Of the options of `balance`, `memory` and `checkpoint` have an effect.

    >>> import numpy as np, lrbal
    >>> run = np.exp(-np.outer(0.02 * np.arange(800), [1, 2, 3]))  # 800 snapshots of 3 states
    >>> vectors, shares = lrbal.project(lrbal.Snapshots(run, step=0.02), modes=2)
    >>> vectors.shape, shares.round(2)
    ((3, 2), array([0.95, 0.04]))
    """
    if not isinstance(snapshots, Snapshots):
        raise InputError(f"project takes Snapshots, not a {type(snapshots).__name__}.")
    with _working_on(snapshots):
        settings = Settings(method, backend, memory, max_steps, assume_stable, checkpoint, step, horizon, output_modes)
        if (modes is None) == (energy is None) or not (energy is None or 0 < energy < 1):
            raise InputError("give either a number of modes, or a share of the energy between 0 and 1.")
        count = None if modes is None else require_count("modes", modes)
        return start_vectors(record_of(snapshots), count, energy, settings)


@contextmanager
def _working_on(source: Source, rank: int | None = None) -> Iterator[list[str]]:
    """Gives the list of what is assumed of the source."""
    comm, record = _comm(source), record_of(source)  # type: ignore[misc]
    with comm.together(), showing_progress(comm.rank == 0), noting(record.assumptions) as noted:
        if rank is not None and require_count("rank", rank) > (size := record.states.size):
            raise InputError(
                f"rank {rank} is above the numerical rank, as there are only {size} states; use `rank={size}` or less."
            )
        yield noted


def _shown(placed: Placed, noted: list[str]) -> Placement:
    return show(Placement, replace(placed, plant=placed.plant.assuming(noted)))


def _weights(closed_loop: bool | LQG) -> LQG | None:
    if isinstance(closed_loop, LQG):
        return closed_loop
    return LQG() if closed_loop else None


def source_for(given: Source) -> AnySource:
    if isinstance(given, System):
        return system_source(record_of(given))
    if isinstance(given, Balancing):
        return Earlier(record_of(given))
    if isinstance(given, Samples):
        return Data(partial(decompose_samples, record_of(given)), has_dynamics=False)
    if isinstance(given, Stepper):
        return Data(partial(balance_stepper, record_of(given)))
    return Data(partial(balance_snapshots, record_of(given)))


def _comm(source: Source) -> Comm:
    if not isinstance(source, Source):
        raise InputError(f"a {type(source).__name__} is not a system; make one with lrbal.System or lrbal.load.")
    return record_of(source).states.comm  # type: ignore[misc]
