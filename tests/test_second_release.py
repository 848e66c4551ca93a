"""What release 4560219 offered beyond 923b405, as literals. Nothing here may change or go.

Both call themselves 0.1.0, so they are named by commit.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import test_release as first
from support import run, run_json
from test_release import COUNTS, GEOMETRY, MATRICES, RUNNING, A, B, C, current_parameters, parameters, runs

import lrbal

OPTIONS = """method="auto", backend="auto", memory=None, max_steps=20_000, assume_stable=False, checkpoint=None,
    step=None, horizon=None, output_modes=None"""

# What is new as a whole.
SIGNATURES = {
    "Samples": "data, *, fields=None, weights=None, coords=None, comm=None, mesh=None",
    "System.second_order": """M, K, D=None, *, B=None, C=None, damping_ratio=None, rayleigh=None,
        measure="displacement", rotations=None, coords=None, labels=None, comm=None""",
    "Placement.estimate": "self, readings",
    "models.ginzburg_landau_3d": "nx=80, ny=24, nz=24, mu0=0.38, inputs=0, outputs=0, comm=None",
}
# What the signatures of 923b405 have gained. These are now named, and no longer taken by `**`.
KEYWORDS = {
    "load": """dt=None, weights=None, coords=None, labels=None, A=None, B=None, C=None, D=None, E=None, solve=None,
        preconditioner=None, damping_ratio=None, rayleigh=None, measure=None, mesh=None""",
    "balance": f"{OPTIONS}, band=None",
    "place": f"{OPTIONS}, band=None, noise=None, target_error=None",
    "evaluate": f"{OPTIONS}, band=None, noise=None",
    "project": OPTIONS,
    "System": "mesh=None",
    "Snapshots": 'fields=None, base=None, response="impulse", mesh=None',
}

# Command lines that use every new flag, on the files of the fixture `files`.
DIRECT = "--direct fields.npz --fields T --step 0.05"
STRUCTURE = "structure.mat --damping-ratio 0.02"
SAMPLES = f"--samples samples.npy samples.npy {GEOMETRY} {RUNNING}"
DATA = [
    f"{DIRECT} --response impulse --base last --mesh mesh.vti",
    "--direct offset.npy --step 0.05 --base base.npy",
    "--direct switched.npy --step 0.05 --response step --base first",
]
SOURCES = [
    *DATA,
    SAMPLES,
    "--samples fields.npz --fields T --mesh mesh.vti",
    "model.mat --names A=K --mesh mesh.vti --band 0.5,2",
    "model.mat --names A=K --band 0.5,inf",
    f"{STRUCTURE} --measure displacement",
    "structure.mat --rayleigh 0.1,0.01 --measure velocity",
    f"{STRUCTURE} --measure acceleration",
]
TASKS = ["place --sensors 2", "evaluate --sensors-at 1,0", "reduce --rank 2", "info"]
COMMANDS = [
    *(f"{task} {source}" for task in TASKS for source in SOURCES),
    *(f"project {source} --modes 2 --out out" for source in DATA),
    *(f"{task} {MATRICES} --noise {noise}" for task in TASKS[:2] for noise in ("0", "0.1", "noise.npy")),
    f"place {MATRICES} --target-error 0.5",
    f"place {MATRICES} --target-error 0.5 --noise 0.01 --sensors 2 --refine",
    "info ginzburg-landau-3d:nx=9,ny=4,nz=4,mu0=0.3,inputs=1,outputs=1",
]

BALANCING_KEYS = "hsv rank method backend ranks unstable error_bound"
SENSOR_KEYS = f"{BALANCING_KEYS} sensors sensor_logdet sensor_evidence"
EXPLAINED_KEYS = f"{SENSOR_KEYS} sensor_explained sensor_one_more"
LOOP_KEYS = "h2 h2_curve stabilises"
SYSTEM_KEYS = """states inputs outputs nonzeros complex hermitian index boundaries multipliers pressure freedoms dt
weights dimensions method backend solver solver_memory expected_memory advice ranks"""
DATA_KEYS = "states fields masked weights mesh complex method ranks"
PLACE_KEYS = {
    f"{MATRICES} {{both}}": EXPLAINED_KEYS,
    f"{MATRICES} {{sensors}} --noise 0.1": f"{EXPLAINED_KEYS} sensor_error",
    f"{SAMPLES} {{sensors}} --noise 0.1": f"{EXPLAINED_KEYS} sensor_error sensor_coords",
    f"{MATRICES} {{both}} --closed-loop": f"{SENSOR_KEYS} {LOOP_KEYS} actuators",
    f"{MATRICES} {{sensors}} --closed-loop": f"{SENSOR_KEYS} {LOOP_KEYS}",
    f"{MATRICES} {{actuators}} --closed-loop": f"{BALANCING_KEYS} {LOOP_KEYS} actuators actuator_evidence",
    f"{MATRICES} {{both}} --candidates states --groups pairs.txt --rank 4": "sensor_probes actuator_probes",
}
WAYS = {
    "place": {"both": COUNTS["place"], "sensors": "--sensors 2", "actuators": "--actuators 2"},
    "evaluate": {"both": COUNTS["evaluate"], "sensors": "--sensors-at 1,0", "actuators": "--actuators-at 1,0"},
}
JSON_KEYS = {
    **{f"{name} {flags.format(**way)}": keys for name, way in WAYS.items() for flags, keys in PLACE_KEYS.items()},
    f"place {MATRICES} --target-error 0.5": f"{EXPLAINED_KEYS} sensor_error",
    f"reduce {SAMPLES} --rank 2": BALANCING_KEYS,
    f"project {DIRECT} --modes 2 --out out": "starts files energy ranks",
    f"info {MATRICES}": SYSTEM_KEYS,
    f"info {STRUCTURE}": SYSTEM_KEYS,
    f"info {DIRECT}": f"{DATA_KEYS} direct_runs adjoint_runs snapshots horizon",
    f"info {SAMPLES}": f"{DATA_KEYS} samples",
    "info earlier/result.h5": f"states of_controller {BALANCING_KEYS}",
    "doctor": "pardiso",
}

MASS, STIFFNESS = np.diag(1 + np.arange(6) / 4), 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)

first_files = first.files


@pytest.fixture
def files(first_files):
    direct = runs()[0]
    scipy.io.savemat("structure.mat", {"M": MASS, "K": STIFFNESS, "B": B, "C": C})
    np.savez("fields", T=direct, other=direct[:, ::-1])
    switched = np.linalg.solve(A, (direct - direct[0]).T).T
    arrays = {"samples": direct[:60:4], "offset": direct + 1, "base": np.ones(6), "switched": switched}
    for name, array in (arrays | {"noise": [0.1, 0.2]}).items():
        np.save(name, array)
    Path("pairs.txt").write_text("0\n0\n1\n1\n2\n2\n")


def write_mesh():
    """Six cells of the area 4."""
    pytest.importorskip("pyvista").ImageData(dimensions=(4, 3, 1), spacing=(2, 2, 1)).save("mesh.vti")


def hsv(source, **options):
    return lrbal.balance(source, 2, **options).hsv[:2]


def test_names():
    assert "Samples" in lrbal.__all__ and "ginzburg_landau_3d" in lrbal.models.__all__


@pytest.mark.parametrize("name", SIGNATURES | KEYWORDS)
def test_arguments(name):
    released = parameters(SIGNATURES.get(name) or f"*, {KEYWORDS[name]}")
    current = current_parameters(name, released)
    for key in set(current) - set(released) - set(parameters(first.SIGNATURES.get(name, ""))):
        new = current[key]
        assert new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL), key


def test_attributes():
    system = lrbal.System(A, B, C)
    plain, closed = lrbal.place(system, 2), lrbal.place(system, 2, 2, closed_loop=True)
    assert plain.sensor_error is None and plain.uncertainty is None and plain.h2_curve is None
    with pytest.raises(lrbal.InputError):
        plain.estimate(np.ones(2))
    assert closed.h2_curve.shape == (2,) and closed.h2_curve[-1] == pytest.approx(closed.h2)
    for noisy in (
        lrbal.place(system, 2, noise=0.1),
        lrbal.place(system, target_error=1e-3),
        lrbal.evaluate(system, [1, 0], noise=[0.1, 0.2]),
        lrbal.place(lrbal.Samples(runs()[0]), 2, noise=0.1),
    ):
        assert (noisy.sensor_error.shape, noisy.uncertainty.shape) == ((2,), (6,))
        assert (noisy.estimate(np.ones(2)).shape, noisy.estimate(np.ones((2, 3))).shape) == ((6,), (6, 3))


def test_the_band():
    system = lrbal.System(A, B, C)
    within = hsv(system, band=(0.5, 2))
    assert np.all(within < 0.9 * hsv(system)) and hsv(system, band=(0, np.inf)) == pytest.approx(hsv(system))
    for found in (lrbal.place(system, 2, band=(0.5, 2)), lrbal.evaluate(system, [1, 0], band=(0.5, 2))):
        assert found.balancing.hsv[:2] == pytest.approx(within)


def test_matrices_given_to_load(files):
    given = {"A": A.T, "B": 2 * B, "C": 3 * C, "D": np.ones((2, 2)), "E": MASS}
    loaded, expected = lrbal.load("model.mat", names={"A": "K"}, **given), hsv(lrbal.System(**given))
    assert hsv(loaded) == pytest.approx(expected) and np.array_equal(loaded.D, given["D"])
    for keyword in ("solve", "preconditioner"):
        shifts = []

        def solve(shift, X, adjoint):
            shifts.append(shift)
            shifted = A.T + shift * MASS
            return np.linalg.solve(shifted.conj().T if adjoint else shifted, X)

        loaded = lrbal.load("model.mat", names={"A": "K"}, **given, **{keyword: solve})
        assert hsv(loaded, method="adi") == pytest.approx(expected) and shifts, keyword


@pytest.mark.parametrize("measure", ["displacement", "velocity", "acceleration"])
@pytest.mark.parametrize("damping", [{"damping_ratio": 0.02}, {"rayleigh": (0.1, 0.01)}], ids=["ratio", "rayleigh"])
def test_structures(damping, measure, files):
    made = lrbal.System.second_order(MASS, STIFFNESS, B=B, C=C, measure=measure, **damping)
    assert isinstance(made, lrbal.System) and made.n == 12
    assert (made.A is None, made.C is None) == ("damping_ratio" in damping, measure == "acceleration")
    assert hsv(lrbal.load("structure.mat", measure=measure, **damping)) == pytest.approx(hsv(made))
    rotations = np.arange(6) != 4
    found = lrbal.place(
        lrbal.System.second_order(MASS, STIFFNESS, measure=measure, rotations=rotations, **damping), 1, 1
    )
    assert (found.sensors.tolist(), found.actuators.tolist()) == ([4 if measure == "displacement" else 10], [10])


def test_keywords_of_data(files):
    direct = runs()[0]
    expected, named = hsv(lrbal.Snapshots(direct, step=0.05)), {"T": direct, "other": direct[:, ::-1]}
    for given, keywords in (
        (named, {"fields": ["T"]}),
        (direct + 1, {"base": np.ones(6)}),
        (direct + 1, {"base": "last"}),
        ("switched.npy", {"response": "step", "base": "first"}),
    ):
        assert hsv(lrbal.Snapshots(given, step=0.05, **keywords)) == pytest.approx(expected, rel=1e-3), keywords
    assert hsv(lrbal.Samples(named, fields=["T"])) == pytest.approx(hsv(lrbal.Samples(direct)))


def test_a_mesh_gives_weights_and_positions(files):
    write_mesh()
    for make in (
        lambda **geometry: lrbal.System(A, B, **geometry),
        lambda **geometry: lrbal.load("model.mat", names={"A": "K", "C": ""}, **geometry),
        lambda **geometry: lrbal.Snapshots(runs()[0], step=0.05, **geometry),
        lambda **geometry: lrbal.Samples(runs()[0], **geometry),
    ):
        found = lrbal.evaluate(make(mesh="mesh.vti"), [5, 0])
        assert found.balancing.hsv[:2] == pytest.approx(hsv(make(weights=np.full(6, 4.0))))
        assert found.sensor_coords[:, :2].tolist() == [[5, 3], [1, 1]]


@pytest.mark.parametrize("command", COMMANDS)
def test_flags(command, files):
    if "--mesh" in command:
        write_mesh()
    status, out, err = run(*command.split(), "--json", "--quiet")
    assert status == 0 and json.loads(out), err


@pytest.mark.parametrize("command", JSON_KEYS)
def test_json_keys(command, files):
    if "earlier" in command:
        run_json("reduce", "random:n=6", "--rank", 2, "--out", "earlier")
    assert set(JSON_KEYS[command].split()) <= set(run_json(*command.split()))
    if command.startswith("project"):
        assert {"format_version", "starts", "files", "energy"} <= set(json.loads(Path("out/project.json").read_text()))


def test_the_key_for_a_norm_that_grows_with_the_grid(tmp_path):
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(24, 24)) * 25**2
    scipy.io.savemat(tmp_path / "plane.mat", {"A": sp.kronsum(line, line), "weights": np.full(24**2, 25.0**-2)})
    for task in ("place --sensors 1 --actuators 1", "evaluate --sensors-at 300 --actuators-at 300"):
        facts = run_json(*task.split(), tmp_path / "plane.mat", "--closed-loop")
        assert 0 < facts["h2_without_fine_scales"] < facts["h2"]
