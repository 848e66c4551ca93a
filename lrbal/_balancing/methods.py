"""The choice of method."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from lrbal._balancing.result import Balancing
from lrbal._balancing.square_root import balancing
from lrbal._base import InputError, log, require_choice, require_count, require_positive
from lrbal._gramians import dense
from lrbal._gramians.dynamics import Dynamics
from lrbal._gramians.hankel import Gramians, Order
from lrbal._gramians.impulse import Simulation, simulated_gramians
from lrbal._gramians.low_rank import low_rank_gramians
from lrbal._gramians.matrix_free import matrix_free_gramians
from lrbal._parallel.comm import Comm
from lrbal._storage.checkpoint import Checkpoint, fingerprint
from lrbal._system import BACKENDS, System

METHODS = ("auto", "dense", "adi", "matrix-free", "snapshots")

# Up to here a Schur form takes about a second, and nothing about the spectrum can slow it.
_DENSE_STATES = 500
_WIDEST_ADI = 2000


@dataclass(frozen=True)
class Settings:
    """How to balance. The fields are the options that `lrbal.balance` documents."""

    method: str = "auto"
    backend: str = "auto"
    memory: float | None = None
    max_steps: int = 20_000
    assume_stable: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    step: float | None = None
    horizon: float | None = None
    output_modes: int | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("backend", self.backend, BACKENDS)
        require_count("max_steps", self.max_steps)
        for name in ("memory", "step", "horizon"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        if self.output_modes is not None:
            require_count("output_modes", self.output_modes)

    def budget(self, comm: Comm) -> float:
        """Bytes for all ranks together. Collective."""
        return self.memory or 0.6 * comm.memory()


@contextmanager
def opened(system: System, settings: Settings) -> Iterator[Dynamics]:
    if settings.method == "dense":
        dense.require_room(system.n, 16 if system._is_complex else 8)
    if settings.method != "snapshots" and (settings.step or settings.horizon or settings.output_modes):
        raise InputError("the step, the horizon and the output modes belong to --method snapshots; add that.")
    with Dynamics(system, system._backend(settings.backend)) as dynamics:
        dynamics.certified = settings.assume_stable
        if settings.memory:
            dynamics.pencil.memory = min(dynamics.pencil.memory, settings.memory)
        yield dynamics


def choose(dynamics: Dynamics, method: str) -> str:
    """What `auto` stands for."""
    if method != "auto":
        return method
    if dynamics.layout.size <= _DENSE_STATES:
        return "dense"
    return "adi" if all(source.narrow for source in dynamics.sources) else "matrix-free"


def identity(system: System) -> list[Any]:
    """What a checkpoint must share with the system that resumes from it."""
    operators = (system._A, system._E, *system._ports, system._geometry.weights)
    return [system.dt is None, *map(fingerprint, operators)]


def gramians(
    dynamics: Dynamics, order: Order, method: str, settings: Settings, checkpoint: Checkpoint, accuracy: float = 1e-4
) -> Gramians:
    """Collective."""
    log.info("balancing %d states by the %s method, with %s", dynamics.layout.size, method, dynamics.pencil.solver)
    if method == "dense":
        return dense.dense_gramians(dynamics)
    memory = settings.budget(dynamics.comm)
    if method == "matrix-free":
        return matrix_free_gramians(dynamics, order, settings.max_steps, checkpoint, memory, accuracy)
    widths = [dynamics.layout.size if s.root is None else s.root.columns.size for s in dynamics.sources]
    if max(widths) > _WIDEST_ADI:
        raise InputError(
            f"ADI needs few inputs and outputs, but there are {widths[0]} and {widths[1]}; use --method matrix-free."
        )
    return low_rank_gramians(dynamics, order, settings.max_steps, checkpoint, memory)


def balance_system(system: System, order: Order, settings: Settings) -> Balancing:
    """Collective."""
    checkpoint = Checkpoint(settings.checkpoint, system._comm, lambda: identity(system))
    with checkpoint.catching_signals(), opened(system, settings) as dynamics:
        method = choose(dynamics, settings.method)
        if method == "snapshots":
            plan = Simulation(settings.step, settings.horizon, settings.output_modes, settings.max_steps)
            found = simulated_gramians(dynamics, plan, settings.budget(system._comm), checkpoint)
        else:
            found = gramians(dynamics, order, method, settings, checkpoint)
        return balancing(dynamics, found, order, method)
