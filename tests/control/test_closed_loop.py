"""Placement for LQG control, on published and large systems."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from support import WORLD, on_root, run, run_json, same_hsv, whole

import lrbal
from lrbal._parallel.layout import Layout

pytestmark = pytest.mark.ranks
slow = [pytest.mark.slow, pytest.mark.plain]


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("pairs", "collocated", "separate"),
    [
        (5, 27.81, 28.13),
        *(
            pytest.param(*row, marks=slow)
            for row in [(1, 56.27, 50.07), (2, 37.15, 40.11), (3, 31.78, 31.44), (4, 29.33, 29.34)]
        ),
    ],
)
def test_the_papers_table(pairs, collocated, separate):
    command = ["place", "chen-rowley", "--closed-loop", "--sensors", pairs, "--actuators", pairs]
    facts = run_json(*command)
    assert facts["h2_full_order"] == pytest.approx(collocated, abs=0.006) and "h2_of_pivots" not in facts
    assert 1 <= facts["h2"] / facts["h2_full_order"] <= 1.005 and facts["controller_states"] < 12
    same_hsv(facts["hsv"], [3.357657, 3.309314, 3.260870], 3)
    assert run_json(*command, "--separate")["h2_full_order"] == pytest.approx(separate, abs=0.006)


@pytest.mark.parametrize("method", ["dense", "matrix-free"])
def test_places_that_cannot_stabilise_are_reported(method, folder):
    WORLD.on_root(lambda: np.save(folder / "A.npy", np.diag([1.0, -1, -2])))
    command = [
        "evaluate",
        folder / "A.npy",
        "--closed-loop",
        "--sensors-at",
        0,
        "--actuators-at",
        1,
        "--method",
        method,
    ]
    facts = run_json(*command)
    assert facts["h2"] is None and facts["stabilises"] is False
    assert "cannot stabilise" in run(*command)[1]


def rightmost_of_loop(system, B, C, controller, targets):
    A, E = (sp.vstack(WORLD.allgather(M)) for M in (system.A, system.E))
    B, C, K = sp.csr_array(B), sp.csr_array(C), controller
    loop = sp.block_array([[A, B @ sp.csr_array(K.C)], [sp.csr_array(K.B) @ C, K.A]]).tocsc() + 0j * sp.eye_array(
        system.n + len(K.A)
    )
    mass = sp.block_diag([E, sp.eye_array(len(K.A))]).tocsc().astype(complex)
    return max(sla.eigs(loop, 4, mass, sigma=s, v0=np.ones(loop.shape[0]), tol=1e-6)[0].real.max() for s in targets)


@pytest.mark.lengthy
def test_large_scale_path_gives_the_dense_reference(backend):
    system = lrbal.models.ginzburg_landau(n=800, mu0=0.41)
    found = lrbal.place(system, 5, 5, closed_loop=True, backend=backend)
    assert found.balancing.method == "matrix-free"
    assert found.h2 == pytest.approx(31.50, rel=0.01)
    same_hsv(found.balancing.hsv, [3.700, 3.647, 3.595], 3, 1e-3)
    expected = np.array([-6.58, -3.21, -0.09, 3.02, 6.41])
    assert min(abs(np.sort(sign * found.sensor_coords[:, 0]) - expected).max() for sign in (1, -1)) < 0.1
    x = whole(system.coords)
    B, C = (np.exp(-((x - at.T) ** 2) / 0.32).round(14) for at in (found.actuator_coords, found.sensor_coords))
    assert rightmost_of_loop(system, B, C.T * (x[1] - x[0]), found.controller, [0.1 - 0.65j, 0.1]) < 0


@pytest.mark.slow
@pytest.mark.plain
def test_controller_stabilises_the_wake(data):
    system = lrbal.load(data / "wake/cylinder_wake_re100.mat")
    found = lrbal.place(system, 2, 2, closed_loop=True)
    B, C = whole(system.B)[:, found.actuators], whole(system.C.T).T[found.sensors]
    assert len(found.unstable) == 2
    assert rightmost_of_loop(system, B, C, found.controller, [0.7 + 11.5j, 0.5]) < 0


def small_plant(n):
    return np.diag(np.linspace(-3, 0.2, n)) + np.eye(n, k=1) + np.eye(n, k=-1) / 4


@pytest.mark.plain
@pytest.mark.real3
def test_a_rank_with_one_candidate_gives_its_own_noise():
    A, noise = small_plant(8), np.linspace(0.1, 2, WORLD.size + 1)
    system = lrbal.System(A, np.eye(8), np.eye(8)[-len(noise) :])
    own = noise[Layout.even(len(noise), WORLD).mine]
    found, expected = (lrbal.place(system, 1, 1, rank=4, closed_loop=lrbal.LQG(V=V)) for V in (own, noise))
    assert found.h2 == pytest.approx(expected.h2, rel=1e-12)


@pytest.mark.plain
def test_a_stored_controller_is_not_shown_as_the_plant(folder):
    lrbal.save(lrbal.place(lrbal.System(small_plant(8) - 2 * np.eye(8)), 2, 2, closed_loop=True), folder)
    assert run_json("info", folder / "result.h5")["of_controller"]
    assert "not the plant's" in run("info", folder / "result.h5")[1]
    assert "sensor_explained" not in run_json("place", folder / "result.h5", "--sensors", 1)


@pytest.mark.plain
def test_a_stored_controller_does_not_give_its_outputs_for_states():
    system = lrbal.System(small_plant(8) - 2 * np.eye(8), np.eye(8)[:, :3], np.eye(8)[-3:])
    among_outputs = lrbal.place(system, 2, 2, closed_loop=True).balancing
    with pytest.raises(lrbal.InputError, match="not designed with the states"):
        lrbal.place(among_outputs, 2, candidates="states")
    first = lrbal.place(system, 2, 2, closed_loop=True, candidates="states")
    assert lrbal.evaluate(first.balancing, [6, 7], candidates="states").sensors.tolist() == [6, 7]


@pytest.mark.plain
def test_a_closed_loop_keeps_the_mesh(folder):
    pyvista = pytest.importorskip("pyvista")
    on_root(lambda: pyvista.ImageData(dimensions=(4, 2, 1)).save(folder / "mesh.vti"))
    found = lrbal.place(lrbal.System(small_plant(8), mesh=folder / "mesh.vti"), 2, 2, closed_loop=True)
    lrbal.save(found, folder)
    assert pyvista.read(folder / "fields.vtu").n_cells == 3
