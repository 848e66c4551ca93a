"""Sizes of awkward cells, against closed forms; and the corners of CF and XDMF, against the formats' own libraries."""

import os
import subprocess
import sys
import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import pyvista as pv
from support import close

from lrbal._io.series.opening import open_mesh, open_run
from lrbal._model.mesh import Mesh

PRISM = [[5, 4, 3, 2, 1, 0], [6, 7, 8, 9, 10, 11], *([k, (k + 1) % 6, (k + 1) % 6 + 6, k + 6] for k in range(6))]
HEXAGON = np.column_stack([np.cos(np.arange(6) * np.pi / 3), np.sin(np.arange(6) * np.pi / 3)])
L_SHAPE = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2.0]])


def values_of(run):
    return run.read(0, slice(0, run.size), np.empty((run.count, run.size)))


def prism(outline, height, warp=0.0, faces=PRISM):
    floor = warp * (outline[:, 0] ** 2 - 0.3 * outline[:, 1] ** 2)
    points = np.vstack([np.column_stack([outline, floor + z]) for z in (0, height)])
    stream = [len(faces), *(number for face in faces for number in (len(face), *face))]
    return pv.UnstructuredGrid([len(stream), *stream], [pv.CellType.POLYHEDRON], points)


def test_volumes_of_concave_and_of_thin_warped_cells():
    x, y, z = np.meshgrid([0, 1.0], [0, 1.0], [0, 0.002], indexing="ij")
    hexahedron = pv.StructuredGrid(x, y, z + 0.05 * x * y).cast_to_unstructured_grid()
    inside_out, one_face_flipped = [face[::-1] for face in PRISM], [PRISM[0][::-1], *PRISM[1:]]
    cells = [prism(L_SHAPE, 1), hexahedron, prism(HEXAGON, 1e-3, 0.02), prism(L_SHAPE, 2, faces=inside_out)]
    cells.append(prism(HEXAGON, 1, faces=one_face_flipped))
    sizes = Mesh(pv.MultiBlock(cells).combine()).sites("cell").sizes
    assert np.allclose(sizes, [3, 0.002, 1.5e-3 * np.sqrt(3), 6, 1.5 * np.sqrt(3)], rtol=1e-9, atol=0)


def test_a_thin_openfoam_cell_far_from_the_origin(tmp_path):
    def write(name, kind, body):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"FoamFile\n{{\nversion 2.0;\nformat ascii;\nclass {kind};\nobject x;\n}}\n{body}")

    def write_list(name, kind, items):
        write(f"constant/polyMesh/{name}", kind, "\n".join([str(len(items)), "(", *items, ")\n"]))

    write("system/controlDict", "dictionary", "deltaT 1;\nwriteControl timeStep;\nwriteInterval 1;\n")
    (tmp_path / "0").mkdir()
    corners = [f"({x} {y} {z})" for z in (100, 100.000012) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    write_list("points", "vectorField", corners)
    write_list(
        "faces", "faceList", [f"4({' '.join(face)})" for face in ("0321", "4567", "0154", "1265", "2376", "3047")]
    )
    write_list("owner", "labelList", ["0"] * 6)
    write_list("neighbour", "labelList", [])
    write_list("boundary", "polyBoundaryMesh", ["wall { type wall; nFaces 6; startFace 0; }"])
    close(open_mesh(tmp_path).sites("cell").sizes, np.array([1.2e-5]), 1e-6)


@pytest.mark.parametrize("north", ["degrees_north", "degree_north", "degree_N", "degrees_N", "degreeN", "degreesN"])
def test_weights_on_the_globe_across_the_seam(north, tmp_path):
    axes = {"time": [0, 1], "lat": [0, 30, 60], "lon": [350, 355, 0, 5]}
    with netCDF4.Dataset(tmp_path / "globe.nc", "w") as file:
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["lat"].units, file["lon"].units = north, "degrees_east"
        file.createVariable("T", "f8", tuple(axes))[:] = 1
    cosines = np.repeat(np.cos(np.radians(axes["lat"])), 4)
    close(open_run(tmp_path / "globe.nc").sites()[0].sizes, cosines / cosines.mean(), 1e-12)


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    "stored, attributes",
    [
        (np.int16([1, 100, -20000, -3]), {"_Unsigned": "true", "valid_range": np.int16([0, -6])}),
        (np.int16([0, 1, 2, 3]), {"missing_value": np.float32(1e20), "scale_factor": 0.5}),
        (np.int16([0, 1, 2, 3]), {"missing_value": np.nan}),
        (np.int16([0, 1, -99, 3]), {"missing_value": -99.0}),
        (np.float32([0, 1, 2, 3]), {"valid_min": "1"}),
        (np.float32([0, 1, 2, 3]), {"valid_min": np.float32(1), "valid_max": np.float32(2)}),
    ],
)
def test_missing_values_are_those_of_netcdf(version, stored, attributes, tmp_path):
    with netCDF4.Dataset(tmp_path / "run.nc", "w", format=version) as file:
        file.setncatts({"mode": "forecast", "variables": "T"})  # SciPy's reader has members of these names
        file.createDimension("time", 1)
        file.createDimension("x", 4)
        file.createVariable("T", stored.dtype, ("time", "x"))[:] = stored[None]
        file["T"].setncatts(attributes)
    with netCDF4.Dataset(tmp_path / "run.nc") as file, warnings.catch_warnings(action="ignore"):
        expected = file["T"][:].astype(float).filled(np.nan)
    assert np.array_equal(values_of(open_run(f"{tmp_path}/run.nc:T")), expected, equal_nan=True)


