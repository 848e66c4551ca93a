"""Files that are cut short, nested too deeply or absurdly sized."""

import struct
import warnings
import zlib

import h5py
import numpy as np
import pytest
import pyvista
import scipy.io
import scipy.sparse as sp
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import lrbal
from lrbal._io import formats
from lrbal._io.series.opening import open_mesh, open_run
from lrbal._io.vtk_files import read_grid

pytestmark = pytest.mark.plain

BANNER = "%%MatrixMarket matrix coordinate real general\n"
MORSE = "# Sparse Matrix (Morse)  0x1\n# first line: n m (is symmetic) nnz \n"
PRINTED = [f"{value:.12e}" for value in (1.5, -2.5, 3.5, 4.25e-3)]


@pytest.mark.parametrize(
    "content",
    [
        BANNER + "4 4 4\n" + "".join(f"{k} {k} {value}\n" for k, value in enumerate(PRINTED, 1)),
        BANNER + "2 2 2\n1 1 -5E-1\n2 2 -2.5E-13\n",
        MORSE + "2 2 0  2\n1 1 (1,0.5)\n2 2 (2,0.125)\n",
        MORSE + "2 2 0  2\n1 1 1\n2 2 0.125\n",
        "\n".join(PRINTED) + "\n",
        "x;y\n1,5;2,25\n0,5;1,75\n3,5;10,25\n",
    ],
)
def test_no_cut_in_the_last_line_goes_unnoticed(content, tmp_path):
    path = tmp_path / "file.txt"
    path.write_text(content)
    whole = formats.read_array(path)[0]
    for length in range(content.rindex("\n", 0, -1) + 2, len(content)):
        path.write_text(content[:length])
        with warnings.catch_warnings(action="error"):
            try:
                assert np.array_equal(formats.read_array(path)[0], whole)
            except (lrbal.InputError, lrbal.AccuracyWarning):
                assert length < len(content) - 1 or content.endswith("125\n")


def test_a_number_that_is_shorter_than_a_program_writes_is_refused(tmp_path):
    (tmp_path / "w.txt").write_text("\n".join(PRINTED)[:-4])
    with pytest.raises(lrbal.InputError, match="cut short"):
        formats.read_array(tmp_path / "w.txt")


@pytest.mark.parametrize(
    ("content", "kind", "is_doubtful"),
    [("3\n17\n5", "indices", False), ("1\n0\n1", "vector", False), ("1.5\n2\n0.25", "vector", True)],
)
def test_a_typed_file_needs_no_last_line_end(content, kind, is_doubtful, tmp_path):
    (tmp_path / "w.txt").write_text(content)
    with warnings.catch_warnings(record=True, action="always") as warned:
        assert formats.read_array(tmp_path / "w.txt", kind)[0].ravel().tolist() == list(map(float, content.split()))
    assert bool(warned) == is_doubtful


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def array(name, kind, body, shape=(1, 1)):
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<ii", *shape)) + element(1, name)
    return element(14, head + body)


def write_mat(path, content, is_zipped):
    if is_zipped:
        content = zlib.compress(content)
        content = struct.pack("<II", 15, len(content)) + content
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + content)
    return path


@pytest.mark.parametrize("is_zipped", [False, True])
@pytest.mark.parametrize("kind", [1, 2], ids=["cell", "struct"])
def test_nested_matlab_files(kind, is_zipped, tmp_path):
    fields = struct.pack("<HHi", 5, 4, 8) + element(1, b"A".ljust(8, b"\0")) if kind == 2 else b""
    content = array(b"", 6, element(9, struct.pack("<d", -1)))
    with pytest.raises(lrbal.InputError, match="claims"):
        lrbal.load(write_mat(tmp_path / "wide.mat", array(b"A", kind, fields + content, (9999, 9999)), is_zipped))
    for level in range(200, 0, -1):
        content = array(b"A" * (level == 1), kind, fields + content)
    with pytest.raises(lrbal.InputError, match="nested too deeply"):
        lrbal.load(write_mat(tmp_path / "deep.mat", content, is_zipped))


def test_nested_hdf5_files(tmp_path):
    with h5py.File(tmp_path / "deep.h5", "w") as file:
        file["g/" * 200 + "A"] = -np.eye(2)
    with h5py.File(tmp_path / "links.h5", "w") as file:
        groups = [file.create_group(f"g{k}") for k in range(6)]
        for group, inner in zip(groups, groups[1:]):
            group.update({f"link{k}": inner for k in range(30)})
    layout = h5py.VirtualLayout((2, 2), float)
    layout[:] = h5py.VirtualSource(".", "A", (2, 2))
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("A", layout)
    for name in ("deep.h5", "links.h5", "virtual.h5"):
        with pytest.raises(lrbal.InputError, match="nested too deeply"):
            lrbal.load(tmp_path / name)
    with h5py.File(tmp_path / "cycle.h5", "w") as file:
        file.update({"A": -np.eye(2)} | {f"top{k}": file for k in range(30)})
    assert lrbal.load(tmp_path / "cycle.h5").n == 2


