"""How far long work has come: a line in the log, and a bar on a terminal or in a notebook."""

import importlib.util
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from lrbal._base import log
from lrbal._tuning import Waits

_FORMAT = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"

_bar: ContextVar[Any] = ContextVar("bar", default=None)  # False where the caller wants none


def progress(stage: str, share: float | None, detail: str) -> None:
    """`share` is how much of the stage is done, if that is known."""
    log.info("%s: %s", stage, detail)
    bar = _bar.get()
    if bar and not bar.disable:
        bar.set_description_str(f"lrbal: {stage}", refresh=False)
        bar.set_postfix_str(detail, refresh=False)
        bar.n = min(max(share or 0, 0), 1)
        bar.update(0)


def share_of_digits(first: float, now: float) -> float:
    """For an error that falls steadily from `first` times its goal."""
    return 1 - math.log(now) / math.log(first) if 1 < now <= first < math.inf else float(now <= 1)


def is_watched() -> bool:
    """Whether a bar would be seen as one, and not fill a log with its redrawings."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """The outermost call decides."""
    if _bar.get() is not None:
        yield
        return
    bar: Any = _new_bar() if wanted and is_watched() else False
    before = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(before)
        if bar:
            bar.n = bar.total  # or a notebook's stays, in red
            bar.close()


def say(line: str) -> None:
    """On stderr, above the bar if there is one."""
    bar = _bar.get()
    if bar:
        bar.clear()
    print(line, file=sys.stderr, flush=True)


def _new_bar() -> Any:
    has_widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets")
    tqdm = importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm
    waits = Waits.in_force()
    timing = {"delay": waits.before_the_bar, "mininterval": waits.between_redraws, "miniters": 0}
    layout = _FORMAT.replace("{bar:20}", "{bar}") if has_widgets else _FORMAT  # a widget takes the place of only that
    return tqdm(total=1, leave=False, dynamic_ncols=True, bar_format=layout, **timing)
