import csv
import gzip
import json
import os
import pickle
import struct
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, WORLD, close, convection, dense, dense_hsv, on_root, run, run_json, same_hsv, whole

import lrbal
from lrbal._io import formats

pytestmark = pytest.mark.plain
ranks = pytest.mark.ranks


def assert_is(system, A, B=None, C=None, E=None):
    assert np.array_equal(whole(system.A), dense(A))
    assert np.array_equal(whole(system.E), np.eye(system.n) if E is None else dense(E))
    assert system.B is None if B is None else np.array_equal(whole(system.B), dense(B))
    assert system.C is None if C is None else np.array_equal(whole(system.C.T), dense(C).T)


def petsc_bytes(M, integer=">i4"):
    M = sp.csr_array(M)
    integers = np.r_[1211216, M.shape, M.nnz, np.diff(M.indptr), M.indices]
    return integers.astype(integer).tobytes() + M.data.astype(M.dtype.newbyteorder(">")).tobytes()


def write_hdf5(path, parts):
    with h5py.File(path, "w") as file:
        file.create_dataset("unrelated", (10**6, 10**6), float, chunks=(10, 10))
        for name, M in parts.items():
            if sp.issparse(M):
                group, M = file.create_group(f"model/{name}"), sp.csr_array(M)
                group.update(data=M.data, indices=M.indices, indptr=M.indptr)
                group.attrs["shape"] = M.shape
            else:
                file[f"model/{name}"] = M


def each(write):
    def into_folder(path, parts):
        path.mkdir()
        for name, M in parts.items():
            write(path, name, M)

    return into_folder


WRITERS = {
    "v5.mat": lambda path, parts: scipy.io.savemat(path, parts | {"notes": "text", "other": np.ones(3)}),
    "v4.mat": lambda path, parts: scipy.io.savemat(path, parts, format="4"),
    "struct.mat": lambda path, parts: scipy.io.savemat(path, {"sys": parts}, do_compression=True),
    "lower.npz": lambda path, parts: np.savez(
        path, junk=np.array([{}]), **{k.lower(): dense(M) for k, M in parts.items()}
    ),
    "model.h5": write_hdf5,
    "mtx": each(lambda path, name, M: scipy.io.mmwrite(path / f"{name}.mtx", M)),
    "numpy": each(lambda path, name, M: (sp.save_npz if sp.issparse(M) else np.save)(path / f"flow_{name}", M)),
    "petsc32": each(lambda path, name, M: (path / f"flow.{name}").write_bytes(petsc_bytes(M))),
    "petsc64": each(lambda path, name, M: (path / f"{name}.bin").write_bytes(petsc_bytes(M, ">i8"))),
}


@ranks
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_matrices(name, is_complex, folder):
    matrices = convection(is_complex=is_complex, mass=True)
    on_root(lambda: WRITERS[name](folder / name, dict(zip("ABCE", matrices))))
    assert_is(lrbal.load(folder / name), *matrices)


@ranks
def test_names_vectors_and_integer_types(folder):
    K, b = -np.diag(np.arange(1, 71)).astype(np.int16), np.arange(70) % 2 == 0
    on_root(
        lambda: scipy.io.savemat(
            folder / "m.mat", {"K": K, "M": sp.eye_array(70, dtype=bool), "b": b, "C": b[:, None] * np.uint8(200)}
        )
    )
    assert_is(lrbal.load(folder / "m.mat", names={"A": "K", "e": "M"}), K, b[:, None], 200 * b[None], np.eye(70))
    assert run_json("info", folder / "m.mat", "--names", "A=K,C=")["outputs"] is None
    assert "no C, so the system is observed everywhere" in run("info", folder / "m.mat", "--names", "A=K,C=")[2]


@ranks
def test_a_heat_model_with_mass_and_stiffness(folder):
    A, B, C, E = convection(mass=True)
    on_root(lambda: scipy.io.savemat(folder / "fem.mat", {"K": -A, "M": E, "B": B, "C": C}))
    with pytest.warns(lrbal.AccuracyWarning, match="A=-K,E=M"):
        assert lrbal.load(folder / "fem.mat").n == 240
    assert_is(lrbal.load(folder / "fem.mat", names={"A": "-K", "E": "M"}), A, B, C, E)


