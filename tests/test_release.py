"""What release 923b405 offered, as literals. Later versions may add to it, but nothing here may change or go."""

import inspect
import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from support import run, run_json

import lrbal

NAMES = """LQG AccuracyWarning Balancing Constraints ConvergenceError Evidence InputError Placement Snapshots StateSpace
Stepper System balance evaluate load models pivot_rows place project save"""
MODELS = "chen_rowley ginzburg_landau ginzburg_landau_2d random"

# Balancing and Placement are missing because only lrbal makes them.
SIGNATURES = {
    "load": "source, *, names=None, comm=None",
    "balance": "source, rank=None, *, tol=None",
    "place": """source, sensors=None, actuators=None, *, rank=None, candidates="io", sensor_constraints=None,
        actuator_constraints=None, separate=False, refine=False, closed_loop=False""",
    "evaluate": """source, sensors=(), actuators=(), *, rank=None, candidates="io", sensor_constraints=None,
        actuator_constraints=None, closed_loop=False""",
    "project": "snapshots, modes=None, *, energy=None",
    "pivot_rows": "modes, count, comm=None",
    "save": "result, folder, settings=None",
    "models.chen_rowley": "n=100, mu0=0.41, comm=None",
    "models.ginzburg_landau": "n=2000, mu0=0.38, stretch=0.0, inputs=0, outputs=0, comm=None",
    "models.ginzburg_landau_2d": "nx=200, ny=100, mu0=0.38, inputs=0, outputs=0, comm=None",
    "models.random": "n=25, inputs=None, outputs=None, seed=0, comm=None",
    "System": """A, B=None, C=None, D=None, *, E=None, dt=None, weights=None, coords=None, comm=None, solve=None,
        preconditioner=None, labels=None""",
    "Snapshots": "direct, adjoint=None, *, step=None, times=None, dt=None, weights=None, coords=None, comm=None",
    "Stepper": "advance, adjoint, B, C=None, *, step, weights=None, coords=None, comm=None",
    "Constraints": "allowed=None, fixed=(), min_distance=0.0, costs=None, groups=None",
    "LQG": "Q=None, R=None, W=None, V=None",
    "Evidence": "logdet, trace, interpolation, percentile, logdet_bound=None, interpolation_bound=None",
    "StateSpace": "A, B, C, D, dt=None",
    "System.shifted": "self, alpha",
    "Balancing.reduced": "self",
    "Placement.reconstruct": "self, readings, adjoint=False",
    "StateSpace.response": "self, omega",
    "StateSpace.to_scipy": "self",
    "StateSpace.to_control": "self",
    "StateSpace.to_pymor": "self",
}

# These keywords may be named in the signature, or be taken by `**`.
OPTIONS = {
    "method": "auto",
    "backend": "auto",
    "memory": None,
    "max_steps": 20_000,
    "assume_stable": False,
    "checkpoint": None,
    "step": None,
    "horizon": None,
    "output_modes": None,
}
KEYWORDS = {
    **dict.fromkeys(["balance", "place", "evaluate", "project"], OPTIONS),
    "load": {"dt": None, "weights": None, "coords": None, "labels": None},
}

ATTRIBUTES = {
    "System": "n rows comm dt A B C D E coords shifted",
    "Snapshots": "",
    "Stepper": "step",
    "Constraints": "allowed fixed min_distance costs groups",
    "LQG": "Q R W V",
    "Balancing": "hsv rank unstable error_bound direct adjoint reduced method backend rows comm",
    "Placement": """sensors actuators sensor_coords actuator_coords sensor_evidence actuator_evidence reconstruct
        balancing unstable h2 controller""",
    "Evidence": "logdet trace interpolation percentile logdet_bound interpolation_bound",
    "StateSpace": "A B C D dt response to_scipy to_control to_pymor",
}

