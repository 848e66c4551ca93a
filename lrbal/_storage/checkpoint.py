"""Saving long work as it goes, and at a signal."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from lrbal._base import FilePath, InputError, log
from lrbal._parallel.comm import Comm
from lrbal._storage import archive
from lrbal._storage.identity import Identity
from lrbal._tuning import Saving

State = tuple[dict[str, Any], dict[str, Any]]  # facts and arrays, as `archive.write` takes them


class Interrupted(KeyboardInterrupt):
    """A signal asked to stop, and the work so far is saved."""

    def __init__(self, number: int, folder: Path) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}; the same command resumes from {folder}.")
        self.number = number


class Checkpoint:
    """A file in `folder` for each stage of the work. With no folder it does nothing. Collective."""

    def __init__(self, folder: FilePath | None, comm: Comm, identity: Callable[[], Identity] = Identity) -> None:
        self.folder, self.comm = None if folder is None else Path(folder), comm
        self._signal, self._prefix = 0, "stage"
        self._due = time.monotonic() + Saving.in_force().least_seconds
        if self.folder is not None:
            archive.prepare_folder(self.folder, comm)
            self._identity = identity()
            for name in comm.decide(lambda: sorted(path.name for path in Path(folder or "").glob("stage-*.h5"))):
                with archive.read(self.folder / name, "checkpoint", comm) as stored:
                    if not self._identity.matches(stored.facts):
                        raise InputError(
                            f"{self.folder} holds the checkpoint of another system or other data; "
                            "choose another folder, or remove that one."
                        )

    def named(self, part: str) -> "Checkpoint":
        """From now on, keep the stages apart from those of other parts of the work."""
        self._prefix = f"stage-{part}"
        return self

    @contextmanager
    def resume(self, stage: str) -> Iterator[archive.Archive | None]:
        """What was last saved for this stage, if anything."""
        path = self.folder and self.folder / f"{self._prefix}-{stage}.h5"
        if path is None or not self.comm.decide(path.exists):
            yield None
            return
        log.info("resuming from %s", path, extra={"is_notice": True})
        with archive.read(path, "checkpoint", self.comm) as stored:
            yield stored

    def offer(self, stage: str, state: Callable[[], State]) -> None:
        """Save if it is time to. After a signal, save and stop."""
        if self.folder is None:
            return
        due, number = self.comm.max(np.array([time.monotonic() > self._due, self._signal], int))
        if due or number:
            self.save(stage, *state())
        if number:
            raise Interrupted(int(number), self.folder)

    def save(self, stage: str, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        if self.folder is not None:
            start, saving = time.monotonic(), Saving.in_force()
            facts = {**facts, **self._identity.facts}
            archive.write(self.folder / f"{self._prefix}-{stage}.h5", "checkpoint", self.comm, facts, arrays)
            self._due = time.monotonic() + max(saving.least_seconds, saving.work_per_save * (time.monotonic() - start))

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Put off SIGTERM and Ctrl-C until the next `offer`. A second signal acts at once."""
        if self.folder is None or threading.current_thread() is not threading.main_thread():
            yield
            return

        def note(number: int, _frame: FrameType | None) -> None:
            self._signal = number
            signal.signal(number, before[number])

        numbers: tuple[int, ...] = (signal.SIGTERM, signal.SIGINT)
        before = {number: signal.getsignal(number) or signal.SIG_DFL for number in numbers}
        for number in numbers:
            signal.signal(number, note)
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        if number := int(self.comm.max(self._signal)):
            raise Interrupted(number, self.folder)
