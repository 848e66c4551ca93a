"""The bar on a terminal, plain lines in a log, and the examples in the help."""

import io
import sys

import pytest
from support import run

import lrbal
from lrbal._cli import arguments, main
from lrbal._tuning import Waits

REDUCE = ["reduce", "ginzburg-landau:n=600", "--rank", "2"]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def at_once(tune):
    tune(Waits(before_the_bar=0, between_redraws=0, between_lines=0))


def shown_by(work, stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    work()
    return stream.getvalue()


def test_a_terminal_gets_a_bar_with_the_stage(at_once, monkeypatch):
    shown = shown_by(lambda: main.main(REDUCE), Terminal(), monkeypatch)
    assert "\rlrbal: scouting 100%|" in shown and "\rlrbal: projection" in shown and "\n" not in shown
    assert shown_by(lambda: main.main([*REDUCE, "--quiet"]), Terminal(), monkeypatch) == ""


def test_a_notebook_gets_one_too_and_a_script_does_not(at_once, monkeypatch):
    def work():
        lrbal.balance(lrbal.models.ginzburg_landau(600), 2)

    assert shown_by(work, io.StringIO(), monkeypatch) == ""
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    assert "%|" in shown_by(work, io.StringIO(), monkeypatch)


def test_a_log_gets_plain_lines(at_once):
    _, _, shown = run(*REDUCE)
    assert "] scouting: step" in shown and "\r" not in shown


@pytest.mark.parametrize("command", arguments.EXAMPLES)
def test_the_help_ends_with_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit):
        arguments.parser().parse_args([command, "--help"])
    assert capsys.readouterr().out.rstrip().endswith(arguments.EXAMPLES[command][-1][1])
    for _, line in arguments.EXAMPLES[command]:
        assert arguments.parser().parse_args(line.split()).command == command


def test_the_help_survives_a_narrow_encoding(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    with pytest.raises(SystemExit):
        main.main(["place", "--help"])
    assert b"--sensors" in stream.buffer.getvalue()
