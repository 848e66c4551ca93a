"""Which node, direction and position each row of an exported structure gets."""

import numpy as np
import pytest

import lrbal
from lrbal._assumptions import noting
from lrbal._loading.exports import exported_files, read_export

pytestmark = pytest.mark.plain

NODES = "*Node, nset=all\n1, 0., 0.\n2, 1., 0.\n3, 2., 0.\n"
BAR = "*Part, name=bar\n*Node\n1, 0., 0., 0.\n2, 1., 0., 0.\n*Element, type=T3D2\n1, 1, 2\n*End Part\n"
INSTANCES = (
    "*Assembly, name=all\n*Instance, name=A, part=bar\n*End Instance\n"
    "*Instance, name=B, part=BAR\n1., 0., 5.\n1., 0., 0., 1., 0., 1., 90.\n*End Instance\n"
)
PLACED = [[0, 0, 0], [1, 0, 0], [1, 0, 5], [1, 1, 5]]


def diagonal(size):
    return "".join(f"{k} {k} 1.0\n" for k in range(1, size + 1))


def by_node(nodes, directions=(1,)):
    return "".join(f"{node},{k}, {node},{k}, 1.0\n" for node in nodes for k in directions)


def read(folder, files):
    """The parts of the export, and under `said` what was assumed."""
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(content)
    with noting() as said:
        return read_export(exported_files(folder)) | {"said": " ".join(said)}


def abaqus(folder, deck, matrix, others=None):
    return read(folder, {"job.inp": deck, "job_STIF1.mtx": matrix, "job_MASS1.mtx": matrix} | (others or {}))


def calculix(folder, deck, rows):
    matrix = diagonal(len(rows.split()))
    return read(folder, {"job.inp": deck, "job.sti": matrix, "job.mas": matrix, "job.dof": rows.replace(" ", "\n")})


@pytest.mark.parametrize(
    ("elements", "labels"),
    [
        ("*Element, type=B21\n1, 1, 3\n", "1.ux 1.uy 1.rz 3.ux 3.uy 3.rz"),
        ("*ELEMENT, TYPE=cps3\n1, 1, 2, 3\n", "1.ux 1.uy 2.ux 2.uy 3.ux 3.uy"),
        ("*Element,\n type=SAX1\n1, 2,\n3\n", "2.ux 2.uy 2.rz 3.ux 3.uy 3.rz"),
        ("*Element, type=DC1D2\n1, 1, 2,\n2, 2, 3,\n", "1.11 2.11 3.11"),
        ("*Element, type=B31\n1, 1, 2, 3\n", "1.ux 1.uy 1.uz 1.rx 1.ry 1.rz 2.ux 2.uy 2.uz 2.rx 2.ry 2.rz"),
        ("*Element, type=B23\n1, 1, 2\n*Element, type=T2D2\n2, 2, 3\n", "1.ux 1.uy 1.rz 2.ux 2.uy 2.rz 3.ux 3.uy"),
        ("*Element, type=T2D2\n1, 1, 2\n*Element, type=MASS\n2, 3\n", "1.ux 1.uy 2.ux 2.uy 3.ux 3.uy"),
        ("*Element, type=T2D2\n1, 1, 2\n*Elgen\n1, 2\n", "1.ux 1.uy 2.ux 2.uy 3.ux 3.uy"),
        (
            "*Element, type=B21\n1, 1, 2\n*Nset, nset=t\n2\n*Transform, nset=T\n0,1,0,-1,0,0\n",
            "1.ux 1.uy 1.rz 2.u1 2.u2 2.r3",
        ),
    ],
)
def test_directions_come_from_the_elements(elements, labels, tmp_path):
    labels = labels.split()
    found = abaqus(tmp_path, NODES + elements, diagonal(len(labels)))
    assert found["labels"].tolist() == labels
    assert found["rotations"].tolist() == [".r" in label for label in labels]
    assert found["coords"][:, 0].tolist() == [int(label[0]) - 1 for label in labels]
    assert not found["said"]


@pytest.mark.parametrize("elements", ["*Element, type=U1\n1, 1, 2, 3\n", "*Element, type=CPS3\n1, 1, 2, 3\n"])
def test_a_count_of_rows_names_nothing(elements, tmp_path):
    found = abaqus(tmp_path, NODES + elements, diagonal(9))
    assert set(found) == {"K", "M", "said"} and "no labels" in found["said"]


def test_a_deck_without_elements_gives_only_positions(tmp_path):
    found = abaqus(tmp_path, NODES, diagonal(9))
    assert "labels" not in found and found["coords"][::3, 0].tolist() == [0, 1, 2] and "no elements" in found["said"]


