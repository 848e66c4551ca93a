"""The library's messages name arguments in backticks, as Python spells them. Here those become flags."""

import re
from argparse import ArgumentParser
from functools import cache

from lrbal._cli import arguments

# What is not a keyword in Python, or is another one.
_FLAGS = {"System.shifted": "--shift", "LQG": "--lqg", "Samples": "--samples", "folder": "--out", "allowed": "--allow"}
_FLAGS["Candidates"] = "--sensor-candidates"
_ARGUMENT = re.compile(r"`([\w.]+)(?:=([^`]*)|\(([^`]*)\))?`")


def with_flags(message: str) -> str:
    """`method='dense'` becomes --method dense, and `names={'A': '-K'}` becomes --names A=-K."""

    def spelled(found: re.Match[str]) -> str:
        name, value = found[1], found[2] or found[3]
        flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
        if flag not in _known_flags():
            return found[0]
        if value == "False":
            return f"{flag} none"
        if value in (None, "True"):
            return flag
        return f"{flag} " + re.sub(r"[][(){}']", "", value.replace("': '", "=").replace(", ", ","))

    return _ARGUMENT.sub(spelled, message)


@cache
def _known_flags() -> set[str]:
    return _flags_of(arguments.parser())


def _flags_of(parser: ArgumentParser) -> set[str]:
    flags: set[str] = set()
    for action in parser._actions:  # noqa: SLF001  # argparse has no public list of them
        flags.update(action.option_strings)
        for command in action.choices.values() if isinstance(action.choices, dict) else ():
            flags |= _flags_of(command)
    return flags
