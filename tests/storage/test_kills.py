"""Kills and signals, in real processes."""

import json
import shutil
import signal
import time

import numpy as np
import pytest
from processes import MAIN, finish, kill
from support import run_json, same_hsv

pytestmark = pytest.mark.launches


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


@pytest.mark.parametrize(("kind", "kills"), [("adi", 6), ("matrix-free", 6), ("simulated", 4), ("files", 4)])
def test_kills_at_random_moments_lose_nothing(kind, kills, mpi, tmp_path):
    arguments = ["place", *job(kind, tmp_path), "--rank", 3, "--candidates", "states"]
    expected, rng = run_json(*arguments), np.random.default_rng(0)
    # Saving at every step puts many of the kills in the middle of a save.
    eager = "import sys; from lrbal._tuning import Saving; Saving(work_per_save=0, least_seconds=0).__enter__()"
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