@pytest.mark.parametrize(
    ("deck", "position"),
    [
        ("*NODE, SYSTEM=C\n2, 2., 90., 5.\n", [0, 2, 5]),
        ("*NODE, SYSTEM=S\n2, 2., 90., 30.\n", [0, 3**0.5, 1]),
        ("*SYSTEM\n1, 0, 5\n*NODE\n2, , 2.d0\n", [1, 2, 5]),
        ("*SYSTEM\n1, 0, 5, 1, 3, 9\n*NODE\n2, 2, 1, 1\n", [0, 2, 6]),
        ("*SYSTEM\n1, 0, 0, 1, 2, 0\n1, 7, 3\n*NODE, SYSTEM=C\n2, 2, 90, 1\n", [2, 0, 2]),
        ("*SYSTEM\n1, 0, 5\n*SYSTEM\n*NODE\n2, 1, 2, 3\n", [1, 2, 3]),
        ("*NODE\n1, 0, 0\n3, 2, 4\n*NGEN\n1, 3\n", [1, 2, 0]),
        ("*NODE\n1, 0, 1\n3, 1, 0\n*NGEN, LINE=C\n1, 3, 1, , 0, 0, 0\n", None),
        ("*NODE, NSET=A\n1, 0, 0\n*NCOPY, CHANGE NUMBER=1, OLD SET=A, SHIFT\n1, 0, 0\n", None),
        ("*NODE, NSET=A\n2, 1, 0\n*NMAP, NSET=A, TYPE=CYLINDRICAL\n0, 0, 0, 0, 0, 1\n", None),
        ("*NODE\n2, <length>, 0\n", None),
        ("*NODE, INPUT=mesh/points.txt\n", [4, 5, 6]),
        ('*Include,\n input="mesh\\Outer.INP"\n', [4, 5, 6]),
        ("*INCLUDE, INPUT=gone.inp\n", None),
    ],
)
def test_positions(deck, position, tmp_path):
    others = {"mesh/outer.inp": "*NODE\n*INCLUDE, INPUT=points.txt\n", "mesh/points.txt": "2, 4, 5, 6\n"}
    found = abaqus(tmp_path, deck + "*ELEMENT, TYPE=MASS\n1, 2\n", diagonal(3), others)
    assert found["labels"].tolist() == ["2.ux", "2.uy", "2.uz"]
    assert "coords" not in found if position is None else np.allclose(found["coords"], position)


def test_instances_are_moved_and_then_turned(tmp_path):
    deck = BAR + INSTANCES + "*Nset, nset=tip, instance=B\n2\n*Transform, nset=tip\n0,1,0,-1,0,0\n*End Assembly\n"
    for matrix in (diagonal(12), by_node([1, 2, 3, 4], [1, 2, 3])):
        found = abaqus(tmp_path, deck, matrix)
        assert found["labels"][::3].tolist() == ["A.1.ux", "A.2.ux", "B.1.ux", "B.2.u1"]
        assert np.allclose(found["coords"][::3], PLACED) and not found["rotations"].any()


def test_nodes_outside_the_instances_need_the_printed_numbers(tmp_path):
    deck = BAR + INSTANCES + "*Node\n1, 7., 7., 7.\n*Element, type=MASS\n1, 1\n*End Assembly\n"
    matrices = diagonal(15), by_node([1, 2, 3, 4, 5], [1, 2, 3])
    assert not any("coords" in abaqus(tmp_path, deck, matrix) for matrix in matrices)
    printed = "GLOBAL TO LOCAL NODE AND ELEMENT MAPS\n\n node node name\n\n"
    printed += "1 1 A\n2 2 A\n3 1 B\n4 2 B\n5 1\n\n element element name\n"
    for matrix in matrices:
        assert np.allclose(abaqus(tmp_path, deck, matrix, {"job.dat": printed})["coords"][::3], [*PLACED, [7, 7, 7]])


def test_nodes_inside_elements_are_no_places(tmp_path):
    found = abaqus(tmp_path, NODES, by_node([-1, 2]))
    assert found["labels"].tolist() == ["", "2.ux"] and found["rotations"].tolist() == [True, False]


def test_the_deck_that_includes_the_others_is_read(tmp_path):
    files = {"a.inp": NODES, "z.inp": "*System\n0, 0, 1\n*Include, input=a.inp\n"}
    found = read(tmp_path, files | {"job_STIF1.mtx": by_node([3]), "job_MASS1.mtx": by_node([3])})
    assert found["coords"].tolist() == [[2, 0, 1]]


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("*Include, input=job.inp\n", "includes itself"),
        ("*Include, input=0.txt\n", "nested too deeply"),
        (NODES + "*Ngen\n1, 2000000000\n", "claims"),
        (NODES + "*Element, type=T2D2\n1, 1, 2\n*Elgen\n1, 9999, 1, 1, 9999, 1, 1\n", "claims"),
        (NODES + "*Element, type=C3D8\n1, 1, 2", "cut short"),
        ("*Part, name=bar\n" + NODES, "cut short"),
    ],
)
def test_faulty_decks_are_refused(deck, message, tmp_path):
    doubling = {f"{k}.txt": f"*Include, input={k + 1}.txt\n" * 2 for k in range(30)} | {"30.txt": ""}
    with pytest.raises(lrbal.InputError, match=message):
        abaqus(tmp_path, deck, diagonal(3), doubling)


