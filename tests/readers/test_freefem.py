"""FreeFEM's matrices and meshes."""

import numpy as np
import pytest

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
