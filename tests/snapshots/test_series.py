"""Series as the libraries of their formats write them."""

import importlib.util
import json
import sys

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import pyvista as pv
from support import WORLD, close, on_root, run, run_json, same_hsv, whole

import lrbal

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.plain,
    pytest.mark.real3,
    pytest.mark.filterwarnings("error::lrbal.AccuracyWarning"),
]

X, Y = np.array([0, 0.1, 0.3, 0.6, 1, 1.5]), np.array([0, 0.2, 0.5, 1])
TIMES = np.arange(48) / 6  # which no decimal name holds exactly
CELL_SIZES = np.outer(np.diff(Y), np.diff(X)).ravel()
POINT_SIZES = np.outer(*(np.convolve(np.diff(axis), [0.5, 0.5]) for axis in (Y, X))).ravel()


def grid():
    return pv.RectilinearGrid(X, Y, [0.0]).cast_to_structured_grid().cast_to_unstructured_grid()


def response(*shape, seed=0):
    modes = np.random.default_rng(seed).standard_normal((3, *shape))
    return np.tensordot(np.exp(-np.outer(TIMES, [0.6, 1, 1.5])), modes, 1)


def assert_same(source, data, weights=None, rtol=1e-5, groups=None):
    """As the bare array gives it, which other tests hold against dense solves."""
    reference = lrbal.Snapshots(data.reshape(len(TIMES), -1), times=TIMES, weights=weights)
    expected = lrbal.place(reference, 2, sensor_constraints=lrbal.Constraints(groups=groups))
    found = lrbal.place(source, 2)
    same_hsv(found.balancing.hsv, expected.balancing.hsv, 2, rtol)
    assert found.sensors.tolist() == expected.sensors.tolist()
    return found


def write_vtk(folder, suffix, point_data=None, cell_data=None):
    folder.mkdir()
    for k, time in enumerate(TIMES):
        step = grid()
        step.point_data.update({name: values[k] for name, values in (point_data or {}).items()})
        step.cell_data.update({name: values[k] for name, values in (cell_data or {}).items()})
        step.cell_data["material"] = np.arange(15)
        step.field_data["TimeValue"] = [time]
        step.save(folder / f"u_{k}{suffix}")


@pytest.mark.parametrize("listing", [".vtu", ".vtk", ".pvd", ".PVD", ".series"])
def test_vtk_files_give_times_positions_and_sizes(listing, folder):
    data, path = response(24), folder / "run"

    def write():
        write_vtk(path, ".vtk" if listing == ".vtk" else ".vtu", {"T": data})
        steps = [(f"{time:.6g}", f"run/u_{k}.vtu") for k, time in enumerate(TIMES)]
        entries = "".join(f'<DataSet timestep="{time}" file="{name}"/>' for time, name in steps)
        for name in ("run.pvd", "run.PVD"):
            (folder / name).write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')
        (folder / "run.series").write_text(json.dumps({"files": [{"name": n, "time": float(t)} for t, n in steps]}))

    on_root(write)
    source = path if listing.startswith(".vt") else path.with_suffix(listing)
    found = assert_same(lrbal.Snapshots(source), data, POINT_SIZES)
    assert np.array_equal(found.sensor_coords, grid().points[found.sensors])


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_vtk_suffixes_in_upper_case(suffix, folder):
    data, path = response(24), folder / "run"

    def write():
        write_vtk(path, suffix, {"T": data})
        for file in sorted(path.iterdir())[:-1]:
            file.rename(file.with_suffix(suffix.upper()))

    on_root(write)
    assert_same(lrbal.Snapshots(path), data, POINT_SIZES)
    assert_same(lrbal.Snapshots(data, times=TIMES, mesh=path / f"u_0{suffix.upper()}"), data, POINT_SIZES)
    assert_start_vectors(path, folder, ["T"], suffix)


