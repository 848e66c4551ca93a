"""What a folder holds before a result is saved there, and which of it must not be lost."""

import itertools
import mmap
import shutil
from collections.abc import Iterable
from pathlib import Path

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._base import InputError, warn
from lrbal._parallel.comm import Comm
from lrbal._settings import case_folder
from lrbal._storage import archive

# The files that only some results have, and what shows that lrbal wrote them.
_MARKS = {
    "placement.csv": b",format_version",
    **dict.fromkeys(("reduced.mat", "controller.mat", "places.vtp", "fields.vtu"), archive.VERSION_NAME.encode()),
}
_UNCERTAINTY = b'_uncertainty"'  # ends the name of an array in fields.vtu


def require_inputs_spared(folder: Path, inputs: Iterable[Path]) -> None:
    """Raise if saving would replace one. A result, or the mesh of its fields.vtu, may serve again. Not collective."""
    for path, name in itertools.product(inputs, ("result.h5", *_MARKS)):
        target = folder / name
        if not _is_same_file(path, target):
            continue
        is_result = name == "result.h5" and archive.kind_of(target) == "result"
        is_own_mesh = name == "fields.vtu" and _contains(target, _MARKS[name])
        if not is_result and not is_own_mesh:
            raise InputError(f"{path} is an input, and the results would replace it; choose another `folder`.")


def is_reopened_from(folder: Path, plant: ReducedPlant) -> bool:
    """Collective."""
    origin = plant.origin.stored_in
    return origin is not None and plant.states.comm.decide(lambda: _is_same_file(origin, folder / "result.h5"))


def keep_what_needs_the_system(folder: Path, plant: ReducedPlant) -> None:
    """Before a result is saved over the one that it was read from, which may have more than it can write.

    Collective.
    """
    comm = plant.states.comm
    with archive.read(folder / "result.h5", "result", comm) as stored:
        stored_rank = stored.length("scales")
    if stored_rank > plant.rank:
        copy = _copy_aside(folder / "result.h5", comm)
        warn(f"the new result has {plant.rank} of the {stored_rank} stored modes; {copy} keeps them all.")
    if comm.decide(lambda: _contains(folder / "controller.mat", _MARKS["controller.mat"])):
        copy = _copy_aside(folder / "controller.mat", comm)
        warn(f"a stored result gives no controller; that of the earlier places is now {copy}.")
    if comm.decide(lambda: _contains(folder / "fields.vtu", _UNCERTAINTY)):
        warn(
            f"the uncertainty in {folder / 'fields.vtu'} is still that of the earlier sensors. To renew it, start "
            "from the system or the data."
        )


def warn_of_further_cases(folder: Path, count: int, comm: Comm) -> None:
    """Those of an earlier result with more operating points. They may be dear to make again, so they stay.

    Collective.
    """
    if comm.decide((case_folder(folder, count) / "result.h5").exists):
        warn(f"{case_folder(folder, count)} and any later ones are left from an earlier result, with its places.")


def remove_if_own(path: Path) -> None:
    """A file of the user's may have the same name. Not collective."""
    if _contains(path, _MARKS[path.name]):
        path.unlink()


def _copy_aside(path: Path, comm: Comm) -> Path:
    names = (path.with_stem(f"{path.stem}-earlier-{number}") for number in itertools.count(1))
    copy = comm.decide(lambda: next(name for name in names if not name.exists()))
    with archive.whole_file(copy, comm) as partial:
        comm.on_root(lambda: shutil.copyfile(path, partial))
    return copy


def _is_same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except (OSError, ValueError):  # one is missing, or is no path at all
        return False


def _contains(path: Path, mark: bytes) -> bool:
    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return content.find(mark) >= 0
    except (OSError, ValueError):  # it is missing, or empty
        return False
