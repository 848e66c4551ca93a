"""What each command does. Each returns the facts that are printed."""

import inspect
import os
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import lrbal
from lrbal import _methods
from lrbal._api import Source
from lrbal._assumptions import noting
from lrbal._base import InputError, concerning
from lrbal._cli.arguments import RULES
from lrbal._cli.wording import with_flags
from lrbal._facade import record_of
from lrbal._io.formats import split_name
from lrbal._io.in_file import in_file
from lrbal._io.label_lists import places_in_file
from lrbal._parallel.comm import Comm
from lrbal._results.earlier import require_inputs_spared
from lrbal._results.start_vectors import save_start_vectors
from lrbal._results.summary import summary
from lrbal._selection.constraints import SURFACE
from lrbal._settings import Band, Settings
from lrbal._snapshots.responses import Responses
from lrbal._sources.structures import system_source
from lrbal._storage import archive

Facts = dict[str, Any]

_MODELS = {name.replace("_", "-"): getattr(lrbal.models, name) for name in lrbal.models.__all__}
# Of the variable that a constraint's file is given for, if it has several.
_LIKELY_NAMES = {"allow": ("allow", "allowed", "mask"), "costs": ("costs", "cost"), "groups": ("groups", "node")}


def place(args: Namespace, comm: Comm) -> Facts:
    selection = _selection(args, comm)
    options = {"separate": args.separate, "refine": args.refine, "target_error": args.target_error}
    options |= {"pivots": args.pivots} | selection | _options(args)
    return _finish(lrbal.place(_sources(args, comm), args.sensors, args.actuators, **options), args)


def evaluate(args: Namespace, comm: Comm) -> Facts:
    args.closed_loop |= args.controller is not None
    options = {"controller": args.controller} | _selection(args, comm) | _options(args)
    return _finish(lrbal.evaluate(_sources(args, comm), args.sensors_at, args.actuators_at, **options), args)


def reduce(args: Namespace, comm: Comm) -> Facts:
    return _finish(lrbal.balance(_source(args, comm), args.rank, tol=args.tol, **_options(args)), args)


def project(args: Namespace, comm: Comm) -> Facts:
    if not args.direct:
        raise InputError("there are no direct runs; give at least one with --direct.")
    snapshots = _snapshots(args)
    vectors, shares = lrbal.project(snapshots, args.modes, energy=args.energy, **_options(args))
    data = record_of(snapshots)
    written = save_start_vectors(Path(args.out), vectors, shares, data)
    paths = {key: [os.path.join(args.out, name) for name in names] for key, names in written.items()}
    return {**paths, "energy": shares.tolist(), "ranks": comm.size}


def info(args: Namespace, comm: Comm) -> Facts:
    source = _source(args, comm)
    if isinstance(source, lrbal.Balancing):
        stored = record_of(source)
        return {"states": stored.states.size, "of_controller": stored.is_controllers, **summary(stored)}
    if isinstance(source, lrbal.Samples):
        data = record_of(source)
        counts: Facts = {"samples": sum(run.count for run in data.runs.direct)}
        return _on_data(data, counts, "samples")
    if isinstance(source, lrbal.Snapshots):
        data = record_of(source)
        counts = {
            "direct_runs": len(data.runs.direct),
            "adjoint_runs": len(data.runs.adjoint),
            "snapshots": len(data.times),
            "horizon": float(data.times[-1]),
        }
        return _on_data(data, counts, "snapshots")
    settings = replace(Settings(**_options(args)), band=Band.checked(args.band))
    model = record_of(source)
    matrices = system_source(model)
    with noting(model.assumptions) as noted:
        condensation = matrices.condensed()
        method, pencil, hermitian, index = matrices.outlook(condensation, settings)
    inputs, outputs = model.drivers.map(lambda port: None if port is None else port.columns.size)
    choice = pencil.choice
    return {
        "states": source.n,
        "inputs": inputs,
        "outputs": outputs,
        "nonzeros": 0 if model.A.matrix is None else int(comm.sum(model.A.matrix.nnz)),
        "complex": condensation.model.dtype.kind == "c",
        "hermitian": hermitian,
        "index": index,
        "boundaries": comm.count(condensation.boundary),
        "set_by_inputs": comm.count(condensation.set_by_inputs),
        "multipliers": comm.count(condensation.multipliers),
        "pressure": None if condensation.level is None else f"level {condensation.level.kind}",
        "freedoms": model.freedoms.size if model.freedoms.size < source.n else None,
        "dt": source.dt,
        "weights": model.geometry.weights is not None,
        "dimensions": None if source.coords is None else source.coords.shape[1],
        "method": method,
        "backend": pencil.backend,
        "solver": pencil.solver,
        "solver_memory": choice and int(choice.nbytes),
        "expected_memory": _methods.expected_memory(condensation.model, choice, method),
        "advice": choice and choice.advice and with_flags(choice.advice),
        "ranks": comm.size,
        "assumptions": noted,
    }