# Command lines that use every flag, on the files of the fixture `files`. Each also gets --json and --quiet.
RUNNING = "--method auto --backend scipy --memory 1GB --checkpoint saved"
GEOMETRY = "--weights weights.npy --coords coords.csv"
MATRICES = f"model.mat --names A=K --shift 0.125 {GEOMETRY} --max-steps 500 --assume-stable {RUNNING}"
SOURCES = [
    MATRICES,
    "random:n=6 --dt 0.5",
    "model.mat --names A=K,C= --method snapshots --step 0.05 --horizon 20 --output-modes 6",
    "--direct direct.npy --adjoint adjoint.npy --step 0.05",
    "--direct direct.npy --adjoint adjoint.npy --times times.npy",
]
RULES = "--{0}allow allow.txt --{0}fixed 1 --{0}min-distance 0.5 --{0}costs costs.npy --{0}groups groups.txt"
SELECTIONS = [
    *(f"--rank 2 --candidates states {RULES.format(prefix)}" for prefix in ("", "sensor-", "actuator-")),
    "--candidates io --closed-loop --lqg Q=2,R=0.5,W=1,V=0.1",
]
COUNTS = {"place": "--sensors 2 --actuators 2", "evaluate": "--sensors-at 1,0 --actuators-at 1,0"}
COMMANDS = [
    *(f"{name} {source} {counts}" for name, counts in COUNTS.items() for source in SOURCES),
    *(f"{name} {MATRICES} {counts} {selection}" for name, counts in COUNTS.items() for selection in SELECTIONS),
    f"place {MATRICES} --sensors 2 --actuators 2 --candidates states --refine --separate",
    *(f"{name} random:n=6 {counts} --out out" for name, counts in {**COUNTS, "reduce": "--rank 2", "info": ""}.items()),
    *(f"reduce {source} --rank 2" for source in SOURCES),
    "reduce random:n=6,inputs=2,outputs=2,seed=1 --tol 0.1",
    f"project --direct direct.npy --step 0.05 --modes 2 {GEOMETRY} {RUNNING} --out out",
    "project --direct direct.npy --times times.npy --energy 0.99 --out out",
    "project --direct direct.npy --dt 0.05 --modes 2 --out out",
    *(f"info {source}" for source in SOURCES),
    "info ginzburg-landau:n=50,mu0=0.3,stretch=1,inputs=1,outputs=1",
    "info ginzburg-landau-2d:nx=9,ny=5,mu0=0.3,inputs=1,outputs=1",
    "info chen-rowley:n=20,mu0=0.3",
    *(f"info random --method {method}" for method in ("auto", "dense", "adi", "matrix-free", "snapshots")),
    "info random --backend auto",
    "doctor",
]

BALANCING_KEYS = "hsv rank method backend ranks unstable error_bound"
PLACE_KEYS = f"""{BALANCING_KEYS} sensors sensor_coords sensor_logdet sensor_evidence
actuators actuator_coords actuator_logdet actuator_evidence"""
JSON_KEYS = {
    f"reduce {MATRICES} --rank 2": BALANCING_KEYS,
    **{
        f"{name} {MATRICES} {counts} {flags}": f"{PLACE_KEYS} {keys}"
        for name, counts in COUNTS.items()
        for flags, keys in (
            ("--candidates states", "sensor_labels actuator_labels"),
            ("--closed-loop", "h2 stabilises"),
        )
    },
    "project --direct direct.npy --step 0.05 --modes 2 --out out": "files energy ranks",
    f"info {MATRICES}": """states inputs outputs nonzeros complex hermitian index dt weights dimensions method backend
        solver ranks""",
    "info --direct direct.npy --step 0.05": "states direct_runs adjoint_runs snapshots horizon complex method ranks",
    "info earlier/result.h5": f"states {BALANCING_KEYS}",
    "doctor": "versions mpi ranks petsc blas cores memory advice",
}

A = -2 * np.eye(6) + 1.25 * np.eye(6, k=-1) + 0.25 * np.eye(6, k=1)
B, C = np.eye(6)[:, [0, 2]] + 0.25, np.eye(6)[[5, 3]] - 0.125
TIMES = 0.05 * np.arange(401)
LABELS = list("abcdef")


def runs():
    """From the first input and the first output."""
    flows = la.expm(TIMES[:, None, None] * A)
    return flows @ B[:, 0], C[0] @ flows


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("model.mat", {"K": A, "B": B, "C": C})
    arrays = dict(zip(("direct", "adjoint"), runs()), times=TIMES, weights=np.ones(6), costs=np.arange(6) / 8)
    for name, array in arrays.items():
        np.save(name, array)
    (tmp_path / "coords.csv").write_text("\n".join(f"{label},{k}.5" for k, label in enumerate(LABELS)))
    (tmp_path / "allow.txt").write_text("0\n1\n3\n4\n5\n")
    (tmp_path / "groups.txt").write_text("0\n1\n2\n3\n4\n5\n")