@ranks
def test_stated_formats_file_names_and_misfits(folder):
    A, B, C, E = convection(mass=True)

    def write():
        with h5py.File(folder / "stiff.h5", "w") as file:
            M = A.tocsc()
            file.create_group("raw").update(
                data=M.data, indices=M.indices, indptr=M.indptr, shape=M.shape, format="CSC"
            )
        for name, M in (("B", B), ("C", C), ("E", E), ("half", B[:60])):
            scipy.io.mmwrite(folder / f"{name}.mtx", M)

    on_root(write)
    assert_is(lrbal.load(folder, names={"A": "stiff.h5"}), A, B, C, E)
    with pytest.raises(lrbal.InputError, match=r"B has shape \(60, 2\)"):
        lrbal.load(folder, names={"A": "stiff.h5", "B": "half"})


def test_big_endian_matlab_file():
    path = os.path.join(os.path.dirname(scipy.io.matlab.__file__), "tests", "data", "testsparsecomplex_6.1_SOL2.mat")
    expected = np.zeros((3, 5), complex)
    expected[0], expected[:, 0], expected[0, 0] = range(1, 6), range(1, 4), 1 + 1j
    assert np.array_equal(formats.read_array(path)[0], expected)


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
        ("array real general\n9999999 9999999\n1\n", "claims an array"),
    ],
)
def test_matrix_market_as_people_write_it(content, expected, tmp_path):
    (tmp_path / "A.mtx").write_text(f"%%MatrixMarket matrix {content}", encoding="utf-16")
    if isinstance(expected, str):
        with pytest.raises(lrbal.InputError, match=expected):
            lrbal.load(tmp_path)
    else:
        assert_is(lrbal.load(tmp_path), expected)


@ranks
def test_public_files_that_hold_systems(data):
    def of(path, names="ABCE"):
        found = scipy.io.loadmat(data / path)
        return [found.get(name) for name in names]

    assert_is(lrbal.load(data / "rail/rail_1357_mtx"), *of("rail/rail_1357.mat"))
    assert_is(lrbal.load(data / "formats/MNA_1.mat"), *of("formats/MNA_1.mat"))
    assert_is(lrbal.load(data / "formats/g600.mat"), *of("formats/g600.mat"))
    close(whole(lrbal.load(data / "formats/build_mtx").A), dense(of("slicot/build.mat")[0]), 1e-6)
    M, D, K, B, C = map(dense, of("formats/LF10.mat", "MDKBC"))
    beam = lrbal.balance(lrbal.load(data / "formats/LF10.mat"), 8)
    assert abs(beam.reduced().response(3.0) - C @ la.solve(K + 3j * D - 9 * M, B)).item() <= beam.error_bound + 1e-13
    twins = [whole(lrbal.load(path).A) for path in sorted((data / "formats/petsc").glob("n*"))]
    assert np.array_equal(twins[0], twins[1]) and np.iscomplexobj(twins[0])
    assert np.array_equal(twins[3], twins[4]) and np.allclose(twins[2], twins[3]) and twins[3].any()
    assert lrbal.load(data / "formats/petsc/rdb200.petsc").n == 200


@ranks
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("databook_testSys.mat", "ssdata"),
        ("g600.mat", "index 3"),
        ("MNA_1.mat", "index 2"),
        ("mat73/sparse.mat", "--names A="),
    ],
)
def test_public_files_that_cannot_be_balanced(name, message, data):
    status, _, err = run("reduce", data / "formats" / name, "--rank", 2)
    assert status == 2 and message in err


@pytest.mark.parametrize("name", ["complex", "sparse", "struct"])
def test_matlab_v73_equals_its_twin(name, data):
    new, old = (formats.catalog(data / f"formats/mat73/{name}{twin}.mat") for twin in ("", "_v7_twin"))
    assert old
    for key, variable in old.items():
        assert np.array_equal(dense(new[key].read()), dense(variable.read()))