def test_an_xdmf_suffix_in_upper_case(folder, monkeypatch):
    data = response(24)
    monkeypatch.chdir(folder)

    def write():
        with meshio.xdmf.TimeSeriesWriter("RUN.XDMF") as writer:
            writer.write_points_cells(np.array(grid().points), [("quad", grid().cell_connectivity.reshape(-1, 4))])
            for time, values in zip(TIMES, data):
                writer.write_data(time, point_data={"T": values})

    on_root(write)
    for path in ("RUN.XDMF", folder):
        assert_same(lrbal.Snapshots(path), data, POINT_SIZES)
    assert_same(lrbal.Snapshots(data, times=TIMES, mesh="RUN.XDMF"), data, POINT_SIZES)


def test_a_parallel_vtu_counts_each_cell_once(folder):
    from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece
    from vtkmodules.vtkIOParallelXML import vtkXMLPUnstructuredGridWriter

    data = response(15)

    def write():
        for k in range(len(TIMES)):
            step, pieces, writer = grid(), vtkExtractUnstructuredGridPiece(), vtkXMLPUnstructuredGridWriter()
            step.cell_data["T"] = data[k]
            pieces.SetInputData(step)
            writer.SetInputConnection(pieces.GetOutputPort())
            writer.SetFileName(str(folder / f"u_{k}.pvtu"))
            writer.SetNumberOfPieces(2), writer.SetEndPiece(1), writer.SetGhostLevel(1), writer.Write()

    on_root(write)
    found = lrbal.place(lrbal.Snapshots(folder, step=1 / 6), 2)
    expected = lrbal.place(lrbal.Snapshots(data, times=TIMES, weights=CELL_SIZES), 2)
    assert len(whole(found.balancing.direct)) > 15
    same_hsv(found.balancing.hsv, expected.balancing.hsv, 2)
    close(found.sensor_coords, grid().cell_centers().points[expected.sensors], 1e-6)