@pytest.mark.launches
@pytest.mark.parametrize("is_installed", [True, False])
def test_compression_that_h5py_lacks(is_installed, tmp_path):
    """In a new process, as a filter stays once it is loaded."""
    import hdf5plugin

    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.create_dataset("T", data=np.outer([0, 1, 2, 3], np.arange(300.0)), **hdf5plugin.Zstd())
    hide = "" if is_installed else "sys.modules['hdf5plugin'] = None"
    script = f"import sys, lrbal; {hide}\nprint(lrbal.place(lrbal.Samples('run.h5'), 1).sensors)"
    environment = {name: value for name, value in os.environ.items() if name != "HDF5_PLUGIN_PATH"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
    )
    assert done.stdout == "[299]\n" if is_installed else "pip install hdf5plugin" in done.stderr


@pytest.mark.parametrize(
    "clock, times",
    [
        ('<Time TimeType="List"><DataItem Format="XML" Dimensions="3">0 0.5 2</DataItem></Time>', [0, 0.5, 2]),
        ('<Time TimeType="List"><DataItem Format="HDF" Dimensions="3">d.h5:/t</DataItem></Time>', [1, 2, 4]),
        ('<Time TimeType="HyperSlab"><DataItem Format="XML" Dimensions="3">1 0.5 3</DataItem></Time>', [1, 1.5, 2]),
    ],
)
def test_xdmf_with_times_on_the_collection_in_a_folder_with_a_colon(clock, times, tmp_path):
    folder, data = tmp_path / "run 12:30", np.arange(12.0).reshape(3, 4)
    folder.mkdir()
    with h5py.File(folder / "d.h5", "w") as file:
        file.update(x=[[0, 0], [1, 0], [0, 1], [1, 1.0]], cells=[[0, 1, 2], [1, 3, 2]], t=[1, 2, 4.0])
        file.update({f"T{k}": values for k, values in enumerate(data)})
    steps = "".join(
        f"""<Grid GridType="Uniform">
        <Topology TopologyType="Triangle" NumberOfElements="2">
          <DataItem Format="HDF" NumberType="Int" Dimensions="2 3">d.h5:/cells</DataItem></Topology>
        <Geometry GeometryType="XY"><DataItem Format="HDF" Dimensions="4 2">d.h5:/x</DataItem></Geometry>
        <Attribute Name="T"><DataItem Format="HDF" Dimensions="4">d.h5:/T{k}</DataItem></Attribute></Grid>"""
        for k in range(3)
    )
    collection = f'<Grid GridType="Collection" CollectionType="Temporal">{clock}{steps}</Grid>'
    (folder / "run.xdmf").write_text(f'<Xdmf Version="2.0"><Domain>{collection}</Domain></Xdmf>')
    run = open_run(folder / "run.xdmf")
    assert run.times().tolist() == times and np.array_equal(values_of(run), data)
    close(run.sites()[0].sizes, np.array([1, 2, 2, 1]) / 6, 1e-12)
