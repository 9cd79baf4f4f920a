"""The one reader of tables: CSV, TSV, columns of text and xlsx, as people really save them."""

import codecs
import csv
import io
import os
import re
import shlex
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from knownbrain.core.errors import InputError, blame
from knownbrain.core.notices import notify
from knownbrain.core.text import name_key, parse_number
from knownbrain.formats.raw import require_file

MAX_BYTES = 20_000_000
MAX_ROWS = 100_000
_MAX_COLUMNS = 256
# What may follow a heading without changing its column: `rate (%/year)`, `start_time`.
_UNIT = re.compile(
    r"[(\[].*|(?<=\w)[\s_%/-]+(per\W*|in\W*)?(years?|yr|months?|time|percent|pct)\b.*", re.I
)
#: A comment, but not a spreadsheet's error, which must not make a row vanish.
COMMENT = re.compile(r"#(?!(DIV/0|VALUE|REF|NUM|NULL)!|N/A|NAME\?).*")
_Lines = list[tuple[int, list[str]]]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class NoTableError(InputError):
    """The file can be read, but lacks the columns that were asked for."""


class _Words(_Lines):
    """Lines cut at spaces, in which an empty cell cannot be seen."""


@dataclass(frozen=True)
class Table:
    headings: dict[str, str]  # as the file spells them; empty if it has no header
    rows: list[tuple[int, dict[str, str]]]  # the line number, and a cell for each column asked for


def read_table(
    source: str | os.PathLike[str],
    columns: Mapping[str, Sequence[str]],
    optional: Mapping[str, Sequence[str]] | None = None,
) -> Table:
    """Read `columns`, each given with the headings that it may have, the best first.

    Rows have the `optional` columns that the table has. A table without a header must have just
    `columns`, in this order.
    """
    with blame(os.fspath(source)):
        readings = readings_of(source)
        for lines in readings:
            for n, (_, cells) in enumerate(lines):
                if (places := _find_columns(cells, columns)) is not None:
                    for column, names in (optional or {}).items():
                        places |= _find_columns(cells, {column: names}) or {}
                    headings = {column: cells[place] for column, place in places.items()}
                    return Table(
                        headings, _rows(lines[n + 1 :], places, cells, isinstance(lines, _Words))
                    )
        for lines in readings:
            if lines and all(len(cells) == len(columns) for _, cells in lines):
                return Table(
                    {}, _rows(lines, {c: n for n, c in enumerate(columns)}, list(columns), False)
                )
        raise NoTableError(
            f"Cannot find the table. Start it with a header line: {', '.join(columns)}."
        )


def readings_of(source: str | os.PathLike[str]) -> list[_Lines]:
    """The numbered lines of cells: for each sheet, or for each separator that a text may use."""
    return list(_sheets(_small_file(source)) if is_workbook(source) else _splits(read_text(source)))


def read_numbers(source: str | os.PathLike[str]) -> list[float]:
    """One long column of numbers, with or without a heading."""
    numbers: list[float] = []
    for n, line in enumerate(read_text(source).splitlines(), 1):
        if not (cell := line.strip(' \t;,"')) or COMMENT.match(cell):
            continue
        if cell.casefold() in ("nan", "na", "n/a"):
            numbers.append(float("nan"))
        elif numbers or not cell[0].isalpha():
            try:
                numbers.append(parse_number(cell))
            except InputError as error:
                raise InputError(f"Line {n}: {error} Give one number a line.") from None
    return numbers


def read_text(source: str | os.PathLike[str]) -> str:
    return decode(_small_file(source).read_bytes(), source)


def is_workbook(source: str | os.PathLike[str]) -> bool:
    with _small_file(source).open("rb") as file:
        return file.read(4) == b"PK\3\4"


def _small_file(source: str | os.PathLike[str]) -> Path:
    path = require_file(source)
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"It is over the limit of {MAX_BYTES:,} bytes. Is it the right file?")
    return path


