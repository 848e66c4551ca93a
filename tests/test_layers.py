"""Which part of the package may import which."""

import ast
import re

from support import ROOT

LAYERS = """_base _assumptions _tuning _progress _pair _facade _parallel _settings _backends _storage _model
_structures _io _system _gramians _balancing _snapshots _selection _methods _sources _control _pipeline models _results
_loading _api __init__ _cli __main__"""


def test_imports_point_down_the_layers():
    order = LAYERS.split()
    for path in (ROOT / "lrbal").rglob("*.py"):
        layer = path.relative_to(ROOT / "lrbal").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            names = (
                [f"lrbal.{a.name}" if node.module == "lrbal" else node.module for a in node.names]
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


def test_no_two_modules_share_a_name():
    names = [path.name for path in (ROOT / "lrbal").rglob("[!_]*.py")]
    assert len(names) == len(set(names))


def test_the_modules_that_the_architecture_page_names_exist():
    named = re.findall(r"`(_[\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 30 and [name for name in named if not (ROOT / "lrbal" / name).exists()] == []