def _on_data(data: Responses, counts: Facts, method: str) -> Facts:
    geometry = data.geometry
    return {
        "states": data.states.size,
        **counts,
        "fields": [field.name for field in data.runs.direct[0].fields],
        "masked": 0 if geometry.masked is None else data.states.comm.count(geometry.masked),
        "weights": geometry.weights is not None,
        "mesh": geometry.on_mesh is not None,
        "complex": data.dtype.kind == "c",
        "method": method,
        "ranks": data.states.comm.size,
        "assumptions": data.assumptions,
    }


def prepare(args: Namespace, comm: Comm) -> None:
    if getattr(args, "out", None) is not None and args.command != "info":
        archive.prepare_folder(Path(args.out), comm)
        if args.command != "project":
            comm.on_root(lambda: require_inputs_spared(Path(args.out), _named_paths(args)))


def _named_paths(args: Namespace) -> list[Path]:
    """Whatever on the command line may be a file."""
    words: list[object] = []
    for value in vars(args).values():
        if isinstance(value, dict):
            words += value.values()
        else:
            words += value if isinstance(value, list) else [value]
    return [split_name(word)[0] for word in words if isinstance(word, str)]


def _finish(result: lrbal.Balancing | lrbal.Placement, args: Namespace) -> Facts:
    if args.out is not None:
        lrbal.save(result, args.out, {key: value for key, value in vars(args).items() if value is not None})
    return summary(record_of(result))  # type: ignore[misc]


def _options(args: Namespace) -> dict[str, Any]:
    names = {field.name for field in fields(Settings)} - ({"step"} if args.direct else set())
    return {name: value for name, value in vars(args).items() if name in names and value is not None}


def _sources(args: Namespace, comm: Comm) -> Source | list[Source]:
    """Several are operating points."""
    paths, found = args.source, []
    if len(paths) < 2:
        args.source = paths[0] if paths else None
        return _source(args, comm)
    for number, path in enumerate(paths):
        with concerning(number, len(paths)):
            found.append(_source(Namespace(**vars(args) | {"source": path}), comm))
    return list(found)


def _source(args: Namespace, comm: Comm) -> lrbal.System | lrbal.Balancing | lrbal.Snapshots | lrbal.Samples:
    if sum(given is not None for given in (args.source, args.direct, args.samples)) != 1:
        raise InputError("give a SOURCE, or snapshots with --direct, or --samples, and only one of these; see --help.")
    if not args.direct and (args.adjoint or args.times or args.base or args.response):
        raise InputError("--adjoint, --times, --base and --response belong to snapshots; give those with --direct.")
    if args.source is None:
        if args.shift or args.names or args.boundary or args.damping_ratio or args.rayleigh or args.measure:
            raise InputError(
                "--shift, --names, --boundary and a structure's options act on matrices, not on snapshots; "
                "leave them out."
            )
        if args.direct:
            return _snapshots(args)
        if args.step or args.dt:
            raise InputError("samples have no times; leave out --step and --dt.")
        return lrbal.Samples(args.samples, fields=args.fields, weights=args.weights, coords=args.coords, mesh=args.mesh)
    if args.fields:
        raise InputError("--fields belongs to snapshots and samples; for the variables of a SOURCE, use --names.")
    name, _, keys = args.source.partition(":")
    built_in = name in _MODELS and not comm.decide(Path(args.source).is_file)
    given = _model(name, keys) if built_in else args.source
    keywords = ("names", "dt", "weights", "coords", "damping_ratio", "rayleigh", "measure", "mesh")
    boundary = False if str(args.boundary).lower() == "none" and args.boundary else args.boundary
    source = lrbal.load(given, boundary=boundary, **{name: getattr(args, name) for name in keywords})
    if not args.shift:
        return source
    if isinstance(source, lrbal.Balancing):
        raise InputError(f"{args.source} is balanced already, so it cannot be shifted; start from the system.")
    return source.shifted(args.shift)


