"""The public functions. All are collective, and raise the same error on every rank."""

from dataclasses import fields, replace
from typing import Any

from lrbal._balancing import methods
from lrbal._balancing.from_data import balance_responses
from lrbal._balancing.result import Balancing
from lrbal._balancing.square_root import phases_of
from lrbal._balancing.stepper import Stepper, balance_stepper
from lrbal._base import Array, InputError, require_choice, require_count, warn
from lrbal._control.closed_loop import place_in_closed_loop
from lrbal._control.problem import LQG
from lrbal._gramians.empirical import pod
from lrbal._gramians.hankel import Order
from lrbal._io.snapshots import Snapshots
from lrbal._parallel.comm import Comm
from lrbal._selection.constraints import Constraints, as_indices
from lrbal._selection.exchange import exchange
from lrbal._selection.placement import KINDS, Placement, require_available
from lrbal._selection.request import Request
from lrbal._system import System

Source = System | Snapshots | Stepper | Balancing


def balance(source: Source, rank: int | None = None, *, tol: float | None = None, **options: Any) -> Balancing:
    """Balance to `rank`, unstable modes included, or to an error bound of `tol` times the largest HSV.

    Where a method does not compute the tail, `tol` bounds the first discarded HSV instead. The options:

    method: "auto", "dense", "adi", "matrix-free" or "snapshots".
    backend: "auto", "scipy" or "petsc".
    memory: bytes that the matrix-free and snapshot methods may use, over all ranks.
    max_steps: of ADI, or of a simulation.
    assume_stable: skip the search for unstable modes.
    checkpoint: a folder to save to as the work goes on, and to resume from.
    step, horizon, output_modes: for simulated snapshots. Each is chosen if left out.
    """
    with _comm(source).together():
        return _balance(source, Order(rank, tol), _settings(options))


def place(
    source: Source,
    sensors: int | None = None,
    actuators: int | None = None,
    *,
    rank: int | None = None,
    candidates: str = "io",
    sensor_constraints: Constraints | None = None,
    actuator_constraints: Constraints | None = None,
    separate: bool = False,
    refine: bool = False,
    closed_loop: bool | LQG = False,
    **options: Any,
) -> Placement:
    """Choose places by pivoting on the balanced modes. The options are those of `balance`.

    rank: the number of modes; by default the larger count. Given alone, it is both counts.
    candidates: "io" for the rows of C and the columns of B, or "states".
    separate: keep the sensors off the actuators' candidates.
    refine: improve on the pivots: the log determinant in open loop, and H2 in closed loop.
    closed_loop: place for LQG control, with the given weights or the defaults.
    """
    with _comm(source).together():
        if sensors is None and actuators is None:
            if rank is None:
                raise InputError("nothing to place; give the number of sensors, of actuators, or both.")
            sensors = actuators = rank
        counts = [require_count(kind, count or 0, 0) for kind, count in zip(KINDS, (sensors, actuators))]
        if not any(counts):
            raise InputError("nothing to place; ask for at least one sensor or actuator.")
        request = Request(counts, candidates, (sensor_constraints, actuator_constraints), separate, refine)
        return _placement(source, request, rank, closed_loop, _settings(options))


def evaluate(
    source: Source,
    sensors: Any = (),
    actuators: Any = (),
    *,
    rank: int | None = None,
    candidates: str = "io",
    sensor_constraints: Constraints | None = None,
    actuator_constraints: Constraints | None = None,
    closed_loop: bool | LQG = False,
    **options: Any,
) -> Placement:
    """The evidence, and in closed loop H2 and the controller, for the given candidate indices.

    The other arguments are those of `place`. Constraints apply to the random placements of the percentile.
    """
    with _comm(source).together():
        given = [as_indices(kind, at, 2**53) for kind, at in zip(KINDS, (sensors, actuators))]
        if not any(map(len, given)) or any(len(set(at)) < len(at) for at in given):
            raise InputError("give the indices of some sensors or actuators, each of them once.")
        request = Request(list(map(len, given)), candidates, (sensor_constraints, actuator_constraints), given=given)
        return _placement(source, request, rank, closed_loop, _settings(options))