@pytest.mark.parametrize("name", ["run.pvd", "run.xdmf", "run.vtu", "run.vtm", "run.series"])
def test_nested_xml_and_json(name, tmp_path):
    (tmp_path / name).write_text("[" * 10**5 if name == "run.series" else "<a>" * 10**5 + "</a>" * 10**5)
    with pytest.raises(lrbal.InputError, match="nested too deeply"):
        open_run(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.vtm", '<VTKFile type="vtkMultiBlockDataSet"><DataSet index="0" file="a.vtm"/></VTKFile>'),
        ("a.vtu", '<VTKFile type="UnstructuredGrid"><Piece NumberOfPoints="200000000"/></VTKFile>'),
        ("a.vti", '<VTKFile><Piece Extent="0 200000000 0 0 0 0"><PointData><DataArray/></PointData></Piece></VTKFile>'),
        ("a.vtk", "# vtk DataFile Version 2.0\n\nASCII\nDATASET POLYDATA\nPOINTS 200000000 float\n0 0 0\n"),
        (
            "a.xdmf",
            '<Xdmf><Domain><Topology/><Geometry><DataItem Dimensions="200000000 3"/></Geometry></Domain></Xdmf>',
        ),
    ],
)
def test_meshes_that_claim_too_much(name, content, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(lrbal.InputError, match="itself|200000000|600000000"):
        open_mesh(tmp_path / name)


@pytest.mark.parametrize("name", ["raw.vtu", "text.vtk"])
def test_vtk_never_fills_a_cut_file_from_memory(name, tmp_path):
    grid, path = pyvista.ImageData(dimensions=(3, 2, 2)).cast_to_unstructured_grid(), tmp_path / name
    if name == "raw.vtu":
        writer = vtkXMLUnstructuredGridWriter(file_name=str(path), input_data=grid, encode_appended_data=False)
        writer.SetCompressorTypeToNone()
        writer.Write()
    else:
        grid.save(path, binary=False)
    whole = path.read_bytes()
    ends = [-40] if name == "raw.vtu" else [whole.index(b" 2 0 0") + 2, whole.index(b"CELL_TYPES")]
    for end in ends:
        path.write_bytes(whole[:end])
        with pytest.raises(lrbal.InputError, match="cut short"):
            open_mesh(path)
    path.write_bytes(whole.rstrip())
    assert np.array_equal(read_grid(path).points, grid.points)


def write_unwritten(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("B", shape, float, chunks=True)


NEARLY_EMPTY = {
    "mtx": lambda path, shape: path.write_text(f"{BANNER}{shape[0]} {shape[1]} 1\n1 1 -1\n"),
    "txt": lambda path, shape: path.write_text(f"{MORSE}{shape[0]} {shape[1]} 0 1\n1 1 -1\n"),
    "npz": lambda path, shape: sp.save_npz(path, sp.coo_array(([-1.0], ([0], [0])), shape)),
    "mat": lambda path, shape: scipy.io.savemat(path, {"B": sp.coo_array(([-1.0], ([0], [0])), shape)}),
    "h5": write_unwritten,
}


@pytest.mark.parametrize("suffix", NEARLY_EMPTY)
def test_far_more_rows_than_entries(suffix, tmp_path):
    NEARLY_EMPTY[suffix](tmp_path / f"A.{suffix}", (10**6, 10**6))
    with pytest.raises(lrbal.InputError, match="claims an array of 1000000 × 1000000, but stores"):
        lrbal.load(tmp_path)
    NEARLY_EMPTY[suffix](tmp_path / f"wide.{suffix}", (2, 10**6))
    np.save(tmp_path / "small.npy", -np.eye(2))
    with pytest.raises(lrbal.InputError, match="but stores"):
        lrbal.load(tmp_path, names={"A": "small", "B": "wide"})
    with pytest.raises(lrbal.InputError, match="but stores"):
        lrbal.load(tmp_path / "small.npy", weights=tmp_path / f"wide.{suffix}")


def test_a_large_system_may_have_one_forced_state(tmp_path):
    sp.save_npz(tmp_path / "A.npz", -sp.eye_array(200_000, format="csr"), compressed=False)
    NEARLY_EMPTY["mtx"](tmp_path / "B.mtx", (200_000, 1))
    assert lrbal.load(tmp_path).n == 200_000


def test_an_export_with_one_huge_index(tmp_path):
    for name in ("job.sti", "job.mas"):
        (tmp_path / name).write_text("200000000 200000000 1.0\n")
    with pytest.raises(lrbal.InputError, match="but stores"):
        lrbal.load(tmp_path)
