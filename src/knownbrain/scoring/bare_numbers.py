"""A tool's answer that is a bare number, which says neither what it measures nor where."""

import re
from pathlib import Path

from knownbrain.core.errors import InputError
from knownbrain.scoring import printed
from knownbrain.scoring.answers import known_files
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.names import change_of, measure_of, sole_region

_ANY_NUMBER = re.compile(r"\d|\b(nan?|n/a|inf|values?)\b", re.I)
AS_A_WHOLE = "as a whole"
_WHOLE = {
    "thinning_mm": "cortex",
    "fa_change": "lesion",
    "md_change": "lesion",
    "lesion_ml": "lesions",
}


def numbers_in(folder: Path, scans: int = 1) -> list[str]:
    """The lines of a run's answer that are a number alone, if the last is and there is no table.

    There is one for each of the run's scans, or for each but the baseline.
    """
    if list(known_files(folder)) != [file := folder / "measured.txt"]:
        return []
    if (folder / ".number").exists():
        file = folder / "number.txt"
    if not file.is_file() or file.stat().st_size > printed.MOST_BYTES:
        return []
    text = printed.text_of(file)
    if not _ANY_NUMBER.search(text):
        raise InputError(
            f"{file}: It holds no number. Have the command print a number or a table, or write "
            "its files into {out}."
        )
    numbers = [printed.NUMBER.fullmatch(line.strip()) for line in text.strip().splitlines()]
    if not numbers or not numbers[-1] or printed.TABLE.search(text):
        return []
    found = [match[1] for match in numbers if match]
    if scans > 1 and len(found) not in (scans, scans - 1):
        raise InputError(
            f"It gave {len(found)} bare numbers for {scans} scans. Have it give one for each scan "
            "or for each follow-up, in their order, or a table."
        )
    if len(found) > scans:
        raise InputError(
            "It printed several bare numbers. Have it print one, or a table of region, measure "
            "and value."
        )
    return found


def write_as_table(
    folder: Path, numbers: list[str], scans: list[str], region: str, measure: str
) -> None:
    """So that the folder can be read like any other. The tool's own text stays, as number.txt."""
    if not (folder / ".number").exists():
        (folder / "measured.txt").replace(folder / "number.txt")
        (folder / ".number").touch()
    rows = ["region\tmeasure\tvalue", *(f"{region}\t{measure}\t{own}" for own in numbers)]
    if scans:
        ids = ["scan", *scans[-len(numbers) :]]
        rows = [f"{scan}\t{row}" for scan, row in zip(ids, rows, strict=True)]
    (folder / "measured.txt").write_text("\n".join(rows) + "\n", "utf-8")


def region_for(measure: str, dataset: Dataset) -> tuple[str, str]:
    """The region of a bare number if the user names none, and the reason."""
    if region := sole_region(measure):
        return region, "the only region that has this measure"
    kind = change_of(measure_of(measure)[0])
    rows = [row for entry in dataset.entries for row in entry.truth if row.measure == kind]
    named = [row for row in rows if row.region in dataset.regions]
    # A region that one change names may have a row of another change's measure as well.
    if len(regions := {r.region for r in named if r.asked} or {r.region for r in named}) == 1:
        return regions.pop(), "the one region in which the simulation was asked for that change"
    return _WHOLE.get(kind, "brain"), AS_A_WHOLE