def project(
    snapshots: Snapshots, modes: int | None = None, *, energy: float | None = None, **options: Any
) -> tuple[Array, Array]:
    """Start vectors for the adjoint runs of output projection, and the share of the energy in each.

    They are the leading POD modes of the direct runs, as columns of this rank's rows: `modes` of them,
    or enough for the share `energy`. The options are `memory` and `checkpoint`.
    """
    if not isinstance(snapshots, Snapshots):
        raise InputError(f"project takes Snapshots, not a {type(snapshots).__name__}.")
    with snapshots._comm.together():
        if (modes is None) == (energy is None) or not (energy is None or 0 < energy < 1):
            raise InputError("give either a number of modes, or a share of the energy between 0 and 1.")
        stream = snapshots._stream(_settings(options))
        with stream.checkpoint.catching_signals():
            vectors, shares = pod(stream, None if modes is None else require_count("modes", modes), energy)
        return vectors * phases_of(vectors, stream.states), shares


def _placement(
    source: Source, request: Request, rank: int | None, closed_loop: bool | LQG, settings: methods.Settings
) -> Placement:
    require_choice("candidates", request.candidates, ("io", "states"))
    order = Order(max(request.counts), at_least_unstable=True) if rank is None else Order(rank)
    if rank is None and (isinstance(source, Balancing) or request.given is not None):
        order = replace(order, at_most_all=True)
    if isinstance(source, System):  # before the work, not after it
        for side, port in enumerate(source._ports[::-1]):
            size = port.columns.size if port and request.candidates == "io" else source.n
            if request.given is not None:
                as_indices(KINDS[side], request.given[side], size)
            require_available(KINDS[side], request.counts[side], size)
    if closed_loop:
        if not isinstance(source, System):
            raise InputError("closed-loop placement needs the system itself, not snapshots or a result; give that.")
        return place_in_closed_loop(
            source, request, order, closed_loop if isinstance(closed_loop, LQG) else LQG(), settings
        )
    balancing = _balance(source, order, settings)
    if request.counts[1] and not balancing.adjoint.shape[1]:
        inputs = balancing._sides[1].port_layout.size
        message = f"without adjoint runs, actuators can only be chosen among the {inputs} inputs that were run"
        if request.counts[1] > inputs:
            raise InputError(f"{message}; ask for fewer, or add --adjoint.")
        warn(f"{message}: their indices count the direct runs.")
    sensors, actuators = request.choose(balancing, exchange if request.refine else None)
    places = sensors.places(balancing, KINDS[0]), actuators.places(balancing, KINDS[1])
    return Placement(balancing, balancing.unstable, places, request.candidates)


def _balance(source: Source, order: Order, settings: methods.Settings) -> Balancing:
    if isinstance(source, System):
        return methods.balance_system(source, order, settings)
    if isinstance(source, Balancing):
        unstable = len(source.unstable)
        rank = unstable + order.stable(source.hsv, unstable, source.error_bound is not None)
        return source._truncated(min(rank, source.rank) if order.at_most_all else rank)
    if settings.method not in ("auto", "snapshots"):
        raise InputError(f"the {settings.method} method needs matrices, but these are snapshots; leave out --method.")
    if isinstance(source, Stepper):
        return balance_stepper(source, order, settings)
    stream = source._stream(settings)
    with stream.checkpoint.catching_signals():
        return balance_responses(stream, order)


def _settings(options: dict[str, Any]) -> methods.Settings:
    known = [field.name for field in fields(methods.Settings)]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(known)}.")
    return methods.Settings(**options)


def _comm(source: Source) -> Comm:
    if not isinstance(source, Source):
        raise InputError(f"a {type(source).__name__} is not a system; make one with lrbal.System or lrbal.load.")
    return source._sides[0].layout.comm if isinstance(source, Balancing) else source._comm
