"""Tables of numbers, as people, spreadsheets and Fortran write them."""

import codecs
import csv
import gzip
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from lrbal._assumptions import assume
from lrbal._base import Array, InputError, warn
from lrbal._io import endings
from lrbal._io.variables import reading, require_fit
from lrbal._parallel import machine
from lrbal._tuning import Pieces

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf(inity)?)|true|false"
# With separators between the thousands, or between India's lakhs; by the decimal mark that goes with them.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(((,\d\d)*(,\d{3})+)|([ '’]\d{3})+)(\.\d*)?", re.A),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}((\.\d{3})+|([ '’]\d{3})+)(,\d*)?", re.A),
}
_NUMBER = re.compile("|".join([_PLAIN, *(pattern.pattern for pattern in _GROUPED.values())]), re.I | re.A)
_FIXED_SPACE_IN_NUMBER = re.compile(r"(?<![\d.,])(\d{1,3})[\xa0\u202f\u2009](?=\d{3}(?!\d))")
_SPLIT_THOUSANDS = re.compile(r"(^|[\s,])[+-]?[1-9]\d{0,2}[ ,]0\d\d([.,]\d+)?($|[\s,])")
_WITH_A_UNIT = re.compile(r"[($€£]?[+-]?[\d.,' ]*\d ?(e[+-]?\d+)? ?([kcmµμun]?m[²³23]?|in|ft|deg|rad|[%°$€£)])?", re.I)
_WITH_A_BRACKET = re.compile(r".*[\[({][\d.+-]+|[\d.+-]+[\]}]+;?")
_TO_PLAIN = {".": str.maketrans("d", "e", ", '’"), ",": str.maketrans("d,", "e.", ". '’")}
_END_OF_MATRIX = re.compile(r"\];?")  # as PETSc writes one for MATLAB
_LIST = re.compile(r"\s*(array\()?[\[{][\[(\s]*([+-]?\.?\d|true|false).*[\]}]\)?\s*", re.I | re.S)  # Python's, or JSON
_NEXT_ROW = re.compile(r"[\])][,\s]*[\[(]")
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #DIV/0!
_FAILED_NUMBER = re.compile(r"[+-]?\.?\d\S*|n/?a|null|none|#.*", re.I)
_HEDGE = r"(about|approx\w*|around|ca|circa|roughly|nearly|[~≈<>≤≥]=?)[.:]? *"
_FRACTION = r"[+-]?\d*[.,]\d+([ed][+-]?\d+)?"
# Such as "about 0.125", "(0.125)" or "O.125", and any further numbers of its row. But "Run 7" and "t = 0.5" are titles.
_DRESSED_NUMBER = re.compile(
    rf"({_HEDGE}({_FRACTION}.*|[+-]?\d+)|([a-z]+\.? +|[^\w\s.,+-]+ *|[ol]){_FRACTION}\W*)( [\d\s.,e+-]*)?", re.I
)
_NO_VALUE = re.compile(r"|-+|\?|n/?a|null|none|#.*", re.I)
_AXIS_NAME = re.compile(r"([xyz]|lon(gitude)?|lat(itude)?) *([(\[].*)?", re.I)
_NAME_OF_TEXT = re.compile(r"label|name|note|comment|remark|descr|unit", re.I)  # such a column may well be empty
_WITHOUT_EXPONENT_LETTER = re.compile(r"(?<=\.\d)(\d*)([+-]\d{3})\b")
_START_OF_NUMBER = re.compile(r"(^|[\s,;|\"])[+-]?[.,]?\d")
_LETTER_OF_A_WORD = re.compile("[a-cf-z]", re.I)  # d and e may be exponents

_GZIP_MARK = b"\x1f\x8b"
_BEST_PACKING = 1032  # the most bytes that gzip makes one of
_TYPED_INDICES = 1000  # a list of up to so many may be typed by hand, so its end says nothing
_CHUNK_BYTES = 2**26  # `read` allocates all that it is asked for, however short the file is
_LONGEST_MARK = 4  # bytes
_COPIES = 4  # a text is held several times over while it is parsed, so it may take only this part of the memory
_SAMPLE_LINES = 1000  # what a comma means is judged from the last ones, which is quick in a long file
_LINES_WITHOUT_COMMA = 2  # titles may have none; with more such lines, the commas are not between columns
_QUOTED_LENGTH = 40  # characters of a line in a message, which should stay short

