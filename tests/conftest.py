"""Tests marked `ranks` run alone, and on every rank under mpiexec."""

import contextlib
import faulthandler
import importlib.util
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import thinning
from hypothesis import HealthCheck, settings
from support import CI, DATA, ROOT, WORLD

settings.register_profile(
    "lrbal", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("lrbal")


@pytest.fixture(autouse=True)
def time_out():
    faulthandler.dump_traceback_later(300, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


def pytest_runtest_logreport(report):
    if report.failed and WORLD.size > 1:  # the other ranks may be waiting for this one
        print(f"rank {WORLD.rank}: {report.nodeid} failed\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        WORLD.mpi.Abort(1)


@pytest.fixture
def data():
    if not DATA.is_dir():
        (pytest.fail if CI else pytest.skip)(f"the benchmark systems are not in {DATA}; set LRBAL_DATA")
    return DATA


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(WORLD.broadcast(str(tmp_path)))
    WORLD.wait_for_all()


@pytest.fixture
def tune():
    """Puts a record of tuning in force until the test ends."""
    with contextlib.ExitStack() as records:
        yield records.enter_context


@pytest.fixture
def backend():
    return "petsc" if importlib.util.find_spec("petsc4py") else "scipy"


@pytest.fixture
def PETSc():
    from petsc4py import PETSc

    before = set(PETSc.Options().getAll())
    yield PETSc
    for key in set(PETSc.Options().getAll()) - before:
        PETSc.Options().delValue(key)


@pytest.fixture
def built_with(PETSc):
    """Skips a test unless PETSc has one of these packages. The one that pip compiles has none."""

    def require(*packages):
        if not any(map(PETSc.Sys.hasExternalPackage, packages)):
            pytest.skip(f"this PETSc has no {' or '.join(packages)}")

    return require


@pytest.fixture(scope="session")
def mpi():
    """Starts Python on some ranks. Let only one of them print, since mpiexec mixes their output mid-line."""
    script = "import json, os, sys; print(json.dumps([sys.executable, dict(os.environ)]))"
    command = [ROOT / "scripts/with-petsc", "real", "python", "-c", script]
    found = subprocess.run(command, env={"LRBAL_EXTRAS": "test-mpi", **os.environ}, capture_output=True, timeout=280)
    if found.returncode:
        (pytest.fail if CI else pytest.skip)(f"no MPI or PETSc: {found.stderr.decode()}")
    python, environment = json.loads(found.stdout)

    def start(ranks, *arguments, python=python):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        command = [*launcher, python, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        return subprocess.Popen(command, env=environment, text=True, start_new_session=True, **pipes)

    return start


_THINNED = {
    "all": lambda item: True,
    "lengthy": lambda item: item.get_closest_marker("lengthy"),
    "not-plain": lambda item: not item.get_closest_marker("plain"),
    "long": lambda item: item.get_closest_marker("lengthy") or item.get_closest_marker("slow"),
    "long-or-not-plain": lambda item: _THINNED["long"](item) or _THINNED["not-plain"](item),
}


def pytest_addoption(parser):
    parser.addoption(
        "--thin",
        choices=list(_THINNED),
        help="run only the first and last case of these tests, and one for each method",
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Tests of PETSc's own objects run where scripts/test provides them."""
    dropped = set()
    if not importlib.util.find_spec("petsc4py"):
        dropped |= {item for item in items if "PETSc" in item.fixturenames}
    if which := config.getoption("--thin"):
        thinned = [item for item in items if _THINNED[which](item) and not item.get_closest_marker("unthinned")]
        for _, group in itertools.groupby(thinned, lambda item: item.function):
            cases = list(group)
            kept = thinning.kept([case.callspec.params if hasattr(case, "callspec") else {} for case in cases])
            dropped |= {case for number, case in enumerate(cases) if number not in kept}
    config.hook.pytest_deselected(items=list(dropped))
    items[:] = [item for item in items if item not in dropped]
