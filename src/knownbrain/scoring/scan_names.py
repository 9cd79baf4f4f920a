"""Finding a scan's number in what a tool calls it."""

import re
from collections.abc import Iterator
from typing import Any

from knownbrain.core.errors import InputError
from knownbrain.core.text import is_number, parse_number

_BIDS = re.compile(r"sub[-._]?0*(\d+)(?:[\W_]*ses[-._]?0*(\d+))?", re.I)
_DATE = re.compile(r"(?:19|20)\d\d[-_.]\d\d[-_.]\d\d")
_NUMBER = re.compile(r"(?<![\d.])\d+(?!\d)")
_JOINT = re.compile(r"(?:[-_. ]|(?<=\d))(since|to)(?:[-_. ]|(?=\d))", re.I)
_SESSION = re.compile(r"ses[-._]?(\d+)(?:[\W_].*)?|(\d{1,3})(?:\.0|[-_.][^\W\d].*)?", re.I)
# Numbers in tools' file names that are of no scan.
_SETTINGS = re.compile(r"fwhm\d+|a2009s|DKTatlas40|(?<![^/])s\d+(?=\.[lr]h\.)|\d+k(?=\.)", re.I)


class PairError(InputError):
    """A name of two scans that does not say which change it is of."""


def two_scans(text: str, *, directed: bool) -> Iterator[tuple[str, list[str], bool]]:
    """Each way to read a name as END_since_START, or if `directed` as START_to_END.

    It gives the text before the word, what may name the scan after it, and whether that starts.
    """
    for match in reversed(list(_JOINT.finditer(text))):
        before, after = text[: match.start()], text[match.end() :]
        if match[1].lower() == "since":
            yield before, [after.partition("/")[0], after], True
        elif directed and re.search(r"\d[^/]*$", before):
            yield before, [after.partition("/")[0]], False


def session_in(text: str) -> int | None:
    """Of a name such as ses-01 or 01, which leaves out whose scan it is."""
    match = _SESSION.fullmatch(text.strip())
    return int(match[1] or match[2]) if match else None


def _without_base(text: str) -> str:
    """FreeSurfer calls a longitudinal run VISIT.long.BASE."""
    return re.sub(r"\.long\.[^/]*", "", text)


def in_bids(text: str, entries: dict[Any, Any], later: bool) -> Any:
    named = [(int(s), int(n) if n else None) for s, n in _BIDS.findall(_without_base(text))]
    if not named:
        return None
    subject = named[-1][0]
    sessions = [n for s, n in named if s == subject and n is not None]
    if later:  # as in sub-01_ses-00_to_ses-02
        sessions += [int(n) for n in re.findall(r"ses-?(\d+)", _without_base(text), re.I)]
    if later and len(set(sessions)) > 1 and min(sessions) > 0:
        raise between_follow_ups(text)
    if sessions:
        return entries.get((subject, max(sessions) if later else sessions[-1]))
    only = int(later and (subject, 1) in entries)
    return None if (subject, only + 1) in entries else entries.get((subject, only))


def by_number(text: str, entries: dict[Any, Any], later: bool) -> Any:
    """A spreadsheet makes 1 of 01. In a longer name, only two digits or more count."""
    if whole := re.fullmatch(r"\W*(\d{1,6})", text):
        return entries.get(int(whole[1]))
    if is_number(text := text.lstrip("/_")):  # NumPy writes 1.0e+00, which is not of scan 00
        return None if "%" in text else entries.get(parse_number(text))
    for part in _SETTINGS.sub("", _DATE.sub("", _without_base(text))).split("/")[:-5:-1]:
        numbers = [int(n) for n in _NUMBER.findall(part) if n == f"{int(n):02d}" and len(n) < 5]
        if numbers and numbers[-1] in entries:
            pair = re.search(r"(?<!\d)(\d\d+)[\W_]*(?:to|vs)[\W_]*(\d\d+)", part, re.I)
            if later and pair and entries.get(int(pair[1])) is not entries[numbers[-1]].baseline:
                raise between_follow_ups(text)
            return entries[numbers[-1]]
    lone = len(entries) == 2 and later and not _NUMBER.search(text.rpartition("/")[2])
    return list(entries.values())[1] if lone else None


def between_follow_ups(text: str) -> PairError:
    return PairError(
        f"{text} is a pair that does not start at the baseline, and its name leaves the direction "
        "open. Name it END_since_START, as in 02_since_01. A registration has START fixed."
    )


def is_id(text: str) -> bool:
    """Whether a name is a scan's whole id, so that a file's path has nothing to add to it."""
    return bool(re.fullmatch(r"\d{1,2}|sub-\d+_ses-\d+", text.strip()))
