"""Labels, nodes, surfaces, regions and the globe, as ways to say where."""

import csv

import numpy as np
import pytest
from support import on_root, run, run_json, whole

import lrbal
from lrbal import _methods
from lrbal._api import source_for

pytestmark = [pytest.mark.ranks, pytest.mark.plain]

NODES = 10
N = 3 * NODES
K = np.kron(2 * np.eye(NODES) - np.eye(NODES, k=1) - np.eye(NODES, k=-1), np.diag([1.0, 1.3, 1.7]))
LABELS = [f"{node + 11}.u{axis}" for node in range(NODES) for axis in "xyz"]
POINTS = np.c_[np.arange(NODES), np.zeros((NODES, 2))]


def beam(**options):
    return lrbal.System.second_order(np.eye(N), K, damping_ratio=0.01, **options)


def table(placement, folder):
    lrbal.save(placement, folder)
    return list(csv.DictReader((folder / "placement.csv").read_text().splitlines()))


def everything(source, kind="sensors", **rules):
    """The candidates that these rules allow."""
    try:
        lrbal.place(source, **{kind: 2 * N, f"{kind[:-1]}_constraints": lrbal.Constraints(**rules)})
    except lrbal.InputError as error:
        count = int(str(error).split("only ")[1].split()[0])
    found = lrbal.place(source, **{kind: count, f"{kind[:-1]}_constraints": lrbal.Constraints(**rules)})
    return sorted(getattr(found, kind))


@pytest.mark.parametrize(("measure", "half"), [("displacement", 0), ("acceleration", N)])
def test_a_label_means_the_state_that_is_read_or_forced(measure, half, folder):
    system = beam(labels=LABELS, measure=measure)
    lrbal.save(lrbal.balance(system, 6), folder)
    for source in (system, lrbal.load(folder)):
        judged = lrbal.evaluate(source, ["12.uz", half + 7], "11.uy")
        assert (judged.sensors.tolist(), judged.actuators.tolist()) == ([half + 5, half + 7], [N + 1])
        rules = lrbal.Constraints(allowed={"13.ux", "14.uy"}, fixed=["20.uz"])
        assert sorted(lrbal.place(source, 3, sensor_constraints=rules).sensors) == [half + 6, half + 10, half + 29]


@pytest.mark.parametrize(
    ("labels", "sensors", "message"),
    [
        (LABELS, ["12.uw"], "no candidate has that label; give an index, or a label, such as '12.u"),
        (None, ["12.uz"], "the candidates have no labels"),
        (["a"] * N, ["a"], "the label of both 0 and 1"),
        (LABELS, ["11.ux", 0], "each of them once"),
    ],
)
def test_a_wrong_label_is_refused_before_any_work(labels, sensors, message, monkeypatch):
    monkeypatch.setattr(_methods, "opened", lambda *_: pytest.fail("the work began"))
    with pytest.raises(lrbal.InputError, match=message):
        lrbal.evaluate(beam(labels=labels), sensors)


@pytest.mark.parametrize(
    "content",
    [
        "13.ux\n14.uy\n",
        "13.ux, 14.uy",
        "13.ux 14.uy\n",
        '\ufeffnode;Label\r\n13;"13.ux"\r\n14;14.uy\r\n',
        "Taps\nlabel\n13.ux\n14.uy\n",
        "6\n10\n",
    ],
)
def test_files_may_go_by_labels(content, folder):
    def write():
        np.savez(folder / "beam.npz", M=np.eye(N), K=K, labels=LABELS)
        (folder / "allow.txt").write_text(content, encoding="utf-8")
        (folder / "costs.csv").write_text("".join(f"{label},{1 + (label != '14.uy')}\n" for label in LABELS[::-1]))

    on_root(write)
    line = "place", folder / "beam.npz", "--damping-ratio", 0.01, "--allow", folder / "allow.txt", "--sensors", 3
    assert sorted(run_json(*line, "--fixed", "20.uz")["sensor_labels"]) == ["13.ux", "14.uy", "20.uz"]
    assert run_json(*line, "--costs", folder / "costs.csv", "--budget", 1.5)["sensor_labels"] == ["14.uy"]


