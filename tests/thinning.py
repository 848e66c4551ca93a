"""Which cases of a test still run where there is no time for all."""

from lrbal._settings import METHODS


def kept(cases):
    """The first, the last, and one for each method that those lack. `cases` are the parameters of each."""
    chosen = {0, len(cases) - 1}
    for number, case in enumerate(cases):
        if _methods(case) - {method for other in chosen for method in _methods(cases[other])}:
            chosen.add(number)
    return chosen


def _methods(value):
    if isinstance(value, dict | list | tuple):
        return {method for part in (value.values() if isinstance(value, dict) else value) for method in _methods(part)}
    return {value} if isinstance(value, str) and value in METHODS else set()
