"""A file that lists places: by their labels, or else by their indices or as a mask."""

import csv
from dataclasses import dataclass
from typing import Any

from lrbal._base import FilePath, InputError
from lrbal._io import formats, text
from lrbal._io.in_file import in_file
from lrbal._io.variables import reading

_HEADINGS = ("label", "labels", "name", "names")
_SEPARATORS = (",", ";", "\t")


@dataclass(frozen=True, eq=False)
class Listed:
    """Only the candidates can tell whether these words are their labels."""

    words: list[str]
    otherwise: Any  # the file as numbers, or the error that this gives

    def numbers(self) -> Any:
        if isinstance(self.otherwise, InputError):
            raise self.otherwise
        return self.otherwise


def places_in_file(given: FilePath, *likely: str) -> Any:
    """As `in_file`, or `Listed` for a text that may hold labels."""
    path, _ = formats.split_name(given)
    if formats.kind_of(path) != "text":
        return in_file(given, "indices", *likely)
    try:
        numbers = in_file(given, "indices", *likely)
    except InputError as error:
        numbers = error
    if not isinstance(numbers, InputError) and numbers.text[1] is None:
        return numbers
    with reading(path):
        return Listed(_words(text.decode(text.read_bytes(path))), numbers)


def _words(content: str) -> list[str]:
    """Those below a heading like "label", or else all."""
    lines = [line for line in content.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    separator = max(_SEPARATORS, key="".join(lines).count)
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
    headings = (
        (k, column) for k, row in enumerate(rows) for column, cell in enumerate(row) if cell.lower() in _HEADINGS
    )
    if heading := next(headings, None):
        k, column = heading
        rows = [row[column : column + 1] for row in rows[k + 1 :]]
    return [cell for row in rows for cell in row if cell]
