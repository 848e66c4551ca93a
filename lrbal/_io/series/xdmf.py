"""XDMF: XML that lists the steps, with their arrays in HDF5. Those are read by rows, and VTK reads the mesh."""

import copy
import math
import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array, InputError
from lrbal._io import hdf5
from lrbal._io.series.array_files import SlicedFile
from lrbal._io.series.axes import Axes
from lrbal._io.series.run import Joined, Run, assume_field, no_such_field
from lrbal._io.series.steps import Steps
from lrbal._io.series.vtk_series import GridSeries
from lrbal._io.variables import Catalog, damaged, reading, require_fit
from lrbal._io.vtk_files import one_grid, through_vtk
from lrbal._io.xml_limits import require_sound_xml
from lrbal._model.mesh import Grid, Mesh, Site, Sites
from lrbal._model.sites import Field

SUFFIXES = (".xdmf", ".xmf")
_KINDS: dict[str, Site] = {"Node": "point", "Cell": "cell"}
_MESH_PARTS = ("Topology", "Geometry")


class _Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path):
            require_sound_xml(path)
            self.root = ElementTree.parse(path).getroot()
        self._catalogs: dict[Path, Catalog] = {}
        for item in self.root.iter("DataItem"):
            if item.get("Format") == "HDF":
                file, dataset = self.target(item)
                if not file.is_file():  # VTK would crash
                    raise InputError(f"{path} has its data in {file}, which does not exist; copy that too.")
                item.text = f"{file.resolve()}:{dataset}"
            elif item.get("Format") == "Binary":
                item.text = str((path.parent / (item.text or "").strip()).resolve())
            if item.get("NumberType", item.get("DataType", "Float")) == "Float" and item.get("Format") != "Binary":
                item.set("Precision", "8")  # DOLFINx leaves it out, and VTK would then round to single precision

    def target(self, item: Element) -> tuple[Path, str]:
        file, _, dataset = (item.text or "").strip().rpartition(":")
        return self.path.parent / file, "/" + dataset.strip("/")

    def steps(self) -> dict[str, dict[float, list[tuple[Element, Element]]]]:
        """For each attribute and time: the grids that have it, each with that attribute."""
        found: dict[str, dict[float, list[tuple[Element, Element]]]] = {}

        def visit(grid: Element, time: float) -> None:
            clock = grid.find("Time")
            if clock is not None and "Value" in clock.attrib:
                time = float(clock.attrib["Value"])
            for attribute in grid.findall("Attribute"):
                found.setdefault(attribute.attrib["Name"], {}).setdefault(time, []).append((grid, attribute))
            children = grid.findall("Grid")
            for child, childs_time in zip(children, self._times_of_children(grid, time, len(children))):
                visit(child, childs_time)

        with reading(self.path):
            for domain in self.root.iter("Domain"):
                visit(domain, 0.0)
        return found

    def state_times(self, count: int) -> None:
        if count > 1 and self.root.find(".//Time") is None:
            assume("The XDMF file has no times, so its steps are taken to be 1 apart; else give `step` or `times`.")

    def _times_of_children(self, grid: Element, own: float, count: int) -> list[float]:
        """For those that have none of their own. A temporal collection may list them, or else they are counted."""
        item = grid.find("Time/DataItem")
        if grid.get("CollectionType") != "Temporal":
            return [own] * count
        if item is None:
            return list(range(count))
        if item.get("Format") == "HDF":
            with hdf5.opened(*self.target(item)) as dataset:
                listed = np.ravel(dataset[()])
        else:
            listed = np.array((item.text or "").split(), float)
        if grid.find("Time[@TimeType='HyperSlab']") is not None:
            start, stride, _ = listed
            listed = start + stride * np.arange(count)
        if len(listed) < count:
            raise damaged(self.path, f"it lists {len(listed)} times for {count} steps")
        return listed[:count].tolist()

    def dataset(self, attribute: Element) -> Run:
        file, dataset = self.target(attribute[0])
        if file not in self._catalogs:
            self._catalogs[file] = hdf5.catalog(file)
        name = dataset[1:].replace("/", ".")
        if name not in self._catalogs[file]:
            raise damaged(file, f"it lacks {dataset}, which {self.path.name} lists")
        return SlicedFile(Axes(file, self._catalogs[file], name), timed=False)

    def bare_grid(self, grid: Element | None) -> Element:
        """Its mesh alone. A grid that has none includes that of another, by name or else the first."""
        grids = [other for other in self.root.iter("Grid") if all(other.find(p) is not None for p in _MESH_PARTS)]
        if grid not in grids:
            pointers = " ".join(child.get("xpointer", "") for child in (() if grid is None else grid))
            named = re.findall(r"""@Name=['"]([^'"]*)""", pointers)
            grids = [other for other in grids if other.get("Name") in named] or grids
            grid = grids[0] if grids else self.root.find("Domain")
        bare = Element("Grid", Name="mesh", GridType="Uniform")
        for name in _MESH_PARTS:
            part = None if grid is None else grid.find(name)
            if part is None:
                raise damaged(self.path, f"it has no {name}")
            bare.append(copy.deepcopy(part))
        return bare

    def read(self, grid: Element | None, attributes: Sequence[Element] = ()) -> Grid:
        """VTK gets a file with this grid alone, since it follows neither times nor inclusions reliably."""
        alone = self.bare_grid(grid)
        alone.extend(map(copy.deepcopy, attributes))
        for item in alone.iter("DataItem"):
            self._require_held(item)
        in_hdf5 = [item for item in alone.iter("DataItem") if item.get("Format") == "HDF"]
        with tempfile.TemporaryDirectory() as folder, through_vtk(self.path) as library:
            from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

            for k, item in enumerate(in_hdf5):
                file, dataset = self.target(item)
                if ":" in str(file).removeprefix(file.drive):  # VTK takes that for the end of the path
                    Path(folder, f"{k}.h5").symlink_to(file)
                    item.text = f"{k}.h5:{dataset}"
            _write(Path(folder, "grid.xdmf"), alone)
            reader = vtkXdmfReader()
            reader.SetFileName(str(Path(folder, "grid.xdmf")))
            reader.Update()
            output = library.wrap(reader.GetOutputDataObject(0))
        return one_grid([output], self.path)

    def _require_held(self, item: Element) -> None:
        """VTK would crash at a dataset that is not there, and allocates what an item claims."""
        if item.get("Format") == "HDF":
            with hdf5.opened(*self.target(item)) as dataset:
                held = dataset.size
        elif item.get("Format", "XML") == "XML" and not len(item) and "Reference" not in item.attrib:
            held = len((item.text or "").split())
        else:
            return
        with reading(self.path):
            shape = tuple(map(int, item.get("Dimensions", "0").split()))
        if math.prod(shape) > held:
            raise damaged(self.path, f"an array claims {math.prod(shape)} values, and has {held}")
        require_fit(self.path, shape, 8 * math.prod(shape))