def test_a_misspelt_label_does_not_turn_a_table_into_a_list(folder):
    def write():
        np.savez(folder / "beam.npz", M=np.eye(N), K=K, labels=LABELS)
        (folder / "costs.csv").write_text("".join(f"{label},1\n" for label in [*LABELS[:0:-1], "11.vx"]))

    on_root(write)
    _, _, err = run(
        "place", folder / "beam.npz", "--damping-ratio", 0.01, "--sensors", 1, "--costs", folder / "costs.csv"
    )
    assert "has no row for '11.ux'" in err


@pytest.mark.parametrize("known_by", [{}, {"coords": POINTS}, {"labels": LABELS}])
@pytest.mark.real3
def test_a_structure_takes_an_entry_for_each_node_or_freedom(known_by):
    system, nodes = beam(rotations=np.arange(N) % 3 == 2, **known_by), np.isin(np.arange(NODES), [2, 7])
    assert everything(system, allowed=nodes) == [6, 7, 21, 22]
    assert everything(system, "actuators", allowed=np.repeat(nodes, 3)) == [N + k for k in (6, 7, 8, 21, 22, 23)]
    rules = lrbal.Constraints(costs=np.where(nodes, 1, 5), groups=np.arange(NODES), budget=2)
    assert sorted(lrbal.place(system, sensor_constraints=rules, noise=np.ones(N)).sensors) == [6, 7, 21, 22]


def test_a_region_opens_no_velocities_and_no_rotations():
    system = beam(rotations=np.arange(N) % 3 == 2, coords=POINTS)
    assert everything(system, allowed=lambda at: at[:, 0] > 7.5) == [24, 25, 27, 28]
    with pytest.raises(lrbal.InputError, match="a boolean for each row"):
        lrbal.place(system, 1, sensor_constraints=lrbal.Constraints(lambda at: at[0] > 7.5))


def test_the_table_has_probes_and_directions(folder):
    triaxial = lrbal.Constraints(groups=np.arange(NODES))
    for known_by in ({}, {"coords": POINTS}, {"labels": LABELS}):
        rows = table(lrbal.place(beam(**known_by), 2, sensor_constraints=triaxial), folder)
        assert [row["probe"] + row["direction"] for row in rows] == ["1x", "1y", "1z", "2x", "2y", "2z"]
    (row,) = table(lrbal.evaluate(beam(coords=POINTS), [], [N + 4]), folder)
    assert row["direction"] == "y" and "probe" not in row


