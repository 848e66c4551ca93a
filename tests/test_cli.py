import ast

import pytest
from support import ROOT, WORLD, run, run_json

import lrbal
from lrbal._cli.doctor import advice


@pytest.mark.ranks
def test_json_has_the_documented_keys():
    facts = run_json("place", "ginzburg-landau:n=1e3", "--sensors", 3, "--actuators", 2, "--shift", "-1e-3")
    assert (facts["rank"], facts["method"], facts["ranks"], facts["unstable"]) == (3, "matrix-free", WORLD.size, [])
    assert facts["error_bound"] is None and len(facts["hsv"]) >= 3 and "h2" not in facts
    assert [len(facts[key]) for key in ("sensors", "sensor_coords", "actuators", "actuator_coords")] == [3, 3, 2, 2]
    places = ",".join(map(str, facts["sensors"]))
    judged = run_json("evaluate", "ginzburg-landau:n=1000", "--sensors-at", places, "--shift", "-1e-3")
    assert judged["sensor_logdet"] == pytest.approx(facts["sensor_logdet"])


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("place random --rank 2", "Actuators"),
        ("reduce random:seed=3 --tol 0.1", "Error bound"),
        ("info ginzburg-landau-2d:nx=30,ny=30,inputs=2", "everywhere (no C)"),
        ("doctor", "BLAS"),
    ],
)
def test_text_reports(command, words):
    status, out, _ = run(*command.split())
    assert status == 0 and words in out


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("place random", 2, "nothing to place"),
        ("place random --sensors x", 2, "--help"),
        ("place random:m=3 --sensors 1", 2, "no setting m=3"),
        ("place random:n=2.5 --sensors 1", 2, "whole number"),
        ("place nowhere.mat --sensors 1", 2, "does not exist"),
        ("place random --sensors 2 --min-distance 1", 2, "--coords"),
        ("place random --sensors 2 --closed-loop", 2, "both sensors and actuators"),
        ("evaluate random --sensors-at 25", 2, "0 to 24"),
        ("reduce random --rank 2 --tol 0.1", 2, "not both"),
        ("reduce ginzburg-landau --rank 2 --max-steps 3", 3, "did not converge"),
    ],
)
def test_errors_are_one_line_with_a_status(command, status, words):
    found = run(*command.split(), "--quiet")
    assert found[:2] == (status, "") and words in found[2] and found[2].count("\n") == 1


def test_doctor_advises_on_a_poor_installation():
    blas = [{"library": "openblas", "kernel": "Prescott", "threads": 8}]
    poor = {"mpi": "Open MPI", "petsc": {"solvers": [], "scalars": "complex"}, "blas": blas, "cores": 2}
    text = " ".join(advice(poor, ["avx2", "avx512f"]))
    assert "OPENBLAS_CORETYPE=SkylakeX" in text and "OMP_NUM_THREADS=2" in text and "lacks MUMPS" in text
    blas = [{"library": "openblas", "kernel": "Haswell", "threads": 2}]
    assert not advice(poor | {"blas": blas, "petsc": {"solvers": ["mumps"], "scalars": "complex"}}, ["avx2"])


LAYERS = """_base _parallel _backends _storage _system _gramians _balancing _selection _control models _plots _io
_api __init__ _cli __main__"""


def test_imports_point_down_the_layers():
    order = LAYERS.split()
    for path in (ROOT / "lrbal").rglob("*.py"):
        layer = path.relative_to(ROOT / "lrbal").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for package, _, rest in (name.partition(".") for name in names):
                if package == "lrbal":
                    assert order.index(rest.split(".")[0] or "__init__") <= order.index(layer), path
                assert package != "mpi4py" or layer == "_parallel", path
                assert package not in ("petsc4py", "slepc4py") or path.name.startswith("petsc_"), path


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    for name in [*lrbal.__all__, *lrbal.models.__all__]:
        assert name in reference