def parameters(text):
    return inspect.signature(eval(f"lambda {' '.join(text.split())}: None")).parameters


def current_parameters(name, released):
    """They must still take what the released ones took."""
    current = inspect.signature(eval(f"lrbal.{name}")).parameters
    for position, (key, old) in enumerate(released.items()):
        new = current[key]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD), key
        assert old.kind == old.KEYWORD_ONLY or list(current)[position] == key
        assert old.default is old.empty or new.default == old.default, key
    return current


def test_names():
    for module, names in ((lrbal, NAMES), (lrbal.models, MODELS)):
        assert set(names.split()) <= set(module.__all__)
        assert all(hasattr(module, name) for name in module.__all__)
    assert isinstance(lrbal.__version__, str)
    assert issubclass(lrbal.InputError, ValueError) and issubclass(lrbal.ConvergenceError, RuntimeError)
    assert issubclass(lrbal.AccuracyWarning, UserWarning)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name):
    released = parameters(SIGNATURES[name])
    current = current_parameters(name, released)
    for key, new in current.items():
        if key in KEYWORDS.get(name, {}):
            assert new.default == KEYWORDS[name][key], key
        elif key not in released:
            assert new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL), key


@pytest.mark.parametrize("name", ["balance", "place", "evaluate"])
def test_options(name, tmp_path):
    def call(matrix=A, outputs=C, **options):
        arguments = {"balance": (2,), "place": (2, 2), "evaluate": ([0, 1], [0, 1])}[name]
        found = getattr(lrbal, name)(lrbal.System(matrix, B, outputs), *arguments, **options)
        return found if name == "balance" else found.balancing

    assert np.array_equal(call(**OPTIONS).hsv, call().hsv)
    for method in ("dense", "adi", "matrix-free", "snapshots"):
        found = call(method=method, backend="scipy", memory=1e9, max_steps=5000, assume_stable=True)
        assert (found.method, found.backend) == (method, "scipy")
        assert found.hsv[:2] == pytest.approx(call().hsv[:2], rel=1e-4)
    call(method="adi", checkpoint=tmp_path / "saved")
    assert list((tmp_path / "saved").iterdir())
    with pytest.raises(lrbal.ConvergenceError):
        call(method="adi", max_steps=1)
    with pytest.raises(lrbal.InputError, match="memory"):
        call(method="matrix-free", memory=10)
    simulated = {"outputs": None, "method": "snapshots", "step": 0.05, "horizon": 20, "output_modes": 6}
    hsv = call(**simulated).hsv[:2]
    assert hsv == pytest.approx(call(outputs=None).hsv[:2], rel=1e-2)
    for coarse in ({"horizon": 1}, {"output_modes": 2}):
        assert call(**simulated | coarse).hsv[:2] != pytest.approx(hsv, rel=1e-6), coarse
    with pytest.raises(lrbal.InputError, match="step"):
        call(**simulated | {"step": -1})
    with pytest.raises(TypeError, match="no_such_option"):
        call(no_such_option=1)


def test_options_of_project(tmp_path):
    snapshots = lrbal.Snapshots(runs()[0], step=0.05)
    vectors, shares = lrbal.project(snapshots, 2)
    assert (vectors.shape, shares.shape) == ((6, 2), (2,))
    given = {"method": "snapshots", "backend": "scipy", "memory": 1e9, "max_steps": 5000, "assume_stable": True}
    for options in (OPTIONS, given | {"checkpoint": tmp_path}):
        assert lrbal.project(snapshots, 2, **options)[1] == pytest.approx(shares)
    assert list(tmp_path.iterdir())


