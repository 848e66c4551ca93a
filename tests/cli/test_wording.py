"""The library names arguments, and only the command line spells flags."""

import ast
import re

import pytest
from support import ROOT

from lrbal._cli.wording import with_flags


def messages():
    """Every string of the library that is not a docstring, with X for what is filled in."""
    for path in (ROOT / "lrbal").rglob("*.py"):
        nodes = [] if "_cli" in path.parts else list(ast.walk(ast.parse(path.read_text())))
        skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
        skipped |= {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in (node for node in nodes if node not in skipped):
            if isinstance(node, ast.JoinedStr):
                yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value


def test_no_message_spells_a_flag():
    assert [message for message in messages() if re.search(r"(^|[ (])--[a-z]", message)] == []


def test_every_argument_that_a_message_names_has_a_flag():
    named = {name for message in messages() for name in re.findall("`[^`]+`", message)} - {"`X`"}
    assert len(named) > 30 and [name for name in named if not with_flags(name).startswith("--")] == []


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("Raise `max_steps`, or use `method='matrix-free'`.", "Raise --max-steps, or use --method matrix-free."),
        ("`names={'A': '-K', 'E': 'M'}` or `names={'D': ''}`", "--names A=-K,E=M or --names D="),
        ("`fields=['U', 'T']`, `rayleigh=(ALPHA, BETA)`", "--fields U,T, --rayleigh ALPHA,BETA"),
        ("`refine=True`, `LQG(V=…)`, `System.shifted(ALPHA)`", "--refine, --lqg V=…, --shift ALPHA"),
        ("my `odd` file.mat does not exist", "my `odd` file.mat does not exist"),
    ],
)
def test_arguments_become_flags(python, flags):
    assert with_flags(python) == flags
