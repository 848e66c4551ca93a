"""Which variable or file plays which role."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from support import WORLD, assert_is, close, convection, dense, on_root, run, run_json, whole

import lrbal

pytestmark = [pytest.mark.ranks, pytest.mark.plain, pytest.mark.real3]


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


def test_a_heat_model_with_mass_and_stiffness(folder):
    A, B, C, E = convection(mass=True)
    on_root(lambda: scipy.io.savemat(folder / "fem.mat", {"K": -A, "M": E, "B": B, "C": C}))
    with pytest.warns(lrbal.AccuracyWarning, match="'A': '-K', 'E': 'M'"):
        assert lrbal.load(folder / "fem.mat").n == 240
    assert_is(lrbal.load(folder / "fem.mat", names={"A": "-K", "E": "M"}), A, B, C, E)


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


def test_a_feedthrough_does_not_replace_the_damping_of_a_file(folder):
    M, K, D, b = np.eye(70), np.diag(np.arange(1.0, 71)), 0.3 * np.eye(70), np.ones((70, 1))
    on_root(lambda: np.savez(folder / "m.npz", M=M, K=K, D=D, B=b, C=b.T))
    system = lrbal.load(folder / "m.npz", D=[[2.0]])
    close(whole(dense(system.A)), np.block([[0 * M, M], [-K, -D]]), 0)
    assert system.D == 2


def test_what_cannot_be_applied_is_not_dropped_in_silence():
    system = lrbal.System(-np.eye(70))
    with pytest.raises(lrbal.InputError, match="cannot replace B"):
        lrbal.load(system, B=np.ones(70))
    with pytest.warns(lrbal.AccuracyWarning, match="2 for 70 states"):
        lrbal.load(system, labels=["a", "b"])
    with pytest.warns(lrbal.AccuracyWarning, match="2 for 70 states"):
        lrbal.load(lrbal.System(-np.eye(70), labels=np.arange(70)), labels=["a", "b"])


def test_a_prefix_may_have_brackets(folder):
    WORLD.on_root(lambda: np.savetxt(folder / "run[1]_A.txt", -np.eye(3)))
    assert lrbal.load(folder / "run[1]").n == 3
