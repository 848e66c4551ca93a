"""The `lrbal` command: one message and one exit status, however many ranks there are."""

import contextlib
import io
import json
import logging
import os
import sys
import time
import warnings

from lrbal._base import ConvergenceError, InputError, log
from lrbal._cli import arguments, commands, report
from lrbal._cli.doctor import doctor
from lrbal._parallel import machine
from lrbal._parallel.comm import Comm, as_comm
from lrbal._storage.checkpoint import Interrupted

_STATUS = {InputError: 2, ConvergenceError: 3, MemoryError: 1, OSError: 1}


def main(argv: list[str] | None = None) -> int:
    own, petsc = arguments.split_petsc_options(sys.argv[1:] if argv is None else argv)
    if petsc:
        os.environ["PETSC_OPTIONS"] = " ".join([os.environ.get("PETSC_OPTIONS", ""), *petsc])
    speaks, comm = machine.launched()[0] == 0, None
    try:
        comm = as_comm(None)
        speaks = comm.rank == 0
        with contextlib.redirect_stdout(sys.stdout if speaks else io.StringIO()), comm.together():
            _run(own, comm)
        return 0
    except BrokenPipeError:
        return 1
    except (InputError, ConvergenceError, MemoryError, OSError) as error:
        message = f"error: {str(error) or 'out of memory; use more nodes, or a lower --memory.'}"
        status = next(status for kind, status in _STATUS.items() if isinstance(error, kind))
    except Interrupted as stop:
        message, status = str(stop), 128 + stop.number
    except KeyboardInterrupt:
        if comm is not None and comm.size > 1:  # the others may not have seen it
            comm.mpi.Abort(130)
        message, status = "interrupted; with --checkpoint DIR the work would be kept.", 130
    except Exception:
        if speaks:
            raise
        return 1
    if speaks:
        print(f"lrbal: {message}", file=sys.stderr, flush=True)
    elif comm is None:
        time.sleep(5)  # the launcher ends all ranks when one fails, and rank 0 must get to speak
    return status


def _run(argv: list[str], comm: Comm) -> None:
    args = arguments.parser().parse_args(argv)
    progress = _Progress()
    if comm.rank == 0 and not args.quiet:
        log.addHandler(progress)
        log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: progress.say(f"warning: {message}") if comm.rank == 0 else None
            commands.prepare(args, comm)
            facts = (doctor if args.command == "doctor" else getattr(commands, args.command))(args, comm)
    finally:
        log.removeHandler(progress)
    print(json.dumps(facts) if args.json else report.text(args.command, facts), flush=True)


class _Progress(logging.Handler):
    """A line on stderr every few seconds, so that short runs say nothing and long ones do not flood a log."""

    def __init__(self) -> None:
        super().__init__()
        self._start = self._last = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        now = time.monotonic()
        if now - self._last > max(2, (now - self._start) / 20) or str(record.msg).startswith("resuming"):
            self._last = now
            self.say(f"[{now - self._start:.0f} s] {record.getMessage()}")

    def say(self, message: str) -> None:
        print(f"lrbal: {message}", file=sys.stderr, flush=True)
