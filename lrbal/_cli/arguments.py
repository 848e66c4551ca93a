"""The command line's grammar."""

import argparse
import re
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from lrbal._base import VERSION, InputError
from lrbal._settings import BACKENDS, METHODS
from lrbal._snapshots.snapshots import RESPONSES
from lrbal._structures.freedoms import MEASURES

_SOURCE = """a file or a folder of matrices; an earlier result.h5; or a built-in model such as
ginzburg-landau:n=100000,mu0=0.38 (also ginzburg-landau-2d and -3d, chen-rowley, random)"""

RULES = {
    "allow": ("FILE|surface", "indices or labels of the allowed candidates, or a mask; or the mesh's outer surface"),
    "fixed": ("I,J,…", "places that exist already, by index or label; they count towards the number"),
    "min-distance": ("D", "least distance between two places of a kind"),
    "costs": ("FILE", "a price for each candidate, in units of log determinant unless there is a budget"),
    "groups": ("FILE", "a number for each candidate; equal ones are one place, at the highest of their prices"),
    "budget": ("B", "the most that the places of a kind may cost; their number is then an upper limit"),
}

EXAMPLES = {
    "place": [
        ("five sensors and five actuators on a built-in model", "place ginzburg-landau --sensors 5 --actuators 5"),
        ("your own matrices, with a picture", "place model.mat --sensors 6 --candidates states --out result"),
        ("as few noisy sensors as leave an error of 10%", "place model.mat --noise 0.01 --target-error 0.1"),
        ("for LQG control", "place chen-rowley --closed-loop --sensors 2 --actuators 2 --refine"),
        ("for two operating points, if one sensor may fail", "place slow.mat fast.mat --sensors 4 --failures 1"),
        ("from a solver's output", "place --direct run.pvd --fields U --sensors 4 --out result"),
    ],
    "reduce": [
        ("a reduced model of order 20", "reduce model.mat --rank 20 --out result"),
        ("a structure with 2% damping", "reduce structure.mat --damping-ratio 0.02 --rank 12"),
    ],
    "project": [("start vectors for three adjoint runs", "project --direct run.pvd --modes 3 --out starts")],
    "evaluate": [
        ("how good the sensors that you have are", "evaluate model.mat --sensors-at 3,17 --noise 0.01"),
        ("the H2 norm of a control loop", "evaluate chen-rowley --closed-loop --sensors-at 51 --actuators-at 48"),
    ],
    "info": [("check what was read, before a long run", "info model.mat")],
    "doctor": [("check the installation", "doctor")],
}

