"""Which array of a file or a folder is A, which is B, and so on."""

import glob
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import InputError
from lrbal._io import formats
from lrbal._io.variables import UNNAMED, Catalog, Variable, unreadable
from lrbal._loading.distribute import read_on_root
from lrbal._loading.exports import NODES, OUTLINE, exported_files, read_export
from lrbal._parallel.comm import Comm
from lrbal._storage.archive import VERSION_NAME

MODAL = ("shapes", "frequencies", "damping_ratio")  # the roles of a modal model
_ROLES = ("A", "B", "C", "D", "E", "M", "K", "coords", "weights", "labels", "rotations", "dt", *MODAL)
_OTHER_NAMES = {"labels": ("name", "names"), "dt": ("Ts",)}
_SUFFIXES = re.compile(r"(\.(mtx|mm|npy|npz|mat|h5|hdf5|petsc|bin|dat|txt|csv))?(\.gz)?$", re.I)
_UNKNOWN_SUFFIXES = re.compile(r"(\.(mtx|mm|txt|csv))?\.(bz2|xz|zip|zst|7z|rb|hb|rua|rsa|xlsx?)$", re.I)
_MAIN = ("a", "k", "shapes")  # one of which shows that a system is there
_OPTIONAL = ("B", "C", "D", "E")


def files_by_role(path: Path) -> Catalog:
    """Files like A.mtx, model.A or model_A.npy, by role. Other files can be named by their stem."""
    found: Catalog = {}
    files = sorted(path.iterdir() if path.is_dir() else path.parent.glob(f"{glob.escape(path.name)}[._]*"))
    for file in (file for file in files if file.is_file() and not file.name.startswith(".")):
        stem = _SUFFIXES.sub("", file.name)
        role = "damping_ratio" if stem.lower().endswith("damping_ratio") else re.split(r"[._-]", stem)[-1]
        if role.lower() in map(str.lower, _ROLES):
            if role in found:
                raise InputError(f"{path} has more than one file for {role}; give the start of one model's file names.")
            found[role] = _only(file, role)
    for file in (file for file in files if _UNKNOWN_SUFFIXES.search(file.name)):
        role = re.split(r"[._-]", _UNKNOWN_SUFFIXES.sub("", file.name))[-1]
        if role in _OPTIONAL and role not in map(str.upper, found):
            found[role] = unreadable(
                f"{file} is in a format that cannot be read; unpack it, or save it as Matrix Market. "
                f"To go without it, give `names={{'{role}': ''}}`."
            )
    return found


def _only(file: Path, role: str) -> Variable:
    found = formats.catalog(file)
    if UNNAMED in found and len(found) > 1:
        assume(f"The first of the {len(found)} objects in {file} is taken for {role}; if it is not, save that alone.")
    return found[UNNAMED if UNNAMED in found else formats.pick(found, None, file, (role.lower(),))]


def _export(path: Path, names: dict[str, str]) -> dict[str, Path]:
    """A finite-element code's files, unless others are named for the matrices."""
    if path.is_file() or not path.parent.is_dir() or any(names.get(role, "K") not in ("K", "M") for role in "AKM"):
        return {}
    export = exported_files(path)
    return {} if export and {"a", "k"} & set(map(str.lower, files_by_role(path))) else export


def _catalog(path: Path, names: dict[str, str], comm: Comm) -> Catalog:
    """The arrays that may play a role. Collective."""
    export = comm.decide(lambda: _export(path, names))
    if export:
        exported = read_on_root(lambda: read_export(export), comm)
        return exported | {role: found for role, found in files_by_role(path).items() if role.lower() in ("b", "c")}
    if path.is_file():
        found = formats.catalog(path, with_structs=False)
        if names or not any(key.lower() in _MAIN for key in found):
            found = formats.catalog(path)
        return found
    found = files_by_role(path) if path.parent.is_dir() else {}
    if not found and not path.is_dir():
        raise InputError(
            f"{path} does not exist; give a file, a folder of matrices, or a built-in model such as ginzburg-landau."
        )
    for role, name in names.items():
        files = [file for file in path.glob("*") if name in (file.name, _SUFFIXES.sub("", file.name))]
        if files and name not in found:
            found[name] = _only(files[0], role)
    return found


def _home(path: Path, found: Catalog, names: dict[str, str]) -> str:
    """The struct or group that holds the system, or "" for the top of the file."""
    homes = {key.rpartition(".")[0] for key in found if key.rpartition(".")[2].lower() in _MAIN}
    home = names["A"].rpartition(".")[0] if "A" in names else min(homes, default="")
    if not path.is_file():  # in a folder, a dot starts a file's suffix
        home = ""
    if "A" not in names and "" not in homes and len(homes) > 1:
        raise InputError(
            f"{path} has a system in each of {', '.join(sorted(homes))}; choose with `names={{'A': '{home}.A'}}`."
        )
    return home


