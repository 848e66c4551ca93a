"""Tables of numbers, as people, spreadsheets and Fortran write them."""

import codecs
import csv
import gzip
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lrbal._base import Array, InputError
from lrbal._io.variables import reading, require_fit
from lrbal._parallel import machine

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf(inity)?)|true|false", re.I | re.A)
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #DIV/0!
_FAILED_NUMBER = re.compile(r"[+-]?\.?\d\S*|n/?a|null|none|#.*", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_WITHOUT_EXPONENT_LETTER = re.compile(r"(?<=\.\d)(\d*)([+-]\d{3})\b")


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """The first `limit` bytes, or all, unzipped if need be."""
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    most = limit or machine.memory() // 4
    with (gzip.open if zipped else open)(path, "rb") as file:
        parts, size = [], 0
        while size < most and (part := file.read(min(most - size, 2**26))):
            parts.append(part)
            size += len(part)
    if limit is None and size == most:
        require_fit(path, (size,), 5 * size)
    return b"".join(parts)


def decode(raw: bytes) -> str:
    """Text with plain newlines, spaces and minus signs."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:4]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode(encoding or "cp1252", errors="replace")
    for old, new in (("\r\n", "\n"), ("\r", "\n"), ("\u2212", "-"), ("\xa0", " "), ("\ufeff", ""), ("\x1a", "")):
        text = text.replace(old, new)
    return text


@dataclass
class Table:
    values: Array  # rows × columns
    labels: Array | None  # a column of text, if there is one
    boolean: bool


def read_table(path: Path, kind: str = "table") -> Table:
    """`kind` settles what a lone comma is: "indices" has no fractions, and a "vector" has one column."""
    with reading(path):
        text = decode(read_bytes(path))
    if "\0" in text:
        raise InputError(f"{path} is neither text nor a known binary format; save it as text, .npy or .mat.")
    numbered = [(k, line.strip(" ")) for k, line in enumerate(text.split("\n"), 1)]
    numbered = [(k, line) for k, line in numbered if line.strip(' \t,;"|') and not _COMMENT.match(line)]
    if not numbered:
        if kind == "indices":
            return Table(np.empty((0, 1)), None, False)
        raise InputError(f"{path} has no numbers; check the file.")
    delimiter = _delimiter(path, numbered, kind)
    with reading(path):
        rows = [(k, _fields(line, delimiter)) for k, line in numbered]
    # The last row says which columns are numbers. Rows before the first like it are titles and headers.
    pattern = [bool(_NUMBER.fullmatch(field)) for field in rows[-1][1]]
    if not any(pattern):
        raise InputError(f"{path}, line {rows[-1][0]}: {numbered[-1][1][:40]!r} is not a row of numbers; correct it.")
    headers = 0
    while _is_heading(rows[headers][1], pattern):
        headers += 1
    unnamed_index = headers > 0 and len(pattern) > 1 and rows[headers - 1][1][0] == ""
    names = [name.lower() for name, numeric in zip(rows[headers - 1][1], pattern) if numeric and name and headers]
    rows = rows[headers:]
    if kind == "indices" and all(pattern) and not unnamed_index and len({len(fields) for _, fields in rows}) > 1:
        rows, pattern = [(k, [field]) for k, fields in rows for field in fields], [True]
    _check_rows(path, rows, pattern)
    cells = [(k, field.lower()) for k, fields in rows for field, numeric in zip(fields, pattern) if numeric]
    _check_marks(path, cells)
    values = np.array([_value(field) for _, field in cells]).reshape(len(rows), -1)
    if unnamed_index and pattern[0] and np.array_equal(np.diff(values[:, 0]), np.ones(len(rows) - 1)):
        values = values[:, 1:]  # the row numbers that pandas and R write
    if sorted(names) == list("xyz")[: values.shape[1]] and len(names) == values.shape[1]:
        values = values[:, np.argsort(names)]
    labels = None if all(pattern) else np.array([fields[pattern.index(False)] for _, fields in rows])
    return Table(values, labels, cells[0][1] in ("true", "false"))


def _check_rows(path: Path, rows: list[tuple[int, list[str]]], pattern: list[bool]) -> None:
    for k, fields in rows:
        if len(fields) != len(pattern):
            raise InputError(
                f"{path}, line {k}: {len(fields)} fields, but line {rows[-1][0]} has {len(pattern)}; make them equal."
            )
        for field, numeric in zip(fields, pattern):
            if numeric and not _NUMBER.fullmatch(field):
                raise InputError(f"{path}, line {k}: {field!r} is not a number; correct it, or write nan for no value.")
    for column in np.flatnonzero(np.logical_not(pattern)):
        if len(rows) > 1 and all(_NUMBER.fullmatch(fields[column]) for _, fields in rows[:-1]):
            raise InputError(
                f"{path}, line {rows[-1][0]}: {rows[-1][1][column]!r} is not a number; correct or remove it."
            )


def _is_heading(fields: list[str], pattern: list[bool]) -> bool:
    """Words where the numbers belong. A row with a mistyped number is not one."""
    if len(fields) == len(pattern):
        fields = [field for field, numeric in zip(fields, pattern) if numeric]
        return not any(_NUMBER.fullmatch(field) or _FAILED_NUMBER.fullmatch(field) for field in fields)
    return not _NUMBER.fullmatch(fields[0])


def _delimiter(path: Path, numbered: list[tuple[int, str]], kind: str) -> str | None:
    """None stands for white space."""
    data = [(k, line) for k, line in numbered if re.search(r"(^|[\s,;|\"])[+-]?[.,]?\d", line)] or numbered
    k, last = data[-1]
    unquoted = re.sub(r'"[^"]*"', "", last)
    for mark in ";\t|":
        if mark in unquoted.rstrip("\t"):
            return mark
    some = [line for _, line in data[-1000:] if "," in line and not re.search("[a-cf-z]", line, re.I)]
    if "," not in unquoted and not (kind == "indices" and some):
        return None
    if (
        kind == "indices"
        or not some
        or not all(_NUMBER.fullmatch(w) and "." not in w for line in some for w in line.split())
    ):
        return ","
    # Every comma stands between the digits of what could be one number.
    if len(last.split()) > 1 or kind == "vector" and len(data) > 1 or len(some) < len(data[-1000:]) - 2:
        return None
    if len(numbered) > len(data) and "," in numbered[-len(data) - 1][1]:
        return ","  # the header has two names
    raise InputError(
        f"{path}, line {k}: {last!r} may be two whole numbers, or one with a decimal comma. Write decimal points, "
        "or separate the columns with semicolons or spaces."
    )


def _fields(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        fields = next(
            csv.reader(
                [line if delimiter else " ".join(line.split())], delimiter=delimiter or " ", skipinitialspace=True
            )
        )
    else:
        fields = line.split(delimiter)
    fields = [field.strip() for field in fields]
    fields = [
        _WITHOUT_EXPONENT_LETTER.sub(r"\1e\2", field) if field[-4:-3] in ("+", "-") else field for field in fields
    ]
    while len(fields) > 1 and not fields[-1]:
        fields.pop()
    return fields


def _check_marks(path: Path, cells: list[tuple[int, str]]) -> None:
    """A comma may separate thousands as well as decimals."""
    commas = [(k, field) for k, field in cells if "," in field]
    if commas and (any("." in field for _, field in cells) or all(_THOUSANDS.fullmatch(f) for _, f in commas)):
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or thousands. "
            "Write decimal points, and no thousands separators."
        )


def _value(field: str) -> float:
    return float(field == "true") if field in ("true", "false") else float(field.replace(",", ".").replace("d", "e"))
