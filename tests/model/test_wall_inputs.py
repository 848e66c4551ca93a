"""Inputs that set Dirichlet values, and the elements that flow codes use, against solves with the whole matrices."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from finite_elements import channel, heat, with_penalty, with_rows_replaced
from support import all_methods, close, dense, response, same_hsv, whole

import lrbal

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("error:.*boundary:lrbal.AccuracyWarning")]

OMEGA = np.array([0.0, 0.7, 4.0, 30.0])


def heated():
    """Three stretches of the wall, each at a temperature of its own."""
    model = heat(4.0)
    parts = np.array_split(np.flatnonzero(model.wall)[3:24], 3)
    return replace(model, B=np.column_stack([np.isin(np.arange(len(model.wall)), part) for part in parts]) * 1.0)


def algebraic(model, zeroed=False):
    """A and E with the rows 0 = -x + B u."""
    A, E = with_rows_replaced(model, model.wall, False, 0, -1)
    return A, sp.csr_array(E @ sp.diags_array(1.0 - zeroed * model.wall))


def responses(A, B, C, E):
    return np.array([response(A, B, C, E, 1j * omega) for omega in OMEGA])


def finite_part(A, E):
    """Right and left bases of the finite modes."""
    rates, W, V = la.eig(dense(A), dense(E), left=True)
    return V[:, abs(rates) < 1e5], W[:, abs(rates) < 1e5]


@all_methods
@pytest.mark.parametrize("zeroed", [False, True])
@pytest.mark.parametrize("make", [heated, channel, lambda: channel("PSPG")], ids=["heat", "Taylor-Hood", "PSPG"])
def test_the_reduced_model_has_the_response_of_the_whole(make, zeroed, method, backend):
    model = make()
    A, E = algebraic(model, zeroed)
    found = lrbal.balance(lrbal.System(A, model.B, model.C, E=E), tol=1e-5, method=method, backend=backend)
    close(found.reduced().response(OMEGA), responses(A, model.B, model.C, E), 1e-4)


@pytest.mark.complex3
@pytest.mark.parametrize("dt", [None, 0.01])
def test_complex_data_and_discrete_time(dt):
    model = heated()
    A, E = algebraic(model)
    A, B = A + 3j * E, model.B * [1, 1j, 1]
    if dt:  # the implicit Euler method, in which the wall's value is that of the present step
        inner = sp.diags_array(1.0 * ~model.wall)
        A, E = E - sp.diags_array(1.0 * model.wall), E - dt * inner @ A
    found = lrbal.balance(lrbal.System(A, B, model.C, E=E, dt=dt), tol=1e-6)
    right = [response(A, B, model.C, E, np.exp(1j * omega * dt) if dt else 1j * omega) for omega in OMEGA]
    close(found.reduced().response(OMEGA), right, 1e-5)


@pytest.mark.plain
@pytest.mark.parametrize("make", [heated, channel], ids=["heat", "flow"])
@pytest.mark.parametrize("style", ["penalty", "named", "named, with ones in E", "in other units"])
def test_every_way_to_write_them_gives_one_answer(make, style):
    model = make()
    (A, E), B, named = algebraic(model), model.B, {}
    right = responses(A, B, model.C, E)
    if style == "penalty":
        (A, E), B = with_penalty(model, model.wall, 1e30), 1e30 * B
    elif style == "in other units":
        units = sp.diags_array(10 ** np.random.default_rng(0).uniform(-5, 5, len(B)))
        A, E, B = units @ A, units @ E, units @ B
    else:
        A, E = (-model.K, model.M) if style == "named" else with_rows_replaced(model, model.wall, False, 1, -1)
        named = {"boundary": np.flatnonzero(model.wall)}
    found = lrbal.balance(lrbal.System(A, B, model.C, E=E, **named), tol=1e-6)
    close(found.reduced().response(OMEGA), right, 1e-5)
    assert any("penalty" in sentence for sentence in found.assumptions) == (style == "penalty")


@pytest.mark.plain
def test_a_shift_and_a_time_step_leave_a_named_walls_values_alone():
    model = heated()
    A, E = with_rows_replaced(model, model.wall, False, 1, -1)
    found = lrbal.balance(lrbal.System(A, model.B, model.C, E=E, boundary=model.wall).shifted(3), tol=1e-6)
    wall_A, wall_E = algebraic(model)
    close(found.reduced().response(OMEGA), responses(wall_A - 3 * wall_E, model.B, model.C, wall_E), 1e-5)
    found = lrbal.balance(
        lrbal.System(wall_E, model.B, model.C, E=wall_E - wall_A, dt=1, boundary=model.wall), tol=1e-6
    )
    close(found.reduced().response(0.7), response(wall_E, model.B, model.C, wall_E - wall_A, np.exp(0.7j)), 1e-5)


@pytest.mark.plain
def test_a_load_that_overlaps_a_named_wall_does_not_heat_it():
    model, load = heated(), heat(4.0).M @ np.ones((144, 1))
    A, E = algebraic(model)
    found = lrbal.balance(
        lrbal.System(-model.K, np.c_[model.B, load], model.C, E=model.M, boundary=model.wall), tol=1e-6
    )
    close(found.reduced().response(OMEGA), responses(A, np.c_[model.B, load * ~model.wall[:, None]], model.C, E), 1e-5)


@pytest.mark.plain
def test_a_load_that_was_left_in_the_walls_rows_gets_a_warning():
    model = heat(4.0)
    A, E = algebraic(model)
    with pytest.warns(lrbal.AccuracyWarning, match="also act inside the mesh"):
        lrbal.balance(lrbal.System(A, model.M @ np.ones((144, 1)), model.C, E=E), 2)


@pytest.mark.plain
def test_algebraic_states_that_are_no_boundary_follow_the_inputs_at_once_too():
    model = heated()
    A, E = algebraic(model)
    found = lrbal.balance(lrbal.System(A, model.B, E=E, boundary=False), tol=1e-6)
    close(found.reduced().response(OMEGA), responses(A, model.B, np.eye(144), E), 1e-4)


@pytest.mark.plain
def test_observed_everywhere_the_reduced_model_has_the_walls_values():
    model = heated()
    A, E = algebraic(model)
    placed = lrbal.place(lrbal.System(A, model.B, E=E, weights=model.M), 3, 2, rank=30)
    close(placed.balancing.reduced().response(OMEGA), responses(A, model.B, np.eye(144), E), 1e-2)
    assert not model.wall[placed.sensors].any()


@pytest.mark.plain
@pytest.mark.parametrize("element", ["Taylor-Hood", "PSPG"])
def test_an_enclosed_flow_takes_inputs_without_a_net_flux(element):
    model = channel(element, enclosed=True)
    A, E = algebraic(model)
    pinned = algebraic(replace(model, wall=model.wall | (np.cumsum(model.pressure) == 9) & model.pressure))
    found = lrbal.balance(lrbal.System(A, model.B, model.C, E=E), tol=1e-6)
    close(found.reduced().response(OMEGA), responses(pinned[0], model.B, model.C, pinned[1]), 1e-5)
    assert any("enclosed" in sentence for sentence in found.assumptions)
    with pytest.raises(lrbal.InputError, match="net flux"):
        lrbal.balance(lrbal.System(A, abs(model.B), model.C, E=E), 2)


def with_valves(A, E, B, C):
    """Each input passes through two lags in a row before it sets the wall's values."""
    valves, inputs = np.kron([[-5, 5], [0, -8]], np.eye(B.shape[1])), np.kron([[0], [8]], np.eye(B.shape[1]))
    A = sp.block_array([[A, np.c_[B, 0 * B]], [None, sp.csr_array(valves)]], format="csr")
    return A, np.r_[0 * B, inputs], np.c_[C, np.zeros((len(C), len(valves)))], sp.block_diag([E, np.eye(len(valves))])