def _write(path: Path, grid: Element) -> None:
    root = Element("Xdmf", Version="3.0")
    ElementTree.SubElement(root, "Domain").append(grid)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


class _Attributes(Joined):
    def __init__(self, document: _Document, steps: Mapping[str, Mapping[float, tuple[Element, Element]]]) -> None:
        self._document = document
        self._first = {name: by_time[min(by_time)] for name, by_time in steps.items()}
        self._grid, _ = next(iter(self._first.values()))
        parts = []
        for by_time in steps.values():
            times = sorted(by_time)
            datasets = [document.dataset(by_time[time][1]) for time in times]
            parts.append(Steps(str(document.path), datasets, np.array(times), are_times=True))
        super().__init__(str(document.path), parts)
        self.fields = tuple(Field(name, part.shape) for name, part in zip(steps, parts))

    def times(self) -> Array | None:
        self._document.state_times(self.count)
        return self.numbers

    def sites(self) -> list[Sites | None]:
        mesh = Mesh(self._document.read(self._grid))
        return [mesh.sites(_KINDS[attribute.get("Center", "Node")]) for _, attribute in self._first.values()]

    def write(self, stem: Path, arrays: Mapping[str, Array]) -> Path:
        """With a copy of the mesh."""
        grid, heavy = self._document.bare_grid(self._grid), stem.with_suffix(".h5")
        datasets = {}
        for k, item in enumerate(grid.iter("DataItem")):
            if item.get("Format") == "HDF":
                with hdf5.opened(*self._document.target(item)) as dataset:
                    datasets[f"mesh_{k}"] = dataset[()]
                item.text = f"{heavy.name}:/mesh_{k}"
        for k, (name, values) in enumerate(arrays.items()):
            attribute = copy.deepcopy(self._first[name][1])
            attribute[0].text = f"{heavy.name}:/field_{k}"
            datasets[f"field_{k}"] = values
            grid.append(attribute)
        hdf5.write(heavy, datasets)
        _write(stem.with_suffix(".xdmf"), grid)
        return stem.with_suffix(".xdmf")


class _ThroughVtk(GridSeries):
    """What is not one plain dataset for each step: pieces, slices, or numbers in the XML."""

    def __init__(self, document: _Document, steps: Mapping[str, Mapping[float, list[tuple[Element, Element]]]]) -> None:
        path, wanted = document.path, list(steps)
        times = sorted(steps[wanted[0]])

        def load(step: int, _only: str | None) -> Grid:
            pieces = zip(*(steps[name].get(times[step], ()) for name in wanted))
            return one_grid(
                [document.read(piece[0][0], [attribute for _, attribute in piece]) for piece in pieces], path
            )

        super().__init__(str(path), [f"{path}, time {time:g}" for time in times], load, wanted)
        self.numbers = np.array(times)
        self._document = document

    def times(self) -> Array | None:
        self._document.state_times(self.count)
        return self.numbers


def open_xdmf(path: Path, wanted: Sequence[str]) -> Run:
    document = _Document(path)
    steps = document.steps()
    longest = max(map(len, steps.values()), default=0)
    names = list(wanted) or [name for name, by_time in steps.items() if len(by_time) == longest]
    if len(names) != 1 and not wanted:
        raise no_such_field(path, None, list(steps))
    if not wanted and len(steps) > 1:
        assume_field(names[0], "has the most steps")
    for name in names:
        if name not in steps:
            raise no_such_field(path, name, list(steps))
    entries = [pieces for name in names for pieces in steps[name].values()]
    if any(attribute.get("ItemType") == "FiniteElementFunction" for pieces in entries for _, attribute in pieces):
        raise InputError(f"{path} is a checkpoint of FEniCS; write the functions with XDMFFile.write instead.")
    if not all(len(pieces) == 1 and _is_plain(pieces[0][1]) for pieces in entries):
        return _ThroughVtk(document, {name: steps[name] for name in names})
    return _Attributes(document, {name: {t: pieces[0] for t, pieces in steps[name].items()} for name in names})


def _is_plain(attribute: Element) -> bool:
    is_dataset = len(attribute) == 1 and attribute[0].get("Format") == "HDF" and not len(attribute[0])
    return is_dataset and attribute.get("Center", "Node") in _KINDS


def xdmf_mesh(path: Path) -> Mesh:
    return Mesh(_Document(path).read(None))
