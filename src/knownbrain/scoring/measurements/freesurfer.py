"""The stats files of FreeSurfer, FastSurfer and SAMSEG."""

import re
from collections.abc import Iterator
from pathlib import Path

from knownbrain.core.errors import InputError, blame
from knownbrain.formats.tables import quoted, unread_columns
from knownbrain.scoring.measurements.readings import Reading, Source, Tell, reading
from knownbrain.scoring.measurements.totals import with_totals

# Patterns in the name of a file or of an atlas, and the rank of its values. The first that fits.
_RANKS = {
    r"sbtiv": 23,
    r"samseg\.fs": 22,
    r"samseg": 20,
    r"wmparc": 6,
    r"CerebNet|hypothalamus": 5,
    r"DKT.*deep|aseg\+DKT": 4,
    r"VINN": 4.5,
    r"brainvol": 3,
    r"a2009s": 2,
    r"DKT": 1,
    r"pial|BA_exvivo": 2.5,
}
DKT_RANK, SAMSEG_TABLE_RANK, SYNTHSEG_RANK = _RANKS["DKT"], 21, 30
_AFTER_LABELS = 10
_COLUMNS = {"Volume_mm3": "volume_mm3", "GrayVol": "volume_mm3", "ThickAvg": "thickness"}
_FASTSURFER_FILES = re.compile(r"aseg\+DKT|\.mapped\.stats|\.VINN\.stats")
_HEMISPHERE_TOTAL = re.compile(r"[lr]h(Cortex|C\w+WhiteMatter)Vol")


def is_stats(text: str) -> bool:
    return bool(re.search(r"^#\s*(ColHeaders\s|Measure\s.*,.*,\s*mm\^3\s*$)", text, re.M))


def rank_of(name: str) -> float:
    return next((rank for pattern, rank in _RANKS.items() if re.search(pattern, name)), 0)


def source_for(region: str, source: Source) -> Source:
    """A hemisphere's total has other borders than its label, which is what the truth is of."""
    if _HEMISPHERE_TOTAL.fullmatch(region):
        return Source(source.rank + _AFTER_LABELS, f"the totals of {source.name}")
    return source


def read_stats(path: Path, text: str, tell: Tell) -> list[Reading]:
    def stated(key: str) -> str:
        match = re.search(rf"^#\s*{key}[ \t]+(.*)", text, re.M)
        return match[1].strip() if match else ""

    tool, scan, side = _tool(path, text), stated("subjectname"), stated("hemi")
    made_from = (stated("AnnotationFile") or stated("SegVolFile")).rpartition("/")[2]
    source = Source(rank_of(path.name) or rank_of(made_from), path.name)
    columns = stated("ColHeaders").split()
    found, unread = [], []
    for key, value, unit in _measures(text):
        with blame(key):
            if key == "MeanThickness":
                found.append(reading(tool, scan, f"{side}-cortex", "thickness", value, "", source))
            elif unit == "mm^3" and not side:
                own = source_for(key, source)
                found.append(reading(tool, scan, key, "volume_mm3", value, "", own))
            else:
                unread.append(key)
    rows = list(_rows(text, columns))
    if stated("NRows").isdecimal() and len(rows) < int(stated("NRows")):
        raise InputError(f"It has {len(rows)} of its {stated('NRows')} rows. Is it cut short?")
    for number, row in rows:
        region = f"{side}-" * bool(side) + row["StructName"]
        with blame(f"Line {number}"):
            found += [
                reading(tool, scan, region, measure, row[column], "", source)
                for column, measure in _COLUMNS.items()
                if column in row
            ]
    if not found:
        raise InputError(
            "It holds no volumes and no thicknesses. Give aseg.stats or ?h.aparc.stats."
        )
    if others := [c for c in columns if c not in (*_COLUMNS, "StructName", "Index", "SegId")]:
        measures = f" Nor are the measures {quoted(unread, most=3)}." * bool(unread)
        tell(unread_columns(others) + measures)
    elif unread:
        tell(f"Its measures {quoted(unread)} are not read.")
    # An aseg.stats lacks the cortex and the white matter, and states the totals itself.
    return found if any(own.region == "TotalGrayVol" for own in found) else with_totals(found)


def _tool(path: Path, text: str) -> str:
    if re.search(r"samseg|sbtiv", path.name) or re.search(
        r"^#\s*Measure\s+Intra-Cranial,|Soft_Nonbrain_Tissue", text, re.M
    ):
        return "SAMSEG"
    names = " ".join(other.name for other in path.parent.glob("*.stats"))
    ours = path.absolute().parent.name == "stats" and _FASTSURFER_FILES.search(names)
    if ours or _FASTSURFER_FILES.search(path.name) or re.search(r"segstats\.py|\.mapped\.", text):
        return "FastSurfer"
    return "FreeSurfer"


def _measures(text: str) -> Iterator[tuple[str, str, str]]:
    """FreeSurfer writes a structure, a key and a description before a value, and SAMSEG a name."""
    for line in re.findall(r"^#\s*Measure\s+(.*)", text, re.M):
        if len(cells := [cell.strip() for cell in line.split(",")]) < 3:
            raise InputError(f"'# Measure {line}' lacks its value or unit. Is the file cut short?")
        # One of FreeSurfer 6's lines lacks the comma after its key.
        yield cells[0] if len(cells) == 3 else cells[1].partition(" ")[0], cells[-2], cells[-1]


def _rows(text: str, columns: list[str]) -> Iterator[tuple[int, dict[str, str]]]:
    for number, line in enumerate(text.splitlines(), 1):
        if (cells := line.split()) and not cells[0].startswith("#"):
            if len(cells) != len(columns) or "StructName" not in columns:
                raise InputError(
                    f"Line {number}: It does not fit the file's ColHeaders. Is the file cut short?"
                )
            yield number, dict(zip(columns, cells, strict=True))
