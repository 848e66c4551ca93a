"""result.h5, which holds all that a new selection needs. Everything here is collective."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from lrbal._balancing.candidates import Readings
from lrbal._balancing.catalogue import Catalogue, Surface
from lrbal._balancing.reduced_plant import AMONG, UNIT, Covariance, Origin, Output, Port, ReducedPlant, Side, SmallModel
from lrbal._balancing.vibrations import Vibrations
from lrbal._balancing.whole_gramian import OWN
from lrbal._base import VERSION, Array, warn
from lrbal._model.globe import Globe
from lrbal._pair import SIDE_NAMES, SIDES, Pair
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._results.summary import plain, summary
from lrbal._selection.places import KINDS, Placed
from lrbal._storage import archive
from lrbal._storage.archive import Archive, Rows

_PORTS = Pair("reduced/C", "reduced/B_adjoint")
_READINGS = ("modes", "factor", "discarded", "fed", "shapes")
_CATALOGUE = ("coords", "labels", "never", "on_request", "probes")


def write_result(path: Path, plant: ReducedPlant, placed: Placed | None, settings: Mapping[str, object]) -> None:
    model = plant.model or _standing_still(plant)
    arrays: dict[str, Array | Rows | None] = {
        "hsv": plant.hsv,
        "unstable": plant.unstable,
        "scales": plant.scales,
        "reduced/A": model.A,
        "reduced/D": model.D,
        "reduced/D_of_rates": model.rate,
        "mean": None if plant.mean is None else Rows(plant.mean, plant.states),
        "output_gram": plant.output and plant.output.gram,
        "output_fed": plant.output and plant.output.fed,
    }
    vibrations, catalogues = plant.origin.vibrations, {}
    if vibrations is not None:
        arrays |= {"vibrations/frequencies": vibrations.frequencies, "vibrations/shares": vibrations.shares}
    for adjoint in SIDES:
        side = plant.sides[adjoint]
        arrays[SIDE_NAMES[adjoint]] = Rows(side.modes, side.layout)
        arrays[_PORTS[adjoint]] = Rows(*model.ports[adjoint])
        for among in (among for among in (*AMONG, UNIT) if among in side.readings):
            found, group = side.readings[among], f"candidates/{KINDS[adjoint]}/{among}"
            catalogue = found.catalogue
            parts = {name: getattr(found, name) for name in _READINGS}
            parts |= {name: getattr(catalogue, name) for name in _CATALOGUE}
            parts |= {"surface": catalogue.surface and catalogue.surface.mask, "nodes": catalogue.nodes}
            arrays |= {f"{group}/{name}": None if X is None else Rows(X, found.layout) for name, X in parts.items()}
            catalogues[group] = {"globe": catalogue.globe, "half": catalogue.half, "node_count": catalogue.node_count}
    if placed is not None:
        for kind, places in zip(KINDS, placed.places):
            arrays[f"placement/{kind}"] = places.indices
            arrays[f"placement/{kind[:-1]}_coords"] = places.coords
        if placed.uncertainty is not None:
            arrays["placement/uncertainty"] = Rows(placed.uncertainty, plant.states)
        for name, M in zip("ABCD", placed.controller or ()):
            arrays[f"controller/{name}"] = M
    facts = {
        "summary": summary(placed or plant),
        "dt": model.dt,
        "history": plain(plant.history),
        "closed_loop": plant.covariance is None,
        "vibrates": vibrations is not None,
        "shift": vibrations and vibrations.shift,
        "catalogues": catalogues,
        "own_candidates": placed is not None and placed.candidates == OWN,
        "discarded_output": plant.output and plant.output.discarded,
        "samples": plain(plant.covariance and plant.covariance.samples),
        "settings": plain(dict(settings)),
        "versions": {"lrbal": VERSION, "numpy": np.__version__, "scipy": scipy.__version__},
    }
    archive.write(path, "result", plant.states.comm, facts, arrays)


def _standing_still(plant: ReducedPlant) -> SmallModel:
    """What the format has in the place of a model, for samples."""
    ports = plant.readings("states").map(lambda readings: Port(readings.modes, readings.layout))
    return SmallModel(np.zeros((plant.rank, plant.rank)), ports, None, None)


def read_result(path: Path, comm: Comm) -> ReducedPlant:
    with archive.read(path, "result", comm) as stored:
        facts = stored.facts
        # In a file that does not say, only a structure has states, its positions, that take a force on request.
        vibrates = facts.get(
            "vibrates", not facts["closed_loop"] and "candidates/actuators/states/on_request" in stored
        )
        sides = SIDES.map(lambda adjoint: _read_side(stored, adjoint, vibrates, comm))
        if "catalogues" not in facts and _has_unit_loads(sides, facts["summary"]["method"]):
            sides = sides.replaced(True, sides.adjoint.with_readings(unit=sides.adjoint.readings["states"]))
        method, backend = facts["summary"]["method"], facts["summary"]["backend"]
        mean = stored.rows("mean", sides.direct.layout)
        modes = (stored.small(f"vibrations/{name}") for name in ("frequencies", "shares"))
        vibrations = Vibrations(facts.get("shift") or 0.0, *modes) if vibrates else None
        origin = Origin(method, backend, facts["history"], stored_in=path.absolute(), vibrations=vibrations)
        origin = replace(origin, had_own=facts.get("own_candidates", False))
        if cases := facts["summary"].get("cases"):
            warn(
                f"{path} holds only the worst of {len(cases)} operating points. For all, give the folders case-1 to "
                f"case-{len(cases)} beside it."
            )
        covariance = Covariance(_read_output(stored, sides.direct), mean=mean, samples=facts.get("samples") or np.inf)
        return ReducedPlant(
            hsv=stored.small("hsv"),
            unstable=stored.small("unstable"),
            error_bound=facts["summary"]["error_bound"],
            scales=stored.small("scales"),
            sides=sides,
            model=_read_model(stored, comm) if mean is None else None,
            covariance=None if facts["closed_loop"] else covariance,
            origin=replace(origin, assumptions=tuple(facts["summary"].get("assumptions", ()))),
        )


def _read_model(stored: Archive, comm: Comm) -> SmallModel:
    def port(name: str) -> Port:
        layout = Layout.even(stored.length(name), comm)
        return Port(stored.rows(name, layout), layout)

    A, D, rate = (stored.small(f"reduced/{name}") for name in ("A", "D", "D_of_rates"))
    return SmallModel(A, _PORTS.map(port), D, stored.facts["dt"], rate)


def _read_output(stored: Archive, direct: Side) -> Output | None:
    """A file without it has the output all the same, if the gramians are whole and the system has its own C."""
    if "output_gram" in stored:
        return Output(stored.small("output_gram"), stored.facts["discarded_output"], stored.small("output_fed"))
    facts, outputs = stored.facts["summary"], direct.readings["io"]
    is_whole = facts["error_bound"] is not None and not facts["unstable"]
    if not is_whole or outputs.layout.size == direct.layout.size:
        return None
    return Output(tall.inner(outputs.factor, outputs.factor, outputs.layout.comm), 0.0)


def _read_side(stored: Archive, adjoint: bool, vibrates: bool, comm: Comm) -> Side:
    states = Layout.even(stored.length(SIDE_NAMES[adjoint]), comm)

    def readings(group: str) -> Readings:
        rows = Layout.even(stored.length(f"{group}/modes"), comm)
        surface, nodes = (stored.rows(f"{group}/{name}", rows) for name in ("surface", "nodes"))
        catalogue = Catalogue(rows, *(stored.rows(f"{group}/{name}", rows) for name in _CATALOGUE))
        if facts := stored.facts.get("catalogues", {}).get(group):
            facts = facts | {"globe": facts["globe"] and Globe(*facts["globe"])}
            catalogue = replace(
                catalogue, surface=None if surface is None else Surface(surface.copy), nodes=nodes, **facts
            )
        elif vibrates and catalogue.on_request is not None:  # the usual places show their half
            is_usual = ~catalogue.on_request & (2 * rows.indices() >= rows.size)
            catalogue = replace(catalogue, half=int(comm.any(is_usual.any())))
        return Readings(catalogue, *(stored.rows(f"{group}/{name}", rows) for name in _READINGS))

    groups = {among: f"candidates/{KINDS[adjoint]}/{among}" for among in (*AMONG, UNIT)}
    found = {among: readings(group) for among, group in groups.items() if among in AMONG or group in stored}
    return Side(stored.rows(SIDE_NAMES[adjoint], states), states, found if adjoint else {UNIT: found["states"]} | found)


def _has_unit_loads(sides: Pair[Side], method: str) -> bool:
    """Whether its point forces are unit columns of B, as they are without weights. The file does not say."""
    direct, adjoint = sides.map(lambda side: side.modes)
    points, comm = sides.adjoint.readings["states"].modes, sides.direct.layout.comm
    if comm.any(points.shape != adjoint.shape) or not adjoint.shape[1]:
        return False
    if method == "snapshots":
        return comm.all(np.allclose(tall.inner(adjoint, direct, comm), np.eye(adjoint.shape[1]), atol=1e-6))
    return comm.all(np.array_equal(points, adjoint))
