"""The public functions. All are collective, and raise the same error on every rank."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Literal

from numpy.typing import ArrayLike

from lrbal import _pipeline
from lrbal._assumptions import noting
from lrbal._balancing.balancing import Balancing
from lrbal._balancing.candidates import Own
from lrbal._balancing.catalogue import Catalogue
from lrbal._balancing.state_space import StateSpace
from lrbal._balancing.whole_gramian import OWN
from lrbal._base import Array, FilePath, InputError, require_count, require_positive
from lrbal._facade import record_of, show
from lrbal._io.masks import Indices
from lrbal._loading.controllers import as_controller
from lrbal._loading.own_candidates import Candidates, own_candidates
from lrbal._model.lqg_weights import LQG
from lrbal._pair import Pair, each_side
from lrbal._parallel.comm import Comm
from lrbal._progress import showing_progress
from lrbal._selection.constraints import Constraints
from lrbal._selection.naming import listed
from lrbal._selection.operating_points import require_alike
from lrbal._selection.placement import Placement
from lrbal._selection.places import KINDS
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
    if isinstance(source, list | tuple) and source and isinstance(source[0], Source):
        raise InputError("balance takes one source; balance each, or give the list to place.")
    with _working_on([source], rank) as noted:
        settings = Settings(method, backend, memory, max_steps, assume_stable, checkpoint, step, horizon, output_modes)
        settings = replace(settings, band=Band.checked(band))
        return show(Balancing, source_for(source).reduce(Order(rank, tol), settings).detached().assuming(noted))


def place(
    source: Source | Sequence[Source],
    sensors: int | None = None,
    actuators: int | None = None,
    *,
    rank: int | None = None,
    candidates: Among | Candidates = "io",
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
    failures: int = 0,
) -> Placement:
    """Choose places for sensors, for actuators, or for both.

    The source is balanced, and the places are picked one by one, each time the candidate that adds most to what the
    earlier ones see of the modes. With `noise` or `closed_loop`, a search goes on from those pivots.

    Returns a `Placement`, whose `sensors` and `actuators` are zero-based indices of candidates. Collective.

    source: a `System`, `Snapshots`, `Samples` or `Stepper`; or a `Balancing`, which is not computed again. A list of
        them are operating points with the same candidates, and the aim is then the worst of them.
    sensors, actuators: how many of each kind to place; under a budget, the most, which may be left out.
    rank: the number of modes; by default the larger count, doubled for a structure. Given alone, it is both counts.
    candidates: "io" for the rows of C and the columns of B; "states"; or your own `Candidates`.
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
    failures: with 1, the aim is the worst after any one sensor is lost, and the estimator is designed anew.

    The options from `method` to `band` are those of `balance`.

    >>> import numpy as np, lrbal
    >>> rod = lrbal.System(np.eye(7, k=1) - 2 * np.eye(7) + np.eye(7, k=-1))  # heat, with both ends held
    >>> lrbal.place(rod, sensors=1, actuators=1)
    <Placement: sensors [3], actuators [3]>
    >>> lrbal.place(rod, noise=0.1, target_error=0.6).sensor_error.round(2)
    array([0.72, 0.56])
    """
    with _working_on(_each(source), rank) as noted:
        settings = Settings(method, backend, memory, max_steps, assume_stable, checkpoint, step, horizon, output_modes)
        settings = replace(settings, band=Band.checked(band))
        is_capped = sensors is not None
        if target_error is not None:
            if not require_positive("target_error", target_error) < 1:
                raise InputError(f"target_error is {target_error}; give a share of the output's RMS, like 0.1 for 10%.")
            sensors = sensors if is_capped else MOST_SENSORS
        rules = Pair(sensor_constraints or Constraints(), actuator_constraints or Constraints())
        counts = _counts(source, Pair(sensors, actuators), rank, rules)
        among, own = _candidates(source, candidates, counts)
        request = Request(
            counts,
            among,
            rules,
            separate,
            refine,
            noise=noise,
            target_error=target_error,
            is_capped=is_capped,
            lqg=_weights(closed_loop),
            sample_time=sample_time,
            only_pivots=pivots,
            own=own,
            failures=failures,
        )
        return _placed(source, request, rank, settings, noted)


def evaluate(
    source: Source | Sequence[Source],
    sensors: Indices = (),
    actuators: Indices = (),
    *,
    rank: int | None = None,
    candidates: Among | Candidates = "io",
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
    failures: int = 0,
) -> Placement:
    """Judge places that you have chosen yourself.

    Returns a `Placement` with their evidence. With `noise` it also has their error and their estimate, and in closed
    loop their H2 norm and their controller. Collective.

    sensors, actuators: zero-based indices or labels of candidates, each at most once.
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
    with _working_on(_each(source), rank) as noted:
        settings = Settings(method, backend, memory, max_steps, assume_stable, checkpoint, step, horizon, output_modes)
        settings = replace(settings, band=Band.checked(band))
        given = Pair(sensors, actuators)
        counts = given.map(lambda places: len(listed(places)))
        if not any(counts):
            raise InputError("give the indices of some sensors or actuators, each of them once.")
        rules = Pair(sensor_constraints or Constraints(), actuator_constraints or Constraints())
        judged = None if controller is None else as_controller(controller, _comm(_each(source)[0]))
        lqg = _weights(closed_loop or judged is not None)
        among, own = _candidates(source, candidates, counts)
        request = Request(
            counts,
            among,
            rules,
            given=given,
            noise=noise,
            lqg=lqg,
            sample_time=sample_time,
            controller=judged,
            own=own,
            failures=failures,
        )
        return _placed(source, request, rank, settings, noted)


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
    with _working_on([snapshots]):
        settings = Settings(method, backend, memory, max_steps, assume_stable, checkpoint, step, horizon, output_modes)
        if (modes is None) == (energy is None) or not (energy is None or 0 < energy < 1):
            raise InputError("give either a number of modes, or a share of the energy between 0 and 1.")
        count = None if modes is None else require_count("modes", modes)
        return start_vectors(record_of(snapshots), count, energy, settings)


