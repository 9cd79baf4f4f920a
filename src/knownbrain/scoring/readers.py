"""Numbers as morphometry tools and spreadsheets write them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from knownbrain.core.errors import InputError, blame
from knownbrain.core.notices import notify
from knownbrain.core.text import could_be_thousands, decimal_mark, name_key, parse_number
from knownbrain.formats.tables import NoTableError, is_workbook, read_table, read_text, readings_of
from knownbrain.scoring.names import measure_of

_COLUMNS = {"region": ("region", "structure", "roi", "label"), "value": ("value", "values")}
_OPTIONAL = {
    "scan": ("scan", "scanid", "image", "id"),
    "subject": ("subject", "participantid", "participant", "sub"),
    "session": ("session", "sessionid", "ses", "visit"),
    "measure": ("measure", "measurement", "metric"),
    "tool": ("tool", "method"),
}
_NO_VALUE = re.compile(r"|nan?|n/a|none|null|missing|-|[-+]?inf|#[\w/]+[!?]?", re.I)
_VOLUMES = ("volume", "volume_ml")
_PERCENT = re.compile(r"%|percent", re.I)
_FIRST_CELL = re.compile(r"(?:[lr]h\.aparc[\w.]*\.|measure:)?(\w+)", re.I)


@dataclass(frozen=True)
class Reading:
    tool: str
    scan: str  # as the file has it, or empty
    region: str
    measure: str  # as `measure_of` gives it
    value: float | None  # None where the tool has none
    text: str = field(default="", compare=False)  # the value as it was written


def read_measurements(
    path: Path, measure: str | None, is_scan: Callable[[str], bool]
) -> list[Reading]:
    """`measure` is for a table that does not name its own."""
    with blame(path):
        text = "" if is_workbook(path) else read_text(path)
        if re.search(r"^#\s*ColHeaders", text, re.M):
            return list(_freesurfer(text))
        if re.search(r"^\s*(final)?PBVC\s", text, re.M) and not re.search(r"value", text, re.I):
            return [_siena(text)]
        if re.search(r"^\s*VSCALING\s", text, re.M):
            return list(_sienax(text))
        try:
            table = read_table(path, _COLUMNS, _OPTIONAL)
        except NoTableError:
            table = None
        if table is None or not table.headings:
            return _with_thousands(list(_wide(path, measure, is_scan)), path)
        found = []
        for line, cells in table.rows:
            with blame(f"Line {line}"):
                tool = cells.get("tool") or path.stem
                text = _under(table.headings["value"], cells["value"])
                found.append(
                    _reading(
                        tool,
                        _scan_in(cells),
                        cells["region"],
                        cells.get("measure") or measure,
                        text,
                    )
                )
        return _with_thousands(found, path)


def _with_thousands(readings: list[Reading], path: Path) -> list[Reading]:
    """A volume of 998,765 may be a million or a thousand. The table's other numbers tell which."""
    marks = {decimal_mark(r.text) for r in readings if r.value is not None} - {None}
    if len(marks) == 1:
        other = "," if marks == {"."} else "."
        return [
            replace(r, value=1000 * r.value)
            if r.value is not None and r.measure in _VOLUMES and could_be_thousands(r.text, other)
            else r
            for r in readings
        ]
    volumes = [r for r in readings if r.value is not None and r.measure in _VOLUMES]
    if doubtful := [r.text for r in volumes if could_be_thousands(r.text, ",")]:
        doubt = f"Its numbers do not show whether the comma in '{doubtful[0]}' marks thousands"
        if len(doubtful) < len(volumes):
            raise InputError(f"{doubt}. Save it with decimal points, and no mark for thousands.")
        notify(f"{path}: {doubt}. It is read as a decimal comma.")
    return readings


def _under(heading: str, text: str) -> str:
    """A heading's % holds for its cells."""
    bare = "%" not in text and not _NO_VALUE.fullmatch(text.strip())
    return text + "%" * bool(bare and _PERCENT.search(heading))


def _scan_in(cells: dict[str, str]) -> str:
    if "session" not in cells:
        return cells.get("scan") or cells.get("subject", "")
    subject, session = cells.get("subject") or cells.get("scan", ""), cells["session"]
    subject, session = (re.sub(r"^(sub|ses)-|[.,]0$", "", text) for text in (subject, session))
    return f"sub-{subject}_ses-{session}"


def _reading(tool: str, scan: str, region: str, measure: str | None, text: str) -> Reading:
    if measure is None:
        raise InputError(
            "The table does not say what it measures. Add a column, or give --measure."
        )
    name, factor = measure_of(measure)
    if _NO_VALUE.fullmatch(text := text.strip()):
        return Reading(tool, scan, region, name, None)
    is_share = name.endswith(("_loss", "_change"))
    if "%" in text and not is_share:
        raise InputError(f"'{text}' is a share, and a {name} is not. Give it without the %.")
    value = parse_number(text.removesuffix("%")) * (
        factor / abs(factor) / 100 if "%" in text else factor
    )
    if name == "volume_loss" and value >= 1:
        raise InputError(f"{text} would be the loss of the whole volume or more. Write 4% or 0.04.")
    # No structure has no size, and FreeSurfer's tables write 0 for one that is missing.
    absent = value == 0 and name in (*_VOLUMES, "thickness")
    return Reading(tool, scan, region.removeprefix("'"), name, None if absent else value, text)


