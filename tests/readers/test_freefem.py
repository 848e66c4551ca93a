"""FreeFEM's matrices, vectors and meshes."""

import numpy as np
import pytest

import lrbal
from lrbal._io import formats

pytestmark = pytest.mark.plain

COMMENTS = "# first line: n m (is symmetic) nbcoef \n# after for each nonzero coefficient:   i j a_ij \n"


@pytest.mark.parametrize("title", ["# Sparse Matrix (Morse)  \n", "# Sparse Matrix (Morse)  0x556552fbebd0\n"])
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("2 3 0  2\n  1  3 5\n  2  1 -0.5\n", [[0, 0, 5], [-0.5, 0, 0]]),
        ("2 2 1  2\n  1  1 5\n  2  1 -0.5\n", [[5, -0.5], [-0.5, 0]]),
        ("2 2 1  2\n  1  1 (1,2)\n  2  1 (0,-3)\n", [[1 + 2j, -3j], [-3j, 0]]),
    ],
)
def test_the_morse_form(title, content, expected, tmp_path):
    (tmp_path / "K.txt").write_text(title + COMMENTS + content)
    assert np.array_equal(formats.read_array(tmp_path / "K.txt")[0], expected)


def test_a_mesh_in_space_keeps_its_third_coordinate(tmp_path):
    (tmp_path / "Th.msh").write_text("4 1 0\n0 0 0 1\n1 0 0 1\n0 1 0 1\n0 0 2 1\n1 2 3 4 0\n")
    assert formats.read_array(tmp_path / "Th.msh")[0][-1].tolist() == [0, 0, 2]


def test_the_vertices_of_a_mesh_in_medits_form(tmp_path):
    head = 'MeshVersionFormatted 1\n\nDimension\n2\n\nGeometry\n"Th.mesh.gmsh"\n\n'
    (tmp_path / "Th.mesh").write_text(head + "Vertices\n3\n0 0 4\n0.5 0 1\n0 2 1\n\nTriangles\n1\n1 2 3 0\n\nEnd\n")
    assert formats.read_array(tmp_path / "Th.mesh")[0].tolist() == [[0, 0], [0.5, 0], [0, 2]]


def test_a_mesh_of_gmsh_is_no_table(tmp_path):
    (tmp_path / "a.msh").write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
    with pytest.raises(lrbal.InputError, match="give it as `mesh`"):
        formats.read_array(tmp_path / "a.msh")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("6\t\n\t  0\t0.25\t  1\t1e-05\t  2\n\t  3\t", [0, 0.25, 1, 1e-5, 2, 3]),
        ("1\t  \n\t  7\t", [7]),
        ("2\t\n\t(1,2)\t(0,-3)\t\n", [1 + 2j, -3j]),
    ],
)
def test_a_vector(content, expected, tmp_path):
    (tmp_path / "b.txt").write_text(content)
    assert formats.read_array(tmp_path / "b.txt")[0].ravel().tolist() == expected
    (tmp_path / "b.txt").write_text(content.rstrip().rpartition("\t")[0] + "\t")
    with pytest.raises(lrbal.InputError, match="it promises"):
        formats.read_array(tmp_path / "b.txt")
