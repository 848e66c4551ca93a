"""Structures from their mode shapes, and the frequencies and the MAC of any structure."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from support import dense_hsv, on_root, run, run_json, same_hsv

import lrbal
from lrbal._io.decks.deck import read_deck

pytestmark = [pytest.mark.ranks, pytest.mark.plain]

N = 12
M = np.diag(np.linspace(1, 2, N))
K = 100 * (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1))
SQUARES, SHAPES = la.eigh(K, M)
OMEGAS = np.sqrt(SQUARES)


def mac(rows):
    unit = rows / la.norm(rows, axis=0)
    return (unit.T @ unit) ** 2


@pytest.mark.parametrize("measure", ["displacement", "velocity", "acceleration"])
@pytest.mark.parametrize("options", [{}, {"noise": 0.01}, {"band": (3, 9)}, {"closed_loop": lrbal.LQG(V=1e-3)}])
def test_all_shapes_are_the_same_structure_as_its_matrices(measure, options):
    modal = lrbal.System.modal(SHAPES[:, ::-1], OMEGAS[::-1], 0.02, measure=measure)
    matrices = lrbal.System.second_order(M, K, damping_ratio=0.02, measure=measure)
    found, expected = (lrbal.place(system, 2, 2, **options) for system in (modal, matrices))
    assert repr(found) == repr(expected)
    same_hsv(found.balancing.hsv, expected.balancing.hsv, 2)
    for name in ("h2", "sensor_error", "frequencies", "sensor_mac"):
        if getattr(expected, name) is not None:
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-5, 1e-9)


def test_a_gain_on_the_state_is_that_of_the_matrices():
    systems = lrbal.System.modal(SHAPES, OMEGAS, 0.02), lrbal.System.second_order(M, K, damping_ratio=0.02)
    found, expected = (lrbal.evaluate(system, [], [N + 3], closed_loop=True).controller.D for system in systems)
    np.testing.assert_allclose(found, expected, atol=1e-7 * abs(expected).max())


@pytest.mark.parametrize("points", [N, 3])
def test_each_mode_has_its_own_damping_however_few_the_points(points):
    shapes, omegas, ratios = SHAPES[:points, :5], OMEGAS[:5], np.array([0.05, 0.01, 0.3, 0.02, 0.001])
    A = np.block([[np.zeros((5, 5)), np.eye(5)], [-np.diag(omegas**2), -np.diag(2 * ratios * omegas)]])
    expected = dense_hsv(A, np.vstack([0 * shapes.T, shapes.T]), np.hstack([shapes, 0 * shapes]))
    same_hsv(lrbal.balance(lrbal.System.modal(shapes, omegas, ratios), 10).hsv, expected, 10)


@pytest.mark.real3
def test_the_kept_frequencies_are_the_strongest_with_their_exact_shapes(folder):
    ratios = np.where(np.arange(N) == 1, 0.5, 0.002)  # which makes the second mode a weak one
    system = lrbal.System.modal(SHAPES, OMEGAS, ratios)
    lrbal.save(lrbal.balance(system, 10), folder)
    gauges = np.diff(np.eye(N), axis=0)
    for source, rows in ((system, np.eye(N)), (lrbal.load(folder), np.eye(N)), (lrbal.load(folder), gauges)):
        found = lrbal.place(source, 3, candidates=lrbal.Candidates(rows) if rows is gauges else "io")
        np.testing.assert_allclose(found.frequencies, OMEGAS[[0, 2, 3]], rtol=1e-12)
        np.testing.assert_allclose(found.sensor_mac, mac(rows[found.sensors] @ SHAPES[:, [0, 2, 3]]), atol=1e-10)


@pytest.mark.parametrize("options", [{}, {"method": "adi"}, {"closed_loop": True}])
@pytest.mark.parametrize("shift", [0, 0.05])
def test_matrices_report_them_too(shift, options):
    found = lrbal.place(lrbal.System.second_order(M, K, rayleigh=(0.01, 1e-4)).shifted(shift), 3, **options)
    np.testing.assert_allclose(found.frequencies, OMEGAS[:3], rtol=1e-3)
    np.testing.assert_allclose(found.sensor_mac, mac(SHAPES[found.sensors, :3]), atol=5e-3)
    assert lrbal.place(lrbal.System(-K), 1).frequencies is None


def test_a_file_of_shapes_with_a_mesh(folder):
    grid = pytest.importorskip("pyvista").ImageData(dimensions=(4, 3, 1))

    def write():
        scipy.io.savemat(
            folder / "test.mat", {"shapes": np.c_[SHAPES[:, :4], np.ones(N)], "frequencies": [*OMEGAS[:4], 0]}
        )
        grid.save(folder / "plate.vti")

    on_root(write)
    line = folder / "test.mat", "--damping-ratio", 0.01, "--mesh", folder / "plate.vti"
    facts = run_json("place", *line, "--sensors", 4, "--allow", "surface", "--out", folder / "out")
    assert facts["frequencies"] == pytest.approx(OMEGAS[:4]) and (folder / "out/fields.vtu").exists()
    assert facts["sensor_coords"] == np.array(grid.points)[facts["sensors"]].tolist()
    assert "Largest MAC at the sensors" in run("place", *line, "--sensors", 4)[1]
    assert run_json("info", *line)["freedoms"] == N and "rad/s" in " ".join(facts["assumptions"])
    assert "give --damping-ratio" in run("reduce", folder / "test.mat", "--rank", 2)[2]
    structure = lrbal.System.second_order(M, K, damping_ratio=0.01, mesh=folder / "plate.vti")
    assert lrbal.evaluate(structure, [5]).sensor_coords.tolist() == [[1, 1, 0]]


def test_a_mesh_may_have_nodes_that_the_matrices_lack(folder):
    pyvista = pytest.importorskip("pyvista")
    grid = pyvista.ImageData(dimensions=(4, 3, 3))
    on_root(lambda: grid.save(folder / "block.vti"))
    points = np.array(grid.points)[::-1]
    rows = [(k, axis) for k, at in enumerate(points) if at[0] > 0 for axis in range(3) if axis or at[1] > 0]
    coords, labels = points[[k for k, _ in rows]], [f"{k}.u{'xyz'[axis]}" for k, axis in rows]
    shape = np.array(
        [(1 + axis) * (2 - np.array_equal(points[k, 1:], [1, 1])) ** -2.0 / points[k, 0] ** 0.1 for k, axis in rows]
    )
    block = lrbal.System.modal(shape, [1.0], 0.01, coords=coords, labels=labels, mesh=folder / "block.vti")
    found = lrbal.place(block, 1, sensor_constraints=lrbal.Constraints("surface"))
    assert found.sensor_coords.tolist() == [[3, 1, 1]]
    lrbal.save(found, folder)
    mode = pyvista.read(folder / "fields.vtu")["displacement_direct_mode_1"][::-1]
    np.testing.assert_allclose(mode[tuple(np.transpose(rows))] / mode[0, 0], shape / shape[0])
    assert np.count_nonzero(mode) == len(rows)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((SHAPES[:, :3].T, OMEGAS[:3], 0.01), "a column for each mode"),
        ((SHAPES * 1j, OMEGAS, 0.01), "shapes are complex"),
        ((SHAPES, -OMEGAS, 0.01), "frequencies must be"),
        ((SHAPES, OMEGAS, [0.01, 0.02]), "damping_ratio has 2 entries"),
        ((SHAPES, OMEGAS, 0), "must be positive"),
        ((SHAPES * (np.arange(N) > 0), OMEGAS, 0.01), "zero everywhere"),
    ],
)
def test_faults_are_named(given, message):
    with pytest.raises(lrbal.InputError, match=message):
        lrbal.System.modal(*given)


@pytest.mark.parametrize("kind", ["C3D8", "C3D20R", "C3D4", "C3D10", "C3D6", "C3D15", "CPS4", "CPS8", "CPS3", "S4"])
def test_the_surface_of_a_deck(kind, folder):
    at, cells = block(kind)
    nodes = "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(at, 1))
    elements = "".join(f"{k}, {', '.join(map(str, cell + 1))}\n" for k, cell in enumerate(cells, 1))
    on_root(lambda: (folder / "job.inp").write_text(f"*NODE\n{nodes}*ELEMENT, TYPE={kind}\n{elements}"))
    outer = np.isin(at[:, : 3 if "3D" in kind else 2], (0, 3)).any(axis=1) | (kind == "S4")
    assert read_deck(folder / "job.inp", True).on_surface.tolist() == outer.tolist()


def block(kind):
    """The nodes and the elements of 3 × 3 × 3 cubes, or 3 × 3 squares, cut into that kind as Abaqus numbers them."""
    cube = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
    tetrahedra, wedges = "0126 0236 0376 0746 0456 0516", "012456 023467"
    pieces, edges = {
        "C3D8": ("01234567", ""),
        "C3D20R": ("01234567", "01 12 23 30 45 56 67 74 04 15 26 37"),
        "C3D4": (tetrahedra, ""),
        "C3D10": (tetrahedra, "01 12 20 03 13 23"),
        "C3D6": (wedges, ""),
        "C3D15": (wedges, "01 12 20 34 45 53 03 14 25"),
        "CPS8": ("0123", "01 12 23 30"),
        "CPS3": ("012 023", ""),
    }.get(kind, ("0123", ""))
    corners = [
        cube[list(map(int, piece))] + origin
        for origin in np.ndindex(3, 3, 3 if "3D" in kind else 1)
        for piece in pieces.split()
    ]
    points = np.array([[*own, *((own[int(a)] + own[int(b)]) / 2 for a, b in edges.split())] for own in corners], float)
    at, numbers = np.unique(points.reshape(-1, 3), axis=0, return_inverse=True)
    return at, numbers.reshape(len(corners), -1)


def test_an_export_takes_its_surface_and_the_nodes_of_its_deck(data):
    plate = lrbal.load(data / "formats/calculix", damping_ratio=0.01)
    deck = read_deck(data / "formats/calculix/plate.inp", True)
    wanted = deck.coords[:, 0] == deck.coords[:, 0].max()
    found = lrbal.place(plate, 3, sensor_constraints=lrbal.Constraints(allowed=wanted, groups=np.arange(len(wanted))))
    assert len(found.sensors) == 9 and (found.sensor_coords[:, 0] == deck.coords[:, 0].max()).all()
    assert len(lrbal.place(plate, 2, sensor_constraints=lrbal.Constraints("surface")).sensors) == 2