# Each with the number of its line. They are plain tuples, as there may be millions.
_Line = tuple[int, str]
_Row = tuple[int, list[str]]
_Cell = tuple[int, str]


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """The first `limit` bytes, or all, unzipped if need be."""
    most = limit or machine.memory() // _COPIES
    parts = []
    size = 0
    with _opener(path)(path, "rb") as file:
        while size < most:
            part = file.read(min(most - size, _CHUNK_BYTES))
            if not part:
                break
            parts.append(part)
            size += len(part)
    if limit is None and size == most:
        require_fit(path, (size,), (_COPIES + 1) * size)  # more than there is, so this refuses
    return b"".join(parts)


def blocks(path: Path) -> Iterator[str]:
    """The decoded text, some whole lines at a time, so that a large file is never held whole."""
    encoding = _encoding(read_bytes(path, _LONGEST_MARK))
    longest_line = machine.memory() // _COPIES
    with _opener(path)(path, "rt", encoding=encoding or "latin-1", errors="replace") as file:
        while block := file.read(Pieces.in_force().text_characters):
            block += file.readline(longest_line)
            yield _plain(block) if encoding else decode(block.encode("latin-1"))


def most_characters(path: Path) -> int:
    """A bound on its length, without reading it."""
    return path.stat().st_size * (_BEST_PACKING if _opener(path) is gzip.open else 1)


def _opener(path: Path) -> Callable[..., IO[Any]]:
    with open(path, "rb") as file:
        zipped = file.read(len(_GZIP_MARK)) == _GZIP_MARK
    return cast(Callable[..., IO[Any]], gzip.open if zipped else open)


def decode(raw: bytes) -> str:
    """Text with plain newlines, spaces and minus signs."""
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode(encoding or "cp1252", errors="replace")
    return _plain(text)


def _plain(text: str) -> str:
    if not text.isascii():
        text = _FIXED_SPACE_IN_NUMBER.sub(r"\1'", text).replace("\u202f", " ").replace("\u2009", " ")
    for old, new in (("\r\n", "\n"), ("\r", "\n"), ("\u2212", "-"), ("\xa0", " "), ("\ufeff", ""), ("\x1a", "")):
        text = text.replace(old, new)
    return text


