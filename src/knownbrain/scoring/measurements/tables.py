"""The measurements in a table, whether its regions run down or across."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from knownbrain.core.errors import InputError, blame
from knownbrain.core.spelling import spelled
from knownbrain.core.text import could_be_thousands, decimal_mark, is_missing
from knownbrain.formats.cells import Sheet
from knownbrain.formats.tables import quoted, unread_columns
from knownbrain.runtime.notices import notify
from knownbrain.scoring.measurements.columns import Column, Writer, writer_of
from knownbrain.scoring.measurements.layouts import (
    IsScan,
    Layout,
    find_layout,
    scans_of,
    start_column,
)
from knownbrain.scoring.measurements.readings import (
    SUMMED,
    VOLUMES,
    Reading,
    Tell,
    has_number,
    is_change,
    reading,
)
from knownbrain.scoring.measurements.totals import with_totals
from knownbrain.scoring.names import measure_of, parse_heading, sole_region, unit_of

_LEFT, _RIGHT = ("l", "lh", "left"), ("r", "rh", "right")


def read_sheet(
    sheets: Sequence[Sheet],
    path: Path,
    measure: str | None,
    is_scan: IsScan,
    scans: Sequence[str],
    tell: Tell,
) -> list[Reading]:
    """`sheets` are the ways to cut one text, or are one sheet of a workbook."""
    layout = find_layout(sheets, is_scan, tell)
    writer, roles = writer_of(layout, path, measure), layout.roles
    bare = "region" in roles and not _value_places(layout, roles, writer, set(roles.values()))
    if bare and "scan" not in roles and any(map(is_scan, layout.column(roles["region"]))):
        roles["scan"] = roles.pop("region")  # a scan's label, and not a region's
    names, used = scans_of(layout, roles, is_scan, scans, path)
    if scans and names != list(scans):
        tell(f"{spelled('--scans')} is only for tables that number their rows, unlike this one.")
    if (place := start_column(layout, is_scan)) is not None and place not in used:
        pairs = zip(names, layout.column(place), strict=True)
        names = [f"{end}_since_{own}" if end and not is_missing(own) else end for end, own in pairs]
        used.add(place)
    used |= {n for role, n in roles.items() if role not in ("scan", "subject", "session")}
    columns = _columns(layout, roles, writer, used, measure)
    if unread := [
        heading or f"column {n + 1}"
        for n, heading in enumerate(layout.header)
        if n not in (*used, *columns) and any(layout.column(n))
    ]:
        text = unread_columns(unread)
        tell(text.replace("column", "row", 1) if layout.transposed else text)
    # A file for each scan may have the scan's name, and must not be a tool of its own.
    of_scan = len(set(names)) == 1 and is_scan(path.stem)
    own_name = measure and writer.tool == "SynthSeg" and len(set(names)) > 1
    tool = path.stem if own_name else writer.tool or ("measured" if of_scan else path.stem)
    found = list(_readings(layout, roles, columns, names, tool, measure, tell))
    if not found:
        raise InputError("Its column of regions is empty. Name the region of each value.")
    found = _with_thousands(found, path)
    if writer.tool == "ANTs":
        return found + _ants_totals(found)
    return with_totals(found) if writer.lists_labels else found


def _value_places(
    layout: Layout, roles: dict[str, int], writer: Writer, used: set[int]
) -> list[int]:
    """Where the rows name the regions: the column of values, or those that name a measure."""
    if "value" in roles:
        return [roles["value"]]
    columns = {n: writer.column(own) for n, own in enumerate(layout.header) if n not in used}
    return [n for n, own in columns.items() if own and not own.region and (own.measure or own.unit)]


def _columns(
    layout: Layout, roles: dict[str, int], writer: Writer, used: set[int], measure: str | None
) -> dict[int, Column]:
    if "value" in roles:
        return {roles["value"]: Column("", "", parse_heading(layout.header[roles["value"]]).unit)}
    free = [n for n in range(len(layout.header)) if n not in (*used, *roles.values())]
    columns = {
        n: own
        for n in free
        if (own := writer.column(layout.header[n])) and _holds_numbers(layout.column(n))
    }
    if "region" in roles:
        named = {n: columns[n] for n in _value_places(layout, roles, writer, used) if n in columns}
        if not named and len(columns) == 1 and (measure or "measure" in roles):
            named = {n: replace(own, region="") for n, own in columns.items()}
        columns = named
    # Beside volumes, a column in % is relative to the skull's, and one with no measure a remark.
    usable = {n: own for n, own in columns.items() if _is_usable(own, measure, roles)}
    if not columns:
        raise InputError(
            f"None of its headings, {quoted(layout.header, most=12)}, is over measurements. "
            "Head them 'value' or with a measure, beside a 'region', or else with regions' names."
        )
    return usable or columns


def _holds_numbers(cells: list[str]) -> bool:
    return any(map(has_number, cells)) or all(map(is_missing, cells))


def _is_usable(column: Column, measure: str | None, roles: dict[str, int]) -> bool:
    if not (name := column.measure or measure) or "measure" in roles:
        return "measure" in roles
    return column.unit != "%" or is_change(measure_of(name)[0])


def _readings(
    layout: Layout,
    roles: dict[str, int],
    columns: dict[int, Column],
    scans: list[str],
    tool: str,
    measure: str | None,
    tell: Tell,
) -> Iterator[Reading]:
    for (number, cells), scan in zip(layout.rows, scans, strict=True):
        row = {role: cells[n] for role, n in roles.items()}
        for n, column in columns.items():
            if row.get("region") == "":  # as in a line of sums, or of text below the table
                tell(f"Line {number} has no region, and is not read.")
                continue
            where = f"Line {number}" if "region" in roles else f"{scan}, {layout.header[n]}"
            with blame(where.removeprefix(", ")):
                stated = column.measure or row.get("measure", "")
                if not (name := stated or measure):
                    raise InputError(
                        "The table does not say what it measures. Add a column 'measure', or give "
                        f"{spelled('--measure')}."
                    )
                unit = _unit(column, row)
                region = _region(column.region or row.get("region", ""), row.get("side", ""), name)
                own = row.get("tool") or tool
                yield reading(own, scan, region, name, cells[n], unit, column.source)


def _unit(column: Column, row: dict[str, str]) -> str:
    if (stated := unit_of(row.get("unit", ""))) is None:
        raise InputError(
            f"'{row['unit']}' is not a known unit. Use %, mL, mm^3, mm or the truth's."
        )
    units = {stated, column.unit, parse_heading(row.get("measure", "")).unit} - {""}
    if len(units) > 1:
        raise InputError(f"Its unit is given as {' and as '.join(sorted(units))}. Keep one.")
    return "".join(units)


def _region(name: str, side: str, measure: str) -> str:
    if not (name := name or sole_region(measure)):
        raise InputError(
            "The value has no region. Name it in a column 'region', or in its heading."
        )
    if side.lower() in (*_LEFT, *_RIGHT):
        return f"{'left' if side.lower() in _LEFT else 'right'} {name}"
    return name


def _ants_totals(readings: list[Reading]) -> list[Reading]:
    """Its grey and white matter are all that it states of the brain."""
    totals = []
    tissues = ([own for own in readings if own.region.endswith(end)] for end in ("GM", "WM"))
    for grey, white in zip(*tissues, strict=False):
        both = grey.value + white.value if grey.value and white.value else None
        totals += [replace(grey, region="gm", source=SUMMED)]
        totals += [replace(grey, region="brain", value=both, source=SUMMED)]
    return totals


def _with_thousands(readings: list[Reading], path: Path) -> list[Reading]:
    """A volume of 998,765 may be a million or a thousand. The table's other numbers tell which."""
    marks = {decimal_mark(r.text) for r in readings if r.value is not None} - {None}
    if len(marks) == 1:
        other = "," if marks == {"."} else "."
        return [
            replace(r, value=1000 * r.value, step=1000 * r.step)
            if r.value is not None and r.measure in VOLUMES and could_be_thousands(r.text, other)
            else r
            for r in readings
        ]
    volumes = [r for r in readings if r.value is not None and r.measure in VOLUMES]
    if doubtful := [r.text for r in volumes if could_be_thousands(r.text, ",")]:
        doubt = f"Its numbers do not show whether the comma in '{doubtful[0]}' marks thousands"
        if len(doubtful) < len(volumes):
            raise InputError(f"{doubt}. Save it with decimal points, and no mark for thousands.")
        notify(f"{path}: {doubt}. It is read as a decimal comma.")
    return readings