@pytest.mark.plain
@pytest.mark.parametrize("method", ["dense", "adi"])
@pytest.mark.parametrize("zeroed", [False, True])
@pytest.mark.parametrize(("element", "enclosed"), [("Taylor-Hood", False), ("PSPG", True)])
def test_blowing_through_valves_gives_pressure_taps_a_reduced_model(element, enclosed, zeroed, method):
    model = channel(element, enclosed)
    pinned = replace(model, wall=model.wall | enclosed & (np.cumsum(model.pressure) == 9) & model.pressure)
    differences = np.diff(taps(model), axis=0)
    A, B, C, E = with_valves(*algebraic(model, zeroed), model.B, differences)
    named = np.flatnonzero(model.wall) if method == "dense" else None
    found = lrbal.balance(lrbal.System(A, B, C, E=E, boundary=named), tol=1e-6, method=method)
    right = responses(*with_valves(*algebraic(pinned, zeroed), model.B, differences))
    close(found.reduced().response(OMEGA), right, 1e-4)
    if enclosed:
        A, B, C, E = with_valves(*algebraic(model, zeroed), abs(model.B), differences)
        with pytest.raises(lrbal.InputError, match="net flux"):
            lrbal.balance(lrbal.System(A, B, C, E=E), 2)


def taps(model):
    return np.eye(len(model.wall))[np.flatnonzero(model.pressure)[[4, 8, 13, 16]]]


@pytest.mark.plain
@pytest.mark.lengthy
def test_pressure_taps_get_places_but_no_reduced_model(folder):
    model = channel()
    (A, E), C = algebraic(model), taps(model)
    placed = lrbal.place(lrbal.System(A, model.B, C, E=E), 2, 2)
    V, W = finite_part(A, E)
    proper = lrbal.System(W.conj().T @ A @ V, W.conj().T @ model.B, C @ V, E=W.conj().T @ E @ V)
    right = lrbal.place(proper, 2, 2)
    same_hsv(placed.balancing.hsv, right.balancing.hsv, 4, 1e-4)
    assert (placed.sensors.tolist(), placed.actuators.tolist()) == (right.sensors.tolist(), right.actuators.tolist())
    lrbal.save(placed, folder)
    assert not (folder / "reduced.mat").exists()
    for balancing in (placed.balancing, lrbal.load(folder / "result.h5")):
        assert any("rates of change" in sentence for sentence in balancing.assumptions)
        with pytest.raises(lrbal.InputError, match="derivative of an input"):
            balancing.reduced()


