"""Finding a table of measurements in a sheet, and the scan of each row."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import median_low

from knownbrain.core.errors import InputError
from knownbrain.core.spelling import spelled
from knownbrain.core.text import is_missing, is_number
from knownbrain.formats.cells import Line, Sheet
from knownbrain.formats.tables import heading_key, quoted, rows_under, unread_columns, unread_lines
from knownbrain.runtime.notices import notify
from knownbrain.scoring.measurements.readings import Tell, has_number
from knownbrain.scoring.names import parse_heading, unit_of
from knownbrain.scoring.scan_names import is_id, session_in

IsScan = Callable[[str], bool]
# The headings of the columns that say what a value is of, the best first.
_ROLES = {
    "region": "region structure roi regions structname regionname labelname label labels labelid",
    "side": "hemisphere hemi side",
    "value": "value values",
    "scan": "scan scanid image id",
    "subject": "subject participantid participant sub subjectid patientid",
    "session": "session sessionid ses visit timepoint",
    "measure": "measure measurement metric",
    "unit": "unit units",
    "tool": "tool method",
}
_KNOWN = {word for words in _ROLES.values() for word in words.split()}
#: The first heading of asegstats2table and of aparcstats2table: a side, an atlas and a measure.
STATS2TABLE = re.compile(r"(?:measure[:.]|([lr]h)\.(aparc[\w.]*?|BA_exvivo[\w.]*?)\.)(\w+)", re.I)
_FILE = re.compile(
    r"(file|path|input|folder|dir|t1w?|mri|image|scan|subj|subject|case)(name|path|id)?"
)
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}([ T].*)?|\d\d?:\d\d.*")
_LONGEST_HEADING, _MOST_TITLE_LINES = 100, 50
_COUNT = re.compile(r"(0|[1-9]\d{0,5})(\.0)?")
_INDEX = re.compile(r"|unnamed0|index|x|row|rownames|no|nr", re.I)


@dataclass(frozen=True)
class Layout:
    """A header, and rows with a cell for each of its headings."""

    header: list[str]
    rows: list[Line]
    transposed: bool = False

    def column(self, place: int) -> list[str]:
        return [cells[place] for _, cells in self.rows]

    @property
    def roles(self) -> dict[str, int]:
        """The place of each column that has one of the known headings."""
        keys = [_key(heading) for heading in self.header]
        places = {}
        for role, words in _ROLES.items():
            if word := next((word for word in words.split() if word in keys), None):
                if keys.count(word) > 1:
                    raise InputError(f"Two columns are headed '{word}'. Keep one for the {role}.")
                places[role] = keys.index(word)
        return places


def _key(heading: str) -> str:
    if len(heading) > _LONGEST_HEADING or not heading[:1].isalpha():
        return ""
    own = parse_heading(heading)
    return "" if own.measure else heading_key(own.region)


def is_known_heading(heading: str) -> bool:
    """Whether its column says what a value is of, or holds the values."""
    return _key(heading) in _KNOWN or bool(STATS2TABLE.fullmatch(heading))


def find_layout(sheets: Sequence[Sheet], is_scan: IsScan, tell: Tell) -> Layout:
    """`sheets` are the ways to cut one text, or are one sheet of a workbook."""
    for fits in (_is_long, _has_known_heading, _is_widest):
        for sheet in sheets:
            for start in range(len(sheet.lines) - 1):
                if fits(sheet, start):
                    return _by_scan(
                        _with_units(_layout(sheet, start, is_scan, tell)), is_scan, tell
                    )
    for sheet in sheets:
        if sheet.lines and _is_pair(sheet.lines[0][1], is_scan):
            return _layout(sheet, 0, is_scan, tell)
    first = next((sheet.lines[0][1] for sheet in sheets if sheet.lines), None)
    raise InputError(
        "No measurements were found in it. "
        + (f"It starts with {quoted(first)}, and has no rows to fit. " if first else "")
        + "Start a table with: scan, region, measure, value."
    )


def _is_value(cell: str) -> bool:
    return has_number(cell) or is_missing(cell)


def _is_long(sheet: Sheet, start: int) -> bool:
    keys = set(map(_key, sheet.lines[start][1]))
    return not any(keys.isdisjoint(_ROLES[role].split()) for role in ("region", "value"))


def _has_known_heading(sheet: Sheet, start: int) -> bool:
    if start > _MOST_TITLE_LINES:
        return False
    cells = sheet.lines[start][1]
    if len(cells) < 2 or (
        _KNOWN.isdisjoint(map(_key, cells)) and not STATS2TABLE.fullmatch(cells[0])
    ):
        return False
    below = [own for _, own in sheet.lines[start + 1 : start + 50]]
    # A title may have such a word too, but is narrower, or has a header below it.
    filled = any(_is_value(cell) for own in below[:20] for cell in own)
    headed = len(below[0]) > len(cells) and not _KNOWN.isdisjoint(map(_key, below[0]))
    narrow = len(cells) < median_low(map(len, below)) and _KNOWN.isdisjoint(map(_key, cells[:1]))
    return filled and max(map(len, below)) > 1 and not headed and not narrow


def _is_widest(sheet: Sheet, start: int) -> bool:
    """As wide as the lines below it, or one cell short if it has no heading for their names."""
    if (width := len(sheet.lines[start][1])) < 2 or start > _MOST_TITLE_LINES:
        return False
    below = [own for _, own in sheet.lines[start + 1 :]]
    short = all(len(own) == width + 1 and all(map(_is_value, own[1:])) for own in below)
    return 1 < max(map(len, below)) <= width + short


def _is_pair(cells: list[str], is_scan: IsScan) -> bool:
    """Whether a line is a name and its value, rather than a header."""
    named = len(cells) == 2 and not is_known_heading(cells[0])
    counted = named and cells[1].isdecimal() and (is_scan(cells[1]) or not cells[0])
    return named and has_number(cells[1]) and not counted


def _layout(sheet: Sheet, start: int, is_scan: IsScan, tell: Tell) -> Layout:
    for text in unread_lines(sheet, start):
        tell(text)
    (number, header), *rows = sheet.lines[start:]
    if _is_pair(header, is_scan):
        of_scan = is_scan(header[0]) and not _COUNT.fullmatch(header[0])
        header, rows = ["scan" if of_scan else "region", "value"], sheet.lines[start:]
    elif header[0] and _key(header[0]) not in _KNOWN and _start_with_scans(rows, header, is_scan):
        header = ["", *header]
    return Layout(header, rows_under(replace(sheet, lines=[(number, header), *rows]), 0))


def _start_with_scans(rows: list[Line], header: list[str], is_scan: IsScan) -> bool:
    """Whether each row has its scan before the cells that the header is for."""
    return all(len(cells) == len(header) + 1 and is_scan(cells[0]) for _, cells in rows)


def _with_units(layout: Layout) -> Layout:
    """A line of units below the header becomes part of it."""
    (_, first), *rows = layout.rows
    units = [None if has_number(cell) else unit_of(cell) for cell in first]
    if not rows or None in units[1:] or not any(units[1:]) or has_number(first[0]):
        return layout
    pairs = zip(layout.header, units, strict=True)
    return Layout([f"{heading} ({unit})" if unit else heading for heading, unit in pairs], rows)


def _by_scan(layout: Layout, is_scan: IsScan, tell: Tell) -> Layout:
    """The same cells with the scans in a column, if the table has a column for each."""

    def resemblance(cells: Sequence[str]) -> int:
        """A label's id may pass for a scan's, but has no 0 in front."""
        return max((1 + (is_id(c) and len(c) > 1) for c in cells if is_scan(c)), default=0)

    roles = layout.roles
    place = roles.get("region", 0)
    others = [n for n in range(len(layout.header)) if n != place]
    across = resemblance([layout.header[n] for n in others])
    named = {role for role, n in roles.items() if _key(layout.header[n]) != "id"}
    if not across or named & {"value", "scan", "subject", "session"}:
        return layout
    if roles and "region" not in roles:
        return layout
    padded = any(is_id(heading) and heading.startswith(("0", "s")) for heading in layout.header)
    counts = all(map(_COUNT.fullmatch, layout.column(place)))
    if across <= resemblance(layout.column(place)) and not (counts and (padded or roles)):
        return layout
    if roles:
        return _melted(layout, is_scan)
    columns = [
        n for n in others if is_scan(layout.header[n]) or any(map(_is_value, layout.column(n)))
    ]
    if len(columns) < len(others):
        tell(unread_columns([layout.header[n] for n in others if n not in columns]))
    rows = [(n + 1, [layout.header[n], *layout.column(n)]) for n in columns]
    return Layout([layout.header[0], *layout.column(0)], rows, transposed=True)


def _melted(layout: Layout, is_scan: IsScan) -> Layout:
    """With a row for each value, and beside it all that its row said of it."""
    scans = [n for n, heading in enumerate(layout.header) if is_scan(heading) or is_id(heading)]
    others = [n for n in range(len(layout.header)) if n not in scans]
    rows = [
        (number, [layout.header[n], cells[n], *(cells[other] for other in others)])
        for number, cells in layout.rows
        for n in scans
    ]
    return Layout(["scan", "value", *(layout.header[n] for n in others)], rows)


def scans_of(
    layout: Layout, roles: dict[str, int], is_scan: IsScan, given: Sequence[str], name: object
) -> tuple[list[str], set[int]]:
    """Each row's scan, and the columns that say so. `given` names rows that are only numbered."""
    if "session" in roles and (who := roles.get("subject", roles.get("scan"))) is not None:
        pairs = zip(layout.column(who), layout.column(roles["session"]), strict=True)
        return [_bids_name(*pair) for pair in pairs], {who, roles["session"]}
    place = _scan_column(layout, roles, is_scan)
    cells = [""] * len(layout.rows) if place is None else layout.column(place)
    used = set() if place is None else {place}
    numbered = place is not None and _may_be_index(layout, place)
    if place is not None and not numbered and _may_count_rows(layout, roles, place):
        if len(given) == len(cells):
            return list(given), used
        notify(
            f"{name}: The numbers {cells[0]} to {cells[-1]} are taken for the scans' ids. If they "
            f"only count, name the scans in their order with {spelled('--scans')}. If not, head "
            "them 'scan'.",
            routine=False,
        )
    if "region" in roles and not numbered:
        return cells, used
    if numbered and not _counts_rows(layout, cells):
        if not STATS2TABLE.fullmatch(layout.header[place or 0]):
            notify(
                f"{name}: Its first column has numbers and no name, and is taken for the scans' "
                "ids. If that is right, head it 'scan'.",
                routine=False,
            )
        return cells, used
    if "region" in roles or len(cells) == 1:
        return [""] * len(cells) if numbered else cells, used
    if not numbered and (len(set(cells)) > 1 or is_scan(cells[0])):
        return cells, used
    if len(given) == len(cells):
        return list(given), used
    raise InputError(
        (f"Its rows are numbered {cells[0]} to {cells[-1]}" if numbered else "Its rows have no ids")
        + f", which does not say what scan each is of. Name the {len(cells)} scans in the order of "
        f"the rows with {spelled('--scans')}, or in a column headed 'scan'."
        + " `asegstats2table --subjects` does so."
        * bool(STATS2TABLE.match(layout.header[0]))
    )


