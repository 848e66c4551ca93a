"""The checkpoints that release 4560219 wrote still resume."""

import shutil

import numpy as np
import pytest
import scipy.linalg as la
import second_samples as made
from samples import FORMATS, an_unstable_pair, one_unstable_pole, pattern
from second_samples import CHECKPOINTS
from support import close, dense_hsv, on_root, same_hsv, whole
from test_stored_checkpoints import split

import lrbal

pytestmark = pytest.mark.ranks
SAMPLES = FORMATS / "4560219/checkpoint-2"


@pytest.fixture
def resume(folder, caplog, backend):
    def resumed(name):
        (call, make, method), saved = CHECKPOINTS[name], folder / "saved"
        on_root(lambda: shutil.copytree(SAMPLES / name, saved))
        with caplog.at_level("INFO", "lrbal"):
            found = call(make(), method=method, backend=backend, checkpoint=saved)
        stages = [stage.name for stage in (SAMPLES / name).iterdir()]
        for stage in [stage for stage in stages if "projection" in stage] or stages:  # it follows scouting
            assert f"resuming from {saved / stage}" in caplog.text
        return found

    return resumed


def same_directions(found, expected):
    """Column by column, whatever their lengths and signs."""
    found, expected = (X / la.norm(X, axis=0) for X in (whole(found), expected))
    close(found * np.sign(np.sum(found * expected, axis=0)), expected, 1e-6)


def test_every_sample_is_listed():
    assert {path.name for path in SAMPLES.iterdir()} == set(CHECKPOINTS)


@pytest.mark.parametrize(
    ("name", "matrices"),
    [
        ("adi", an_unstable_pair),
        ("scouting", one_unstable_pole),
        ("projection", an_unstable_pair),
        ("stability", an_unstable_pair),
        ("impulse", one_unstable_pole),
        ("condensed", one_unstable_pole),
    ],
)
def test_a_balancing_resumes(name, matrices, resume):
    found, (unstable, hsv) = resume(name), split(*matrices())
    np.testing.assert_allclose(*(sorted(values, key=np.imag) for values in (found.unstable, unstable)), rtol=1e-8)
    same_hsv(found.hsv, hsv, 4 - len(unstable))


@pytest.mark.parametrize("name", ["closed-loop-adi", "closed-loop-matrix-free"])
def test_a_closed_loop_resumes(name, resume):
    found, (A, B, C, E) = resume(name), an_unstable_pair()
    expected = made.place_in_closed_loop(lrbal.System(A, B, C, E=E), method="dense")
    assert (found.sensors.tolist(), found.actuators.tolist()) == (
        expected.sensors.tolist(),
        expected.actuators.tolist(),
    )
    assert found.h2 == pytest.approx(expected.h2, rel=1e-4)
    close(found.controller.response(0.5), expected.controller.response(0.5), 1e-3)


@pytest.mark.plain
@pytest.mark.parametrize("name", ["edges", "modes"])
def test_direct_and_adjoint_runs_resume(name, resume):
    found, (X, Y) = resume(name), (np.vstack(side).T for side in made.runs())
    U, hsv, Vh = la.svd(Y.T @ X)
    same_hsv(found.hsv, hsv, 4)
    same_directions(found.direct, X @ Vh[:4].T)
    same_directions(found.adjoint, Y @ U[:, :4])


@pytest.mark.plain
def test_runs_at_uneven_times_resume(resume):
    exact = dense_hsv(-np.diag(1 + np.arange(8) / 4), pattern(8, 3), pattern(8, 5).T)
    found = resume("hankel")
    same_hsv(found.hsv, exact, 2, 1e-2)  # the error of the quadrature
    same_hsv(found.hsv, made.balance(made.at_uneven_times()).hsv, 4)


@pytest.mark.plain
def test_direct_runs_alone_resume(resume):
    direct = made.runs()[0]
    hankel = np.column_stack([np.pad(run[k:], ((0, k), (0, 0))).ravel() for run in direct for k in range(len(run))])
    same_hsv(resume("gram").hsv, la.svdvals(hankel), 4)


@pytest.mark.plain
def test_a_projection_of_runs_resumes(resume):
    (vectors, shares), (U, values, _) = resume("pod"), la.svd(np.vstack(made.runs()[0]).T)
    close(shares, values[:3] ** 2 / np.sum(values**2), 1e-8)
    same_directions(vectors, U[:, :3])


@pytest.mark.plain
def test_samples_resume(resume):
    found, fields, roots = resume("samples"), made.fields(), np.sqrt(made.sizes(32))
    _, values, Vh = la.svd((fields - fields.mean(axis=0)) * roots)
    same_hsv(found.hsv, values / np.sqrt(len(fields) - 1), 4)
    same_directions(found.direct, (Vh[:4] / roots).T)