def _encoding(raw: bytes) -> str | None:
    """None unless the first bytes give it away."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    if b"\0" in raw[:4]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return None


@dataclass
class Table:
    values: Array  # rows × columns
    labels: Array | None  # a column of text, if there is one
    boolean: bool


def read_table(path: Path, kind: str = "table") -> Table:
    """`kind` settles what a lone comma is: "indices" has no fractions, and a "vector" has one column."""
    lines, is_unicode, open_line = _lines(path)
    if not lines:
        if kind == "indices":
            return Table(np.empty((0, 1)), None, False)
        raise InputError(f"{path} has no numbers; check the file.")
    delimiter = _delimiter(path, lines, kind)
    with reading(path):
        rows = [(k, _fields(line, delimiter)) for k, line in lines]

    # The last row says which columns are numbers. Rows before the first like it are titles and headers.
    _, last_fields = rows[-1]
    pattern = [bool(_NUMBER.fullmatch(field)) for field in last_fields]
    if not any(pattern):
        k, last = lines[-1]
        raise InputError(f"{path}, line {k}: {last[:_QUOTED_LENGTH]!r} is not a row of numbers; correct it.")
    header, rows = _split_header(path, rows, pattern)
    unnamed_index = len(pattern) > 1 and header[:1] == [""]
    names = [name.lower() for name, numeric in zip(header, pattern) if numeric and name]
    if kind == "indices" and all(pattern) and not unnamed_index and _is_ragged(rows):
        rows = [(k, [field]) for k, fields in rows for field in fields]
        pattern = [True]
    _check_rows(path, rows, pattern)
    if kind == "table":
        _check_axes(path, header, pattern, delimiter)
        _check_empty_columns(path, header, rows, lines[-1], delimiter)

    cells = [(k, field.lower()) for k, fields in rows for field, numeric in zip(fields, pattern) if numeric]
    if delimiter in (None, ",") and kind != "indices":
        _check_split_numbers(path, lines[-len(rows) :][:_SAMPLE_LINES] + lines[-1:], delimiter)
    is_open = open_line == lines[-1][0] and lines[-1][1].endswith(last_fields[-1])
    if is_open and (kind != "indices" or len(cells) > _TYPED_INDICES):
        _check_last_number(path, rows)
    decimal_mark = _decimal_mark(path, cells)
    values = np.array([_value(field, decimal_mark) for _, field in cells]).reshape(len(rows), -1)
    if unnamed_index and pattern[0] and np.all(np.diff(values[:, 0]) == 1):
        values = values[:, 1:]  # the row numbers that pandas and R write
        assume(f"The first column of {path} has no name, and is taken for row numbers; name it if it holds values.")
    _, first_cell = cells[0]
    labels = _labels(rows, pattern)
    if labels is not None and not is_unicode and not "".join(labels).isascii():
        example = next(label for label in labels.tolist() if not label.isascii())
        warn(
            f"{path} is in a legacy code page, and is read as Western European, with labels like {example!r}. If that "
            "is wrong, save it as UTF-8."
        )
    return Table(_axes_in_order(values, names), labels, first_cell in ("true", "false"))


def _lines(path: Path) -> tuple[list[_Line], bool, int | None]:
    """Those that are neither comments nor empty; whether the encoding is certain; and which may end inside a number."""
    with reading(path):
        raw = read_bytes(path)
        text = decode(raw)
    is_unicode = raw.isascii() or bool(_encoding(raw)) or raw.decode(errors="ignore").encode() == raw
    if "\0" in text:
        raise InputError(f"{path} is neither text nor a known binary format; save it as text, .npy or .mat.")
    if _LIST.fullmatch(text):
        text = _without_brackets(path, text)
    lines = [(k, line.strip(" ")) for k, line in enumerate(text.split("\n"), 1)]
    open_line = len(lines) if text[-1:].isdigit() or text.endswith((".", ",")) else None
    lines = [(k, line) for k, line in lines if line.strip(' \t,;"|') and not _COMMENT.match(line)]
    return lines[:-1] if lines and _END_OF_MATRIX.fullmatch(lines[-1][1]) else lines, is_unicode, open_line


def _without_brackets(path: Path, text: str) -> str:
    """A line for each row of a nested list, or for each number of a flat one. Its commas only separate."""
    if "..." in text:
        raise InputError(f"{path} is a printed array that leaves out values at its '...'; save it with np.savetxt.")
    rows = [re.sub(r"array|[\[\](){},]", " ", row).split() for row in _NEXT_ROW.split(text)]
    return "".join(f"{line}\n" for line in (map(" ".join, rows) if len(rows) > 1 else rows[0]))


def _check_last_number(path: Path, rows: list[_Row]) -> None:
    """Against those above it, or in a single row against those before it."""
    column = [fields[-1] for _, fields in rows[-endings.COMPARED_LINES :]]
    _, last_fields = rows[-1]
    endings.check_last_number(path, column if len(rows) > 1 else last_fields, of_integers=True)


def _split_header(path: Path, rows: list[_Row], pattern: list[bool]) -> tuple[list[str], list[_Row]]:
    """The fields of the last heading, if there is one, and the rows below it."""
    header: list[str] = []
    headings = 0
    for k, fields in rows:
        if not _is_heading(fields, pattern):
            break
        _check_heading(path, k, fields, pattern)
        header = fields
        headings += 1
    return header, rows[headings:]


def _check_heading(path: Path, line: int, fields: list[str], pattern: list[bool]) -> None:
    """A first value with a word or a sign before it must not pass for a heading."""
    if len(fields) == len(pattern):
        cells = [field for field, numeric in zip(fields, pattern) if numeric]
    else:
        cells = [" ".join(fields)]
    for cell in cells:
        if _DRESSED_NUMBER.fullmatch(cell):
            raise InputError(
                f"{path}, line {line}: {cell[:_QUOTED_LENGTH]!r} is not a number. Write it plainly; or start the line "
                "with # if it is a title."
            )


def _check_axes(path: Path, header: list[str], pattern: list[bool], delimiter: str | None) -> None:
    """Each axis that the header names needs numbers, or the positions would lose a dimension."""
    names = re.split(r"\s*[,;|]\s*", header[0]) if len(header) == 1 else header
    axes = [column for column, name in enumerate(names) if _AXIS_NAME.fullmatch(name)]
    is_title = delimiter is None and len(names) != len(pattern) and len(axes) < len(names)
    are_enough = len(names) != len(pattern) and len(axes) <= sum(pattern)
    if is_title or are_enough:
        return
    for column in axes:
        if column >= len(pattern) or not pattern[column]:
            raise _no_numbers(path, repr(names[column]))


def _check_empty_columns(path: Path, header: list[str], rows: list[_Row], last: _Line, delimiter: str | None) -> None:
    """One with a name, or between numbers, has lost its values. Others are a spreadsheet's margins."""
    if delimiter is None:
        return
    _, last_fields = rows[-1]
    filled = len(last_fields)
    numeric = [column for column, field in enumerate(last_fields) if _NUMBER.fullmatch(field)]
    _, last_line = last
    at_the_end = last_line[len(last_line.rstrip(f"{delimiter} ")) :].count(delimiter)
    has_names = len(header) >= filled
    for column in range(filled + at_the_end):
        if column < filled and not all(_NO_VALUE.fullmatch(fields[column]) for _, fields in rows):
            continue
        name = header[column] if has_names and column < len(header) else ""
        if name and not _NAME_OF_TEXT.search(name):
            raise _no_numbers(path, repr(name))
        if not header and delimiter != "\t" and numeric[0] < column < numeric[-1]:  # tabs may only align
            raise _no_numbers(path, str(column + 1))


