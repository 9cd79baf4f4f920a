"""A text or a workbook as lines of cells, before anything is known of its columns."""

import csv
import io
import re
import shlex
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from knownbrain.core.errors import InputError

MAX_BYTES = 20_000_000
MAX_ROWS = 100_000
MAX_CELLS = 5_000_000  # of a workbook, with the empty ones between filled ones
#: A comment, but not a spreadsheet's error, which must not make a row vanish.
COMMENT = re.compile(r"#(?!(DIV/0|VALUE|REF|NUM|NULL)!|N/A|NAME\?).*")
#: A line's number and its cells, without the empty ones at its end.
Line = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Sheet:
    """One sheet of a workbook, or a text that was cut at one separator."""

    lines: list[Line]
    comments: list[Line]
    title: str = ""  # in a workbook
    hidden: bool = False
    spaced: bool = False  # cut at spaces, so that an empty cell cannot be seen

    def uncommented(self) -> "Sheet | None":
        """With the comment above its first line as a line, as NumPy writes a header."""
        above = [line for line in self.comments if self.lines and line[0] < self.lines[0][0]]
        if not above:
            return None
        number, (first, *rest) = above[-1]
        first = first.lstrip("# ")
        cells = [first, *rest] if first or not self.spaced else rest
        if len(cells) != max(len(own) for _, own in self.lines):
            return None
        others = [line for line in self.comments if line[0] != number]
        return replace(self, lines=[(number, cells), *self.lines], comments=others)


def split_text(text: str) -> Iterator[Sheet]:
    """The text, cut at each separator that it may be using."""
    quoted = all(line.startswith('"') for line in text.splitlines() if line.strip())
    for separator in "\t;,|":
        if separator in text:
            file = io.StringIO(text, newline=None)
            reader = csv.reader(file, delimiter=separator, skipinitialspace=True)
            try:
                sheet = _tidy((reader.line_num, cells) for cells in reader)
            except csv.Error:
                continue
            sheet = _without_padding(sheet) if separator == "\t" else sheet
            yield _with_row_names(sheet, quoted=quoted, commas=separator == ",")
    sheet = _tidy((n, _words(line)) for n, line in enumerate(text.splitlines(), 1))
    yield _with_row_names(replace(sheet, spaced=True), quoted=quoted, commas=False)


def _words(line: str) -> list[str]:
    try:
        return shlex.split(line) if '"' in line else line.split()
    except ValueError:
        return line.split()


def _tidy(lines: Iterable[Line]) -> Sheet:
    sheet = Sheet([], [])
    for count, (number, cells) in enumerate(lines, 1):
        if count > MAX_ROWS:
            raise InputError(f"It is over the limit of {MAX_ROWS:,} rows. Is it the right file?")
        cells = [cell and re.sub("[\u200b-\u200f]", "", cell).strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            (sheet.comments if COMMENT.match(cells[0]) else sheet.lines).append((number, cells))
    return sheet


def _without_padding(sheet: Sheet) -> Sheet:
    """Runs of tabs that only line the columns up leave as many filled cells in each row."""
    filled = [(number, [cell for cell in cells if cell]) for number, cells in sheet.lines]
    even = len({len(cells) for _, cells in filled}) == 1
    padded = even and all(cells[0] for _, cells in sheet.lines)
    return replace(sheet, lines=filled) if padded else sheet


def _with_row_names(sheet: Sheet, *, quoted: bool, commas: bool) -> Sheet:
    """R's write.table gives the column of row names no heading, not even an empty one."""
    if len(sheet.lines) < 2:
        return sheet
    (number, header), *rows = sheet.lines
    counted = all(cells[0] == str(n) for n, (_, cells) in enumerate(rows, 1))
    # Between commas, a decimal comma adds a cell to each row as well.
    of_r = (quoted and counted) if commas else (quoted or counted)
    if of_r and header[0] and all(len(cells) == len(header) + 1 for _, cells in rows):
        return replace(sheet, lines=[(number, ["", *header]), *rows])
    return sheet


def read_sheets(path: Path) -> list[Sheet]:
    """Those that hold anything, and first the one that was open."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > 5 * MAX_BYTES:
                raise InputError("The workbook is too large. Save the one sheet as CSV.")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [
                replace(_tidy(_rows(own)), title=own.title, hidden=own.sheet_state != "visible")
                for own in sorted(book.worksheets, key=lambda own: own is not book.active)
            ]
            return [sheet for sheet in sheets if sheet.lines]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zip and XML raise
        raise InputError("It is not a readable xlsx workbook. Save it again, or as CSV.") from error


def _rows(sheet: Any) -> Iterator[Line]:
    sheet.reset_dimensions()
    count = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        if (count := count + len(row)) > MAX_CELLS:
            raise InputError(
                f"The sheet '{sheet.title}' is over the limit of {MAX_CELLS:,} cells. "
                "Delete the rows and columns that it does not need."
            )
        yield number, [_cell_text(cell) for cell in row]


def _cell_text(cell: Any) -> str:
    if isinstance(cell.value, int | float):
        # Only a bare % multiplies by 100. One in quotes or after a backslash is just shown.
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
            return f"{100 * cell.value:.15g}%"
        return f"{cell.value:.15g}" + "%" * ("%" in cell.number_format)
    return "" if cell.value is None else str(cell.value)
