"""Matrix Market files."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import assert_is

import lrbal
from lrbal._io import formats
from lrbal._tuning import Pieces

pytestmark = pytest.mark.plain


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market_storage(symmetry, as_array, tmp_path):
    M = np.arange(16.0).reshape(4, 4) ** 2 * (1 + 2j * (symmetry == "hermitian"))
    M = {"general": M, "skew-symmetric": M - M.T}.get(symmetry, M + M.conj().T)
    scipy.io.mmwrite(tmp_path / "M.mtx", M if as_array else sp.coo_array(M), symmetry=symmetry)
    (tmp_path / "M.mtx.gz").write_bytes(gzip.compress((tmp_path / "M.mtx").read_bytes()))
    assert np.array_equal(formats.read_array(tmp_path / "M.mtx.gz")[0], M)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("coordinate pattern symmetric\n2 2 1\n2 1\n", [[0, 1], [1, 0]]),
        ("coordinate real general\r\n% note\r\n\r\n2 2 1\r\n1 2 1.5D+03\r\n", [[0, 1500], [0, 0]]),
        ("coordinate integer general\n2 2 0", [[0, 0], [0, 0]]),
        ("coordinate real general\n2 2 1\n1 2 1,5\n", "commas"),
        ("coordinate real general\n2 2 2\n1 2 1\n", "promises 2 entries"),
        ("coordinate real general\n2 2 1\n0 2 1\n", "index"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        ("array real general\n9999999 9999999\n1\n", "far too short"),
    ],
)
def test_matrix_market_as_people_write_it(content, expected, tmp_path):
    (tmp_path / "A.mtx").write_text(f"%%MatrixMarket matrix {content}", encoding="utf-16")
    if isinstance(expected, str):
        with pytest.raises(lrbal.InputError, match=expected):
            lrbal.load(tmp_path)
    else:
        assert_is(lrbal.load(tmp_path), expected)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_a_file_of_many_blocks(encoding, newline, tmp_path, tune):
    tune(Pieces(text_characters=200))
    M = sp.random_array((30, 30), density=0.3, rng=0)
    scipy.io.mmwrite(tmp_path / "M.mtx", M, comment="µ", precision=17)
    (tmp_path / "M.mtx").write_text((tmp_path / "M.mtx").read_text("utf-8"), encoding, newline=newline)
    assert np.array_equal(formats.read_array(tmp_path / "M.mtx")[0], M.toarray())


def test_a_packed_matrix_in_a_folder_is_no_default(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", -np.eye(2))
    (tmp_path / "E.mtx.bz2").write_bytes(b"BZh9")
    with pytest.raises(lrbal.InputError, match="unpack it"):
        lrbal.load(tmp_path)
