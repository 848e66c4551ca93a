"""Running one job in fresh processes, and reading back its time, memory and results."""

import functools
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("LRBAL_DATA", ROOT.parent / "shared" / "data"))
RELEASE = "4560219"
CPU = Path("/proc/cpuinfo").read_text()


def measure(
    job: str,
    *arguments: Any,
    ranks: int = 0,
    build: str = "real",
    threads: int = 0,
    mca: dict[str, str] | None = None,
    release: bool = False,
) -> Any:
    """Call a function of jobs.py: on SciPy alone, or with `ranks` under mpiexec; on this code, or on the release."""
    command = [sys.executable, Path(__file__).with_name("jobs.py"), job, json.dumps(arguments)]
    if ranks:
        command = [ROOT / "scripts/with-petsc", build, "mpiexec", "-n", str(ranks), "python", *command[1:]]
    environment = os.environ | {f"OMPI_MCA_{key}": value for key, value in (mca or {}).items()}
    if release:
        environment["PYTHONPATH"] = _release().name
    if threads:
        environment |= {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)}
    if _slow_kernel(bool(ranks)):  # for both sides of a comparison alike
        environment["OPENBLAS_CORETYPE"] = "SkylakeX" if "avx512f" in CPU else "Haswell"
    out = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True, timeout=7200).stdout
    return SimpleNamespace(**json.loads(out.splitlines()[-1]))


@functools.cache
def wake(fineness: float, reynolds: int) -> str:
    """The file of a cylinder wake. They take minutes to make, and so are kept."""
    path = ROOT / "build" / "wakes" / f"{fineness:g}-{reynolds}.mat"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        maker = [sys.executable, DATA / "wake/make_wake.py", path.with_name(f"{fineness:g}-{{}}.mat"), str(fineness)]
        subprocess.run([*maker, *map(str, {min(reynolds, 60), reynolds})], check=True, capture_output=True)
    return str(path)


def counted(job: str, *arguments: Any, ranks: int) -> Any:
    """`measure`, with what each rank sent and received.

    Open MPI's own monitor counts every message: those of PETSc and MUMPS, and those inside collective calls.
    """
    with tempfile.TemporaryDirectory() as folder:
        monitor = {"enable": "1", "enable_output": "3", "filename": f"{folder}/rank"}
        mca = {f"pml_monitoring_{key}": value for key, value in monitor.items()}
        run = measure(job, *arguments, ranks=ranks, threads=1, mca=mca)
        rows = [line.split() for file in Path(folder).iterdir() for line in file.read_text().splitlines()]
    run.messages, run.sent, run.received = np.zeros((3, ranks))
    for _, source, target, size, _, count, *_ in (row for row in rows if row[:1] in (["E"], ["I"])):
        run.messages[int(source)] += int(count)
        run.sent[int(source)] += int(size)
        run.received[int(target)] += int(size)
    assert ranks == 1 or run.messages.all(), "this MPI has no monitor"
    return run


@functools.cache
def _release() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    package = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "lrbal"], check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", folder.name], input=package, check=True)
    return folder


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", CPU)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB"


@functools.cache
def _slow_kernel(with_petsc: bool) -> bool:
    python = [ROOT / "scripts/with-petsc", "real", "python"] if with_petsc else [sys.executable]
    report = subprocess.run([*python, "-m", "lrbal", "doctor"], check=True, capture_output=True, text=True).stdout
    return "OPENBLAS_CORETYPE" in report