def assign_roles(path: Path, names: dict[str, str], given: Collection[str], comm: Comm) -> tuple[Catalog, list[str]]:
    """The variable for each role that is not `given`, and what the user should know about the choice."""
    spelled = {role.lower(): role for role in _ROLES}
    if unknown := [role for role in names if role.lower() not in spelled]:
        raise InputError(f"{unknown[0]} is no part of a system; the roles are {', '.join(_ROLES)}.")
    negated = {spelled[role.lower()] for role, name in names.items() if name and name.startswith("-")}
    names = {spelled[role.lower()]: name and name.removeprefix("-") for role, name in names.items()}
    found = _catalog(path, names, comm)
    roles = {role: found[formats.pick(found, name, path)] for role, name in names.items() if name}
    roles |= {role: roles[role].negated() for role in negated & set(roles)}
    home = _home(path, found, names)
    used = {name.lower() for name in names.values()}
    for role in (role for role in _ROLES if role not in names):
        is_damping = role == "D" and "A" not in roles  # a D that is given is a feedthrough, and no substitute
        if role in given and not is_damping:
            continue
        wanted = [f"{home}.{name}".lstrip(".") for name in (role, *_OTHER_NAMES.get(role, ()))]
        keys = [key for key in found if key.lower() in map(str.lower, wanted) and key.lower() not in used]
        if not keys:
            if role in _OPTIONAL and any(key.startswith(f"{wanted[0]}.") for key in found):
                raise InputError(
                    f"{wanted[0]} in {path} is a struct or a group, but no matrix in a known layout; store it as an "
                    f"array or as CSR. To go without it, give `names={{'{role}': ''}}`."
                )
            continue
        variable = found[wanted[0] if wanted[0] in keys else keys[0]]
        if 0 not in variable.shape:
            roles[role] = variable
    if _is_modal(roles, names):
        return _of_modal(path, roles), []
    roles = {role: variable for role, variable in roles.items() if role not in MODAL}
    if "A" not in roles and UNNAMED in found and UNNAMED not in used:
        roles["A"] = found[UNNAMED]
        if len(found) > 1:
            assume(f"The first of the {len(found)} objects in {path} is taken for A; choose with `names={{'A': '2'}}`.")
    if "A" not in roles and not {"M", "K"} <= set(roles):
        for variable in (variable for variable in found.values() if not variable.is_readable):
            variable.read()  # says how to export a MATLAB object
        raise InputError(
            f"{path} has no matrix A, nor M and K, nor shapes and frequencies. Say which variable is which, as in "
            f"`names={{'A': '-K', 'E': 'M'}}`. It has: {formats.listing(found)}."
        )
    if OUTLINE in found and roles.get("coords") is found["coords"] and "mesh" not in given:
        roles[OUTLINE] = found[OUTLINE]
    if NODES in found and "A" not in roles:
        roles[NODES] = found[NODES]
    own_file = VERSION_NAME in found
    notes = _drop_doubtful(path, roles, names, own_file, given)
    for variable in (variable for variable in roles.values() if not variable.is_readable):
        variable.read()  # says why
    return roles, notes


def _is_modal(roles: Catalog, names: dict[str, str]) -> bool:
    """Matrices come first, unless the shapes are named."""
    has_matrices = "A" in roles or {"M", "K"} <= set(roles)
    return {"shapes", "frequencies"} <= set(roles) and (not has_matrices or "shapes" in names)


def _of_modal(path: Path, roles: Catalog) -> Catalog:
    assume(f"The frequencies in {path} are taken to be in rad/s. If they are in Hz, multiply them by 2π.")
    if unused := [role for role in "BC" if role in roles]:
        assume(
            f"{' and '.join(unused)} in {path} play no part, as a modal model is forced and read everywhere. For your "
            "own sensors or actuators, give them as `Candidates`.",
            doubtful=True,
        )
    return {role: variable for role, variable in roles.items() if role in (*MODAL, "coords", "labels", "rotations")}


def _drop_doubtful(
    path: Path, roles: Catalog, names: dict[str, str], own_file: bool, given: Collection[str]
) -> list[str]:
    notes = []
    if "dt" in roles and "dt" not in names and not own_file:
        step = roles.pop("dt")
        if np.prod(step.shape) == 1 and np.any(step.read()):
            notes.append(f"{path} has a time step, but is read as continuous in time; if it is discrete, give `dt`.")
    if "A" in roles:
        mass, stiffness, _ = (roles.pop(role, None) for role in ("M", "K", "rotations"))
        if mass and stiffness and "D" in roles and "D" not in names and roles["D"].shape == mass.shape:
            del roles["D"]
            notes.append(f"D in {path} has the size of M and K, so it is taken for damping, and not as feedthrough.")
        elif mass and "E" not in roles and "E" not in names and mass.shape == roles["A"].shape:
            notes.append(f"M in {path} is not used; if it is the mass matrix, give `names={{'E': 'M'}}`.")
    elif "D" not in roles and not {"damping_ratio", "rayleigh"} & set(given):
        notes.append(
            f"{path} is read as M q'' + K q = B u, without damping; for M x' + K x = B u, "
            "give `names={'A': '-K', 'E': 'M'}`."
        )
    states = max(roles["A" if "A" in roles else "K"].shape, default=0)
    if "labels" in roles and max(roles["labels"].shape, default=0) < states:
        del roles["labels"]
    missing = {
        role: verb for role, verb in (("B", "forced"), ("C", "observed")) if role not in roles and role not in given
    }
    if missing:
        notes.append(
            f"{path} has no {' or '.join(missing)}, so the system is {' and '.join(missing.values())} everywhere."
        )
    return notes
