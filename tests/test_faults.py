"""Kills, signals, and errors on one rank, in real processes."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support import CI, ROOT, WORLD, convection, run_json, same_hsv

import lrbal
from lrbal._parallel import machine
from lrbal._storage import checkpoint

launches = pytest.mark.launches
MAIN = "from lrbal._cli.main import main; sys.exit(main())"


@pytest.fixture(scope="session")
def mpi():
    """Starts Python on some ranks. Let only one of them print, since mpiexec mixes their output mid-line."""
    script = "import json, os, sys; print(json.dumps([sys.executable, dict(os.environ)]))"
    found = subprocess.run(
        [ROOT / "scripts/with-petsc", "real", "python", "-c", script], capture_output=True, timeout=280
    )
    if found.returncode:
        (pytest.fail if CI else pytest.skip)(f"no MPI or PETSc: {found.stderr.decode()}")
    python, environment = json.loads(found.stdout)

    def start(ranks, *arguments, python=python):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        command = [*launcher, python, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        return subprocess.Popen(command, env=environment, text=True, start_new_session=True, **pipes)

    return start


def finish(process, seconds=120):
    try:
        out, err = process.communicate(timeout=seconds)
    finally:
        kill(process)
    return process.returncode, out, err


def kill(process):
    """The ranks have process groups of their own, but share the launcher's session."""
    for entry in filter(str.isdigit, os.listdir("/proc")):
        try:
            if os.getsid(int(entry)) == process.pid:
                os.kill(int(entry), signal.SIGKILL)
        except ProcessLookupError:
            continue


def wait_for_a_save(process, folder):
    def stamps():
        return {(path.name, path.stat().st_mtime_ns) for path in folder.glob("stage-*.h5")}

    before, deadline = stamps(), time.monotonic() + 60
    while process.poll() is None and stamps() == before:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def job(kind, folder):
    if kind == "files":
        rng, t = np.random.default_rng(0), 0.02 * np.arange(1500)[:, None]
        for name in ("direct", "adjoint"):
            np.save(folder / name, np.exp(-t * np.linspace(0.5, 5, 2000)) * rng.uniform(1, 2, 2000))
        return [
            "--direct",
            folder / "direct.npy",
            "--adjoint",
            folder / "adjoint.npy",
            "--step",
            0.02,
            "--memory",
            "700kB",
        ]
    return {
        "adi": ["ginzburg-landau-2d:nx=200,ny=40,inputs=3,outputs=3,mu0=0.49"],
        "matrix-free": ["ginzburg-landau:n=20000"],
        "simulated": ["ginzburg-landau:n=3000,inputs=1", "--method", "snapshots", "--output-modes", 6],
    }[kind]


@launches
@pytest.mark.parametrize(("kind", "kills"), [("adi", 6), ("matrix-free", 6), ("simulated", 4), ("files", 4)])
def test_kills_at_random_moments_lose_nothing(kind, kills, mpi, tmp_path):
    arguments = ["place", *job(kind, tmp_path), "--rank", 3, "--candidates", "states"]
    expected, rng = run_json(*arguments), np.random.default_rng(0)
    # Saving at every step puts many of the kills in the middle of a save.
    eager = "import sys; from lrbal._storage import checkpoint as c; c._SHORTEST_INTERVAL = c._WORK_PER_SAVE = 0"
    command = ["-c", f"{eager}; {MAIN}"]
    arguments += ["--json", "--checkpoint", tmp_path / "saved"]
    while kills:
        process = mpi(1 + kills % 2, *command, *arguments)
        wait_for_a_save(process, tmp_path / "saved")
        time.sleep(rng.uniform(0, 0.25))
        if process.poll() is None:
            kill(process)
            kills -= 1
        else:  # it got to the end first, so start afresh
            assert process.returncode == 0, finish(process)
            shutil.rmtree(tmp_path / "saved")
        process.communicate(timeout=30)
    status, out, err = finish(mpi(2, "-m", "lrbal", *arguments))
    assert status == 0 and "resuming" in err, err
    found = json.loads(out)
    same_hsv(found["hsv"], expected["hsv"], 3 - len(found["unstable"]), 1e-7)
    assert (found["sensors"], found["actuators"]) == (expected["sensors"], expected["actuators"])