def loop_of(A, B, C, E, K, W, Q, V):
    """The growth, H2 and the sensitivity's peak of the whole loop, from its pencil and by quadrature."""
    A, E, size = dense(A), dense(E), len(K.A)
    loop, mass = np.block([[A, B @ K.C], [K.B @ C, K.A]]), la.block_diag(E, np.eye(size))
    noise = la.block_diag(np.diag(np.sqrt(W))[:, W > 0], np.sqrt(V) * K.B)
    rates = la.eigvals(loop, mass)
    omega, squares, peaks = np.geomspace(1e-3, 1e6, 120), [], []
    for w in omega:
        X = sp.linalg.splu(sp.csc_array(1j * w * mass - loop)).solve(noise + 0j)
        squares.append(np.vdot(X[:-size], Q @ X[:-size]).real + la.norm(K.C @ X[-size:]) ** 2)
        peaks.append(la.norm(np.eye(len(C)) + C @ X[:-size, -len(C) :] / np.sqrt(V), 2))
    h2 = np.sqrt((np.sum(squares * omega) * np.log(omega[1] / omega[0]) + squares[0] * omega[0]) / np.pi)
    return rates[abs(rates) < 1e4].real.max(), h2, max(peaks)


@pytest.mark.lengthy
@pytest.mark.parametrize(("case", "method"), [("heat", "dense"), ("PSPG", "dense"), ("Taylor-Hood", "auto")])
def test_a_closed_loop_through_the_wall(case, method, backend):
    warnings.filterwarnings("ignore", "the (loop is fragile|controller is itself)")
    model = heated() if case == "heat" else channel(case)
    (A, E), C = algebraic(model), model.C if case == "heat" else taps(model)
    W, Q = 1.0 * (abs(model.C[0]) > 0.3 * abs(model.C[0]).max()), 100 * (heat() if case == "heat" else channel()).M
    if case == "PSPG":
        Q = sp.diags_array(10.0 * ~model.pressure)
    system, lqg = lrbal.System(A, model.B, C, E=E), lrbal.LQG(W=W, Q=Q, V=1e-2)
    placed = lrbal.place(system, 2, 2, closed_loop=lqg, method=method, backend=backend)
    B, C = model.B[:, placed.actuators], C[placed.sensors]
    growth, h2, peak = loop_of(A, B, C, E, placed.controller, W, Q, 1e-2)
    assert placed.h2 == pytest.approx(h2, rel=0.01)
    assert placed.closed_loop_growth == pytest.approx(growth, rel=1e-3)
    assert placed.sensitivity_peak == pytest.approx(peak, rel=0.03)
    again = lrbal.evaluate(system, placed.sensors, placed.actuators, closed_loop=lqg, controller=placed.controller)
    assert again.h2 == pytest.approx(h2, rel=0.01)


@all_methods
@pytest.mark.plain
@pytest.mark.parametrize(
    ("element", "enclosed"),
    [(("PSPG", 0.0), False), (("PSPG", 0.0), True), (("Taylor-Hood", 1e-10), True), (("equal", 0.05), False)],
    ids=str,
)
def test_stabilised_pressures(element, enclosed, method):
    model = channel(element[0], enclosed, element[1])
    held = model.wall | (enclosed and not element[1]) & (np.cumsum(model.pressure) == 9) & model.pressure
    B, (A, E) = model.M @ model.C.T[:, :2] * ~held[:, None], algebraic(model)
    B *= ~model.pressure[:, None] | (not enclosed)
    found = lrbal.balance(lrbal.System(A, B, model.C, E=E), tol=1e-5, method=method)
    A, E = algebraic(replace(model, wall=held))
    close(found.reduced().response(OMEGA), responses(A, B, model.C, E), 1e-4)


@pytest.mark.plain
@pytest.mark.parametrize("element", [("PSPG", 0.0), ("Taylor-Hood", 1e-3), ("Taylor-Hood", 1e-10)], ids=str)
def test_the_units_of_a_stabilised_pressure_decide_nothing(element):
    model = channel(element[0], False, element[1])
    A, E = algebraic(model)

    def place(unit):
        units = sp.diags_array(np.where(model.pressure, unit, 1))
        return lrbal.place(lrbal.System(units @ A @ units, E=units @ E), 3, 3)

    plain, other = place(1.0), place(1e-4)
    same_hsv(other.balancing.hsv, plain.balancing.hsv, 3)
    assert (plain.sensors.tolist(), plain.actuators.tolist()) == (other.sensors.tolist(), other.actuators.tolist())
    assert not model.pressure[np.r_[plain.sensors, plain.actuators]].any()
    assert whole(plain.balancing.direct)[model.pressure].any()
