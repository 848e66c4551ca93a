"""Every way of writing a Dirichlet condition gives the condensed model's answer."""

import warnings
from functools import cache, partial

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from finite_elements import heat, with_penalty, with_rows_replaced
from support import close, dense, dense_hsv, on_root, run_json, same_hsv, whole

import lrbal

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("error::lrbal.AccuracyWarning")]

STYLES = {
    f"{'both' if columns else 'rows'}, E {mass}, A {diagonal}": partial(
        with_rows_replaced, columns=columns, mass=mass, diagonal=diagonal
    )
    for columns in (False, True)
    for mass, diagonal in ((0, -1), (0, 1), (1, -1), (1, 1), ("kept", -1), ("kept", 1), ("kept", "kept"), (1, -0.02))
} | {
    "penalty 1e12": partial(with_penalty, penalty=1e12),
    "penalty -1e30": partial(with_penalty, penalty=-1e30),
    "penalty 1e30 in both": partial(with_penalty, penalty=1e30, in_mass=True),
}


def condensed(model, everywhere=False):
    inner = np.flatnonzero(~model.wall)
    A, E = -model.K[inner][:, inner], model.M[inner][:, inner]
    ports = {"weights": E} if everywhere else {"B": model.B[inner], "C": model.C[:, inner]}
    return lrbal.System(A, E=E, **ports), inner


@cache
def expected_places(everywhere):
    system, inner = condensed(heat(4.0), everywhere)
    placed = lrbal.place(system, 4, 4, candidates="states")
    return placed.balancing.hsv, inner[placed.sensors].tolist(), inner[placed.actuators].tolist()


@pytest.mark.plain
@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("style", STYLES)
def test_heat_in_every_style(style, everywhere):
    if everywhere:  # four modes do hold too little of this heat
        warnings.filterwarnings("ignore", "the modes hold too little")
    model = heat(4.0)
    A, E = STYLES[style](model, model.wall)
    ports = {"weights": model.M} if everywhere else {"B": model.B, "C": model.C}
    placed = lrbal.place(lrbal.System(A, E=E, **ports), 4, 4, candidates="states")
    hsv, sensors, actuators = expected_places(everywhere)
    same_hsv(placed.balancing.hsv, hsv, 4)
    assert (placed.sensors.tolist(), placed.actuators.tolist()) == (sensors, actuators)
    assert not len(placed.balancing.unstable)


@pytest.mark.real3
@pytest.mark.complex3
@pytest.mark.parametrize("method", ["dense", "adi", "matrix-free"])
@pytest.mark.parametrize("rotation", [0, 3j])
def test_modes_are_in_the_users_numbering(method, rotation, backend):
    model = heat(4.0)
    inner = ~model.wall
    A, E = STYLES["rows, E 1, A 1"](model, model.wall)
    A = A + rotation * sp.diags_array(1.0 * inner) @ E
    found = lrbal.balance(lrbal.System(A, model.B, model.C, E=E), 3, method=method, backend=backend)
    A_inner, E_inner = (dense(M)[np.ix_(inner, inner)] for M in (A, E))
    same_hsv(found.hsv, dense_hsv(A_inner, model.B[inner], model.C[:, inner], E_inner), 3)
    direct, adjoint = whole(found.direct), whole(found.adjoint)
    assert not direct[model.wall].any()
    close(adjoint.conj().T @ (A @ direct), found.reduced().A, 1e-10)


@pytest.mark.plain
def test_the_closed_loop_takes_weights_and_rules_in_the_users_numbering():
    model = heat(4.0)
    A, E = STYLES["both, E 1, A 1"](model, model.wall)
    system, inner = condensed(model)
    Q, allowed = 1e3 * np.linspace(1, 2, len(model.wall)), np.arange(len(model.wall)) % 3 > 0

    def place(system, rows):
        rules = lrbal.Constraints(allowed=allowed[rows])
        lqg = lrbal.LQG(Q=Q[rows])
        return lrbal.place(system, 2, 2, candidates="states", closed_loop=lqg, sensor_constraints=rules)

    expected, found = place(system, inner), place(lrbal.System(A, model.B, model.C, E=E), slice(None))
    assert found.sensors.tolist() == inner[expected.sensors].tolist()
    assert found.actuators.tolist() == inner[expected.actuators].tolist()
    assert found.h2 == pytest.approx(expected.h2, rel=1e-6)


@pytest.mark.plain
def test_info_counts_them_and_a_saved_result_still_bars_them(folder):
    model = heat()
    A, E = STYLES["rows, E 0, A -1"](model, model.wall)
    on_root(lambda: scipy.io.savemat(folder / "heat.mat", {"A": A, "E": E, "B": model.B, "C": model.C}))
    assert run_json("info", folder / "heat.mat")["boundaries"] == model.wall.sum()
    lrbal.save(lrbal.balance(lrbal.load(folder / "heat.mat"), 2), folder / "out")
    on_the_wall = lrbal.Constraints(allowed=model.wall)
    with pytest.raises(lrbal.InputError, match="only 0 fit"):
        lrbal.place(lrbal.load(folder / "out"), 2, candidates="states", sensor_constraints=on_the_wall)


@pytest.mark.plain
def test_decoupled_modes_stay_modes():
    model = heat()
    A, E = STYLES["both, E 0, A -1"](model, model.wall)
    A, E = sp.block_diag([A, sp.diags_array([1.0, -1e-3])]), sp.block_diag([E, sp.eye_array(2)])
    with pytest.warns(lrbal.AccuracyWarning, match="set their rows of E to zero"):
        found = lrbal.balance(lrbal.System(A, E=E, weights=abs(E)), 3)
    assert found.unstable == pytest.approx([1])
    assert found.hsv[0] == pytest.approx(500)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert lrbal.balance(lrbal.System(np.diag([1.0, -1, -2])), 3).hsv == pytest.approx([0.5, 0.25])


@pytest.mark.plain
def test_a_driven_row_and_a_fast_mode_that_matters_stay():
    model = heat()
    A, E = with_rows_replaced(model, model.wall, columns=False, mass=1, diagonal=-1)
    B = model.B + np.outer(np.arange(len(model.wall)) == 5, [1, 0])
    assert model.wall[5]
    with pytest.warns(lrbal.AccuracyWarning, match="state 5 is moved by inputs"):
        found = lrbal.balance(lrbal.System(A, B, model.C, E=E), 3)
    same_hsv(found.hsv, dense_hsv(dense(A), B, model.C, dense(E)), 3)
    A = np.array([[-2, 1, 0], [1, -2, 1], [0, 1, -1e12]])
    assert lrbal.balance(lrbal.System(A, [1, 0, 1e7], [1, 0, 1e7]), 2).hsv[0] == pytest.approx(50, rel=1e-4)
