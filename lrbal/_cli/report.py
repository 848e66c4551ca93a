"""Facts as text for people."""

from typing import Any

from lrbal._base import gigabytes

Facts = dict[str, Any]


def text(command: str, facts: Facts) -> str:
    lines = {"project": _projection, "doctor": _doctor}.get(command, _result if "hsv" in facts else _system)(facts)
    return "\n".join(lines)


def _result(facts: Facts) -> list[str]:
    kept, closed = facts["rank"] - len(facts["unstable"]), "h2" in facts
    shown = facts["hsv"][: min(facts["rank"] if closed else kept, 12)]
    lines = [
        f"Rank {facts['rank']} by the {facts['method']} method, with {facts['backend']} on {_ranks(facts)}.",
        f"{'Controller HSVs' if closed else 'Hankel singular values'}: {_numbers(shown)}{' …' * (kept > 12)}",
    ]
    if facts["unstable"]:
        lines.append(
            "Unstable eigenvalues: "
            + ", ".join(f"{re:.6g} {'+-'[im < 0]} {abs(im):.6g}i" for re, im in facts["unstable"])
        )
    if facts["error_bound"] is not None:
        lines.append(f"Error bound: {facts['error_bound']:.4g}")
    for kind in ("sensor", "actuator"):
        if f"{kind}s" in facts:
            lines += ["", *_places(facts, kind)]
    if closed:
        lines += [
            "",
            f"Closed-loop H2 norm: {facts['h2']:.6g}"
            if facts["stabilises"]
            else "These places cannot stabilise the plant.",
        ]
    return lines


def _places(facts: Facts, kind: str) -> list[str]:
    coords, labels, evidence = (facts.get(f"{kind}_{part}") for part in ("coords", "labels", "evidence"))
    lines = [f"{kind.capitalize() + 's':9} {'index':>10}" + ("   position" if coords else "")]
    for k, index in enumerate(facts[f"{kind}s"]):
        position = "".join(f" {_number(x):>10}" for x in coords[k]) if coords else ""
        lines.append(f"{k + 1:9} {index:10}{position}" + (f"   {labels[k]}" if labels else ""))
    assert evidence is not None

    def bounded(name: str, word: str) -> str:
        bound = evidence[f"{name}_bound"]
        return _number(evidence[name]) + ("" if bound is None else f" (guaranteed at {word} {bound:.4g})")

    lines.append(f"  log det {bounded('logdet', 'least')}, trace {_number(evidence['trace'])}")
    lines.append(f"  interpolation constant {bounded('interpolation', 'most')}")
    if evidence["percentile"] is not None:
        lines.append(f"  log det above {evidence['percentile']:.1f}% of random placements")
    return lines


def _system(facts: Facts) -> list[str]:
    absent = {"inputs": "everywhere (no B)", "outputs": "everywhere (no C)", "dt": "continuous time"}

    def shown(key: str, value: Any) -> Any:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return absent.get(key, "none") if value is None else value

    return [f"{key.replace('_', ' '):13} {shown(key, value)}" for key, value in facts.items()]


def _projection(facts: Facts) -> list[str]:
    lines = [f"{name}   {100 * share:.4g}% of the energy" for name, share in zip(facts["files"], facts["energy"])]
    return [
        *lines,
        f"Together they miss {max(1 - sum(facts['energy']), 0):.1e} of it.",
        "Run the adjoint from each, at the same times. Then: lrbal place --direct … --adjoint … --step H",
    ]


def _doctor(facts: Facts) -> list[str]:
    petsc = facts["petsc"]
    rows = [
        ("Versions", ", ".join(f"{name} {version}" for name, version in facts["versions"].items())),
        ("MPI", f"{facts['mpi']}, on {_ranks(facts)}" if facts["mpi"] else "not found"),
        (
            "PETSc",
            "{version}, {scalars}, {index_bits}-bit indices; SLEPc {slepc}".format(**petsc) if petsc else "not found",
        ),
        ("Solvers", ", ".join(["SciPy's SuperLU", *(petsc["solvers"] if petsc else [])])),
        *(("BLAS", "{library}: {kernel} kernel, {threads} threads".format(**pool)) for pool in facts["blas"]),
        ("Machine", f"{facts['cores']} cores for each rank, {gigabytes(facts['memory'])} of memory"),
        *(("Advice", line) for line in facts["advice"]),
    ]
    return [f"{name:9} {value}" for name, value in rows]


def _ranks(facts: Facts) -> str:
    return f"{facts['ranks']} rank" + "s" * (facts["ranks"] > 1)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.6g}"


def _numbers(values: list[float]) -> str:
    return "  ".join(map(_number, values)) or "none kept"
