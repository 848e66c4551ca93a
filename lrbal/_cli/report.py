"""Facts as text for people."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from lrbal._base import gigabytes

Facts = dict[str, Any]

_MOST_HSVS = 12  # that are printed, to keep the line short; --json has them all
_WHOLE_PERCENTS = 0.03
_WIDTH = 120  # of a line


def text(command: str, facts: Facts, sources: Sequence[str] | None = None) -> str:
    """`sources` name the operating points, if there are several."""
    if command == "project":
        lines = _projection(facts)
    elif command == "doctor":
        lines = _doctor(facts)
    elif "hsv" in facts:
        lines = _result(facts, sources or ())
    else:
        lines = _system({key: value for key, value in facts.items() if key != "assumptions"})
    return "\n".join([*lines, *_assumptions(facts.get("assumptions", ()))])


def _assumptions(sentences: Sequence[str]) -> list[str]:
    items = [
        textwrap.fill(
            sentence,
            _WIDTH,
            initial_indent="- ",
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        for sentence in sentences
    ]
    return ["", "Assumed:", *items] if items else []


def _result(facts: Facts, sources: Sequence[str]) -> list[str]:
    """First what a user can act on, and then what it rests on."""
    lines = []
    for kind in (kind for kind in ("sensor", "actuator") if f"{kind}s" in facts):
        lines += [*_places(facts, kind), *(_explanation(facts) if kind == "sensor" else ()), ""]
    if "h2" in facts:
        lines += [*_loop(facts), ""]
    if "sensor_failure" in facts:
        lines += [*_failure(facts), ""]
    if "cases" in facts:
        lines += [*_cases(facts, sources), ""]
    if facts.get("frequencies"):
        lines += [*_vibrations(facts), ""]
    if facts.get("of_controller"):
        lines.append("This is the balancing of a controller, so all figures are the controller's and not the plant's.")
    library = "" if facts["method"] in ("samples", "snapshots") else f"with {facts['backend']} "  # data need no solver
    lines += [f"Rank {facts['rank']} by the {facts['method']} method, {library}on {_ranks(facts)}."]
    lines += [_hsvs(facts)]
    if facts["unstable"]:
        eigenvalues = ", ".join(_complex(real, imaginary) for real, imaginary in facts["unstable"])
        lines.append(f"Unstable eigenvalues: {eigenvalues}")
    if facts["error_bound"] is not None and "h2" not in facts:
        lines.append(f"Error bound: {facts['error_bound']:.4g}")
    determinants = [
        f"{kind}s {_number(facts[key])}" for kind in ("sensor", "actuator") if (key := f"{kind}_logdet") in facts
    ]
    if determinants:
        lines.append(f"Log determinant of the gramian: {', '.join(determinants)}")
    return lines


def _failure(facts: Facts) -> list[str]:
    name, values = _aim(facts), [_figure(facts, value) for value in facts["sensor_failure"]]
    where = ", at the worst operating point" if "cases" in facts and name != "log det" else ""
    return [f"Without sensor 1, 2, … the {name} is{where}: {'  '.join(values)}"]


def _aim(facts: Facts) -> str:
    return "H2 norm" if "h2" in facts else "error" if "sensor_error" in facts else "log det"


def _figure(facts: Facts, value: float | None) -> str:
    if value is None:
        return "infinite" if "h2" in facts else "-inf"
    return f"{value:.1%}" if _aim(facts) == "error" else f"{value:.4g}"


def _cases(facts: Facts, sources: Sequence[str]) -> list[str]:
    """A line for each operating point."""
    cases, name = facts["cases"], _aim(facts)
    keys = {
        "H2 norm": "h2",
        "error": "sensor_error",
        "log det": "sensor_logdet" if "sensors" in facts else "actuator_logdet",
    }

    def own(case: Facts) -> str:
        value = case[keys[name]]
        return _figure(case, value[-1] if isinstance(value, list) else value)

    def after_failure(case: Facts) -> str:
        values = case["sensor_failure"]
        return _figure(case, None if None in values else min(values) if name == "log det" else max(values))

    def stabilised(case: Facts) -> str:
        return ", ".join(str(k) for k, is_stable in enumerate(case["stabilises_cases"], 1) if is_stable) or "none"

    columns = [["Operating point", *(f"{k} {source}" for k, source in enumerate(sources, 1))], [name, *map(own, cases)]]
    columns.append(["unstable modes", *(str(len(case["unstable"])) for case in cases)])
    if "sensor_failure" in facts:
        columns.insert(2, ["after a failure", *map(after_failure, cases)])
    if "stabilises_cases" in facts:
        columns.append(["its controller stabilises", *map(stabilised, cases)])
    widths = [max(map(len, column)) for column in columns]
    lines = ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in zip(*columns)]
    worst = next(k for k, case in enumerate(cases, 1) if all(case[key] == facts[key] for key in ("hsv", keys[name])))
    return [*lines, f"The other figures are those of the worst, which is {worst}."]


def _vibrations(facts: Facts) -> list[str]:
    frequencies, more = facts["frequencies"], " …" if len(facts["frequencies"]) > _MOST_HSVS else ""
    lines = [f"Natural frequencies in rad/s: {_numbers(frequencies[:_MOST_HSVS])}{more}"]
    mac = facts.get("sensor_mac", ())
    unseen = [frequencies[k] for k, row in enumerate(mac) if row[k] is None]
    pairs = [(value, j, k) for k, row in enumerate(mac) for j, value in enumerate(row[:k]) if value is not None]
    if unseen:
        lines.append(f"The sensors do not see those at {_numbers(unseen)}.")
    if pairs:
        value, j, k = max(pairs)
        lines.append(
            f"Largest MAC at the sensors: {value:.2f}, between those at {frequencies[j]:.6g} and {frequencies[k]:.6g}."
        )
    return lines


def _hsvs(facts: Facts) -> str:
    closed_loop = all(key in facts for key in ("h2", "sensors", "actuators"))
    title = "Controller HSVs" if closed_loop else "Hankel singular values"
    if facts["method"] == "samples":
        title = "Standard deviations of the POD modes"
    count = facts["rank"] if closed_loop else facts["rank"] - len(facts["unstable"])
    more = " …" if min(count, len(facts["hsv"])) > _MOST_HSVS else ""
    return f"{title}: {_numbers(facts['hsv'][: min(count, _MOST_HSVS)])}{more}"


def _places(facts: Facts, kind: str) -> list[str]:
    indices, coords, labels = facts[f"{kind}s"], facts.get(f"{kind}_coords"), facts.get(f"{kind}_labels")
    numbers = facts.get(f"{kind}_probes", range(1, len(indices) + 1))
    columns = [[f"{kind.capitalize() + 's':9} {'index':>10}", *(f"{k:9} {i:10}" for k, i in zip(numbers, indices))]]
    if coords:
        positions = [" ".join(f"{_number(x):>10}" for x in point) for point in coords]
        columns.append(["  position".ljust(len(positions[0])), *positions])
    if shares := facts.get(f"{kind}_explained"):
        last_rows = {number: row for row, number in enumerate(numbers)}
        percents = {row: _percent(share, facts) for row, share in zip(last_rows.values(), shares)}
        columns.append(["  explained", *(f"{percents.get(row, ''):>11}" for row in range(len(indices)))])
    if labels:
        columns.append(["", *(f"  {label}" for label in labels)])
    return [" ".join(row).rstrip() for row in zip(*columns)]


def _explanation(facts: Facts) -> list[str]:
    if "sensor_explained" not in facts:
        if facts["unstable"] and "h2" not in facts:
            return ["The system is unstable; --closed-loop with only --sensors judges them in a Kalman filter."]
        return []
    share, more = _percent(facts["sensor_explained"][-1], facts), _percent(facts["sensor_one_more"], facts)
    lines, held_out = [], facts.get("sensor_error_held_out")
    where = " On the samples themselves:" if held_out else ""
    if held_out:
        estimate = "the estimate" if "sensor_error" in facts else "a reconstruction"
        lines.append(f"On new fields, expect {estimate} to err by {held_out[-1]:.1%} of the samples' RMS.{where}")
    if "sensor_error" not in facts:
        return [
            *lines,
            f"Without noise they explain about {share} of the output's variance; one more would add {more}.",
        ]
    error, count = facts["sensor_error"][-1], len(facts["sensor_error"])
    bound, these = math.floor(1000 * facts["sensor_error_bound"]) / 1000, "these err" if count > 1 else "this errs"
    return [
        *lines,
        f"They explain {share} of the output's variance; one more would add {more}.",
        f"The estimate errs by {error:.1%} of the output's RMS.",
        f"No {_so_many(count, 'sensor')} can err by less than {bound:.1%}; {these} by {error:.1%}.",
    ]


def _so_many(count: int, kind: str) -> str:
    return f"{count} {kind}s" if count > 1 else f"single {kind}"


def _percent(share: float, facts: Facts) -> str:
    """Rough figures get no decimal, unless it is all that tells them from nothing or everything."""
    is_near_an_end = not _WHOLE_PERCENTS < share < 1 - _WHOLE_PERCENTS
    return f"{share:.1%}" if "sensor_error" in facts or is_near_an_end else f"{share:.0%}"


def _loop(facts: Facts) -> list[str]:
    if not facts["stabilises"]:
        growth = facts["closed_loop_growth"]
        if growth is not None:
            return [f"The closed loop is unstable: a mode grows at the rate {growth:.4g}."]
        if "actuators" not in facts:
            return ["The filter's error grows without bound."]
        return ["These places cannot stabilise the plant."]
    title = "Closed-loop H2 norm"
    if "actuators" not in facts:
        title = "H2 norm of the Kalman filter's error"
    elif "sensors" not in facts:
        title = "H2 norm of full-information control"
    lines = [f"{title}: {'infinite' if facts['h2'] is None else _number(facts['h2'])}"]
    if "h2_of_pivots" in facts:
        theirs = "give no usable loop" if facts["h2_of_pivots"] is None else f"give {facts['h2_of_pivots']:.4g}"
        lines.append(f"A search found these places, since the pivots {theirs}; --pivots takes those.")
    if "sensor_error" in facts and facts["h2"] is not None:
        lines.append(f"That is {facts['sensor_error'][-1]:.1%} of the output's RMS.")
    if facts["h2_bound"] is not None:
        places = _so_many(len(facts["h2_curve"]), "sensor" if "sensors" in facts else "actuator")
        lines.append(f"No {places} can bring H2 below {facts['h2_bound']:.4g}.")
    if len(facts["h2_curve"]) > 1:
        values = "  ".join("unstable" if h2 is None else f"{h2:.4g}" for h2 in facts["h2_curve"])
        lines.append(f"With the first 1, 2, … places: {values}")
    if "sensors" in facts and facts["h2_full_order"] is not None:
        kind = "controller" if "actuators" in facts else "filter"
        lines.append(
            f"States of the {kind}: {facts['controller_states']}. With all, H2 is {facts['h2_full_order']:.6g}."
        )
    if (growth := facts["closed_loop_growth"]) is not None:
        lines.append(f"The full closed loop is stable: its slowest mode decays at the rate {-growth:.3g}.")
    if facts["sensitivity_peak"] is not None:
        lines.append(f"Its sensitivity peaks at {facts['sensitivity_peak']:.3g}.")
    if "h2_without_fine_scales" in facts:
        lines.append(
            "Fine scales of the disturbances add a part that grows with the grid, whatever the places. "
            f"Without it, H2 is {facts['h2_without_fine_scales']:.3g}."
        )
    return lines


def _system(facts: Facts) -> list[str]:
    absent = {"inputs": "everywhere (no B)", "outputs": "everywhere (no C)", "dt": "continuous time"}
    absent |= {"pressure": "no level to settle", "freedoms": "first order", "index": "not needed"}

    def shown(key: str, value: object) -> object:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, list):
            return ", ".join(value)
        if key.endswith("_memory") and isinstance(value, int):
            return f"about {gigabytes(float(f'{value:.1g}'))}"
        return absent.get(key, "none") if value is None else value

    return [
        f"{key.replace('_', ' '):15} {shown(key, value)}" for key, value in facts.items() if value or key != "advice"
    ]


def _projection(facts: Facts) -> list[str]:
    lines = [f"{name}   {100 * share:.4g}% of the energy" for name, share in zip(facts["starts"], facts["energy"])]
    missed = max(1 - sum(facts["energy"]), 0)
    return [
        *lines,
        f"Together they miss {missed:.1e} of it.",
        "Run the adjoint from each, at the same times. Then: lrbal place --direct … --adjoint …",
    ]


def _doctor(facts: Facts) -> list[str]:
    versions = ", ".join(f"{name} {version}" for name, version in facts["versions"].items())
    mpi = f"{facts['mpi']}, on {_ranks(facts)}" if facts["mpi"] else "not found"
    petsc = "not found"
    solvers = ["SciPy's SuperLU", "pyamg", *["PARDISO"] * facts["pardiso"]]
    if facts["petsc"]:
        petsc = "{version}, {scalars}, {index_bits}-bit indices; SLEPc {slepc}".format(**facts["petsc"])
        solvers += facts["petsc"]["solvers"]
    rows = [("Versions", versions), ("MPI", mpi), ("PETSc", petsc), ("Solvers", ", ".join(solvers))]
    for pool in facts["blas"]:
        kernel = f"{pool['kernel']} kernel, " if pool["kernel"] else ""
        rows.append(("BLAS", f"{pool['library']}: {kernel}{pool['threads']} threads"))
    rows.append(("Machine", f"{facts['cores']} cores for each rank, {gigabytes(facts['memory'])} of memory"))
    for line in facts["advice"]:
        rows.append(("Advice", line))
    return [f"{name:9} {value}" for name, value in rows]


def _ranks(facts: Facts) -> str:
    count = facts["ranks"]
    return f"{count} ranks" if count > 1 else f"{count} rank"


def _complex(real: float, imaginary: float) -> str:
    sign = "-" if imaginary < 0 else "+"
    return f"{real:.6g} {sign} {abs(imaginary):.6g}i"


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.6g}"


def _numbers(values: list[float]) -> str:
    return "  ".join(map(_number, values)) or "none kept"