@pytest.mark.parametrize("site", ["point", "cell"])
@pytest.mark.parametrize("shape", [(5, 5, 5), (6, 6, 1), (6, 6, 2)])
def test_the_surface_of_a_mesh(shape, site, folder):
    grid = pytest.importorskip("pyvista").ImageData(dimensions=shape)
    halves = grid.extract_cells(range(grid.n_cells // 2)), grid.extract_cells(range(grid.n_cells // 2, grid.n_cells))
    grid = halves[0].merge(halves[1], merge_points=False)
    on_root(lambda: grid.save(folder / "mesh.vtu"))
    at = np.array(grid.points if site == "point" else grid.cell_centers().points)
    spread = np.ptp(at, axis=0) > 0
    expected = ((at == at.min(axis=0)) | (at == at.max(axis=0)))[:, spread].any(axis=1)
    system = lrbal.System(-np.diag(np.arange(1.0, len(at) + 1)), mesh=folder / "mesh.vtu", boundary=False)
    lrbal.save(lrbal.balance(system, 2), folder)
    for source in (system, lrbal.load(folder / "result.h5")):
        found = lrbal.place(source, int(expected.sum()), rank=2, sensor_constraints=lrbal.Constraints("surface"))
        assert sorted(found.sensors) == np.flatnonzero(expected).tolist()
    if not expected.all():
        with pytest.raises(lrbal.InputError, match=f"only {expected.sum()} fit"):
            lrbal.place(system, int(expected.sum()) + 1, rank=2, sensor_constraints=lrbal.Constraints("surface"))


@pytest.mark.parametrize("depth", [1, 4])
def test_the_surface_has_the_midside_nodes(depth, folder):
    pyvista = pytest.importorskip("pyvista")
    from vtkmodules.vtkFiltersGeometry import vtkLinearToQuadraticCellsFilter

    raised = vtkLinearToQuadraticCellsFilter()
    raised.SetInputData(pyvista.ImageData(dimensions=(4, 4, depth)).triangulate())
    raised.Update()
    grid = pyvista.wrap(raised.GetOutput())
    on_root(lambda: grid.save(folder / "mesh.vtu"))
    system = lrbal.System(-np.eye(grid.n_points), mesh=folder / "mesh.vtu", boundary=False)
    mask = whole(source_for(system).catalogue("states", False).surface.mask)
    assert mask.tolist() == np.isin(grid.points[:, : 2 + (depth > 1)], (0, 3)).any(axis=1).tolist()


def test_structures_must_measure_alike():
    for candidates in ("io", lrbal.Candidates(np.eye(N))):
        with pytest.raises(lrbal.InputError, match="the same `measure`"):
            lrbal.place([beam(), beam(measure="velocity")], 1, candidates=candidates)


def test_the_surface_needs_a_mesh():
    status, _, err = run("place", "ginzburg-landau:n=50", "--sensors", 1, "--allow", "surface")
    assert status == 2 and "give --mesh" in err


@pytest.mark.parametrize("longitudes", [np.arange(0, 360, 10.0), np.arange(-180, 180, 10.0)])
def test_on_a_globe_distances_are_along_great_circles(longitudes, folder):
    netCDF4 = pytest.importorskip("netCDF4")
    latitudes = np.arange(-80, 81, 20.0)
    north, east = np.radians(np.meshgrid(latitudes, longitudes, indexing="ij")).reshape(2, -1)
    unit = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    values = np.random.default_rng(0).standard_normal((60, len(unit))) * np.exp(9 * abs(unit[:, 0]))

    def write():
        with netCDF4.Dataset(folder / "field.nc", "w") as file:
            axes = (
                ("time", np.arange(60.0), "s"),
                ("j", latitudes, "degrees_north"),
                ("i", longitudes, "degrees_east"),
            )
            for name, axis, units in axes:
                file.createDimension(name, len(axis))
                file.createVariable(name, "f8", name)[:] = axis
                file[name].units = units
            file.createVariable("sst", "f8", ("time", "j", "i"))[:] = values.reshape(60, len(latitudes), -1)

    on_root(write)
    samples, rules = lrbal.Samples(folder / "field.nc"), lrbal.Constraints(min_distance=40)
    lrbal.save(lrbal.balance(samples, 6), folder / "stored")
    for source in (samples, lrbal.load(folder / "stored")):
        found = lrbal.place(source, 6, sensor_constraints=rules)
        cosines = (unit[found.sensors] @ unit[found.sensors].T)[np.triu_indices(6, 1)]
        assert 39.99 < np.degrees(np.arccos(cosines.max())) < 45 and "great circle" in " ".join(found.assumptions)
    across = np.isin(np.arange(len(unit)), [4 * 36, 5 * 36 - 1])[None]
    middle = lrbal.evaluate(samples, [0], candidates=lrbal.Candidates(1.0 * across)).sensor_coords[0]
    np.testing.assert_allclose(middle % 360, [(longitudes[0] - 5) % 360, 0], atol=1e-9)
    assert longitudes[0] <= middle[0] < longitudes[0] + 360
    point = lrbal.evaluate(samples, [0], candidates=lrbal.Candidates(np.eye(len(unit))[70])).sensor_coords
    assert point.tolist() == lrbal.evaluate(samples, [70]).sensor_coords.tolist()


def test_a_displacement_and_a_force_are_one_point_but_not_one_index():
    together, apart = (lrbal.place(beam(), 1, 1, separate=separate, pivots=True) for separate in (False, True))
    assert together.sensors + N == together.actuators and apart.sensors + N != apart.actuators
    with pytest.warns(lrbal.AccuracyWarning, match=f"is a displacement. .* give {N + 4}"):
        lrbal.evaluate(beam(measure="velocity"), [4])
