"""A tool's answer that is a bare number, which says neither what it measures nor where."""

import re
from pathlib import Path

from knownbrain.core.errors import InputError
from knownbrain.core.text import name_key
from knownbrain.scoring import printed
from knownbrain.scoring.answers import known_files
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.names import measure_of

_ANY_NUMBER = re.compile(r"\d|\b(nan?|n/a|inf|values?)\b", re.I)
_WHOLE = {"volume": "brain", "thi": "cortex", "fa": "lesion", "md": "lesion"}  # by measure


def number_in(folder: Path) -> str | None:
    """The last line of a run's answer, if that line alone is a number and there is no table."""
    if list(known_files(folder)) != [file := folder / "measured.txt"]:
        return None
    if (folder / ".number").exists():
        file = folder / "number.txt"
    if not file.is_file() or file.stat().st_size > printed.MOST_BYTES:
        return None
    text = printed.text_of(file)
    if not _ANY_NUMBER.search(text):
        raise InputError(
            f"{file}: It holds no number. Have the command print a number or a table, or write "
            "its files into {out}."
        )
    numbers = [printed.NUMBER.fullmatch(line.strip()) for line in text.strip().splitlines()]
    if not numbers or not numbers[-1] or printed.TABLE.search(text):
        return None
    if any(numbers[:-1]):
        raise InputError(
            "It printed several bare numbers. Have it print one, or a table of region, measure "
            "and value."
        )
    return numbers[-1][1]


def write_as_table(folder: Path, number: str, region: str, measure: str) -> None:
    """So that the folder can be read like any other. The tool's own text stays, as number.txt."""
    if not (folder / ".number").exists():
        (folder / "measured.txt").replace(folder / "number.txt")
        (folder / ".number").touch()
    rows = f"region\tmeasure\tvalue\n{region}\t{measure}\t{number}\n"
    (folder / "measured.txt").write_text(rows, "utf-8")


def region_for(measure: str, dataset: Dataset) -> tuple[str, str]:
    """The region of a bare number if the user names none, and the reason."""
    if name_key(measure) == "pbvc":
        return "brain", "which is what PBVC measures"
    if len(dataset.regions) == 1:
        return dataset.regions[0], "the one region that the simulation was asked to change"
    kind = measure_of(measure)[0]
    whole = next((region for start, region in _WHOLE.items() if kind.startswith(start)), "brain")
    return whole, "as a whole"
