"""A system from files, or from another library's object."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrbal._balancing.result import Balancing
from lrbal._base import InputError, warn
from lrbal._io import formats, output
from lrbal._io.foreign import first_order, matrices_of
from lrbal._io.variables import UNNAMED, Catalog, Variable
from lrbal._parallel.comm import Comm, as_comm
from lrbal._parallel.layout import Layout
from lrbal._storage import archive
from lrbal._system import System

_ROLES = ("A", "B", "C", "D", "E", "M", "K", "coords", "weights", "labels", "dt")
_OTHER_NAMES = {"labels": ("name", "names"), "dt": ("Ts",)}
_SUFFIXES = re.compile(r"(\.(mtx|mm|npy|npz|mat|h5|hdf5|petsc|bin|dat|txt|csv))?(\.gz)?$", re.I)


def load(source: Any, *, names: Mapping[str, str] | None = None, comm: Any = None, **given: Any) -> Any:
    """A `System` from a file or a folder of matrices, or the `Balancing` in a result.h5. Collective.

    `source` may also be a model of python-control, scipy.signal or pyMOR.
    names: the variable or file that plays each role, as in {"A": "-K", "E": "M"}. A minus sign negates it,
        and "" leaves a role empty.
    Further keywords go to `System`, and override the file. `weights` and `coords` may be paths.
    """
    comm = as_comm(comm)
    with comm.together():
        given = {key: value for key, value in given.items() if value is not None}
        for role, kind in (("weights", "matrix"), ("coords", "table")):
            if isinstance(given.get(role), str | os.PathLike):
                given[role], labels = formats.read_array(given[role], kind, (role,))
                if labels is not None:
                    given.setdefault("labels", labels)
    with comm.together():
        if isinstance(source, System):
            return source._with(**given)
        if not isinstance(source, str | os.PathLike):
            return _system(matrices_of(source), given, comm)
        path = Path(source)
        if comm.decide(lambda: path.is_dir() and (path / "result.h5").is_file() and not _folder(path)):
            path = path / "result.h5"
        if comm.decide(lambda: path.is_file() and formats.kind_of(path) == "hdf5" and archive.kind_of(path)):
            return _result(path, given, comm)
        with comm.together():
            roles, notes = _roles(path, dict(names or {}), given)
        parts = _read(roles, comm)
        system = _system(parts, given, comm)
    for note in notes:
        warn(note)
    return system


def _result(path: Path, given: dict[str, Any], comm: Comm) -> Balancing:
    if given:
        raise InputError(f"{path} is balanced already, so {next(iter(given))} cannot change; start from the system.")
    return output.read_result(path, comm)


def _system(parts: dict[str, Any], given: dict[str, Any], comm: Comm) -> System:
    parts = {**parts, **given}
    labels = parts.pop("labels", None)
    return System(**parts, comm=comm)._with(labels=labels)


def _folder(path: Path) -> Catalog:
    """Files like A.mtx, model.A or model_A.npy, by role. Other files can be named by their stem."""
    found: Catalog = {}
    files = sorted(path.iterdir() if path.is_dir() else path.parent.glob(f"{path.name}[._]*"))
    for file in (file for file in files if file.is_file() and not file.name.startswith(".")):
        role = re.split(r"[._-]", _SUFFIXES.sub("", file.name))[-1]
        if role.lower() in map(str.lower, _ROLES):
            if role in found:
                raise InputError(f"{path} has more than one file for {role}; give the start of one model's file names.")
            found[role] = _only(file, role)
    return found


def _only(file: Path, role: str) -> Variable:
    found = formats.catalog(file)
    return found[UNNAMED if UNNAMED in found else formats.pick(found, None, file, (role.lower(),))]


def _roles(path: Path, names: dict[str, str], given: dict[str, Any]) -> tuple[Catalog, list[str]]:
    """The variable for each role, and what the user should know about the choice."""
    spelled = {role.lower(): role for role in _ROLES}
    if unknown := [role for role in names if role.lower() not in spelled]:
        raise InputError(f"{unknown[0]} is no part of a system; the roles are {', '.join(_ROLES)}.")
    negated = {spelled[role.lower()] for role, name in names.items() if name and name.startswith("-")}
    names = {spelled[role.lower()]: name and name.removeprefix("-") for role, name in names.items()}
    if path.is_file():
        found = formats.catalog(path, with_structs=False)
        if names or not any(key.lower() in ("a", "k") for key in found):
            found = formats.catalog(path)
    elif path.is_dir() or (path.parent.is_dir() and _folder(path)):
        found = _folder(path)
        for role, name in names.items():
            files = (
                [f for f in path.glob("*") if name in (f.name, _SUFFIXES.sub("", f.name))] if name not in found else []
            )
            found |= {name: _only(files[0], role)} if files else {}
    else:
        raise InputError(
            f"{path} does not exist; give a file, a folder of matrices, or a built-in model such as ginzburg-landau."
        )

    roles = {role: found[formats.pick(found, name, path)] for role, name in names.items() if name}
    roles |= {role: roles[role].negated() for role in negated & set(roles)}
    homes = {key.rpartition(".")[0] for key in found if key.rpartition(".")[2].lower() in ("a", "k")}
    home = names["A"].rpartition(".")[0] if "A" in names else "" if "" in homes or not homes else min(homes)
    home = home if path.is_file() else ""  # in a folder, a dot starts a file's suffix
    if "A" not in names and "" not in homes and len(homes) > 1:
        raise InputError(f"{path} has a system in each of {', '.join(sorted(homes))}; choose with --names A={home}.A.")
    used = {name.lower() for name in names.values()}
    for role in (role for role in _ROLES if role not in names and role not in given):
        wanted = [f"{home}.{name}".lstrip(".") for name in (role, *_OTHER_NAMES.get(role, ()))]
        keys = [key for key in found if key.lower() in map(str.lower, wanted) and key.lower() not in used]
        if keys and 0 not in (variable := found[wanted[0] if wanted[0] in keys else keys[0]]).shape:
            roles[role] = variable
    if "A" not in roles and UNNAMED in found and UNNAMED not in used:
        roles["A"] = found[UNNAMED]
    if "A" not in roles and not {"M", "K"} <= set(roles):
        for variable in (variable for variable in found.values() if variable.shape == (-1,)):
            variable.read()  # says how to export a MATLAB object
        raise InputError(
            f"{path} has no matrix A, nor M and K of a second-order model. Say which variable is which, as in "
            f"--names A=-K,E=M. It has: {formats.listing(found)}."
        )
    own_file = "lrbal_format_version" in found
    return roles, _drop_doubtful(path, roles, names, own_file)


def _drop_doubtful(path: Path, roles: Catalog, names: dict[str, str], own_file: bool) -> list[str]:
    notes = []
    if "dt" in roles and "dt" not in names and not own_file:
        step = roles.pop("dt")
        if np.prod(step.shape) == 1 and np.any(step.read()):
            notes.append(f"{path} has a time step, but is read as continuous in time; if it is discrete, give --dt.")
    if "A" in roles:
        mass, stiffness = roles.pop("M", None), roles.pop("K", None)
        if mass and stiffness and "D" in roles and "D" not in names and roles["D"].shape == mass.shape:
            del roles["D"]
            notes.append(f"D in {path} has the size of M and K, so it is taken for damping, and not as feedthrough.")
        elif mass and "E" not in roles and "E" not in names and mass.shape == roles["A"].shape:
            notes.append(f"M in {path} is not used; if it is the mass matrix, give --names E=M.")
    elif "D" not in roles:
        notes.append(
            f"{path} is read as M q'' + K q = B u, without damping; for M x' + K x = B u, give --names A=-K,E=M."
        )
    if "labels" in roles and max(roles["labels"].shape, default=0) < max(
        roles.get("A", roles.get("K", roles["labels"])).shape
    ):
        del roles["labels"]
    missing = {role: verb for role, verb in (("B", "forced"), ("C", "observed")) if role not in roles}
    if missing:
        notes.append(
            f"{path} has no {' or '.join(missing)}, so the system is {' and '.join(missing.values())} everywhere."
        )
    return notes


def _read(roles: Catalog, comm: Comm) -> dict[str, Any]:
    """This rank's part of each matrix: read by itself where the format allows, and else sent by rank 0."""
    if "A" not in roles:
        converted = comm.on_root(lambda: first_order({role: variable.read() for role, variable in roles.items()})) or {}
        shapes = comm.broadcast({role: np.shape(value) for role, value in converted.items()})
        roles = {role: Variable(shape, lambda role=role: converted[role]) for role, shape in shapes.items()}  # type: ignore[misc]
    shape = roles["A"].shape
    states, parts = Layout.even(max(shape[:1] or (0,)) if min(shape, default=0) >= 0 else 0, comm), {}
    for role, variable in roles.items():
        # On several ranks, System could take a misfit for each rank's own rows.
        if role in ("B", "C", "E", "weights") and len(shape) == 2 and states.size not in variable.shape:
            raise InputError(
                f"{role} has shape {variable.shape}, but A has {states.size} states; check --names and the file."
            )
        if role == "C":
            variable = replace(variable, shape=variable.shape[::-1])
        own = variable.read_columns if role == "C" else variable.read_rows
        # Small or misshapen arrays go whole to every rank, where System reports what is wrong with them.
        if (
            role in ("D", "dt")
            or comm.size == 1
            or variable.shape[:1] != (states.size,)
            or states.size <= 64
            or shape[0] != shape[-1]
        ):
            parts[role] = comm.decide(variable.read)
        elif own is not None:
            with comm.together():
                parts[role] = own(states.mine)
        else:
            whole = comm.on_root(lambda: _by_rows(variable.read(), role == "C"))
            parts[role] = states.scatter(whole).T if role == "C" else states.scatter(whole)
    if "dt" in parts:
        parts["dt"] = float(np.ravel(parts["dt"])[0]) or None
    if "labels" in parts:
        parts["labels"] = np.array(
            [str(np.ravel(item)[0]) if np.size(item) else "" for item in np.ravel(parts["labels"])], str
        )
    return parts


def _by_rows(M: Any, transpose: bool) -> Any:
    M = M.T if transpose else M
    return sp.csr_array(M) if sp.issparse(M) else M
