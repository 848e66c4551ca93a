"""What a run leaves behind, and reading it back."""

import csv
import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import scipy.io
import scipy.sparse as sp

from lrbal._balancing.result import Balancing, Candidates, Side, StateSpace
from lrbal._base import VERSION, Array, InputError, warn
from lrbal._parallel import tall
from lrbal._parallel.comm import Comm
from lrbal._parallel.layout import Layout
from lrbal._plots import summary as plots
from lrbal._selection.placement import KINDS, Placement
from lrbal._storage import archive
from lrbal._storage.archive import FORMAT_VERSION, Rows

_SIDES = ("direct", "adjoint")
_CANDIDATE_ARRAYS = ("modes", "factor", "coords", "labels")
_LARGEST_MAT_ENTRIES = 5e7  # MATLAB's v5 format ends at 2 GB a variable


def summary(result: Balancing | Placement) -> dict[str, Any]:
    """The result as plain JSON values. What is not finite becomes null."""
    balancing = result.balancing if isinstance(result, Placement) else result
    facts: dict[str, Any] = {
        "hsv": balancing.hsv,
        "rank": balancing.rank,
        "method": balancing.method,
        "backend": balancing.backend,
        "ranks": balancing._sides[0].layout.comm.size,
        "unstable": [[value.real, value.imag] for value in result.unstable],
        "error_bound": balancing.error_bound,
    }
    if isinstance(result, Placement):
        for kind, places in zip(KINDS, result._places):
            if places.evidence is not None:
                facts |= {kind: places.indices, f"{kind[:-1]}_logdet": places.evidence.logdet}
                extras = {"coords": places.coords, "labels": places.labels, "evidence": asdict(places.evidence)}
                facts |= {f"{kind[:-1]}_{name}": value for name, value in extras.items() if value is not None}
        if result.h2 is not None:
            facts |= {"h2": result.h2, "stabilises": result.controller is not None}
    return plain(facts)


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def save(
    result: Balancing | Placement, folder: str | os.PathLike[str], settings: Mapping[str, Any] | None = None
) -> None:
    """Write result.h5, reduced.mat and summary.png, and for a placement placement.csv and controller.mat.

    `settings` are JSON values to keep with the result. Each file appears whole or not at all. Collective.
    """
    if not isinstance(result, Balancing | Placement):
        raise InputError(f"save takes a Balancing or a Placement, not a {type(result).__name__}.")
    placement, balancing = (result, result.balancing) if isinstance(result, Placement) else (None, result)
    folder, comm = Path(folder), balancing._sides[0].layout.comm
    archive.prepare_folder(folder, comm)
    _write_result(folder / "result.h5", balancing, placement, settings or {})

    def write(name: str, writer: Callable[[Path, Any], None], content: Any) -> None:
        if content is None:  # one from an earlier run would not belong to this result
            comm.on_root(lambda: (folder / name).unlink(missing_ok=True))
            return
        with archive.whole_file(folder / name, comm) as partial:
            comm.on_root(lambda: writer(partial, content))

    write("placement.csv", _write_csv, placement)
    write("reduced.mat", _write_mat, _exported(balancing))
    write("controller.mat", _write_mat, placement and placement.controller)
    write("summary.png", lambda path, samples: plots.draw(path, balancing, placement, samples), plots.gather(balancing))


def _exported(balancing: Balancing) -> StateSpace:
    """The reduced model on rank 0; with inputs or outputs everywhere on a huge grid, with triangles for those."""
    sides = balancing._sides
    if max(side.port_layout.size for side in sides) * balancing.rank <= _LARGEST_MAT_ENTRIES:
        return balancing._with_ports(*(side.port_layout.collect(side.port) for side in sides))
    warn("B and C in reduced.mat are compressed to equivalent square matrices; result.h5 has the whole ones.")
    C, B = (tall.triangle(side.port, side.layout.comm) for side in sides)
    return StateSpace(balancing._A, B.conj().T, C, np.zeros((len(C), len(B))), balancing._dt)


def _write_mat(path: Path, model: StateSpace) -> None:
    D = model.D if model.D.flags.writeable else sp.csc_array(model.D.shape)
    timing = {} if model.dt is None else {"dt": model.dt}
    with open(path, "wb") as file:
        scipy.io.savemat(file, {**dict(zip("ABC", model)), "D": D, **timing, "lrbal_format_version": FORMAT_VERSION})