def test_objects_of_other_libraries():
    import control

    A, B, C, _ = (dense(M) for M in convection(4, 3))
    for model in (control.ss(A, B, C, 0), scipy.signal.StateSpace(A, B, C, np.zeros((3, 2)))):
        assert_is(lrbal.load(model), A, B, C)
    assert lrbal.load(control.ss(A / 9, B, C, 0, 0.5)).dt == 0.5
    for model in (control.tf([1], [1, 2]), scipy.signal.TransferFunction([1], [1, 2])):
        assert lrbal.balance(lrbal.load(model), 1).hsv == pytest.approx([0.25])
    reduced = lrbal.balance(lrbal.System(A, B, C), 4).reduced()
    close(reduced.to_control()(2j), reduced.response(2.0), 1e-12)
    assert_is(lrbal.load(reduced.to_scipy()), reduced.A, reduced.B, reduced.C)
    close(reduced.to_pymor().transfer_function.eval_tf(2j), reduced.response(2.0), 1e-12)
    assert_is(lrbal.load(reduced.to_pymor()), reduced.A, reduced.B, reduced.C)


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
        ("TRUE\nfalse\n", "indices", [True, False]),
        ("", "vector", "no numbers"),
    ],
)
def test_doubtful_tables(content, kind, expected, tmp_path):
    (tmp_path / "t.txt").write_text(content)
    if isinstance(expected, str):
        with pytest.raises(lrbal.InputError, match=expected):
            formats.read_array(tmp_path / "t.txt", kind)
    else:
        assert formats.read_array(tmp_path / "t.txt", kind)[0].ravel().tolist() == expected


SAMPLES = [
    petsc_bytes(convection(3, 2)[0]),
    petsc_bytes(convection(3, 2, True)[0], ">i8"),
    b"%%MatrixMarket matrix coordinate real symmetric\n% c\n3 3 3\n1 1 -1.5\n2 1 2e0\n3 3 -1\n",
    b"%%MatrixMarket matrix array complex hermitian\n2 2\n1 0\n2 1\n3 0\n",
    b'title\nname;x;y\n"a";1,5;2\nb;3;4,5D+01\n',
]


@settings(max_examples=800)
@given(
    st.sampled_from(SAMPLES),
    st.lists(
        st.tuples(
            st.integers(0, 400),
            st.integers(0, 3),
            st.binary(max_size=3) | st.sampled_from([b",", b"\n", b'"', b"9999999999", b"-"]),
        ),
        max_size=4,
    ),
)
def test_parsers_survive_damage(tmp_path, sample, edits):
    content = bytearray(sample)
    for where, length, new in edits:
        content[where % len(sample) : where % len(sample) + length] = new
    (tmp_path / "file").write_bytes(content)
    try:
        found = formats.read_array(tmp_path / "file", "matrix")[0]
    except lrbal.InputError as error:
        assert "file" in str(error)
    else:
        assert found.dtype.kind in "bfc"