@contextmanager
def _working_on(sources: Sequence[Source], rank: int | None = None) -> Iterator[list[str]]:
    """Gives the list of what is assumed of the sources."""
    comm, *others = map(_comm, sources)
    if any((other.size, other.rank) != (comm.size, comm.rank) for other in others):
        raise InputError("the sources are on different communicators; give them all the same one.")
    records = [record_of(source) for source in sources]  # type: ignore[misc]
    known = dict.fromkeys(sentence for record in records for sentence in record.assumptions)
    with comm.together(), showing_progress(comm.rank == 0), noting(tuple(known)) as noted:
        limits = (source_for(source).most_modes for source in sources)
        if rank is not None and require_count("rank", rank) > (size := min(limits)):
            raise InputError(
                f"rank {rank} is above the numerical rank, as there are only {size} states; use `rank={size}` or less."
            )
        yield noted


def _each(source: Source | Sequence[Source]) -> Sequence[Source]:
    if not isinstance(source, list | tuple):
        return [source]  # type: ignore[list-item]
    if not source:
        raise InputError("the list of sources is empty; give a system or data for each operating point.")
    return source


def _counts(
    source: Source | Sequence[Source], asked: Pair[int | None], rank: int | None, rules: Pair[Constraints]
) -> Pair[int]:
    """A kind without a count gets what its budget buys. If there is neither, both get as many as the rank."""
    counts = each_side(
        lambda side: MOST_SENSORS if asked[side] is None and rules[side].budget is not None else asked[side]
    )
    if counts == (None, None):
        if rank is None:
            raise InputError("nothing to place; give the number of sensors, of actuators, or both.")
        counts = Pair(rank, rank if all(source_for(own).has_dynamics for own in _each(source)) else 0)
    checked = each_side(lambda side: require_count(KINDS[side], counts[side] or 0, 0))
    if not any(checked):
        raise InputError("nothing to place; ask for at least one sensor or actuator.")
    return checked


def _candidates(
    source: Source | Sequence[Source], given: Among | Candidates, counts: Pair[int]
) -> tuple[str, Pair[Own | None]]:
    """Their name, and the user's own for the kinds that are placed."""
    if not isinstance(given, Candidates):
        if not isinstance(given, str):
            raise InputError(f"candidates is a {type(given).__name__}; give 'io', 'states' or lrbal.Candidates(…).")
        return given, Pair(None, None)
    first, *others = map(source_for, _each(source))
    states = each_side(lambda side: first.catalogue("states", side and first.has_adjoint))
    every = [own.catalogue("states", False) for own in (first, *others)]
    require_alike([Catalogue(own.layout, half=own.half) for own in every], "states")
    own = each_side(lambda side: own_candidates(given, side, states[side], first.freedoms) if counts[side] else None)
    return OWN if any(own) else "states", own


def _placed(
    source: Source | Sequence[Source], request: Request, rank: int | None, settings: Settings, noted: list[str]
) -> Placement:
    sources = [source_for(own) for own in _each(source)]
    placed = _pipeline.place(sources if isinstance(source, list | tuple) else sources[0], request, rank, settings)
    cases = tuple(replace(case, plant=case.plant.assuming(noted)) for case in placed.cases)
    return show(Placement, replace(placed, plant=placed.plant.assuming(noted), cases=cases))


def _weights(closed_loop: bool | LQG) -> LQG | None:
    if isinstance(closed_loop, LQG):
        return closed_loop
    return LQG() if closed_loop else None


def source_for(given: Source) -> AnySource:
    if isinstance(given, System):
        return system_source(record_of(given))
    if isinstance(given, Balancing):
        return Earlier(record_of(given))
    if isinstance(given, Stepper):
        stepping = record_of(given)
        inputs = None if stepping.has_adjoint else stepping.inputs.shape[1]
        return Data(partial(balance_stepper, stepping), stepping.geometry, inputs, stepping.advance.is_complex)
    data = record_of(given)
    if isinstance(given, Samples):
        return Data(partial(decompose_samples, data), data.geometry, 0, data.dtype.kind == "c")
    inputs = None if data.runs.adjoint else len(data.runs.direct)
    return Data(partial(balance_snapshots, data), data.geometry, inputs, data.dtype.kind == "c")


def _comm(source: Source) -> Comm:
    if not isinstance(source, Source):
        raise InputError(f"a {type(source).__name__} is not a system; make one with lrbal.System or lrbal.load.")
    return record_of(source).states.comm  # type: ignore[misc]
