"""Reports, JSON and errors of the command line."""

import pytest
from support import WORLD, on_root, run, run_json

pytestmark = pytest.mark.ranks


def test_json_has_the_documented_keys():
    facts = run_json("place", "ginzburg-landau:n=1e3", "--sensors", 3, "--actuators", 2, "--shift", "-1e-3")
    assert (facts["rank"], facts["method"], facts["ranks"], facts["unstable"]) == (3, "matrix-free", WORLD.size, [])
    assert facts["error_bound"] is None and len(facts["hsv"]) >= 3 and "h2" not in facts
    assert [len(facts[key]) for key in ("sensors", "sensor_coords", "actuators", "actuator_coords")] == [3, 3, 2, 2]
    places = ",".join(map(str, facts["sensors"]))
    judged = run_json("evaluate", "ginzburg-landau:n=1000", "--sensors-at", places, "--shift", "-1e-3")
    assert judged["sensor_logdet"] == pytest.approx(facts["sensor_logdet"])


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("place random --rank 2", "Actuators"),
        ("reduce random:seed=3 --tol 0.1", "Error bound"),
        ("info ginzburg-landau-2d:nx=30,ny=30,inputs=2", "everywhere (no C)"),
        ("doctor", "BLAS"),
    ],
)
def test_text_reports(command, words):
    status, out, _ = run(*command.split())
    assert status == 0 and words in out


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("place random", 2, "nothing to place"),
        ("place random --sensors x", 2, "--help"),
        ("place random:m=3 --sensors 1", 2, "no setting m=3"),
        ("place random:n=2.5 --sensors 1", 2, "whole number"),
        ("place nowhere.mat --sensors 1", 2, "does not exist"),
        ("place random --sensors 2 --min-distance 1", 2, "--coords"),
        ("place chen-rowley --sensors 2 --closed-loop --noise 0.1", 2, "--sample-time DT"),
        ("place random --sensors 2 --sample-time 0.1", 2, "--closed-loop"),
        ("place random --sensors 2 --pivots --refine", 2, "--pivots"),
        ("place random --sensors 2 --closed-loop --noise 0 --sample-time 1", 2, "above 0"),
        ("place random --sensors 2 --closed-loop --noise 1 --sample-time 1 --lqg V=1", 2, "leave out one"),
        ("place random --actuators 2 --closed-loop --target-error 0.1", 2, "Kalman filter"),
        ("evaluate random --sensors-at 1 --actuators-at 1 --controller nowhere.mat", 2, "nowhere.mat"),
        ("place random --actuators 2 --noise 0.1", 2, "belongs to sensors"),
        ("place random --sensors 2 --noise -1", 2, "standard deviation"),
        ("place random --target-error 5", 2, "0.1 for 10%"),
        ("place chen-rowley --sensors 2 --noise 0.1", 2, "Kalman filter"),
        ("evaluate random --sensors-at 25", 2, "0 to 24"),
        ("reduce random --rank 2 --tol 0.1", 2, "not both"),
        ("reduce ginzburg-landau --rank 2 --max-steps 3", 3, "did not converge"),
    ],
)
def test_errors_are_one_line_with_a_status(command, status, words):
    found = run(*command.split(), "--quiet")
    assert found[:2] == (status, "") and words in found[2] and found[2].count("\n") == 1


def test_the_members_of_a_probe_share_its_number(folder):
    on_root(lambda: (folder / "groups.txt").write_text("0\n0\n0\n1\n1\n2\n"))
    command = ["evaluate", "random:n=6", "--candidates", "states", "--groups", folder / "groups.txt"]
    command += ["--sensors-at", "3,0", "--noise", 0.1]
    facts = run_json(*command)
    assert facts["sensors"] == [3, 4, 0, 1, 2] and facts["sensor_probes"] == [1, 1, 2, 2, 2]
    first, both = (f"{share:.1%}" for share in facts["sensor_explained"])
    rows = [line.split() for line in run(*command)[1].splitlines()[1:6]]
    assert rows == [["1", "3"], ["1", "4", first], ["2", "0"], ["2", "1"], ["2", "2", both]]
    assert "sensor_probes" not in run_json("place", "random", "--sensors", 2)