def test_false_headers_and_pickles_are_refused(tmp_path):
    with open(tmp_path / "big.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    (tmp_path / "big.petsc").write_bytes(struct.pack(">4i", 1211216, 2**30, 2**30, 2**30))
    with h5py.File(tmp_path / "big.h5", "w") as file:
        file.create_dataset("A", (10**6, 10**6), float, chunks=(10, 10))
    np.savez(tmp_path / "object.npz", A=sp.eye_array(2))
    (tmp_path / "A.pkl").write_bytes(pickle.dumps(np.eye(2)))
    messages = {
        "big.npy": "cut short",
        "big.petsc": "cut short",
        "big.h5": "claims",
        "object.npz": "pickled",
        "A.pkl": "neither",
    }
    for name, message in messages.items():
        with pytest.raises(lrbal.InputError, match=message):
            lrbal.load(tmp_path / name)


@ranks
def test_results_are_written_and_reopened(folder):
    A, B, C, E = convection(is_complex=True, mass=True)
    labels = ["=1+1", *(f"007-{k}" for k in range(119))]

    def write():
        scipy.io.savemat(folder / "m.mat", {"A": A, "B": B, "C": C, "E": E})
        (folder / "xy.csv").write_text("\n".join(f"{name},{k // 10}.0,{k % 10}" for k, name in enumerate(labels)))
        (folder / "allow.txt").write_text(",".join(map(str, range(60))))

    on_root(write)
    common = ["--candidates", "states", "--allow", folder / "allow.txt", "--min-distance", 2, "--sensor-fixed", 0]
    source = [folder / "m.mat", "--coords", folder / "xy.csv"]
    first = run_json("place", *source, "--sensors", 6, "--actuators", 2, *common, "--out", folder / "out")
    assert sorted(os.listdir(folder / "out")) == ["placement.csv", "reduced.mat", "result.h5", "summary.png"]
    with open(folder / "out/placement.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["index"]) for row in rows] == first["sensors"] + first["actuators"]
    assert [row["label"] for row in rows[:2]] == ["'=1+1", labels[first["sensors"][1]]]
    same_hsv(lrbal.balance(lrbal.load(folder / "out/reduced.mat"), 6).hsv, dense_hsv(A, B, C, E), 6)
    again, fresh = (
        run_json("place", *s, "--sensors", 4, *common, "--refine") for s in ([folder / "out/result.h5"], source)
    )
    for key in ("sensors", "sensor_coords", "sensor_labels", "rank"):
        assert again[key] == fresh[key]
    assert again["error_bound"] == pytest.approx(fresh["error_bound"])
    with h5py.File(folder / "out/result.h5", locking=False) as file:
        facts = json.loads(file.attrs["facts"])
        assert file.attrs["format_version"] == 1 and file["direct"].shape == (120, 6)
    assert facts["settings"]["min_distance"] == 2 and facts["versions"]["lrbal"] == lrbal.__version__


@ranks
def test_a_result_of_format_1_opens():
    """The file was written on two ranks, by `lrbal place random:n=6 --sensors 3 --actuators 2 --out`."""
    stored, fresh = lrbal.load(ROOT / "tests/formats/result-1.h5"), lrbal.balance(lrbal.models.random(6), 3)
    close(stored.hsv, fresh.hsv, 1e-10)
    close(stored.reduced().response(0.5), fresh.reduced().response(0.5), 1e-9)
    assert lrbal.place(stored, 3).sensors.tolist() == lrbal.place(fresh, 3).sensors.tolist()


def test_hdf5_as_other_programs_write_it(tmp_path):
    def write(fields):
        with h5py.File(tmp_path / "model.h5", "w") as file:
            file["type"] = np.dtype([(name, int if name == "index" else float) for name in fields])
            file["A"], file["B"], file["C"] = np.array([[(5.0, -1.0)]], file["type"].dtype), [1.0], [1.0]

    write(["Imag", "Real"])
    with h5py.File(tmp_path / "model.h5"):  # as in a notebook
        system = lrbal.load(tmp_path / "model.h5")
    assert system.A.toarray() == -1 + 5j
    lrbal.save(lrbal.balance(system, 1), tmp_path)
    with h5py.File(tmp_path / "result.h5"):
        assert lrbal.load(tmp_path / "result.h5").hsv == pytest.approx([0.5])
    write(["index", "value"])
    with pytest.raises(lrbal.InputError, match="fields index, value"):
        lrbal.load(tmp_path / "model.h5")


@ranks
def test_a_newer_format_is_refused(folder):
    lrbal.save(lrbal.balance(lrbal.models.random(6), 2), folder)

    def bump():
        with h5py.File(folder / "result.h5", "r+") as file:
            file.attrs["format_version"] = 99

    on_root(bump)
    with pytest.raises(lrbal.InputError, match="newer lrbal"):
        lrbal.load(folder / "result.h5")


@ranks
@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("name", ["result.h5", "reduced.mat", "summary.png"])
def test_a_full_disk_leaves_the_old_file(name, folder):
    on_root(lambda: ((folder / name).write_text("old"), (folder / f".partial-{name}").symlink_to("/dev/full")))
    status, _, err = run("reduce", "random", "--rank", 2, "--out", folder)
    assert status == 2 and f"cannot write {folder / name}" in err
    WORLD.wait_for_all()
    assert (folder / name).read_text() == "old" and not list(folder.glob(".partial*"))


@ranks
def test_an_unwritable_folder_is_found_first(folder):
    on_root((folder / "file").touch)
    status, _, err = run("reduce", "no-such-model", "--rank", 2, "--out", folder / "file/out")
    assert status == 2 and "cannot write to" in err
