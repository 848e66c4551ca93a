"""Operating points take turns, so that only one is factored at a time. Everything here is collective."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Generic, TypeVar

from lrbal._base import concerning
from lrbal._parallel import machine

Opened = TypeVar("Opened")
Result = TypeVar("Result")


class Turns(ExitStack, Generic[Opened]):
    """A context manager for several things to open. The last one used stays open, and so has the next turn."""

    def __init__(self, openers: Sequence[Callable[[], AbstractContextManager[Opened]]]) -> None:
        super().__init__()
        self._openers = openers
        self._open: dict[int, Opened] = {}  # one at most

    def each(self, work: Callable[[int, Opened], Result], only: Sequence[int] | None = None) -> list[Result]:
        """The result for each position, and what is opened there. That is closed when another's turn comes."""
        numbers = range(len(self._openers)) if only is None else only
        results = {number: self._turn(number, work) for number in sorted(numbers, key=lambda k: k not in self._open)}
        return [results[number] for number in numbers]

    def _turn(self, number: int, work: Callable[[int, Opened], Result]) -> Result:
        with concerning(number, len(self._openers)):
            if number not in self._open:
                self._open.clear()
                self.close()
                machine.release_memory()
                self._open[number] = self.enter_context(self._openers[number]())
            return work(number, self._open[number])
