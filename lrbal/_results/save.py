"""What a run leaves behind."""

import csv
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
import scipy.io
import scipy.sparse as sp

from lrbal._balancing.balancing import Balancing
from lrbal._balancing.reduced_plant import ReducedPlant, SmallModel
from lrbal._balancing.state_space import StateSpace
from lrbal._base import FilePath, InputError, warn
from lrbal._facade import record_of
from lrbal._pair import each_side
from lrbal._parallel import tall
from lrbal._results import earlier, paraview, picture
from lrbal._results.result_file import write_result
from lrbal._selection.placement import Placement
from lrbal._selection.places import KINDS, Placed, Places
from lrbal._settings import case_folder
from lrbal._storage import archive
from lrbal._storage.archive import FORMAT_VERSION, VERSION_NAME

T = TypeVar("T")

_LARGEST_MAT_ENTRIES = 5e7  # MATLAB's v5 format ends at 2 GB a variable
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def save(result: Balancing | Placement, folder: FilePath, settings: Mapping[str, object] | None = None) -> None:
    """Write a result to a folder, as `--out` does. Each file appears whole or not at all. Collective.

    result: a `Balancing` or a `Placement`.
    folder: is made if it is missing. The files of an earlier result in it are replaced.
    settings: JSON values to keep with the result.

    It writes result.h5, which `load` opens again, and the picture summary.png. Where they apply, placement.csv lists
    the places, and reduced.mat and controller.mat hold small models. places.vtp and fields.vtu show the places and the
    modes in ParaView; the first needs positions, and the second a mesh. For several sources these are the worst one's,
    and the folders case-1, case-2, … hold those of each.

    >>> import numpy as np, lrbal
    >>> lrbal.save(lrbal.balance(lrbal.System(np.diag([-1.0, -2.0])), rank=2), "result")
    >>> lrbal.place(lrbal.load("result/result.h5"), sensors=2).sensors
    array([0, 1])
    """
    if isinstance(result, Placement):
        placed, plant = record_of(result), record_of(result).plant
    elif isinstance(result, Balancing):
        placed, plant = None, record_of(result)
    else:
        raise InputError(f"save takes a Balancing or a Placement, not a {type(result).__name__}.")
    out, cases = Path(folder), placed.cases if placed else ()
    for number, case in enumerate(cases):
        _write(case_folder(out, number), case.plant, case, settings or {})
    _write(out, plant, placed, settings or {})
    earlier.warn_of_further_cases(out, len(cases), plant.states.comm)


def _write(out: Path, plant: ReducedPlant, placed: Placed | None, settings: Mapping[str, object]) -> None:
    comm = plant.states.comm
    archive.prepare_folder(out, comm)
    is_reopened = earlier.is_reopened_from(out, plant)
    if is_reopened:
        earlier.keep_what_needs_the_system(out, plant)
    write_result(out / "result.h5", plant, placed, settings)

    def write(name: str, writer: Callable[[Path, T], None], content: T | None) -> None:
        if content is None:  # one from an earlier run would not belong to this result
            comm.on_root(lambda: earlier.remove_if_own(out / name))
            return
        with archive.whole_file(out / name, comm) as partial:
            comm.on_root(lambda: writer(partial, content))

    write("placement.csv", _write_csv, placed)
    write("reduced.mat", _write_mat, _exported(plant.model) if plant.model and plant.model.rate is None else None)
    write("controller.mat", _write_mat, placed.controller if placed else None)
    write("places.vtp", paraview.write_places, paraview.place_table(placed))
    if not is_reopened:  # which has no mesh, and the same modes as the file that is there
        fields = paraview.gather_fields(plant, placed)
        write("fields.vtu", lambda path, fields: paraview.write_fields(path, plant, fields), fields)
    write(
        "summary.png",
        lambda path, panels: picture.draw(path, plant, placed, panels),
        picture.gather(plant, placed),
    )


def _exported(model: SmallModel) -> StateSpace:
    """On rank 0; with inputs or outputs everywhere on a huge grid, with triangles for those."""
    if max(port.layout.size for port in model.ports) * len(model.A) <= _LARGEST_MAT_ENTRIES:
        return model.state_space(model.ports.map(lambda port: port.layout.collect(port.rows)))
    warn("B and C in reduced.mat are compressed to equivalent square matrices; result.h5 has the whole ones.")
    C, B = model.ports.map(lambda port: tall.triangle(port.rows, port.layout.comm))
    return StateSpace(model.A, B.conj().T, C, np.zeros((len(C), len(B))), model.dt)


def _write_mat(path: Path, model: StateSpace) -> None:
    D = model.D if model.D.flags.writeable else sp.csc_array(model.D.shape)
    timing = {} if model.dt is None else {"dt": model.dt}
    with open(path, "wb") as file:
        scipy.io.savemat(file, {**dict(zip("ABC", model)), "D": D, **timing, VERSION_NAME: FORMAT_VERSION})


def _write_csv(path: Path, placed: Placed) -> None:
    axes = max((places.coords.shape[1] for places in placed.places if places.coords is not None), default=0)
    names = list("xyz"[:axes]) if axes <= 3 else [f"x{k + 1}" for k in range(axes)]
    further = each_side(lambda side: _further_columns(placed.places[side]))
    titles = [title for title in ("label", "probe", "direction") if any(title in own for own in further)]
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        csv.writer(file).writerow(["kind", "order", "index", *names, *titles, "format_version"])
        for kind, places, own in zip(KINDS, placed.places, further):
            own = {"probe": places.numbers.tolist()} | own
            for k, index in enumerate(places.indices.tolist()):
                coords = [math.nan] * axes if places.coords is None else places.coords[k].tolist()
                cells = [own[title][k] if title in own else "" for title in titles]
                writer.writerow([kind[:-1], k + 1, index, *coords, *cells, FORMAT_VERSION])


def _further_columns(places: Places) -> dict[str, list]:
    """Those that say something of these places."""
    columns: dict[str, list] = {}
    if places.labels is not None:  # a spreadsheet would run some as formulas
        columns["label"] = [f"'{label}" if label.startswith(_FORMULA) else label for label in places.labels.tolist()]
    if places.members is not None and places.members.max() > 1:
        columns["probe"] = places.numbers.tolist()
    if places.directions is not None:
        columns["direction"] = places.directions.tolist()
    return columns