@launches
@pytest.mark.parametrize(
    ("number", "model"),
    [(signal.SIGTERM, "ginzburg-landau:n=50000"), (signal.SIGINT, "ginzburg-landau-2d:nx=240,ny=120")],
)
def test_signals_save_and_exit(number, model, mpi, tmp_path):
    threads = "import sys; from lrbal._parallel import machine; machine.threads = lambda _: 2"
    process = mpi(1, "-c", f"{threads}; {MAIN}", "reduce", model, "--rank", 5, "--checkpoint", tmp_path)
    wait_for_a_save(process, tmp_path)
    sent = time.time_ns()
    process.send_signal(number)
    status, _, err = finish(process)
    assert status == 128 + number and "resumes from" in err and "Traceback" not in err
    assert max(path.stat().st_mtime_ns for path in tmp_path.glob("stage-*.h5")) > sent - 10**7


@pytest.mark.ranks
@pytest.mark.parametrize(
    "options", [{"method": "adi"}, {"method": "matrix-free"}, {"method": "adi", "closed_loop": True}]
)
def test_a_checkpoint_resumes_only_its_own_system(options, folder, monkeypatch):
    A, B, C, _ = convection()
    expected, offer, calls = (lrbal.place(lrbal.System(A, B, C), 2, 2, **options), checkpoint.Checkpoint.offer, [])

    def signal_on_one_rank(self, stage, state):
        calls.append(stage)
        self._signal = signal.SIGTERM * (len(calls) % 5 == 0 and WORLD.rank == WORLD.size - 1)
        offer(self, stage, state)

    monkeypatch.setattr(checkpoint.Checkpoint, "offer", signal_on_one_rank)
    for stops in range(100):  # noqa: B007
        try:
            found = lrbal.place(lrbal.System(A, B, C), 2, 2, checkpoint=folder, **options)
            break
        except checkpoint.Interrupted:
            continue
    assert 2 <= stops < 99
    same_hsv(found.balancing.hsv, expected.balancing.hsv, 2)
    A.data[-1] *= 1 + 1e-15
    with pytest.raises(lrbal.InputError, match="another system"):
        lrbal.place(lrbal.System(A, B, C), 2, 2, checkpoint=folder, **options)


@pytest.mark.ranks
@pytest.mark.parametrize("method", ["adi", "matrix-free"])
def test_finished_work_is_not_repeated(method, folder, monkeypatch):
    """Or a job whose last step outlasts the warning signal would be requeued for ever."""
    system = lrbal.System(*convection()[:3])
    first = lrbal.balance(system, 3, method=method, checkpoint=folder)
    monkeypatch.setattr(checkpoint.Checkpoint, "offer", lambda *_: pytest.fail("a step was taken"))
    again = lrbal.balance(system, 3, method=method, checkpoint=folder)
    same_hsv(again.hsv, first.hsv, 3, 1e-12)
    assert again._history == first._history


ONE_RANK = """
import os, sys, time
import numpy as np, scipy.sparse as sp
from mpi4py import MPI
import lrbal
from lrbal._cli.main import main
world, fault = MPI.COMM_WORLD, sys.argv[1]
last = world.rank == 1
if fault == "missing file":
    sys.exit(main(["info", sys.argv[2] + "x" * last]))
if fault == "stuck":
    def advance(x):
        if last:
            raise ZeroDivisionError("in the user's function")
        return world.allreduce(x)
    if not last:
        print(time.time(), flush=True)
    lrbal.Stepper(advance, advance, np.ones(3), step=1, comm=world)
try:
    if fault == "nan":
        lrbal.System(sp.eye_array(4, format="csr")[2 * last : 2 + 2 * last] * (np.nan if last else 1))
    else:
        lrbal.Stepper(lambda x: x / 2 + 1 // (not last), None, np.ones(3), step=1, comm=world)
except (lrbal.InputError, ZeroDivisionError) as error:
    if names := world.gather(type(error).__name__):
        print(*names)
"""


@launches
@pytest.mark.parametrize(("fault", "error"), [("nan", "InputError"), ("function", "ZeroDivisionError")])
def test_one_ranks_error_is_raised_on_all(fault, error, mpi):
    status, out, err = finish(mpi(2, "-c", ONE_RANK, fault), 30)
    assert status == 0 and out.split() == [error, error], err