def _find_columns(cells: list[str], columns: Mapping[str, Sequence[str]]) -> dict[str, int] | None:
    keys = [name_key(_UNIT.sub("", cell)) for cell in cells]
    places = {}
    for column, headings in columns.items():
        found = next((heading for heading in headings if heading in keys), None)
        if found is None:
            return None
        places[column] = keys.index(found)
    for column, place in places.items():
        if keys.count(keys[place]) > 1:
            raise InputError(f"Two columns are headed '{cells[place]}'. Keep one for the {column}.")
    return places


def _rows(lines: _Lines, places: dict[str, int], header: list[str], full: bool) -> Any:
    rows = []
    for number, cells in lines:
        if len(cells) > len(header):
            raise InputError(
                f"Line {number} has {len(cells)} cells under {len(header)} headings. "
                "Put quotes around a decimal comma, or around a name with a separator in it."
            )
        if full and len(cells) < len(header):
            raise InputError(
                f"Line {number} has {len(cells)} cells under {len(header)} headings, and spaces do "
                "not show which is empty. Separate the columns with commas or tabs."
            )
        if cells != header:
            padded = cells + [""] * len(header)
            rows.append((number, {column: padded[place] for column, place in places.items()}))
    if not rows:
        raise InputError("The table has a header but no rows. Add some.")
    return rows


def decode(content: bytes, name: object) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(attempt).replace("\ufeff", "").rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if attempt == "cp1252":
                notify(f"{name} is not UTF-8, and is read as Windows-1252. Names may look wrong.")
            return text
    raise InputError("It is not a text table. Save it as CSV (UTF-8) or as xlsx.")


def _splits(text: str) -> Iterator[_Lines]:
    """The text, cut at each separator that it may be using."""
    for separator in "\t;,|":
        if separator in text:
            file = io.StringIO(text, newline=None)
            reader = csv.reader(file, delimiter=separator, skipinitialspace=True)
            try:
                lines = _tidy([(reader.line_num, cells) for cells in reader])
                yield _without_padding(lines) if separator == "\t" else lines
            except csv.Error:
                continue
    yield _Words(_tidy([(n, _words(line)) for n, line in enumerate(text.splitlines(), 1)]))


def _words(line: str) -> list[str]:
    try:
        return shlex.split(line) if '"' in line else line.split()
    except ValueError:
        return line.split()


def _tidy(lines: _Lines) -> _Lines:
    if len(lines) > MAX_ROWS:
        raise InputError(f"It is over the limit of {MAX_ROWS:,} rows. Is it the right file?")
    kept = []
    for number, cells in lines:
        cells = [re.sub("[\u200b-\u200f]", "", cell).strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not COMMENT.match(cells[0]):
            kept.append((number, cells))
    return kept


def _without_padding(lines: _Lines) -> _Lines:
    """Runs of tabs that only line the columns up leave as many filled cells in each row."""
    filled = [(number, [cell for cell in cells if cell]) for number, cells in lines]
    even = len({len(cells) for _, cells in filled}) == 1
    return filled if even and all(cells[0] for _, cells in lines) else lines


def _sheets(path: Path) -> list[_Lines]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > 5 * MAX_BYTES:
                raise InputError("The workbook is too large. Save the one sheet as CSV.")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = sorted(book.worksheets, key=lambda sheet: sheet is not book.active)
            return [_sheet_lines(sheet) for sheet in sheets if sheet.sheet_state == "visible"]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zip and XML raise
        raise InputError("It is not a readable xlsx workbook. Save it again, or as CSV.") from error


def _sheet_lines(sheet: Any) -> _Lines:
    sheet.reset_dimensions()
    rows = enumerate(sheet.iter_rows(max_row=MAX_ROWS + 1, max_col=_MAX_COLUMNS), 1)
    return _tidy([(n, [_cell_text(cell) for cell in row]) for n, row in rows])


def _cell_text(cell: Any) -> str:
    if isinstance(cell.value, int | float):
        # Only a bare % multiplies by 100. One in quotes or after a backslash is just shown.
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
            return f"{100 * cell.value:.15g}%"
        return f"{cell.value:.15g}" + "%" * ("%" in cell.number_format)
    return "" if cell.value is None else str(cell.value)
