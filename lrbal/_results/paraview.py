"""The places and the modes as files for ParaView."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import SubElement

import numpy as np

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._base import Array
from lrbal._model.mesh import Site
from lrbal._pair import SIDE_NAMES, SIDES
from lrbal._selection.places import Placed
from lrbal._storage.archive import FORMAT_VERSION, VERSION_NAME

_MOST_MODES = 20  # of each side; rank 0 holds them whole, and result.h5 has the others

OnSites = dict[str, tuple[Site, Array]]


def place_table(placed: Placed | None) -> dict[str, Array] | None:
    """A row for each place that has a position. None if there is none."""
    rows = []
    for adjoint, places in zip(SIDES, placed.places if placed else ()):
        for order, (index, at) in enumerate(zip(places.indices, () if places.coords is None else places.coords), 1):
            if np.isfinite(at).all():
                rows.append((np.r_[at, 0, 0][:3], int(adjoint), order, index))
    return dict(zip(("points", "is_actuator", "order", "index"), map(np.array, zip(*rows)))) or None


def write_places(path: Path, table: Mapping[str, Array]) -> None:
    """VTK's PolyData, with a vertex at each place. It is so small that it needs no library."""

    def add(parent: ElementTree.Element, name: str, values: Array, **attributes: str) -> None:
        kind = "Float64" if values.dtype.kind == "f" else "Int64"
        array = SubElement(parent, "DataArray", type=kind, Name=name, format="ascii", attrib=attributes)
        array.text = " ".join(map(repr, values.ravel().tolist()))

    count = len(table["points"])
    root = ElementTree.Element("VTKFile", type="PolyData", version="1.0", byte_order="LittleEndian")
    data = SubElement(root, "PolyData")
    add(SubElement(data, "FieldData"), VERSION_NAME, np.array([FORMAT_VERSION]), NumberOfTuples="1")
    piece = SubElement(data, "Piece", NumberOfPoints=str(count), NumberOfVerts=str(count))
    add(SubElement(piece, "Points"), "Points", table["points"], NumberOfComponents="3")
    vertices = SubElement(piece, "Verts")
    add(vertices, "connectivity", np.arange(count))
    add(vertices, "offsets", np.arange(count) + 1)
    point_data = SubElement(piece, "PointData", Scalars="is_actuator")
    for name in ("is_actuator", "order", "index"):
        add(point_data, name, table[name])
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def gather_fields(plant: ReducedPlant, placed: Placed | None) -> OnSites | None:
    """On rank 0, by the names that they get on the mesh. Collective."""
    if plant.origin.on_mesh is None:
        return None
    columns: dict[str, Array] = {}
    for name, side in zip(SIDE_NAMES, plant.sides):
        for k, mode in enumerate(side.modes.T[:_MOST_MODES], 1):
            parts = {"": mode.real, "_imag": mode.imag} if np.iscomplexobj(mode) else {"": mode}
            columns |= {f"{name}_mode_{k}{part}": values for part, values in parts.items()}
    if plant.mean is not None:
        columns["mean"] = plant.mean.real
    if placed and placed.uncertainty is not None:
        columns["uncertainty"] = placed.uncertainty
    found: OnSites = {}
    for name, local in columns.items():
        whole = plant.states.collect(local)
        for field in plant.origin.on_mesh.fields if len(whole) else ():
            found[f"{field.name}_{name}"] = field.kind, field.spread.by_site(whole[field.rows]).squeeze()
    return found


def write_fields(path: Path, plant: ReducedPlant, fields: OnSites) -> None:
    assert plant.origin.on_mesh and plant.origin.on_mesh.mesh
    grid = plant.origin.on_mesh.mesh.with_arrays(fields).cast_to_unstructured_grid()
    grid.field_data[VERSION_NAME] = [FORMAT_VERSION]
    grid.save(path)
    with open(path, "rb") as file:  # VTK does not raise when the disk is full
        file.seek(max(path.stat().st_size - 64, 0))
        if b"</VTKFile>" not in file.read(64):
            raise OSError("VTK could not finish it")
