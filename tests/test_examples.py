"""Every example at a small size."""

import importlib.util
import itertools

import numpy as np
import pytest
import scipy.linalg as la
from scipy.sparse.linalg import eigsh
from support import ROOT, dense_hsv, same_hsv, whole

import lrbal


def example(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "examples" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.lengthy
def test_ginzburg_landau_figures(tmp_path):
    h2 = example("ginzburg_landau_figures").main(tmp_path, most_pairs=1)
    assert [row[0] for row in h2.values()] == pytest.approx([56.27, 50.07, 46.13], abs=0.01)
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_random_systems(tmp_path):
    module = example("random_systems")
    shares = module.histogram(tmp_path, n=14, count=4)
    assert shares["refined"] >= shares["pivots"] > 0.9
    assert module.violins(tmp_path, n=40, counts=range(4, 9, 2)).min() > 0


@pytest.mark.lengthy
def test_wake_probes(data, tmp_path):
    placement, share = example("wake_probes").main(data / "wake/cylinder_wake_re60.mat", tmp_path, trials=60)
    probes = placement.sensor_coords[::2]
    assert share > 0.95 and len(placement.sensors) == 12 and np.array_equal(probes, placement.sensor_coords[1::2])
    assert probes[:, 0].min() > 0.3 and min(np.linalg.norm(a - b) for a, b in itertools.combinations(probes, 2)) >= 0.1


@pytest.mark.ranks
@pytest.mark.slow
def test_blowing_and_suction(folder):
    placement, growth = example("blowing_and_suction").main(folder, spokes=24, rings=14)
    assert len(placement.unstable) == 2 and growth < 0
    assert placement.closed_loop_growth == pytest.approx(growth, rel=1e-3)


@pytest.mark.slow
def test_pressure_taps(folder, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    for_all, for_one = example("pressure_taps").main(folder, spokes=20, rings=16).values()
    assert [len(case.unstable) > 0 for case in for_all.cases] == [False, True, True]
    assert for_all.sensor_failure.max() < for_one.sensor_failure.max() and for_one.cases[1].h2 < for_all.cases[1].h2


@pytest.mark.lengthy
def test_ten_mode_shapes_of_the_plate_beat_effective_independence(data):
    plate, peer = lrbal.load(data / "plate", rayleigh=(2, 1e-5)), example("plate_sensors")
    n = plate.n // 2
    squares, shapes = eigsh(-plate.A[n:, :n], 10, plate.E[n:, n:], sigma=0, v0=np.ones(n))
    found = lrbal.place(lrbal.System.modal(shapes, np.sqrt(squares), 0.01), 10)
    own, theirs = shapes[found.sensors], shapes[peer.effective_independence(shapes, 10)]
    assert np.linalg.slogdet(own)[1] >= np.linalg.slogdet(theirs)[1]
    assert np.triu(found.sensor_mac, 1).max() == pytest.approx(peer.largest_mac(own))
    assert peer.largest_mac(own) <= peer.largest_mac(theirs)


@pytest.mark.lengthy
def test_plate_sensors(data, tmp_path):
    table = example("plate_sensors").main(data / "formats/calculix", tmp_path)
    assert (tmp_path / "summary.png").exists()
    (response, shapes, mac), (peer_response, peer_shapes, _) = table["lrbal"], table["effective independence"]
    assert response > peer_response and shapes < peer_shapes and mac < 0.5


@pytest.mark.ranks
@pytest.mark.slow
def test_dolfinx_models(PETSc):
    if importlib.util.find_spec("dolfinx") is None:
        pytest.skip("DOLFINx is not installed; scripts/test installs it with Debian's PETSc")
    found = example("dolfinx_models").main(12)
    # From dense gramians of the matrices without their walls, and on the null space of the divergence.
    for model in ("heat", "cavity"):
        first, *others = (placement for (name, _), placement in found.items() if name == model)
        system = getattr(example("dolfinx_models"), model)(12, (1.0, 0.0))
        A, E, B, C = whole(system.A), whole(system.E), whole(system.B), whole(system.C.T).T
        algebraic = ~E.any(axis=1)
        N = la.null_space(np.vstack([A[algebraic] * ~algebraic, np.eye(len(A))[algebraic]]), rcond=1e-10)
        same_hsv(first.balancing.hsv, dense_hsv(N.T @ A @ N, N.T @ B, C @ N, N.T @ E @ N), 3)
        for other in others:
            same_hsv(other.balancing.hsv, first.balancing.hsv, 3)
            # DOLFINx's partitioner may number the same mesh differently from one call to the next.
            assert np.allclose(other.sensor_coords, first.sensor_coords, rtol=1e-12, atol=0)


@pytest.mark.lengthy
def test_own_solver(tmp_path):
    module = example("own_solver")
    result = module.main(tmp_path)
    A = np.array([module.rate(u, 1) for u in np.eye(80)]).T
    same_hsv(result["hsv"], dense_hsv(A, module.IMPULSE[:, None], np.sqrt(module.DX) * np.eye(80)), 3, 1e-3)
    exact = lrbal.place(lrbal.System(A, module.IMPULSE, weights=np.full(80, module.DX)), 3, candidates="states")
    assert result["sensors"] == exact.sensors.tolist()


@pytest.mark.ranks
def test_convection_3d(PETSc):
    module = example("convection_3d")
    chosen = module.main(10)
    PETSc.Options()["lrbal_ksp_type"] = "gmres"
    PETSc.Options()["lrbal_pc_type"] = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
    iterative = lrbal.place(module.cube(10), 4, 4, candidates="states", method="adi", backend="petsc")
    same_hsv(chosen.balancing.hsv, iterative.balancing.hsv, 4)
    assert chosen.sensors.tolist() == iterative.sensors.tolist()