def _no_numbers(path: Path, column: str) -> InputError:
    return InputError(f"{path} has no numbers in column {column}; fill them in, or remove that column.")


def _is_ragged(rows: list[_Row]) -> bool:
    return len({len(fields) for _, fields in rows}) > 1


def _axes_in_order(values: Array, names: list[str]) -> Array:
    """Columns that are named x, y and z come in that order."""
    columns = values.shape[1]
    if len(names) == columns and sorted(names) == ["x", "y", "z"][:columns]:
        return values[:, np.argsort(names)]
    return values


def _labels(rows: list[_Row], pattern: list[bool]) -> Array | None:
    """The first column of text."""
    if all(pattern):
        return None
    column = pattern.index(False)
    return np.array([fields[column] for _, fields in rows])


def _check_rows(path: Path, rows: list[_Row], pattern: list[bool]) -> None:
    last_line, last_fields = rows[-1]
    for k, fields in rows:
        if len(fields) != len(pattern):
            raise InputError(
                f"{path}, line {k}: {len(fields)} fields, but line {last_line} has {len(pattern)}; make them equal."
            )
        for field, numeric in zip(fields, pattern):
            if numeric and not _NUMBER.fullmatch(field):
                raise InputError(f"{path}, line {k}: {field!r} is not a number; correct it, or write nan for no value.")
    for column in np.flatnonzero(np.logical_not(pattern)):
        if len(rows) > 1 and all(_NUMBER.fullmatch(fields[column]) for _, fields in rows[:-1]):
            raise InputError(
                f"{path}, line {last_line}: {last_fields[column]!r} is not a number; correct or remove it."
            )
        _check_labels(path, [(k, fields[column]) for k, fields in rows])


def _check_labels(path: Path, cells: list[_Cell]) -> None:
    """Numbers with gaps, faults or units among them must not pass for labels. Whole numbers may be names."""
    numbers = [field for _, field in cells if _NUMBER.fullmatch(field)]
    others = [(k, field) for k, field in cells if not _NUMBER.fullmatch(field)]
    are_faults = all(field in ("", "-", "?") or _FAILED_NUMBER.fullmatch(field) for _, field in others)
    have_fractions = sum(not field.isdigit() for field in numbers) > len(others)
    have_units = all(_WITH_A_UNIT.fullmatch(field) for _, field in others)
    have_brackets = all(_WITH_A_BRACKET.fullmatch(field) for _, field in others)
    if (numbers and are_faults) or have_fractions or have_units or have_brackets:
        k, field = others[0]
        raise InputError(
            f"{path}, line {k}: {field!r} is not a number, but its column looks like numbers. Write them plainly, with "
            "nan for no value; or start labels with a letter."
        )


