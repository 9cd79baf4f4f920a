"""The reports of SIENA and SIENAX."""

import re
from pathlib import Path

from knownbrain.scoring.measurements.readings import Reading, Tell, reading

_REGIONS = {"GREY": "GREY", "WHITE": "WHITE", "BRAIN": "BRAIN"}
_WITH_R = {"pgrey": "cortex", "vcsf": "ventricles"}  # only after `sienax -r`
_INPUTS = r"siena +([^-\s<][^\s<]*) +([^-\s<][^\s<]*)"
_HEAD_BYTES = 8192


def is_siena(text: str) -> bool:
    """A command may print SIENA's lines, and then a table of its own."""
    found = re.search(r"^\s*((final)?PBVC\s|running longitudinal atrophy)", text, re.M)
    return bool(found) and not re.search(
        r"^(?=.*value).*(region|structure|roi|label)", text, re.I | re.M
    )


def is_sienax(text: str) -> bool:
    return bool(re.search(r"^\s*(VSCALING\s|running cross-sectional atrophy)", text, re.M))


def read_siena(path: Path, text: str) -> list[Reading]:
    """Without its last line, SIENA did not finish, and each PBVC is for one direction only."""
    final = re.findall(r"^\s*finalPBVC\s+([^\s%]+)", text, re.M)
    return [reading("SIENA", _pair(path, text), "brain", "pbvc", final[-1] if final else "")]


def _pair(path: Path, text: str) -> str:
    """SIENA's name for its two scans. Its newer versions state them in report.html alone."""
    match = re.search(rf"^\s*{_INPUTS}", text, re.M)
    if not match and (page := path.with_name("report.html")).is_file():
        with page.open(errors="replace") as file:
            match = re.search(rf"SIENA Report</H1>{_INPUTS}", file.read(_HEAD_BYTES))
    if not match:
        return ""
    first, second = (re.sub(r"\.(nii|hdr|img)(\.gz)?$", "", name) for name in match.groups())
    return f"{first}_to_{second}_siena"


def read_sienax(text: str, tell: Tell) -> list[Reading]:
    """Its normalised volumes, which is what SIENAX is for. They are no true mm^3."""
    found = []
    for word, region in (_REGIONS | _WITH_R).items():
        values = re.findall(rf"^\s*{word}\s+(\S+)\s+\S+", text, re.M)
        if values or word in _REGIONS:
            found.append(reading("SIENAX", "", region, "volume", values[-1] if values else ""))
    tell("Its normalised volumes are read, and not the unnormalised ones.")
    return found