def _write_csv(path: Path, placement: Placement) -> None:
    axes = max((places.coords.shape[1] for places in placement._places if places.coords is not None), default=0)
    labelled = any(places.labels is not None for places in placement._places)
    names = list("xyz"[:axes]) if axes <= 3 else [f"x{k + 1}" for k in range(axes)]
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        csv.writer(file).writerow(["kind", "order", "index", *names, *["label"] * labelled, "format_version"])
        for kind, places in zip(KINDS, placement._places):
            for k, index in enumerate(places.indices.tolist()):
                coords = [math.nan] * axes if places.coords is None else places.coords[k].tolist()
                label = "" if places.labels is None else str(places.labels[k])
                # A spreadsheet would run these as formulas.
                label = f"'{label}" if label.startswith(("=", "+", "-", "@", "\t", "\r")) else label
                writer.writerow([kind[:-1], k + 1, index, *coords, *[label] * labelled, FORMAT_VERSION])


def _write_result(path: Path, balancing: Balancing, placement: Placement | None, settings: Mapping[str, Any]) -> None:
    arrays: dict[str, Any] = {
        "hsv": balancing.hsv,
        "unstable": balancing.unstable,
        "scales": balancing._scales,
        "reduced/A": balancing._A,
        "reduced/D": balancing._D,
    }
    for name, kind, port, side in zip(_SIDES, KINDS, ("C", "B_adjoint"), balancing._sides):
        arrays |= {name: Rows(side.modes, side.layout), f"reduced/{port}": Rows(side.port, side.port_layout)}
        for among, found in side.candidates.items():
            for part in (part for part in _CANDIDATE_ARRAYS if getattr(found, part) is not None):
                arrays[f"candidates/{kind}/{among}/{part}"] = Rows(getattr(found, part), found.layout)
    if placement is not None:
        for kind, places in zip(KINDS, placement._places):
            arrays |= {f"placement/{kind}": places.indices, f"placement/{kind[:-1]}_coords": places.coords}
        arrays |= {f"controller/{name}": M for name, M in zip("ABCD", placement.controller or ())}
    facts = {
        "summary": summary(placement or balancing),
        "dt": balancing._dt,
        "history": plain(balancing._history),
        "closed_loop": balancing._closed_loop,
        "settings": plain(dict(settings)),
        "versions": {"lrbal": VERSION, "numpy": np.__version__, "scipy": scipy.__version__},
    }
    archive.write(path, "result", balancing._sides[0].layout.comm, facts, arrays)


def read_result(path: Path, comm: Comm) -> Balancing:
    """Collective."""
    with archive.read(path, "result", comm) as stored:

        def layout(name: str) -> Layout:
            return Layout.even(stored.length(name), comm)

        def candidates(group: str) -> Candidates:
            rows = layout(f"{group}/modes")
            return Candidates(rows, *(stored.rows(f"{group}/{part}", rows) for part in _CANDIDATE_ARRAYS))

        direct, adjoint = (
            Side(
                stored.rows(name, layout(name)),
                layout(name),
                stored.rows(port, layout(port)),
                layout(port),
                {among: candidates(f"candidates/{kind}/{among}") for among in ("io", "states")},
            )
            for name, kind, port in zip(_SIDES, KINDS, ("reduced/C", "reduced/B_adjoint"))
        )
        facts = stored.facts
        return Balancing(
            hsv=stored.small("hsv"),
            unstable=stored.small("unstable"),
            **{key: facts["summary"][key] for key in ("error_bound", "method", "backend")},
            _A=stored.small("reduced/A"),
            _D=stored.small("reduced/D"),
            _dt=facts["dt"],
            _scales=stored.small("scales"),
            _sides=(direct, adjoint),
            _history=facts["history"],
            _closed_loop=facts["closed_loop"],
        )


def save_start_vectors(
    folder: Path, vectors: Array, shares: Array, shape: tuple[int, ...], states: Layout
) -> list[str]:
    """One .npy file for each column, in the shape of the user's fields. Collective."""
    comm, names = states.comm, [f"start_{k + 1:0{len(str(len(shares)))}}.npy" for k in range(len(shares))]
    header = {"descr": np.lib.format.dtype_to_descr(vectors.dtype), "fortran_order": False, "shape": shape}

    def remove_earlier() -> None:
        """A leftover would be taken for one more start vector."""
        if (folder / "project.json").exists():
            for old in (old for old in folder.glob("start_*.npy") if old.stem[6:].isdigit()):
                old.unlink()

    def append(first: bool) -> None:
        with open(partial, "wb" if first else "ab") as file:
            if first:
                np.lib.format.write_array_header_1_0(file, header)
            file.write(vectors[:, k].tobytes())

    comm.on_root(remove_earlier)
    for k in range(len(names)):
        with archive.whole_file(folder / names[k], comm) as partial:
            archive.in_turn(comm, append)
    with archive.whole_file(folder / "project.json", comm) as partial:
        facts = {"format_version": FORMAT_VERSION, "files": names, "energy": shares.tolist()}
        comm.on_root(lambda: partial.write_text(json.dumps(facts, indent=1)))
    return names