def test_keywords_of_load(files):
    def load(**keywords):
        return lrbal.load("model.mat", names={"A": "K", "C": ""}, comm=None, **keywords)

    assert load(**KEYWORDS["load"]).dt is None and load(dt=0.5).dt == 0.5
    plain = lrbal.balance(load(), 2).hsv[:2]
    assert lrbal.balance(load(weights=np.full(6, 4.0)), 2).hsv[:2] == pytest.approx(2 * plain)
    assert lrbal.balance(load(weights="weights.npy"), 2).hsv[:2] == pytest.approx(plain)
    for coords in (np.arange(6) + 0.5, "coords.csv"):
        assert load(coords=coords).coords.tolist() == [[k + 0.5] for k in range(6)]
    lrbal.save(lrbal.balance(load(labels=LABELS), 2), "out")
    facts = run_json("evaluate", "out/result.h5", "--sensors-at", "4,1", "--candidates", "states")
    assert facts["sensor_labels"] == ["e", "b"]


def test_attributes():
    system, flow = lrbal.System(A, B, C, np.ones((2, 2)), coords=np.arange(6)), la.expm(0.05 * A)
    placement = lrbal.place(system, 2, 2)
    balancing, reduced = placement.balancing, placement.balancing.reduced()
    instances = {
        "System": system.shifted(0.5),
        "Snapshots": lrbal.Snapshots(*runs(), step=0.05),
        "Stepper": lrbal.Stepper(lambda x: flow @ x, lambda x: flow.T @ x, B, C, step=0.05),
        "Constraints": lrbal.Constraints(),
        "LQG": lrbal.LQG(),
        "Balancing": balancing,
        "Placement": placement,
        "Evidence": placement.sensor_evidence,
        "StateSpace": reduced,
    }
    for name, attributes in ATTRIBUTES.items():
        assert isinstance(instances[name], getattr(lrbal, name))
        assert not [attribute for attribute in attributes.split() if not hasattr(instances[name], attribute)], name
    for name in ("System", "Snapshots", "Stepper", "Balancing"):
        assert lrbal.balance(instances[name], 2).direct.shape == (6, 2)
    assert (system.n, system.rows, balancing.rows, balancing.rank) == (6, slice(0, 6), slice(0, 6), 2)
    assert placement.reconstruct(np.ones(2)).shape == placement.reconstruct(np.ones(2), adjoint=True).shape == (6,)
    for unpacked, letter in zip(reduced, "ABCD", strict=True):
        assert np.array_equal(unpacked, getattr(reduced, letter))
    assert reduced.response([0, 1, 2]).shape == (3, 2, 2) and np.array_equal(reduced.to_scipy().A, reduced.A)
    closed = lrbal.place(system, 1, 1, closed_loop=lrbal.LQG(R=2.0))
    assert isinstance(closed.controller, lrbal.StateSpace) and closed.h2 > 0
    assert placement.h2 is None and placement.controller is None


@pytest.mark.parametrize("command", COMMANDS)
def test_flags(command, files):
    status, out, err = run(*command.split(), "--json", "--quiet")
    assert status == 0 and json.loads(out), err


@pytest.mark.parametrize("command", ["", "place", "reduce", "evaluate", "project", "info", "doctor"])
def test_help_and_version(command):
    for flag in ["-h", "--help"] + ["--version"] * (not command):
        with pytest.raises(SystemExit) as stop:
            run(*command.split(), flag)
        assert stop.value.code == 0


def test_petsc_flags(monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "")  # so that it is put back
    assert run("info", "random", "--backend", "scipy", "-lrbal_ksp_type", "gmres")[0] == 0
    assert "invalid choice" not in run("info", "random", "--backend", "petsc")[2]


@pytest.mark.parametrize("command", JSON_KEYS)
def test_json_keys(command, files):
    if "earlier" in command:
        run_json("reduce", "random:n=6", "--rank", 2, "--out", "earlier")
    facts = run_json(*command.split())
    assert set(JSON_KEYS[command].split()) <= set(facts)
    for key in {"sensor_evidence", "actuator_evidence"} & set(facts):
        assert set(ATTRIBUTES["Evidence"].split()) <= set(facts[key])
    if command == "doctor":
        assert {"lrbal", "python", "numpy", "scipy"} <= set(facts["versions"])
        assert all({"library", "kernel", "threads"} <= set(pool) for pool in facts["blas"])
        assert not facts["petsc"] or {"version", "slepc", "scalars", "index_bits", "solvers"} <= set(facts["petsc"])