@launches
def test_a_file_missing_on_one_rank_is_one_message(mpi, tmp_path):
    np.save(tmp_path / "A.npy", -np.eye(3))
    status, _, err = finish(mpi(2, "-c", ONE_RANK, "missing file", tmp_path / "A.npy"), 30)
    assert status == 2 and err.count("lrbal: error") == 1 and "does not exist" in err


@launches
def test_ranks_that_wait_for_a_failed_one_are_ended(mpi):
    status, out, err = finish(mpi(2, "-c", ONE_RANK, "stuck"), 30)
    assert status != 0 and err.count("lrbal: error") == 1 and "in the user's function" in err
    assert time.time() - float(out) < 10


@launches
@pytest.mark.parametrize("missing", ["mpi4py", "petsc4py"])
def test_mpiexec_without_its_libraries_says_so(missing, mpi, tmp_path):
    script = f"import sys; sys.modules['{missing}'] = None; {MAIN}"
    status, out, err = finish(mpi(2, "-c", script, "reduce", "random", "--rank", 2, "--out", tmp_path), 30)
    assert (status, out, os.listdir(tmp_path)) == (2, "", [])
    assert err.count("lrbal: error") == 1 and missing in err


MANY_SOLVES = """
import sys
sys.path.insert(0, sys.argv[1])
import lrbal, support
from mpi4py import MPI
sizes = []
for k in range(200):
    comm = MPI.COMM_WORLD.Dup()
    lrbal.place(lrbal.System(*support.convection(10, 9, k % 2)[:3], comm=comm).shifted(2), 2, 2, method="adi")
    comm.Free()
    sizes.append(int(open("/proc/self/statm").read().split()[1]) * 4096)
if growth := MPI.COMM_WORLD.gather(max(sizes[-20:]) - max(sizes[40:60])):
    print(max(growth))
"""


@launches
def test_memory_is_flat_over_200_solves(mpi):
    status, out, err = finish(mpi(2, "-c", MANY_SOLVES, ROOT / "tests"), 280)
    assert status == 0, err
    assert int(out) < 2e6


LARGEST_ARRAYS = """
import sys, tracemalloc
import mpi4py.MPI, slepc4py.SLEPc, lrbal
tracemalloc.start()
system = lrbal.models.ginzburg_landau_2d(120, 40, inputs=1, outputs=1)
found = lrbal.place(system, 3, 3, candidates="states", backend="petsc")
peaks = system.comm.gather(tracemalloc.get_traced_memory()[1])
if peaks:
    print(max(peaks), *found.balancing.hsv[:3])
"""


@launches
def test_four_ranks_each_hold_a_quarter(mpi):
    runs = [finish(mpi(ranks, "-c", LARGEST_ARRAYS)) for ranks in (1, 4)]
    assert [status for status, _, _ in runs] == [0, 0], runs
    (alone, *expected), (shared, *hsv) = (map(float, out.split()) for _, out, _ in runs)
    same_hsv(hsv, expected, 3)
    assert shared < 0.3 * alone


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")]
)
def test_the_memory_limit_of_a_batch_job_is_seen(line, file, tmp_path):
    files = {
        "proc/self/cgroup": f"1:cpu:/\n{line}",
        f"sys/fs/cgroup/{file}": 5000,
        "sys/fs/cgroup/job/step/memory.max": "max",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert machine._cgroup_limits(tmp_path) == [5000]


@launches
def test_a_git_url_installs_and_runs_outside_the_checkout(tmp_path):
    def call(*command, cwd=tmp_path / "source"):
        return subprocess.run(list(map(str, command)), cwd=cwd, check=True, capture_output=True, timeout=200).stdout

    shutil.copytree(ROOT / "lrbal", tmp_path / "source/lrbal")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    for words in ("init", "add .", "-c user.name=test -c user.email=test commit -m test"):
        call("git", *words.split())
    # pip builds a wheel from the clone, and installs that.
    call(sys.executable, "-m", "pip", "install", "--no-deps", "-t", tmp_path / "site", f"git+file://{tmp_path}/source")
    assert (tmp_path / "site/lrbal/py.typed").exists()
    script = "import lrbal; print(lrbal.__file__, *lrbal.place(lrbal.models.random(), 3).sensors)"
    path, *sensors = call(sys.executable, "-c", script, cwd=tmp_path / "site").decode().split()
    assert str(tmp_path) in path and list(map(int, sensors)) == lrbal.place(lrbal.models.random(), 3).sensors.tolist()
