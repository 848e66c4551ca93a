"""The `lrbal` command: one message and one exit status, however many ranks there are."""

import contextlib
import io
import json
import logging
import os
import signal
import sys
import time
import warnings

from lrbal._base import ConvergenceError, InputError, log
from lrbal._cli import arguments, commands, report
from lrbal._cli.doctor import doctor
from lrbal._cli.wording import with_flags
from lrbal._parallel.comm import Comm, as_comm
from lrbal._parallel.launch import launch
from lrbal._progress import is_watched, say, showing_progress
from lrbal._storage.checkpoint import Interrupted
from lrbal._tuning import Waits

_STATUS = {InputError: 2, ConvergenceError: 3, MemoryError: 1, OSError: 1}
_SIGNAL_STATUS = 128  # plus the signal's number, as shells report it
_INTERRUPTED_STATUS = _SIGNAL_STATUS + signal.SIGINT
_GRACE_SECONDS = 5  # the launcher ends all ranks when one fails, and rank 0 must get to speak

_PAUSE_DIVISOR = 20  # a pause is also this part of the time so far, so the lines grow only with its logarithm


def main(argv: list[str] | None = None) -> int:
    own, petsc = arguments.split_petsc_options(sys.argv[1:] if argv is None else argv)
    if petsc:
        os.environ["PETSC_OPTIONS"] = " ".join([os.environ.get("PETSC_OPTIONS", ""), *petsc])
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows, or a C locale, lacks many characters
    speaks = launch().rank == 0
    comm = None
    try:
        comm = as_comm(None)
        speaks = comm.rank == 0
        stdout = sys.stdout if speaks else io.StringIO()
        with contextlib.redirect_stdout(stdout), comm.together():
            _run(own, comm)
        return 0
    except BrokenPipeError:
        return 1
    except (InputError, ConvergenceError, MemoryError, OSError) as error:
        cause = str(error) or "out of memory; use more nodes, or a lower --memory."
        message = f"error: {cause}"
        status = next(status for kind, status in _STATUS.items() if isinstance(error, kind))
    except Interrupted as stop:
        message = str(stop)
        status = _SIGNAL_STATUS + stop.number
    except KeyboardInterrupt:
        if comm is not None and comm.size > 1:  # the others may not have seen it
            comm.mpi.Abort(_INTERRUPTED_STATUS)
        message = "interrupted; with --checkpoint DIR the work would be kept."
        status = _INTERRUPTED_STATUS
    except Exception:
        if speaks:
            raise
        return 1
    if speaks:
        _say(message)
    elif comm is None:
        time.sleep(_GRACE_SECONDS)
    return status


def _run(argv: list[str], comm: Comm) -> None:
    args = arguments.parser().parse_args(argv)
    command = doctor if args.command == "doctor" else getattr(commands, args.command)

    def show_warning(message: Warning | str, *_: object) -> None:
        if comm.rank == 0:
            _say(f"warning: {message}")

    progress = _LogLines()
    if comm.rank == 0 and not args.quiet:
        log.addHandler(progress)
        log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(), showing_progress(comm.rank == 0 and not args.quiet):
            warnings.showwarning = show_warning  # type: ignore[assignment]
            commands.prepare(args, comm)
            facts = command(args, comm)
    finally:
        log.removeHandler(progress)
    for own in (own for own in (facts, *facts.get("cases", ())) if "assumptions" in own):
        own["assumptions"] = [with_flags(sentence) for sentence in own["assumptions"]]
    output = json.dumps(facts) if args.json else report.text(args.command, facts, getattr(args, "source", None))
    print(output, flush=True)


def _say(message: str) -> None:
    say(f"lrbal: {with_flags(message)}")


class _LogLines(logging.Handler):
    """Where there is no bar, a line every few seconds: short runs say nothing, and long ones do not flood a log."""

    def __init__(self) -> None:
        super().__init__()
        self._start = self._last = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        now = time.monotonic()
        elapsed = now - self._start
        pause = max(Waits.in_force().between_lines, elapsed / _PAUSE_DIVISOR)
        if (now - self._last > pause and not is_watched()) or hasattr(record, "is_notice"):
            self._last = now
            _say(f"[{elapsed:.0f} s] {record.getMessage()}")