def _is_heading(fields: list[str], pattern: list[bool]) -> bool:
    """Words where the numbers belong. A row with a mistyped number is not one."""
    if len(fields) == len(pattern):
        fields = [field for field, numeric in zip(fields, pattern) if numeric]
        return not any(_NUMBER.fullmatch(field) or _FAILED_NUMBER.fullmatch(field) for field in fields)
    return not _NUMBER.fullmatch(fields[0])


def _delimiter(path: Path, lines: list[_Line], kind: str) -> str | None:
    """None stands for white space."""
    data = [(k, line) for k, line in lines if _START_OF_NUMBER.search(line)] or lines
    k, last = data[-1]
    unquoted = re.sub(r'"[^"]*"', "", last)
    for mark in ";\t|":
        if mark in unquoted.rstrip("\t"):
            return mark

    sample = data[-_SAMPLE_LINES:]
    with_commas = [line for _, line in sample if "," in line and not _LETTER_OF_A_WORD.search(line)]
    if kind == "indices":
        return "," if "," in unquoted or with_commas else None
    if "," not in unquoted:
        return None
    if not with_commas or not all(map(_may_have_decimal_commas, with_commas)):
        return ","

    # Every comma stands between the digits of what could be one number.
    spaces_separate = len(last.split()) > 1
    one_column = kind == "vector" and len(data) > 1
    some_are_whole = len(sample) - len(with_commas) > _LINES_WITHOUT_COMMA
    if spaces_separate or one_column or some_are_whole:
        return None
    headings = len(lines) - len(data)
    if headings:
        _, header = lines[headings - 1]
        if "," in header:  # it has two names
            return ","
    raise InputError(
        f"{path}, line {k}: {last!r} may be two whole numbers, or one with a decimal comma. Write decimal points, "
        "or separate the columns with semicolons or spaces."
    )


def _may_have_decimal_commas(line: str) -> bool:
    return all(_NUMBER.fullmatch(word) and "." not in word for word in line.split())


def _fields(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        if delimiter is None:
            line = " ".join(line.split())
        fields = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    fields = [field.strip() for field in fields]
    for column, field in enumerate(fields):
        if field[-4:-3] in ("+", "-"):  # Fortran drops the letter from an exponent of three digits: 1.0-100
            fields[column] = _WITHOUT_EXPONENT_LETTER.sub(r"\1e\2", field)
    while len(fields) > 1 and not fields[-1]:
        fields.pop()
    return fields


def _check_split_numbers(path: Path, lines: list[_Line], delimiter: str | None) -> None:
    """Only the rest of a longer number starts with a zero and has three digits."""
    for k, line in lines:
        found = _SPLIT_THOUSANDS.search(re.sub(r'"[^"]*"', "", line))
        if found and (delimiter or " ") in found[0].strip(" ,\t"):
            raise InputError(
                f"{path}, line {k}: {found[0].strip(' ,')!r} may be two numbers, or one with a thousands separator. "
                "Write no such separators, or separate the columns with semicolons."
            )


def _decimal_mark(path: Path, cells: list[_Cell]) -> str:
    """The other mark then separates thousands. 1,500 may have either, and 0,25 or 1.000,5 shows which."""
    commas = [(k, field) for k, field in cells if "," in field]
    points = [field for _, field in cells if "." in field]
    if not commas:
        return "," if all(map(_GROUPED[","].fullmatch, points)) and any(f.count(".") > 1 for f in points) else "."
    may_be_point = all(_GROUPED["."].fullmatch(field) for _, field in commas) and all(f.count(".") < 2 for f in points)
    may_be_comma = all(map(_GROUPED[","].fullmatch, points)) and all(f.count(",") < 2 for _, f in commas)
    if may_be_point == may_be_comma:
        k, field = commas[0]
        raise InputError(
            f"{path}, line {k}: the comma in {field!r} may mark decimals or thousands. "
            "Write decimal points, and no thousands separators."
        )
    return "." if may_be_point else ","


def _value(field: str, decimal_mark: str) -> float:
    if field == "true":
        return 1.0
    if field == "false":
        return 0.0
    return float(field.translate(_TO_PLAIN[decimal_mark]))
