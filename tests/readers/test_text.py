"""Tables of text."""

import pytest

import lrbal
from lrbal._io import formats

pytestmark = pytest.mark.plain


TABLE = [[1.5, -2.0], [0.25, 4e3], [3.0, 0.5]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "content",
    [
        "1.5 -2\n0.25 4e3\n3 .5\n",
        "Mesh of run 7, µm\r\n\r\nx,y\r\n1.5,-2\r\n,\r\n0.25,4000\r\n3,0.5\r\n\r\n",
        "x;y\n1,5;-2\n0,25;4000\n;\n3;0,5",
        "1,5\t-2\r0,25\t4,0E+03\r3\t0,5\r",
        "# x y\n 0.15D+01 -2.0d0\n 2.5D-01 0.4+004\n 3.0D+00 5.0D-01\n",
        ",x,y\n0,1.5,-2\n1,0.25,4000\n2,3,0.5\n",
        'name,x,y\n"a, b","1,5","-2"\nc,"0,25","4000"\nd,"3","0,5"\n',
        'x,y\n1.5,-2\n0.25,"4,000.0"\n3,0.5\n',
        'x,y\n1.5,-2\n0.25,"4,000"\n3,0.5\n',
        "x;y\n1,5;-2\n0,25;4.000\n3;0,5",
        "x;y\n1,5;-2\n0,25;4 000,0\n3;0,5",
        "1,5 -2\n0,25 4\xa0000,0\n3 0,5",
        "x;y\n1.5;-2\n0.25;4'000.0\n3;0.5",
        "[[1.5, -2], [0.25, 4000.0], [3, 0.5]]",
        "array([[ 1.5e+00, -2.0e+00],\n       [ 2.5e-01,  4.0e+03],\n       [ 3.0e+00,  5.0e-01]])\n",
    ],
)
def test_tables_as_people_save_them(content, encoding, tmp_path):
    (tmp_path / "t.csv").write_bytes(content.encode(encoding))
    assert formats.read_array(tmp_path / "t.csv")[0].tolist() == TABLE


@pytest.mark.parametrize(
    ("content", "kind", "expected"),
    [
        ("1,5\n2,5\n", "table", "two whole numbers, or one"),
        ("1,5\n2,5\n", "vector", [1.5, 2.5]),
        ("1,5\n2,5,7\n", "indices", [1, 5, 2, 5, 7]),
        ("x,y\n1,5\n2,5\n", "table", [1, 5, 2, 5]),
        ("1,500\n2,250\n", "vector", "decimals or thousands"),
        ("1.5 2\n1.O 3\n4 5\n", "table", "line 2: '1.O' is not a number"),
        ("1.O 2\n1 3\n", "table", "line 1"),
        ("1 2\n3\n4 5\n", "table", "line 2"),
        ("1 2\n3 4\n5 x\n", "table", "line 3"),
        ("index\n#DIV/0!\n2\n", "indices", "line 2"),
        ("index\nn/a\n2\n", "indices", "line 2"),
        ("y,x\n1.5,2\n3,4\n", "table", [2, 1.5, 4, 3]),
        ("[0, 3, 8, 11]", "indices", [0, 3, 8, 11]),
        ("[ 0  3  8\n 11]\n", "indices", [0, 3, 8, 11]),
        ("{0,3}", "indices", [0, 3]),
        ("[true, false]", "indices", [True, False]),
        ("[1,5]", "vector", [1, 5]),
        ("[0 1 ... 8 9]", "indices", "leaves out values"),
        ("walls = [0, 3, 8, 11]", "indices", "looks like numbers"),
        ("TRUE\nfalse\n", "indices", [True, False]),
        ("1.234.567\n2.000\n", "vector", [1234567, 2000]),
        ("1,234,567;12,34,567.5\n", "table", [1234567, 1234567.5]),
        ("1,5;2.5\n3,25;4.5\n", "table", "decimals or thousands"),
        ("x,y\n1,000.5,0.25\n1,001.5,0.5\n", "table", "thousands separator"),
        ("1 000,5\n1 001,5\n", "table", "thousands separator"),
        ("1.5 mm;2\n2.5 mm;3\n", "table", "looks like numbers"),
        ("n/a;1\n1.5;2\nn/a;3\n", "table", "looks like numbers"),
        ("1.5;1\nleft;1\n2.5;2\n3.5;2\nright;3\n", "table", "looks like numbers"),
        ("", "vector", "no numbers"),
        ("x,y\n0.5,\n1.5,\n", "table", "no numbers in column 'y'"),
        ("x;y\n0,5;\n1,5;\n", "table", "no numbers in column 'y'"),
        ("x\ty\n0.5\t\n1.5\t\n", "table", "no numbers in column 'y'"),
        ("x,y\n0.5\n1.5\n", "table", "no numbers in column 'y'"),
        ("x y z\n0.5 1\n1.5 2\n", "table", "no numbers in column 'z'"),
        ("x,y,z\n0.5,,1\n1.5,,2\n", "table", "no numbers in column 'y'"),
        ("x (m),y (m)\n0.5,n/a\n1.5,n/a\n", "table", "no numbers in column 'y"),
        ("id,east,north\na,0.5,\nb,1.5,\n", "table", "no numbers in column 'north'"),
        ("0.5,,1\n1.5,,2\n", "table", "no numbers in column 2"),
        ("x,y,label\n0.5,1,\n1.5,2,\n", "table", [0.5, 1, 1.5, 2]),
        ("x,,y,\n0.5,,1,\n1.5,,2,\n", "table", [0.5, 1, 1.5, 2]),
        ("0.5\t\t1\n1.5\t\t2\n", "table", [0.5, 1, 1.5, 2]),
        ("positions along x\n0.5\n1.5\n", "table", [0.5, 1.5]),
        ("about 0.125\n0.25\n0.5\n", "vector", "line 1: 'about 0.125' is not a number"),
        ("weight\nca. 3\n4\n5\n", "vector", "line 2: 'ca. 3' is not a number"),
        ("~0,125\n0,25\n0,5\n", "vector", "line 1"),
        ("(0.125)\n0.25\n0.5\n", "vector", "line 1"),
        ("O.125\n0.25\n0.5\n", "vector", "line 1"),
        ("maybe 0.125 1\n0.25 2\n0.5 3\n", "table", "line 1"),
        ("a;about 0.125\nb;0.25\nc;0.5\n", "vector", "line 1"),
        ("Run 7\nt = 0.5\nAbout 100 cells\nVolumes at time 0.5\n[m2]\n0.25\n0.5\n", "vector", [0.25, 0.5]),
    ],
)
def test_doubtful_tables(content, kind, expected, tmp_path):
    (tmp_path / "t.txt").write_text(content)
    if isinstance(expected, str):
        with pytest.raises(lrbal.InputError, match=expected):
            formats.read_array(tmp_path / "t.txt", kind)
    else:
        assert formats.read_array(tmp_path / "t.txt", kind)[0].ravel().tolist() == expected


def test_labels_in_a_legacy_code_page_get_a_warning(tmp_path):
    (tmp_path / "t.csv").write_bytes("вход;1;2\nвыход;3;4\n".encode("cp1251"))
    with pytest.warns(lrbal.AccuracyWarning, match="UTF-8"):
        assert formats.read_array(tmp_path / "t.csv")[0].tolist() == [[1, 2], [3, 4]]