def _freesurfer(text: str) -> Iterator[Reading]:
    def stated(key: str) -> str:
        return match[1].strip() if (match := re.search(rf"^#\s*{key}\s+(.*)", text, re.M)) else ""

    scan, columns = stated("subjectname"), stated("ColHeaders").split()
    side = f"{stated('hemi')}-" if stated("hemi") else ""
    # One of these lines lacks a comma, so the value and its unit are counted from the right.
    for key, value, unit in re.findall(
        r"^#\s*Measure\s+[^,]*,\s*([\w-]+).*,\s*(\S+),\s*(\S+)\s*$", text, re.M
    ):
        if key == "MeanThickness":
            yield _reading("FreeSurfer", scan, f"{side}cortex", "thickness", value)
        elif unit == "mm^3" and not side:
            yield _reading("FreeSurfer", scan, key, "volume_mm3", value)
    wanted = {"Volume_mm3": "volume_mm3", "GrayVol": "volume_mm3", "ThickAvg": "thickness"}
    for number, line in enumerate(text.splitlines(), 1):
        if (cells := line.split()) and not cells[0].startswith("#"):
            with blame(f"Line {number}"):
                if len(cells) != len(columns) or "StructName" not in columns:
                    raise InputError(
                        "It does not fit the file's ColHeaders. Is the file cut short?"
                    )
                row = dict(zip(columns, cells, strict=True))
                for column in wanted.keys() & row.keys():
                    yield _reading(
                        "FreeSurfer", scan, side + row["StructName"], wanted[column], row[column]
                    )


def _siena(text: str) -> Reading:
    """Without its last line, SIENA did not finish, and each PBVC is for one direction only."""
    final = re.findall(r"^\s*finalPBVC\s+([^\s%]+)", text, re.M)
    return _reading("SIENA", "", "brain", "pbvc", final[-1] if final else "")


def _sienax(text: str) -> Iterator[Reading]:
    """Its normalised volumes, which is what SIENAX is for."""
    for region in ("GREY", "WHITE", "BRAIN"):
        found = re.findall(rf"^\s*{region}\s+(\S+)\s+\S+", text, re.M)
        yield _reading("SIENAX", "", region, "volume", found[-1] if found else "")


def _wide(path: Path, measure: str | None, is_scan: Callable[[str], bool]) -> Iterator[Reading]:
    """A row for each scan and a column for each region, or the other way round."""
    for lines in readings_of(path):
        widest = max((len(cells) for _, cells in lines), default=0)
        rows = [cells + [""] * (widest - len(cells)) for _, cells in lines if len(cells) > 1]
        if len(rows) > 1 and rows[0][-1]:
            break
    else:
        raise InputError(
            "No measurements were found in it. Start a table with: scan, region, measure, value."
        )
    rows = _by_scan(rows, is_scan)
    (first, *regions), tool = rows[0], path.stem
    if (match := _FIRST_CELL.fullmatch(first)) and (match[1] != first or first == "volume"):
        if match[1].lower() not in ("volume", "thickness"):
            raise InputError(f"It holds the {match[1]}. Make it with --meas thickness, or volume.")
        tool, measure = "FreeSurfer", match[1].lower().replace("volume", "volume_mm3")
        if first[1:3] == "h.":  # with --parcid-only, the names have no side
            whole = ("BrainSegVolNotVent", "eTIV")
            regions = [
                r if r[:2] == first[:2] or r in whole else f"{first[:2]}_{r}" for r in regions
            ]
            regions = [r * (r not in whole or measure != "thickness") for r in regions]
    elif first == "SUBJECT" and measure is None:
        if "std" in (stem := name_key(path.stem)):
            raise InputError("It holds standard deviations. Give result-thick.csv.")
        thick = "thick" in stem or any("thickness" in region.lower() for region in regions)
        tool, measure = "DL+DiReCT", "thickness" if thick else "volume_mm3"
    for n, (region, *cells) in enumerate(list(zip(*rows, strict=True))[1:]):
        filled = [cell for cell in cells if not _NO_VALUE.fullmatch(cell.strip())]
        if filled and not any(re.match(r"\W*\d", cell) for cell in filled):
            notify(f"{path}: Its column '{region}' holds no numbers, and is left out.")
            regions[n] = ""
    for scan, *values in rows[1:]:
        for region, value in zip(regions, values, strict=True):
            if region and [scan, *values] != rows[0]:
                with blame(f"{scan}, {region}"):
                    name = (
                        _PERCENT.sub("", region).strip(" _()[]")
                        if _PERCENT.search(region)
                        else region
                    )
                    yield _reading(tool, scan, name, measure, _under(region, value))


def _by_scan(rows: list[list[str]], is_scan: Callable[[str], bool]) -> list[list[str]]:
    """The same cells with a row for each scan, and the scans in the first column."""
    headings = [name_key(cell) for cell in rows[0]]
    places = {
        role: headings.index(word)
        for role in ("scan", "subject", "session")
        for word in reversed(_OPTIONAL[role])
        if word in headings
    }
    if places.keys() - {"session"}:
        rows = [
            [
                _scan_in({role: row[n] for role, n in places.items()}),
                *(cell for n, cell in enumerate(row) if n not in places.values()),
            ]
            for row in rows
        ]
    if not any(is_scan(row[0]) for row in rows[1:]) and any(map(is_scan, rows[0][1:])):
        return [list(column) for column in zip(*rows, strict=True)]
    return rows