def start_column(layout: Layout, is_scan: IsScan) -> int | None:
    """The one that names the scan from which each row's change is counted."""
    keys = [heading_key(heading) for heading in layout.header]
    if "start" not in keys:
        return None
    cells = {cell for cell in layout.column(keys.index("start")) if not is_missing(cell)}
    named = (session_in(c) is not None or is_id(c) or is_scan(c) for c in cells)
    return keys.index("start") if all(named) and not any(map(_DATE.fullmatch, cells)) else None


def _scan_column(layout: Layout, roles: dict[str, int], is_scan: IsScan) -> int | None:
    """The one with a known heading, else one with names of scans, else the first."""

    def names_scans(place: int) -> bool:
        cells = [cell for cell in layout.column(place)[:200] if cell]
        # Under any other heading, a number in a remark or a date must not pass for a scan.
        expected = place in roles.values() or _FILE.fullmatch(_key(layout.header[place]))
        if not (expected or ("region" not in roles and len(set(cells)) == len(cells) > 1)):
            return False
        named = (is_scan(cell) and not _DATE.fullmatch(cell) for cell in cells)
        padded = all(map(is_id, cells)) and not all(map(_COUNT.fullmatch, cells))
        return (padded or not all(map(is_number, cells))) and 2 * sum(named) > len(cells)

    if layout.transposed:
        return 0
    headed = [roles[role] for role in ("scan", "subject", "session") if role in roles]
    sure = headed and _key(layout.header[headed[0]]) != "id"  # which may count the rows
    if sure and any(map(is_scan, layout.column(headed[0]))):
        return headed[0]
    free = [n for n in range(len(layout.header)) if n not in roles.values()]
    if (found := next(filter(names_scans, headed + free), None)) is not None:
        return found
    if headed or "region" in roles:
        return headed[0] if headed else None
    # Under a region's name, the first column holds values like the others.
    cells = layout.column(0)
    measured = all(_is_value(c) and not is_scan(c) for c in cells) and not _may_be_index(layout, 0)
    return None if measured or 0 not in free else 0


