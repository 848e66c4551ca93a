"""The folders that release 923b405 wrote still open whole."""

import csv
import json

import h5py
import numpy as np
import pytest
import scipy.io
from samples import FORMATS, RESULTS
from support import WORLD, close, dense, run_json, whole

import lrbal

pytestmark = [pytest.mark.ranks, pytest.mark.plain, pytest.mark.parametrize("name", RESULTS)]
SAMPLES = FORMATS / "result-1"


def contents(folder):
    """The datasets and the facts of a result.h5, read without lrbal."""

    def walk(group, prefix):
        for key, item in group.items():
            if isinstance(item, h5py.Group):
                yield from walk(item, f"{prefix}{key}/")
            else:
                yield prefix + key, item[()]

    with h5py.File(folder / "result.h5", locking=False) as file:
        return dict(walk(file, "")), json.loads(file.attrs["facts"])


def rows_of(folder):
    with open(folder / "placement.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def selection(name):
    return {key: value for key, value in RESULTS[name][1].items() if key not in ("method", "closed_loop")}


def test_everything_stored_comes_back(name):
    arrays, facts = contents(SAMPLES / name)
    for source in (SAMPLES / name, SAMPLES / name / "result.h5"):
        found = lrbal.load(source)
        reduced = found.reduced()
        exposed = {
            "hsv": found.hsv,
            "unstable": found.unstable,
            "direct": whole(found.direct),
            "adjoint": whole(found.adjoint),
            "reduced/A": reduced.A,
            "reduced/B_adjoint": reduced.B.conj().T,
            "reduced/C": reduced.C,
        }
        for key, array in exposed.items():
            assert np.array_equal(array, arrays[key]) and array.dtype == arrays[key].dtype, key
        assert np.array_equal(reduced.D, arrays.get("reduced/D", 0 * reduced.C @ reduced.B))
        assert reduced.dt == facts["dt"] and np.array_equal(found.direct, arrays["direct"][found.rows])
        for key in ("rank", "method", "backend", "error_bound"):
            assert getattr(found, key) == facts["summary"][key]


def test_saving_again_gives_the_same(name, folder):
    lrbal.save(lrbal.place(lrbal.load(SAMPLES / name), **selection(name)), folder)
    WORLD.wait_for_all()
    (arrays, facts), (new_arrays, new_facts) = contents(SAMPLES / name), contents(folder)
    for key, array in arrays.items():
        if not key.startswith("controller/"):  # a reopened result has no plant to design one for
            assert np.array_equal(new_arrays[key], array) and new_arrays[key].dtype == array.dtype, key
    for key in ("dt", "history", "closed_loop"):
        assert new_facts[key] == facts[key]
    for old, new in zip(rows_of(SAMPLES / name), rows_of(folder), strict=True):
        assert all(new[key] == old[key] for key in old if key != "format_version")
    old, new = (scipy.io.loadmat(path / "reduced.mat") for path in (SAMPLES / name, folder))
    for key in {"A", "B", "C", "D", "dt"} & set(old):
        assert np.array_equal(dense(new[key]), dense(old[key])), key


def test_the_stored_places_are_chosen_again(name):
    stored = contents(SAMPLES / name)[1]["summary"]
    flags = [word for key, value in selection(name).items() for word in (f"--{key}", value)]
    found = run_json("place", SAMPLES / name / "result.h5", *flags)
    # In closed loop, what concerns the plant needs the system.
    left_out = {"ranks", "h2", "stabilises", "unstable"} if name == "closed-loop" else {"ranks"}
    for key in set(stored) - left_out:
        if key.endswith("_evidence"):
            assert {part: found[key][part] for part in stored[key]} == pytest.approx(stored[key]), key
        else:
            assert found[key] == (pytest.approx(stored[key]) if key.endswith("_logdet") else stored[key]), key


def test_the_source_still_gives_what_is_stored(name):
    (make, request), stored = RESULTS[name], contents(SAMPLES / name)[1]["summary"]
    found = lrbal.place(make(), **request)
    assert (found.sensors.tolist(), found.actuators.tolist()) == (stored["sensors"], stored["actuators"])
    close(found.balancing.hsv[:4], stored["hsv"][:4], 1e-6)
    close(found.balancing.reduced().response(0.5), lrbal.load(SAMPLES / name).reduced().response(0.5), 1e-5)
    if name == "closed-loop":
        places, file = (found.sensors, found.actuators), SAMPLES / name / "controller.mat"
        judged = lrbal.evaluate(make(), *places, closed_loop=request["closed_loop"], controller=file)
        assert [found.h2_full_order, judged.h2] == pytest.approx([stored["h2"]] * 2)


def test_the_stored_models_open_as_systems(name):
    arrays, facts = contents(SAMPLES / name)
    models = {"reduced.mat": (arrays["reduced/A"], arrays["reduced/B_adjoint"].conj().T, arrays["reduced/C"])}
    if name == "closed-loop":
        models["controller.mat"] = [arrays[f"controller/{letter}"] for letter in "ABC"]
    for file, matrices in models.items():
        system = lrbal.load(SAMPLES / name / file)
        assert all(map(np.array_equal, (whole(system.A), whole(system.B), whole(system.C.T).T), matrices))
        assert system.dt == facts["dt"]
