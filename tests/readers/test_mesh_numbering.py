"""Meshes keep the numbers of their files, and what is inferred about a series is stated."""

import meshio
import numpy as np
import pytest
import scipy.io

import lrbal
from lrbal._assumptions import noting
from lrbal._io.series.opening import open_mesh, open_run

pytestmark = pytest.mark.plain

POINTS = np.array([[2, 1, 0], [9, 9, 0], [0, 0, 0], [1, 1, 0], [1, 0, 0], [0, 1, 0], [2, 0, 0.0]])  # one is unused
TRIANGLES = np.array([[4, 6, 0], [4, 0, 3]])
SQUARE = np.array([[2, 4, 3, 5]])


def write_exodus(path):
    """Its blocks are not in the order of their numbers, and its one step has displacements."""
    with scipy.io.netcdf_file(path, "w", version=2) as file:
        file.api_version = file.version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = np.int32(8), np.int32(1), "plate"
        sizes = {"time_step": None, "len_name": 33, "num_dim": 2, "num_nodes": 7, "num_elem": 3, "num_el_blk": 2}
        for name, size in (sizes | {"num_nod_var": 2}).items():
            file.createDimension(name, size)
        file.createVariable("time_whole", "d", ("time_step",))[0] = 0
        file.createVariable("eb_status", "i", ("num_el_blk",))[:] = 1
        file.createVariable("eb_prop1", "i", ("num_el_blk",))[:] = [20, 10]
        names = np.array([b"DISPLX", b"DISPLY"], "S33").view("S1").reshape(2, 33)
        file.createVariable("name_nod_var", "c", ("num_nod_var", "len_name"))[:] = names
        for k, (kind, cells) in enumerate([("TRI3", TRIANGLES), ("QUAD4", SQUARE)], 1):
            file.createVariable(f"coord{' xy'[k]}", "d", ("num_nodes",))[:] = POINTS[:, k - 1]
            file.createVariable(f"vals_nod_var{k}", "d", ("time_step", "num_nodes"))[0] = np.ones(7)
            dimensions = (f"num_el_in_blk{k}", f"num_nod_per_el{k}")
            for name, size in zip(dimensions, cells.shape):
                file.createDimension(name, size)
            block = file.createVariable(f"connect{k}", "i", dimensions)
            block[:], block.elem_type = cells + 1, kind


@pytest.mark.parametrize("name", ["plate.exo", "plate.g"])
def test_exodus(name, tmp_path):
    write_exodus(tmp_path / name)
    mesh = open_mesh(tmp_path / name)
    assert np.array_equal(mesh.sites("point").coords, POINTS)
    assert np.allclose(12 * mesh.sites("point").sizes, [4, 0, 3, 5, 7, 3, 2])
    assert np.allclose(mesh.sites("cell").sizes, [0.5, 0.5, 1])
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-150])
    with pytest.raises(lrbal.InputError, match="cut short"):
        open_mesh(tmp_path / name)


@pytest.mark.parametrize(("suffix", "form"), [("obj", "obj"), ("ply", "ply"), ("dat", "tecplot"), ("inp", "avsucd")])
def test_formats_that_keep_their_points(suffix, form, tmp_path):
    meshio.write(tmp_path / f"mesh.{suffix}", meshio.Mesh(POINTS, [("triangle", TRIANGLES)]), form)
    assert np.array_equal(open_mesh(tmp_path / f"mesh.{suffix}").sites("point").coords, POINTS)


def test_points_that_vtk_merges_or_copies_are_refused(tmp_path):
    meshio.write(tmp_path / "mesh.stl", meshio.Mesh(POINTS, [("triangle", TRIANGLES)]))
    vertices = "".join(f"v {x} {y} {z}\n" for x, y, z in POINTS)
    (tmp_path / "mesh.obj").write_text(vertices + "vn 0 0 1\nf 5//1 7//1 1//1\nf 5//1 1//1 4//1\n")
    for name in ("mesh.stl", "mesh.obj"):
        mesh = open_mesh(tmp_path / name)
        assert np.allclose(mesh.sites("cell").coords, POINTS[TRIANGLES].mean(axis=1))
        with pytest.raises(lrbal.InputError, match="in its own way"):
            mesh.sites("point")


def said_of(path, *fields):
    with noting() as said:
        open_run(path, fields).times()
    return " ".join(said)


def test_what_is_inferred_about_a_series_is_stated(tmp_path):
    np.savez(tmp_path / "timed.npz", u=np.ones((5, 20)), x=np.arange(20.0), t=np.arange(5.0))
    assert said_of(tmp_path / "timed.npz").startswith("u is taken for the field")
    assert not said_of(tmp_path / "timed.npz", "u")
    np.save(tmp_path / "run.npy", np.ones((5, 20)))
    assert "first axis" in said_of(tmp_path / "run.npy")
    (tmp_path / "steps").mkdir()
    for time in (0, 0.5, 1):
        np.save(tmp_path / f"steps/u_{time}.npy", np.ones(4))
    assert "taken for their times" in said_of(tmp_path / "steps")
