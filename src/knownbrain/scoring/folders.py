"""Which files of a tool's folder hold its measurements."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from knownbrain.core.text import name_key
from knownbrain.scoring.measurements.layouts import STATS2TABLE
from knownbrain.scoring.names import parse_heading

_THICKNESS = re.compile(r"(?:.*[._-])?([lr]h)[._]thickness(\..*)?", re.I)
_STATS = re.compile(
    r"(.*[_-])?(aseg(\+DKT)?(\.VINN)?|brainvol|wmparc(\.DKTatlas\.mapped)?|cerebellum\.CerebNet"
    r"|[lr]h\.aparc(\.a2009s|\.DKTatlas(40|\.mapped)?)?|samseg(\.fs)?|sbtiv)\.stats"
)
_OTHER_NAMES = re.compile(
    r"(.*[_-])?(samseg\.csv|report\.sienax?)|.*brainvols\.csv|cat(ROIs?)?_(?!avg_).*\.xml"
    r"|result-(thick|vol)\.csv|measured\.(tsv|csv|txt|xlsx)"
)
#: The answers that are volumes, other than registrations.
VOLUME_NAMES = re.compile(r"(labels|detected|image)\.nii(\.gz)?")
#: The same, if the ground truth has white-matter lesions.
LESION_NAMES = re.compile(r"(new_)?lesions?\.nii(\.gz)?")
#: A BIDS App's labels of one scan in its own space.
BIDS_LABELS = re.compile(r"sub-[^_]+_ses-[^_]+_dseg\.nii(\.gz)?")
_TEXTS = (".csv", ".tsv", ".txt", ".dat", ".table")
_TABLES = (*_TEXTS, ".stats", ".xlsx", ".xls", ".ods", ".xml")
_LOGS = ("stdout.txt", "stderr.txt", "number.txt")
_PRINTED = re.compile(r"^(\w+[,;\t ])?region[,;\t ](measure[,;\t ])?value\b", re.I | re.M)
_HEAD_BYTES, _LOG_BYTES = 2048, 1_000_000
_LONG = re.compile(r"\.long\.([^/\\]+)")


def files_in(folder: Path) -> list[Path]:
    """All but hidden ones and FreeSurfer's average subjects. A linked folder counts once."""
    found, seen = [], set()
    for root, folders, names in os.walk(folder, followlinks=True):
        if (real := Path(root).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(
            (own for own in folders if not re.fullmatch(r"\..*|fsaverage(\d|_sym)?", own)),
            key=lambda own: (Path(root, own).is_symlink(), own),
        )
        found += [Path(root, name) for name in names if not name.startswith(".")]
    return sorted(path for path in found if path.is_file())


def _head(path: Path, size: int = _HEAD_BYTES) -> str:
    try:
        with path.open("rb") as file:
            return file.read(size).replace(b"\0", b"").decode(errors="ignore")
    except OSError:  # which reading it will explain
        return ""


def map_side(path: Path) -> str | None:
    """The hemisphere, if the file has a thickness for each vertex."""
    if not (match := _THICKNESS.fullmatch(path.name)):
        return None
    if path.suffix.lower() in _TABLES:
        lines = [line.strip(' \t;,"\ufeff') for line in _head(path).splitlines()]
        rows = [line for line in lines if line and not line.startswith("#")]
        # A map has one column, in which a comma is a decimal mark.
        several = [re.search(r"[\s;|]|[^\d],|,[^\d]|\..*,|,.*[.,]", row) for row in rows]
        if path.suffix.lower() not in _TEXTS or any(several[1:] or several):
            return None
    return match[1].lower()


def map_variant(path: Path) -> str:
    """The smoothing and the surface, of which `recon-all -qcache` writes several."""
    return " ".join(re.findall(r"fwhm\d+|^s\d+(?=\.)|fsaverage\w*", path.name))


def is_shared_map(path: Path) -> bool:
    """FreeSurfer's and CAT12's plain maps are on each scan's own mesh, and make no t-map."""
    match = _THICKNESS.fullmatch(path.name)
    if not (match and match[2] and map_side(path)):
        return False
    return not path.with_name(f"{match[1]}.central{match[2]}.gii").exists()


def tables_among(files: list[Path]) -> set[Path]:
    """By their usual names, and by their headers where the user chooses the name."""
    stats = {path for path in files if _STATS.fullmatch(path.name)}
    found = stats | {path for path in files if _OTHER_NAMES.fullmatch(path.name)}
    for path in files:
        if path in found or path.suffix.lower() not in _TABLES or path.name in _LOGS:
            continue
        header = "".join(_head(path).splitlines()[:1]) if path.suffix.lower() in _TEXTS else ""
        first = STATS2TABLE.match(header.lstrip('\ufeff"'))
        if first:  # which repeats the stats files, if those are there
            wanted = not stats and first[3].lower() in ("volume", "thickness")
        else:
            wanted = (
                "left cerebral white matter,left cerebral cortex" in header
                or ("scalefactor" in name_key(header) and "cm3" in header)
                or bool(_THICKNESS.fullmatch(path.name) and not map_side(path))
            )
        found |= {path} if wanted else set()
    # A command that prints its answer may leave its program's own tables in {out} as well.
    copied = {path.parent for path in found if path.stem == "measured"}
    printed = (p for p in files if found and p.name == "stdout.txt" and p.parent not in copied)
    return found | {path for path in printed if _PRINTED.search(_head(path, _LOG_BYTES))}


def is_bids_table(path: Path) -> bool:
    """Whether it is of BIDS subjects, and its header says that it holds measurements."""
    if path.suffix.lower() not in (".tsv", ".csv"):
        return False
    header = re.split(r"[\t,;]", "".join(_head(path).splitlines()[:1]).replace('"', ""))
    if not (path.name.startswith("sub-") or "participant_id" in header):
        return False
    return {"region", "value"} <= set(header) or any(parse_heading(h).measure for h in header)


def unread_tables(files: Iterable[Path], read: Iterable[Path]) -> list[str]:
    """The names of other files that may hold measurements, each once."""
    others = sorted(set(files) - set(read))
    names = (p.name for p in others if p.suffix.lower() in _TABLES and p.name not in _LOGS)
    return list(dict.fromkeys(names))


def subject_folder(path: Path) -> str:
    """The name of FreeSurfer's subject that a file is in, or nothing."""
    folder = path.absolute().parent
    return folder.parent.name if folder.name in ("stats", "surf") else ""


def bases_of(names: Iterable[str]) -> Iterator[str]:
    """The templates of FreeSurfer's longitudinal runs, which are called VISIT.long.BASE."""
    return (match[1] for name in names if (match := _LONG.search(name)))
