"""The folders that release 4560219 wrote still open whole."""

import json

import numpy as np
import pytest
import scipy.io
from samples import FORMATS
from second_samples import RESULTS
from support import WORLD, close, dense, run_json, whole
from test_stored_results import contents, rows_of

import lrbal

pytestmark = [pytest.mark.ranks, pytest.mark.plain, pytest.mark.parametrize("name", RESULTS)]
SAMPLES = FORMATS / "4560219/result-1"
STRUCTURES = ("structure", "accelerometers")


def selection(name):
    """The part of the request that needs no system."""
    return {key: value for key, value in RESULTS[name][2].items() if key not in ("method", "band", "closed_loop")}


def questions(name):
    """What a user may ask of the opened result. answers.json leaves out those that the release refused."""
    stored = contents(SAMPLES / name)[1]["summary"]
    sensors, among = stored.get("sensors", [1, 0]), selection(name).get("candidates", "io")
    readings = np.arange(1.0, len(sensors) + 1)
    rank = len(sensors) if name in STRUCTURES else None  # the release forgot that a vibration is two modes

    def place(**changes):
        request = selection(name) | changes | ({"sensors": 2, "actuators": 2} if name == "balancing" else {})
        flags = [word for key, value in request.items() for word in (f"--{key}", value)]
        facts = run_json("place", SAMPLES / name / "result.h5", *flags)
        return {key: value for key, value in facts.items() if key.startswith(("sensor", "actuator"))}

    def evaluate(**options):
        return lrbal.evaluate(lrbal.load(SAMPLES / name), sensors, candidates=among, rank=rank, **options)

    def estimate():
        found = evaluate(noise=0.25)
        arrays = {"uncertainty": whole(found.uncertainty), "estimate": whole(found.estimate(readings))}
        return {key: array.tolist() for key, array in (arrays | {"sensor_error": found.sensor_error}).items()}

    return {
        "place": place,
        "place among the states": lambda: place(candidates="states"),
        "estimate": estimate,
        "reconstruct": lambda: whole(evaluate().reconstruct(readings)).tolist(),
    }


def assert_holds(found, recorded, where):
    """`found` may have more keys."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_holds(found[key], value, f"{where}: {key}")
    elif recorded is not None:
        np.testing.assert_allclose(np.array(found, float), np.array(recorded, float), 1e-6, 1e-9, err_msg=where)


def test_everything_stored_comes_back(name):
    arrays, facts = contents(SAMPLES / name)
    for source in (SAMPLES / name, SAMPLES / name / "result.h5"):
        found = lrbal.load(source)
        exposed = {"hsv": found.hsv, "unstable": found.unstable}
        exposed |= {"direct": whole(found.direct), "adjoint": whole(found.adjoint)}
        if found.method != "samples":
            A, B, C, D = reduced = found.reduced()
            exposed |= {"reduced/A": A, "reduced/B_adjoint": B.conj().T, "reduced/C": C}
            assert np.array_equal(D, arrays.get("reduced/D", 0 * C @ B)) and reduced.dt == facts["dt"]
        for key, array in exposed.items():
            assert np.array_equal(array, arrays[key]) and array.dtype == arrays[key].dtype, key
        for key in ("rank", "method", "backend", "error_bound"):
            assert getattr(found, key) == facts["summary"][key]


def test_saving_again_gives_the_same(name, folder):
    lrbal.save(RESULTS[name][0](lrbal.load(SAMPLES / name), **selection(name)), folder)
    WORLD.wait_for_all()
    (arrays, facts), (new_arrays, new_facts) = contents(SAMPLES / name), contents(folder)
    if facts["closed_loop"]:  # these were of the small system that the design balanced, and nothing ever read them
        arrays.pop("output_gram", None)
        facts["discarded_output"] = None
    for key, array in arrays.items():
        if not key.startswith(("controller/", "placement/")):  # which are computed anew, or need the system
            np.testing.assert_array_equal(new_arrays[key], array, err_msg=key, strict=True)
    for key in ("dt", "history", "closed_loop", "discarded_output"):
        assert new_facts[key] == facts[key]
    if (SAMPLES / name / "reduced.mat").exists():
        old, new = (scipy.io.loadmat(path / "reduced.mat") for path in (SAMPLES / name, folder))
        for key in {"A", "B", "C", "D", "dt"} & set(old):
            assert np.array_equal(dense(new[key]), dense(old[key])), key
    # "noisy" holds only a sample of the gramian that its sensors were chosen by, so it gives others.
    if name not in ("balancing", "noisy"):
        for old, new in zip(rows_of(SAMPLES / name), rows_of(folder), strict=True):
            assert all(new[key] == old[key] for key in old if key != "format_version")


def test_the_opened_result_answers_as_it_did(name):
    asked = questions(name)
    for question, recorded in json.loads((SAMPLES / name / "answers.json").read_text()).items():
        found = asked[question]()
        if question.startswith("place") and "sensor_error" in recorded:  # the exchange may find better ones
            assert found["sensor_error"][-1] <= recorded["sensor_error"][-1] * (1 + 1e-9)
        else:
            assert_holds(found, recorded, question)


def test_the_source_still_gives_what_is_stored(name):
    (call, make, request), (arrays, facts) = RESULTS[name], contents(SAMPLES / name)
    found, stored = call(make(), **request), facts["summary"]
    balancing = found if call is lrbal.balance else found.balancing
    close(balancing.hsv[:3], stored["hsv"][:3], 1e-5)
    if balancing.method != "samples":
        close(balancing.reduced().response(0.5), lrbal.load(SAMPLES / name).reduced().response(0.5), 1e-4)
    places = [stored.get(kind, []) for kind in ("sensors", "actuators")]
    options = {key: value for key, value in request.items() if key not in ("sensors", "actuators")}
    if "sensor_error" in stored:  # the search is now longer, so it is the stored places that must have those figures
        assert found.sensor_error[-1] <= stored["sensor_error"][-1] * (1 + 1e-5)
        found = lrbal.evaluate(make(), *places, **options)
        close(found.sensor_error, stored["sensor_error"], 1e-5)
        raised = 1 if found.sensor_error_held_out is None else found.sensor_error_held_out[-1] / found.sensor_error[-1]
        close(whole(found.uncertainty), max(raised, 1) * arrays["placement/uncertainty"], 1e-4)
    elif "h2" in stored:
        assert found.h2_full_order <= stored["h2"] * (1 + 1e-5)
        assert lrbal.evaluate(make(), *places, **options).h2_full_order == pytest.approx(stored["h2"], rel=1e-5)
        judged = lrbal.evaluate(make(), *places, **options, controller=SAMPLES / name)
        assert judged.h2 == pytest.approx(stored["h2"], rel=1e-5)
    else:
        for key in {"sensors", "actuators"} & set(stored):
            close(getattr(found, key), stored[key], 1e-5)


def test_the_stored_models_open_as_systems(name):
    arrays, facts = contents(SAMPLES / name)
    models = {"reduced.mat": (arrays["reduced/A"], arrays["reduced/B_adjoint"].conj().T, arrays["reduced/C"])}
    if len(arrays.get("controller/A", ())):  # full-information control has no states
        models["controller.mat"] = [arrays[f"controller/{letter}"] for letter in "ABC"]
    for file, matrices in models.items() if facts["summary"]["method"] != "samples" else ():
        system = lrbal.load(SAMPLES / name / file)
        assert all(map(np.array_equal, (whole(system.A), whole(system.B), whole(system.C.T).T), matrices))
        assert system.dt == facts["dt"]