_INDEX = re.compile(r"\s*[0-9]{1,15}\s*")  # indices pass through doubles, which hold 15 digits exactly
_NUMBER = re.compile(r"\s*[+-]?[0-9]*\s*")  # no label, though it is no index either
_PETSC_PREFIX = "-lrbal_"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when another flag is added.
        super().__init__(**options, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that --shift -1e-3 is a number

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'.")


def _examples(lines: Iterable[tuple[str, str]]) -> str:
    return "examples:\n" + "\n".join(f"  # {purpose}\n  lrbal {command}" for purpose, command in lines)


def parser() -> argparse.ArgumentParser:
    description = "Place sensors and actuators on large linear systems."
    top = _Parser(prog="lrbal", description=description, epilog=_examples(own[0] for own in EXAMPLES.values()))
    top.add_argument("--version", action="version", version=f"lrbal {VERSION}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=text, description=text[0].upper() + text[1:] + ".", epilog=_examples(EXAMPLES[name])
        )
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.add_argument("--quiet", action="store_true", help="show no progress")
        if name != "doctor":
            _add_source(sub, matrices=name != "project", several=name in ("place", "evaluate"))
        return sub

    place = command("place", "choose sensors and actuators")
    place.add_argument("--sensors", type=int, metavar="K", help="how many sensors")
    place.add_argument("--actuators", type=int, metavar="K", help="how many actuators")
    place.add_argument("--refine", action="store_true", help="search longer for better places")
    place.add_argument("--pivots", action="store_true", help="take the pivots, with no search after them")
    place.add_argument("--separate", action="store_true", help="keep sensors off the actuators' points")
    place.add_argument(
        "--target-error", type=float, metavar="F", help="take the fewest sensors that reach this share of the RMS"
    )
    _add_selection(place)

    reduce = command("reduce", "compute a balanced reduced model")
    reduce.add_argument("--rank", type=int, metavar="R", help="its order, unstable modes included")
    reduce.add_argument("--tol", type=float, metavar="T", help="its error bound over the largest HSV")

    project = command("project", "write start vectors for the adjoint runs")
    project.add_argument("--modes", type=int, metavar="K", help="how many POD modes")
    project.add_argument("--energy", type=float, metavar="F", help="or the share of the energy, like 0.9999")

    evaluate = command("evaluate", "judge given places")
    evaluate.add_argument(
        "--sensors-at", type=_indices, default=[], metavar="I,J,…", help="zero-based indices, or labels"
    )
    evaluate.add_argument(
        "--actuators-at", type=_indices, default=[], metavar="I,J,…", help="zero-based indices, or labels"
    )
    evaluate.add_argument("--controller", metavar="FILE", help="judge this controller, such as a controller.mat")
    _add_selection(evaluate)

    command("info", "show what was read, and how it would be solved")
    command("doctor", "check MPI, PETSc, the solvers, the BLAS kernel and the threads")
    return top


def _add_source(sub: argparse.ArgumentParser, matrices: bool, several: bool) -> None:
    if several:
        sub.add_argument("source", nargs="*", metavar="SOURCE", help=f"{_SOURCE}. Several are operating points.")
    elif matrices:
        sub.add_argument("source", nargs="?", metavar="SOURCE", help=_SOURCE)
    _add_system(sub, matrices)
    _add_snapshots(sub, matrices)
    _add_running(sub, matrices)


def _add_system(sub: argparse.ArgumentParser, matrices: bool) -> None:
    add = sub.add_argument_group("system").add_argument
    if matrices:
        add("--names", type=_pairs, metavar="A=K,…", help="which variable of the file plays which role")
        add("--boundary", metavar="FILE|none", help="the states that a Dirichlet condition holds, in place of a guess")
        add("--shift", type=float, metavar="ALPHA", help="use A - ALPHA·E")
        add("--damping-ratio", type=float, metavar="Z", help="for a structure: the same ratio for every mode")
        add("--rayleigh", type=_numbers, metavar="ALPHA,BETA", help="for M and K: D = ALPHA·M + BETA·K")
        add(
            "--measure",
            choices=MEASURES,
            help="for a structure: what C, or a sensor, reads; by default the displacement",
        )
    add("--dt", type=float, help="the system is in discrete time")
    add("--weights", metavar="FILE", help="cell sizes or a mass matrix; FILE:NAME picks a variable")
    add("--coords", metavar="FILE", help="a position for each state")
    add("--mesh", metavar="FILE", help="gives the positions, the cell sizes and the shape of the domain")


def _add_snapshots(sub: argparse.ArgumentParser, matrices: bool) -> None:
    add = sub.add_argument_group("snapshots").add_argument
    add("--direct", nargs="+", action="extend", metavar="PATH", help="impulse responses, in place of SOURCE")
    add("--step", type=float, metavar="H", help="the time between snapshots, unless the files say")
    add("--times", metavar="FILE", help="or their times, if uneven")
    add("--fields", type=_names, metavar="U,T", help="the arrays that make up the state")
    add("--base", metavar="PATH|first|last", help="subtract this field from every direct snapshot")
    add("--response", choices=RESPONSES, help="what the direct runs are; by default impulse responses")
    if matrices:
        add(
            "--samples", nargs="+", action="extend", metavar="PATH", help="any collection of fields, in place of SOURCE"
        )
        add("--adjoint", nargs="+", action="extend", metavar="PATH", help="adjoint impulse responses")
        add("--horizon", type=float, metavar="T", help="how long --method snapshots simulates")
        add("--output-modes", type=int, metavar="K", help="how many adjoint runs it makes")


def _add_running(sub: argparse.ArgumentParser, matrices: bool) -> None:
    add = sub.add_argument_group("running", "PETSc options follow as -lrbal_ksp_type gmres.").add_argument
    add("--method", choices=METHODS, default="auto")
    add("--backend", choices=BACKENDS, default="auto")
    add("--memory", type=_bytes, metavar="SIZE", help="the budget over all ranks, like 6GB")
    if matrices:
        add("--band", type=_numbers, metavar="LOW,HIGH", help="only these frequencies, in radians per unit time")
        add("--max-steps", type=int, metavar="N", help="of ADI, or of a simulation")
        add("--assume-stable", action="store_true", help="do not look for unstable modes that B and C miss")
    add("--checkpoint", metavar="DIR", help="save to, and resume from, this folder")
    add("--out", metavar="DIR", required=not matrices, help="write the results to this folder")


def _add_selection(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--rank", type=int, metavar="R", help="how many modes; by default the larger count, doubled for a structure"
    )
    sub.add_argument(
        "--candidates", choices=("io", "states"), default="io", help="rows of C and columns of B, or states"
    )
    sub.add_argument("--sensor-candidates", metavar="FILE", help="your own: a row over the states for each")
    sub.add_argument("--actuator-candidates", metavar="FILE", help="your own: a column over the states for each")
    sub.add_argument("--failures", type=int, default=0, metavar="1", help="plan for the loss of any one sensor")
    sub.add_argument("--noise", metavar="S", help="the standard deviation of a reading: a number, or a file of them")
    sub.add_argument(
        "--closed-loop", action="store_true", help="for LQG control; a Kalman filter, if there are only sensors"
    )
    sub.add_argument("--lqg", type=_pairs, metavar="Q=…,R=…", help="Q, R, W and V: each a number or a file")
    sub.add_argument("--sample-time", type=float, metavar="DT", help="in closed loop: the interval between readings")
    _add_constraints(sub)


def _add_constraints(sub: argparse.ArgumentParser) -> None:
    types: dict[str, Callable[[str], object]] = {"fixed": _indices, "min-distance": float, "budget": float}
    group = sub.add_argument_group(
        "constraints", "For one kind alone, write --sensor-allow, --actuator-fixed and so on."
    )
    for name, (metavar, text) in RULES.items():
        kind = types.get(name, str)
        group.add_argument(f"--{name}", type=kind, metavar=metavar, help=text)
        for prefix in ("sensor", "actuator"):
            group.add_argument(f"--{prefix}-{name}", type=kind, help=argparse.SUPPRESS)


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers with commas between them") from None


def _names(text: str) -> list[str]:
    return text.split(",")


def _indices(text: str) -> list[int | str]:
    parts = text.split(",")
    if any(_NUMBER.fullmatch(part) and not _INDEX.fullmatch(part) for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of zero-based indices or labels, like 3,17,42")
    return [int(part) if _INDEX.fullmatch(part) else part.strip() for part in parts]


def _pairs(text: str) -> dict[str, str]:
    pairs = {}
    for part in text.split(","):
        key, equals, value = part.partition("=")
        if not equals:
            raise argparse.ArgumentTypeError(f"{text!r} is not a list of the form key=value,key=value")
        pairs[key.strip()] = value.strip()
    return pairs


def _bytes(text: str) -> float:
    found = re.fullmatch(r"([0-9]*\.?[0-9]+) ?([kMGT])(i?)B?", text, re.I)
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size with a unit, like 500MB or 6GB")
    number, prefix, binary = found.groups()
    base = 1024 if binary else 1000
    power = 1 + "kmgt".index(prefix.lower())
    return float(number) * base**power


def split_petsc_options(arguments: list[str]) -> tuple[list[str], list[str]]:
    """lrbal's own arguments, and the `-lrbal_…` options with their values."""
    own: list[str] = []
    petsc: list[str] = []
    previous = ""
    for word in arguments:
        is_flag = re.match(r"--?[a-zA-Z]", word)
        is_value = previous.startswith(_PETSC_PREFIX) and not is_flag
        if word.startswith(_PETSC_PREFIX) or is_value:
            petsc.append(word)
        else:
            own.append(word)
        previous = word
    return own, petsc