def _may_be_index(layout: Layout, place: int) -> bool:
    heading = layout.header[place]
    unnamed = _INDEX.fullmatch(heading_key(heading)) and not layout.transposed
    counts = all(map(_COUNT.fullmatch, layout.column(place)))
    return counts and bool(unnamed or STATS2TABLE.fullmatch(heading))


def _may_count_rows(layout: Layout, roles: dict[str, int], place: int) -> bool:
    """Whether a column runs 0, 1, 2 under a heading that does not say that they are scans."""
    cells = layout.column(place)
    stated = place in roles.values() and _key(layout.header[place]) != "id"
    counts = len(cells) > 1 and all(map(_COUNT.fullmatch, cells))
    return counts and not stated and "region" not in roles and _counts_rows(layout, cells)


def _counts_rows(layout: Layout, cells: list[str]) -> bool:
    """FreeSurfer and pandas count from 0, and R from 1."""
    starts = (0,) if STATS2TABLE.fullmatch(layout.header[0]) else (0, 1)
    numbers = [int(float(cell)) for cell in cells]
    return any(numbers == list(range(start, start + len(cells))) for start in starts)


def _bids_name(subject: str, session: str) -> str:
    if is_id(subject) and "ses-" in subject:
        return subject
    subject, session = (re.sub(r"^(sub|ses)-|[.,]0$", "", text) for text in (subject, session))
    return f"sub-{subject}_ses-{session}"