def _snapshots(args: Namespace) -> lrbal.Snapshots:
    given = {
        name: getattr(args, name) for name in ("step", "times", "dt", "weights", "coords", "fields", "base", "mesh")
    }
    return lrbal.Snapshots(args.direct, getattr(args, "adjoint", None), response=args.response or "impulse", **given)


def _model(name: str, keys: str) -> lrbal.System:
    known, values = [key for key in inspect.signature(_MODELS[name]).parameters if key != "comm"], {}
    for key, _, text in (pair.partition("=") for pair in keys.split(",") if pair):
        number = _number(text)
        if key not in known or number is None:
            raise InputError(f"{name} has no setting {key}={text}; give key=number for any of {', '.join(known)}.")
        values[key] = int(number) if number.is_integer() else number
    return _MODELS[name](**values)


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _number_or_file(text: str, kind: str, likely: str) -> Any:
    number = _number(text)
    return in_file(text, kind, likely) if number is None else number


def _selection(args: Namespace, comm: Comm) -> dict[str, Any]:
    with comm.together():
        rules = {f"{kind}_constraints": _constraints(args, kind) for kind in ("sensor", "actuator")}
        if args.lqg and (not args.closed_loop or not set(args.lqg) <= set("QRWV")):
            raise InputError("--lqg goes with --closed-loop, and sets Q, R, W or V, as in --lqg R=0.1,V=1e-6.")
        weights = {name: _number_or_file(text, "matrix", name.lower()) for name, text in (args.lqg or {}).items()}
        noise = args.noise and _number_or_file(args.noise, "vector", "noise")
    closed_loop = args.closed_loop and lrbal.LQG(**weights)
    as_given = {name: getattr(args, name) for name in ("rank", "candidates", "sample_time", "failures")}
    if args.sensor_candidates or args.actuator_candidates:
        as_given["candidates"] = lrbal.Candidates(args.sensor_candidates, args.actuator_candidates)
    return {**as_given, "closed_loop": closed_loop, "noise": noise, **rules}


def _constraints(args: Namespace, kind: str) -> lrbal.Constraints:
    rules: dict[str, Any] = {}
    for name in (flag.replace("-", "_") for flag in RULES):
        own = getattr(args, f"{kind}_{name}")
        value = getattr(args, name) if own is None else own
        if value is None:
            continue
        if name == "allow":
            value = (
                value if value == SURFACE and not Path(value).is_file() else places_in_file(value, *_LIKELY_NAMES[name])
            )
        elif isinstance(value, str):
            value = in_file(value, "vector" if name == "costs" else "indices", *_LIKELY_NAMES[name])
        rules["allowed" if name == "allow" else name] = value
    if getattr(args, f"{kind}_budget") is None and not _takes_the_budget(args, kind):
        rules.pop("budget", None)
    return lrbal.Constraints(**rules)


def _takes_the_budget(args: Namespace, kind: str) -> bool:
    """A common one is for the kinds that have a count and prices. If none has a count, it is for the sensors first."""
    priced = [own for own in ("sensor", "actuator") if args.costs or getattr(args, f"{own}_costs")]
    counted = [own for own in ("sensor", "actuator") if getattr(args, f"{own}s", getattr(args, f"{own}s_at", None))]
    return not priced or kind in ([own for own in priced if own in counted] or priced[:1])