def test_fields_are_joined_and_a_vector_is_one_probe(folder):
    U, T = response(24, 3) * [1, 1, 0], response(15, seed=1)
    on_root(lambda: write_vtk(folder / "run", ".vtu", {"U": U}, {"T": T}))
    with pytest.raises(lrbal.InputError, match="`fields`. It has: .*T.*U"):
        lrbal.Snapshots(folder / "run")
    with pytest.warns(lrbal.AccuracyWarning, match="their units decide"):
        lrbal.Snapshots(folder / "run", fields=["U", "T"])
    source = lrbal.Snapshots(folder / "run", fields=["U", "T"], weights=[1, 4])
    groups = np.r_[np.where(np.arange(72) % 3 == 2, -1, np.arange(72) // 3), 24 + np.arange(15)]
    weights = np.r_[np.repeat(POINT_SIZES, 3), 4 * CELL_SIZES]
    found = assert_same(source, np.hstack([U.reshape(-1, 72), T]), weights, groups=groups)
    lrbal.save(found, folder / "out")
    assert lrbal.place(lrbal.load(folder / "out/result.h5"), 2).sensors.tolist() == found.sensors.tolist()
    fields, places = pv.read(folder / "out/fields.vtu"), pv.read(folder / "out/places.vtp")
    modes = whole(found.balancing.direct)
    assert np.array_equal(fields.point_data["U_direct_mode_2"].ravel(), modes[:72, 1])
    assert np.array_equal(fields.cell_data["T_direct_mode_1"], modes[72:, 0])
    assert np.array_equal(places.points, found.sensor_coords) and np.array_equal(places["index"], found.sensors)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_a_step_that_is_cut_short_is_named(suffix, folder):
    path = folder / f"run/u_7{suffix}"
    on_root(lambda: (write_vtk(path.parent, suffix, {"T": response(24)}), path.write_bytes(path.read_bytes()[:-100])))
    status, _, err = run("reduce", "--direct", path.parent, "--rank", 2)
    assert status == 2 and f"{path} is cut short" in err


def test_a_missing_extra_gets_its_command(folder, monkeypatch):
    on_root(lambda: write_vtk(folder / "run", ".vtu", {"T": response(24)}))
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(lrbal.InputError, match=r"pip install .*\[mesh\]"):
        lrbal.Snapshots(folder / "run")


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_xdmf(data_format, folder, monkeypatch):
    data = response(24)
    monkeypatch.chdir(folder)

    def write():
        with meshio.xdmf.TimeSeriesWriter("run.xdmf", data_format) as writer:
            writer.write_points_cells(np.array(grid().points), [("quad", grid().cell_connectivity.reshape(-1, 4))])
            for time, values in zip(TIMES, data):
                writer.write_data(time, point_data={"T": values})

    on_root(write)
    assert_same(lrbal.Snapshots("run.xdmf"), data, POINT_SIZES)
    assert_same(lrbal.Snapshots(data, times=TIMES, mesh="run.xdmf"), data, POINT_SIZES)
    assert_start_vectors("run.xdmf", folder, [])


@pytest.mark.parametrize("components", [1, 2])
def test_xdmf_from_dolfinx(components, PETSc, folder):
    """It includes the mesh in each step, states no precision, and pads a plane vector with a third component."""
    if importlib.util.find_spec("dolfinx") is None or np.dtype(PETSc.ScalarType).kind == "c":
        pytest.skip("DOLFINx is not installed for this PETSc; scripts/test installs it with Debian's real one")
    from dolfinx import fem, io, mesh
    from mpi4py import MPI

    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [5, 3]], [5, 3], mesh.CellType.quadrilateral)
    points = domain.geometry.x
    nodes = np.rint(points[:, 1] * 6 + points[:, 0]).astype(int)
    points[:] = grid().points[nodes]
    data = response(24, components)

    def write():
        space = (fem.FunctionSpace if components == 1 else fem.VectorFunctionSpace)(domain, ("Lagrange", 1))
        u = fem.Function(space, name="u")
        at = np.linalg.norm(space.tabulate_dof_coordinates()[:, None] - points, axis=2).argmin(axis=1)
        with io.XDMFFile(MPI.COMM_SELF, str(folder / "run.xdmf"), "w") as file:
            file.write_mesh(domain)
            for time, values in zip(TIMES, data):
                u.x.array[:] = values[at].ravel()
                file.write_function(u, time)

    on_root(write)
    path, sizes = folder / "run.xdmf", POINT_SIZES[nodes]
    if components == 1:
        found = assert_same(lrbal.Snapshots(path), data, sizes, rtol=1e-7)
    else:
        padded, groups = np.pad(data, ((0, 0), (0, 0), (0, 1))), np.where(np.arange(72) % 3 < 2, np.arange(72) // 3, -1)
        found = assert_same(lrbal.Snapshots(path), padded, np.repeat(sizes, 3), 1e-7, groups)
    assert np.array_equal(found.sensor_coords, points[found.sensors // (1 if components == 1 else 3)])
    assert_start_vectors(path, folder, [], ".xdmf")


def assert_start_vectors(path, folder, fields, suffix=None):
    """Read back by the reader of their form, they are the vectors of the .npy files."""
    options = ["--fields", ",".join(fields)] if fields else []
    facts = run_json("project", "--direct", path, *options, "--modes", 2, "--out", folder / "starts")
    assert suffix is None or facts["starts"][1].endswith(suffix)
    from lrbal._io.series.opening import open_run

    back = open_run(facts["starts"][1], fields, timed=False)
    values = back.read(0, slice(0, back.size), np.empty((1, back.size)))[0]
    assert np.array_equal(values, np.load(folder / "starts/start_2.npy").ravel())


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("packing", ["packed", "default fill", "time last"])
def test_netcdf(version, packing, folder):
    data, land = response(4, 6), np.arange(24).reshape(4, 6) % 7 == 3
    masked = np.ma.array(data, mask=np.broadcast_to(land, data.shape))

    def write():
        with netCDF4.Dataset(folder / "run.nc", "w", format=version) as file:
            for name, values in (("time", TIMES), ("y", Y), ("x", X)):
                file.createDimension(name, None if name == "time" and packing == "packed" else len(values))
                file.createVariable(name, "f4", name)[:] = values
            if packing == "packed":
                variable = file.createVariable("T", "i4", ("time", "y", "x"), fill_value=-9)
                variable.setncatts({"scale_factor": 1e-8, "add_offset": 3.0, "cell_measures": "area: area"})
                file.createVariable("area", "f8", ("x", "y"))[:] = POINT_SIZES.reshape(4, 6).T
                variable[:] = masked
            elif packing == "default fill":
                file.createVariable("T", "f8", ("time", "y", "x"))[:] = masked
            else:
                file.createVariable("T", "f8", ("y", "x", "time"))[:] = np.moveaxis(masked, 0, 2)

    on_root(write)
    spacing = np.outer(np.gradient(Y), np.gradient(X)).ravel()
    weights = POINT_SIZES if packing == "packed" else spacing / spacing.mean()
    found = assert_same(lrbal.Snapshots(folder / "run.nc"), masked.filled(0), weights)
    close(found.sensor_coords, grid().points[found.sensors, :2], 1e-7)
    every = lrbal.place(found.balancing, 21).sensors
    assert sorted(every) == np.flatnonzero(~land).tolist()
    assert_start_vectors(folder / "run.nc", folder, [], ".nc")


@pytest.mark.parametrize("name", ["Function/T/{time}", "step_{k:03}/T", "T_{k}"])
def test_hdf5_with_a_dataset_for_each_step(name, folder):
    data = response(24)

    def write():
        with h5py.File(folder / "run.h5", "w") as file:
            file["Mesh/geometry"] = np.array(grid().points)
            for k, time in enumerate(TIMES.tolist()):
                dataset = file.create_dataset(name.format(k=k, time=repr(time).replace(".", "_")), data=data[k])
                if "time" not in name:
                    dataset.attrs["time"] = time

    on_root(write)
    assert_same(lrbal.Snapshots(folder / "run.h5"), data)
    assert_same(lrbal.Snapshots(f"{folder}/run.h5:T"), data)


@pytest.mark.parametrize(
    ("name", "holder", "key"),
    [
        ("T_{k}", "/", "t"),
        ("flow/T/{k}", "flow", "times"),
        ("step_{k}/T", "/", "Time"),
        ("flow/T_{k}", "flow", "@times"),
        ("step_{k}/T", "step_{k}", "@time"),
        ("step_{k}/fields/T", "step_{k}", "@time"),
        ("step_{k}/fields/T", "step_{k}", "time"),
    ],
)
def test_times_beside_the_datasets_of_the_steps(name, holder, key, folder):
    """A key with @ is an attribute."""
    data = response(24)

    def write():
        with h5py.File(folder / "run.h5", "w") as file:
            file.attrs["time"] = TIMES[-1]
            for k, values in enumerate(data):
                file[name.format(k=k)] = values
            for k, times in enumerate(TIMES if "{k}" in holder else [TIMES]):
                group = file[holder.format(k=k)]
                (group.attrs if key.startswith("@") else group)[key.lstrip("@")] = times

    on_root(write)
    assert_same(lrbal.Snapshots(folder / "run.h5"), data)


def test_the_time_of_a_step_as_an_attribute_of_its_file(folder):
    data = response(24)

    def write():
        for k, time in enumerate(TIMES):
            with h5py.File(folder / f"step_{k}.h5", "w") as file:
                file["T"] = data[k]
                file.attrs.update(timestamp=1.7e9 + k, time=time)

    on_root(write)
    assert_same(lrbal.Snapshots(folder), data)


def test_folders_named_by_time(folder):
    U, T = response(15, 2), response(15, seed=1)

    def write():
        for k, time in enumerate(TIMES):
            (folder / f"run/{time:g}").mkdir(parents=True)
            np.save(folder / f"run/{time:g}/U.npy", U[k])
            np.save(folder / f"run/{time:g}/T.npy", T[k])
        np.savetxt(folder / "cells.txt", CELL_SIZES)

    on_root(write)
    source = lrbal.Snapshots(folder / "run", fields=["T", "U"], weights=folder / "cells.txt")
    assert_same(source, np.hstack([T, U.reshape(-1, 30)]), np.r_[CELL_SIZES, np.repeat(CELL_SIZES, 2)])
    on_root(lambda: (folder / "run/1.5").rename(folder / "gone"))
    with pytest.raises(lrbal.InputError, match="missing between"):
        lrbal.Snapshots(folder / "run", fields=["T"], step=1 / 6)


def test_datasets_of_one_file(folder):
    u, v = response(24), response(24, seed=1)

    def write():
        with h5py.File(folder / "run.h5", "w") as file:
            file["flow/u"], file["flow/v"], file["t"] = u, v, TIMES
            file["flow/u"].attrs["units"] = file["flow/v"].attrs["units"] = "m/s"

    on_root(write)
    with pytest.warns(lrbal.AccuracyWarning, match=r"run.h5 .* `fields=\['flow.u', 'flow.v'\]`"):
        lrbal.Snapshots([f"{folder}/run.h5:flow/u", f"{folder}/run.h5:flow/v"])
    for path in ("run.h5", "run.h5:flow"):
        assert_same(lrbal.Snapshots(folder / path, fields=["v", "u"]), np.hstack([v, u]))
    assert_start_vectors(folder / "run.h5", folder, ["u", "v"], ".h5")
    with pytest.warns(lrbal.AccuracyWarning, match="have 0.166"):
        lrbal.Snapshots(f"{folder}/run.h5:u", step=0.01)


@pytest.mark.parametrize("layout", ["chunks", "contiguous", "virtual"])
def test_hdf5_that_was_never_written(layout, folder):
    data = response(24)

    def write():
        with h5py.File(folder / "run.h5", "w") as file:
            if layout == "virtual":
                parts = h5py.VirtualLayout(data.shape, float)
                parts[:] = h5py.VirtualSource("gone.h5", "u", data.shape)
                file.create_virtual_dataset("u", parts)
            else:
                file.create_dataset("u", data.shape, float, chunks=(1, 24) if layout == "chunks" else None)[:9] = data[
                    :9
                ]

    on_root(write)
    with pytest.raises(lrbal.InputError, match="gone.h5" if layout == "virtual" else "never written"):
        lrbal.Snapshots(folder / "run.h5", step=0.1)


@pytest.mark.parametrize("viewed", ["DEFAULT", "NATIVE", "ASCII", "ASCII_MATLAB"])
def test_a_dense_petsc_matrix_however_it_was_viewed(viewed, PETSc, folder):
    data, path = response(24), str(folder / "run.dat")

    def write():
        M = PETSc.Mat().createDense(data.shape, array=np.array(data, PETSc.ScalarType, order="F"), comm=PETSc.COMM_SELF)
        create = PETSc.Viewer().createASCII if "ASCII" in viewed else PETSc.Viewer().createBinary
        viewer = create(path, "w", comm=PETSc.COMM_SELF)
        viewer.pushFormat(getattr(PETSc.Viewer.Format, viewed, PETSc.Viewer.Format.DEFAULT))
        M.assemble(), M.view(viewer), viewer.destroy()

    on_root(write)
    assert_same(lrbal.Snapshots(path, times=TIMES), data)


@pytest.mark.parametrize("flag", ["--weights", "--coords", "--costs", "--allow", "--groups"])
@pytest.mark.parametrize("source", ["system", "snapshots"])
def test_a_file_is_never_taken_for_the_rows_of_one_rank(flag, source, folder):
    values = np.arange(24 // max(WORLD.size, 2)) % 2 + (flag != "--allow")
    on_root(lambda: (np.savetxt(folder / "half.txt", values), np.save(folder / "run.npy", response(24))))
    given = ["random:n=24"] if source == "system" else ["--direct", folder / "run.npy", "--step", 1 / 6]
    status, _, err = run("place", *given, "--candidates", "states", "--sensors", 2, flag, folder / "half.txt")
    assert status == 2 and "24 in all" in err


def test_a_mesh_serves_a_system(folder):
    on_root(lambda: grid().save(folder / "mesh.vtu"))
    A = -np.diag(np.arange(1.0, 25)) + np.eye(24, k=1)
    found = lrbal.place(lrbal.System(A, mesh=folder / "mesh.vtu"), 2, 2)
    same_hsv(found.balancing.hsv, lrbal.balance(lrbal.System(A, weights=POINT_SIZES), 2).hsv, 2)
    lrbal.save(found, folder)
    assert np.array_equal(pv.read(folder / "fields.vtu")["x_adjoint_mode_1"], whole(found.balancing.adjoint)[:, 0])
    with pytest.raises(lrbal.InputError, match="24 points and 15 cells"):
        lrbal.load(lrbal.System(A[:7, :7]), mesh=folder / "mesh.vtu")