def test_calculix_gives_each_node_one_place_for_each_direction(tmp_path):
    deck = NODES + "*ELEMENT, TYPE=B31\n1, 1, 2\n2, 2, 3\n*BOUNDARY\n1, 1, 3\n"
    found = calculix(tmp_path, deck, "1.3 2.1 2.3 2.1 2.3 3.3 31.1")
    assert found["labels"].tolist() == ["", "2.ux", "2.uz", "", "", "3.uz", ""]
    assert np.array_equal(found["rotations"], found["labels"] == "")


@pytest.mark.parametrize(
    ("card", "labels"),
    [
        ("*RIGID BODY, NSET=T, REF NODE=2, ROT NODE=3\n", ["3.rx", "3.rz"]),
        ("*MPC\nMEANROT,1,1,1,\n2,2,2,3\n", ["", ""]),
        ("*PRE-TENSION SECTION, SURFACE=S, NODE=3\n", ["", ""]),
    ],
)
def test_nodes_that_calculix_uses_for_angles_and_distances(card, labels, tmp_path):
    found = calculix(tmp_path, NODES + "*ELEMENT, TYPE=T3D2\n1, 1, 2\n" + card, "2.1 3.1 3.3")
    assert found["labels"].tolist() == ["2.ux", *labels] and found["rotations"].tolist() == [False, True, True]


def test_abaqus_takes_the_start_of_a_name(tmp_path):
    deck = "*Node, sys=C\n1, 1, 0\n2, 1, 90\n3, 2, 0\n*Nset, ns=t, gen\n1, 3\n*Transf, nset=t\n0,1,0,-1,0,0\n"
    found = abaqus(tmp_path, deck, by_node([1, 2, 3]))
    assert found["labels"].tolist() == ["1.u1", "2.u1", "3.u1"] and np.allclose(found["coords"][1], [0, 1, 0])


def test_calculix_has_neither_local_systems_nor_a_third_direction_in_the_plane(tmp_path):
    deck = "*SYSTEM\n0, 0, 5\n" + NODES + "*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n*TRANSFORM, NSET=ALL\n0,1,0,-1,0,0\n"
    found = calculix(tmp_path, deck + "*BOUNDARY\n2, 1\n", "2.1 2.3")
    assert found["labels"].tolist() == ["2.ux", ""] and found["coords"][0].tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("mapping", "height", "labels"),
    [
        ("2\n1\n", 1, "2.ux 2.uy 2.uz 1.ux 1.uy 1.uz"),
        ("2\n1\n", 0, ""),
        (
            "Matrix Eqn Node DOF\n1 2 UX\n2 2 UY\n3 2 ROTZ\n4 1 UX\n5 1 UY\n6 1 ROTZ\n",
            0,
            "2.ux 2.uy 2.rz 1.ux 1.uy 1.rz",
        ),
    ],
)
def test_ansys_directions(mapping, height, labels, tmp_path):
    files = {"stiff.txt": diagonal(6), "mass.txt": diagonal(6), "mapping.txt": mapping}
    found = read(tmp_path, files | {"coords.txt": f"1 0 0 0\n2 4 0 {height}\n"})
    assert list(found.get("labels", [])) == labels.split()
    assert found["coords"][:, 0].tolist() == [4, 4, 4, 0, 0, 0]
    assert ("Each node" in found["said"]) == mapping.startswith("2")


def test_a_list_that_is_cut_between_lines(tmp_path):
    lines = ["1 1 2.0\n", "1 2 0.0\n", "2 2 2.0\n", "1 3 -1.0\n", "3 3 2.0\n"]
    whole = {"job.sti": "".join(lines), "job.mas": "".join(lines), "job.dof": "1.1\n1.2\n1.3\n"}
    for name in ("job.sti", "job.mas"):
        for count in range(2, 5):
            with pytest.raises(lrbal.InputError, match="cut short"):
                read(tmp_path, whole | {name: "".join(lines[:count])})
    with pytest.warns(lrbal.AccuracyWarning, match="no mass"):
        read(tmp_path, whole | {"job.mas": diagonal(2)})
