"""An array that the user names by its file: weights, coordinates, masks, costs."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lrbal._base import Array, FilePath, require_one_for_each
from lrbal._io import formats
from lrbal._parallel.layout import Layout

_SMALL = 64  # rows; a rank's share of so few could be mistaken for something else
_MOST_UNCHECKED = 10**8  # rows of a nearly empty array, such as a mask, where the number of states is not known


class Content(NamedTuple):
    values: Any
    labels: Array | None
    is_whole: bool  # or else this rank's rows


@dataclass(frozen=True, eq=False)
class InFile:
    """A file means the same on any number of ranks, so it is never taken for one rank's rows."""

    given: FilePath
    kind: str  # as for `formats.read_array`
    likely: tuple[str, ...]
    text: tuple[Array, Array | None] | None = None  # the values and the labels of a text file

    def read(self, layout: Layout) -> Content:
        """Only this rank's rows, if there is one for each of `layout` and the format allows it. Collective."""
        if self.text:
            return self.whole(layout.size)
        with layout.comm.together():
            path, name = formats.split_name(self.given)
            if layout.comm.size > 1 and layout.size > _SMALL:
                found = formats.catalog(path)
                variable = found[formats.pick(found, name, path, self.likely)]
                if variable.read_rows and variable.shape[0] == layout.size:
                    rows = variable.read_rows(layout.mine)
                    stays_sparse = self.kind == "matrix" and variable.shape[-1] > 1
                    return Content(rows.toarray() if sp.issparse(rows) and not stays_sparse else rows, None, False)
            return self.whole(layout.size)

    def whole(self, rows: int = _MOST_UNCHECKED) -> Content:
        """`rows` is the number that is expected."""
        values, labels = self.text or formats.read_array(self.given, self.kind, self.likely, rows)
        return Content(values, labels, True)

    def one_for_each(self, layout: Layout, name: str, per: str = "state") -> Any:
        """Collective."""
        content = self.read(layout)
        if content.is_whole:
            require_one_for_each(content.values, layout.size, name, per)
        return content.values


def in_file(value: Any, kind: str, *likely: str) -> Any:
    """Anything but a path stays as it is. A fault in the file is found now, and not after the work."""
    if not isinstance(value, str | os.PathLike):
        return value
    path, name = formats.split_name(value)
    if formats.kind_of(path) == "text":
        return InFile(value, kind, likely, formats.read_array(value, kind, likely))
    formats.pick(formats.catalog(path), name, path, likely)
    return InFile(value, kind, likely)


def whole_or_number(value: Any, count: int, name: str) -> Any:
    """What a file holds, which is one number or one for each of `count`. Anything else stays as it is."""
    if not isinstance(value, InFile):
        return value
    values = value.whole(count).values
    if np.size(values) > 1:
        require_one_for_each(values, count, name, "state or candidate")
    return values
