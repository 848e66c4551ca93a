"""Running one job in fresh processes, and reading back its time, memory and results."""

import functools
import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("LRBAL_DATA", ROOT.parent / "shared" / "data"))
CPU = Path("/proc/cpuinfo").read_text()


def measure(
    job: str,
    *arguments: Any,
    ranks: int = 0,
    build: str = "real",
    threads: int = 0,
    mca: dict[str, str] | None = None,
) -> Any:
    """Call a function of jobs.py: on SciPy alone, or with `ranks` under mpiexec."""
    command = [sys.executable, Path(__file__).with_name("jobs.py"), job, json.dumps(arguments)]
    if ranks:
        command = [ROOT / "scripts/with-petsc", build, "mpiexec", "-n", str(ranks), "python", *command[1:]]
    environment = os.environ | {f"OMPI_MCA_{key}": value for key, value in (mca or {}).items()}
    if threads:
        environment |= {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)}
    if _slow_kernel(bool(ranks)):  # for both sides of a comparison alike
        environment["OPENBLAS_CORETYPE"] = "SkylakeX" if "avx512f" in CPU else "Haswell"
    out = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True, timeout=7200).stdout
    return SimpleNamespace(**json.loads(out.splitlines()[-1]))


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", CPU)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB"


@functools.cache
def _slow_kernel(with_petsc: bool) -> bool:
    python = [ROOT / "scripts/with-petsc", "real", "python"] if with_petsc else [sys.executable]
    report = subprocess.run([*python, "-m", "lrbal", "doctor"], check=True, capture_output=True, text=True).stdout
    return "OPENBLAS_CORETYPE" in report
