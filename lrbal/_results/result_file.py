"""result.h5, which holds all that a new selection needs. Everything here is collective."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from lrbal._balancing.candidates import Catalogue, Readings
from lrbal._balancing.reduced_plant import AMONG, Covariance, Origin, Output, Port, ReducedPlant, Side, SmallModel
from lrbal._base import VERSION, Array
from lrbal._pair import SIDE_NAMES, SIDES, Pair
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._results.summary import plain, summary
from lrbal._selection.places import KINDS, Placed
from lrbal._storage import archive
from lrbal._storage.archive import Archive, Rows

_PORTS = Pair("reduced/C", "reduced/B_adjoint")
_READINGS = ("modes", "factor", "discarded", "fed")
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
    for adjoint in SIDES:
        side = plant.sides[adjoint]
        arrays[SIDE_NAMES[adjoint]] = Rows(side.modes, side.layout)
        arrays[_PORTS[adjoint]] = Rows(*model.ports[adjoint])
        for among, found in side.readings.items():
            parts = {name: getattr(found, name) for name in _READINGS}
            parts |= {name: getattr(found.catalogue, name) for name in _CATALOGUE}
            for name, X in parts.items():
                arrays[f"candidates/{KINDS[adjoint]}/{among}/{name}"] = None if X is None else Rows(X, found.layout)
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
        "vibrates": plant.origin.vibrates,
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
        facts, sides = stored.facts, SIDES.map(lambda adjoint: _read_side(stored, adjoint, comm))
        method, backend = facts["summary"]["method"], facts["summary"]["backend"]
        mean = stored.rows("mean", sides.direct.layout)
        # In a file that does not say, only a structure has states, its positions, that take a force on request.
        on_request = sides.adjoint.readings["states"].catalogue.on_request
        vibrates = facts.get("vibrates", not facts["closed_loop"] and on_request is not None)
        origin = Origin(method, backend, facts["history"], stored_in=path.absolute(), vibrates=vibrates)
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


def _read_side(stored: Archive, adjoint: bool, comm: Comm) -> Side:
    def readings(among: str) -> Readings:
        group = f"candidates/{KINDS[adjoint]}/{among}"
        rows = Layout.even(stored.length(f"{group}/modes"), comm)
        catalogue = Catalogue(rows, *(stored.rows(f"{group}/{name}", rows) for name in _CATALOGUE))
        return Readings(catalogue, *(stored.rows(f"{group}/{name}", rows) for name in _READINGS))

    states = Layout.even(stored.length(SIDE_NAMES[adjoint]), comm)
    return Side(stored.rows(SIDE_NAMES[adjoint], states), states, {among: readings(among) for among in AMONG})
