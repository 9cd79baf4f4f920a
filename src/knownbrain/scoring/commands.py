"""A user's command as words: its placeholders, and the programs and files that it names."""

import difflib
import hashlib
import os
import re
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from knownbrain.core.errors import InputError
from knownbrain.core.spelling import spelled

#: The file that each placeholder stands for, by its name in a result folder.
OF_SCAN = {
    "image": "image.nii.gz",
    "followup": "image.nii.gz",
    "dwi": "dwi.nii.gz",
    "bval": "dwi.bval",
    "bvec": "dwi.bvec",
    "flair": "FLAIR.nii.gz",
}
OF_BASELINE = {
    "baseline": "image.nii.gz",
    "baseline_labels": "labels.nii.gz",
    "baseline_flair": "FLAIR.nii.gz",
}
#: The placeholders that make a tool one of pairs, of subjects, or of a BIDS data set.
OF_PAIR = (*OF_BASELINE, "baseline_scan")
OF_SUBJECT = ("images", "scans", "times")
OF_BIDS = ("bids", "participant_label")
KNOWN = (*OF_SCAN, *OF_PAIR, "out", "scan", *OF_SUBJECT, *OF_BIDS)
# What other programs call theirs. Even inside a script, these are meant as placeholders.
_FOREIGN = (
    *("t1", "t1w", "input", "output", "outdir", "out_dir", "output_dir", "mask", "seg", "labels"),
    *("subject", "session", "sub", "ses", "id", "fixed", "moving", "base", "threads"),
)
# After $, %, @, # or \, braces belong to a shell, curl, Perl or a regular expression.
_OPENING = r"(?<![$%@#\\])"
_BRACES = re.compile(
    _OPENING + r"(?:\{\{(?P<doubled>[A-Za-z_][\w-]*)\}\}"
    r"|\{\s*(?P<name>[A-Za-z_][\w-]*)(?P<more>[.:!][^{}\s]*)?\s*\})"
)
_UNCLOSED = re.compile(_OPENING + rf"\{{({'|'.join(KNOWN)})\b[^{{}}]*$")
_CODE = re.compile(r"""[\s;()'"$]""")
_PYTHON_FORMAT = re.compile(r"""\b[rR]?f[rR]?['"]|\.format\(""")
_AWK_STATEMENTS = ("print", "printf", "next", "nextfile", "exit", "getline")
_OWN_BRACES = re.compile(r"[gmn]?awk|g?sed|jq|perl")
_SHELL_WORDS = ("|", "||", "&&", ";", ">", ">>", "<", "2>", "2>&1")
_SCRIPTS = (".py", ".sh", ".bash", ".csh", ".tcsh", ".r", ".m", ".pl", ".jl", ".awk", ".jar")
_MOST_HASHED_BYTES = 1_000_000


def words_of(command: str | Sequence[str]) -> list[str]:
    try:
        words = (
            shlex.split(command) if isinstance(command, str) else [os.fspath(w) for w in command]
        )
    except ValueError as error:
        raise InputError(f"{spelled('--run')} {command}: {error}. Check its quotes.") from None
    if shell := [word for word in words if word in _SHELL_WORDS]:
        raise InputError(f"The command has {shell[0]}, but no shell runs it. Put it in a script.")
    has_own_braces = False
    for word in words:
        _check_placeholders(
            word, is_code=has_own_braces or bool(_CODE.search(_without_braces(word)))
        )
        has_own_braces |= bool(_OWN_BRACES.fullmatch(Path(word).name))
    if not placeholders_in(words):
        raise InputError(
            "The command names no scan. Write {image} where the scan goes, and {baseline} for a "
            "pair."
        )
    check_together(placeholders_in(words))
    return words


def check_together(used: set[str]) -> None:
    """Refuse placeholders that ask for runs of different kinds."""
    if "participant_label" in used and "bids" not in used:
        raise InputError("{participant_label} names a subject in {bids}. Give the tool that too.")
    for names, beside, what in (
        (OF_BIDS, (), "a BIDS data set"),
        (OF_SUBJECT, OF_PAIR, "all of a subject's scans"),
    ):
        if (own := used & set(names)) and (others := used - {*names, *beside, "out"}):
            raise InputError(
                f"With {{{min(own)}}} a tool runs on {what}, so {{{min(others)}}} stands for "
                "nothing. Remove one of the two."
            )


def _without_braces(word: str) -> str:
    return _BRACES.sub("", word)


def _check_placeholders(word: str, *, is_code: bool) -> None:
    """In a program's text, braces are its own, unless they hold nearly a placeholder's name."""
    if not is_code and (match := _UNCLOSED.search(word)):
        raise InputError(f"The command has {word}, which lacks a }}. Write {{{match[1]}}}.")
    for match in _BRACES.finditer(word):
        name = match["name"]
        if not name or _is_placeholder(match) or name in _AWK_STATEMENTS:
            continue
        near = difflib.get_close_matches(name.lower(), KNOWN, 1, 0.74)
        if is_code or match["more"]:
            is_meant = near or name.lower() in _FOREIGN
            if not is_meant or _PYTHON_FORMAT.search(word) or (is_code and match["more"]):
                continue
        hint = f"Did you mean {{{near[0]}}}? " if near else ""
        known = ", ".join(f"{{{own}}}" for own in KNOWN)
        raise InputError(
            f"The command has {match[0]}, which is no placeholder. {hint}They are {known}. "
            f"To give the tool the text {{{name}}}, write {{{{{name}}}}}."
        )


def _is_placeholder(match: re.Match[str]) -> bool:
    if match["name"] in OF_SUBJECT and _PYTHON_FORMAT.search(match.string):
        return False  # a list has no place in an f-string, so this is the script's own variable
    return match["name"] in KNOWN and match[0] == f"{{{match['name']}}}"


def placeholders_in(words: Sequence[str]) -> set[str]:
    return {m["name"] for word in words for m in _BRACES.finditer(word) if _is_placeholder(m)}


def filled(words: Sequence[str], places: Mapping[str, Any]) -> list[str]:
    """A word with a list in it comes once for each item. A shell's line gets them side by side."""
    found = []
    for word in words:
        lists = {n: places[n] for n in placeholders_in([word]) if isinstance(places[n], list)}
        if not lists or re.search(r"\s", word):
            joined = {name: shlex.join(map(str, own)) for name, own in lists.items()}
            found.append(_fill(word, {**places, **joined}))
        else:
            rows = (dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True))
            found += [_fill(word, {**places, **row}) for row in rows]
    return found


def _fill(word: str, places: Mapping[str, Any]) -> str:
    def fill(match: re.Match[str]) -> str:
        if match["doubled"] and not _PYTHON_FORMAT.search(match.string):
            return match[0][1:-1]
        return str(places[match["name"]]) if _is_placeholder(match) else match[0]

    return _BRACES.sub(fill, word)


def states_of(words: Sequence[str], start: Path) -> list[Any]:
    """What changes when one of the command's programs, scripts or other files does."""
    return [_state_of(path) for path in _files_named(words, start)]


def _files_named(words: Sequence[str], start: Path) -> list[Path]:
    found = []
    for before, word in zip(["", *words], words, strict=False):
        whole = [word, word.partition("=")[2]]
        if before == "-m":  # as in python -m
            whole += [word.replace(".", "/") + end for end in (".py", "/__main__.py")]
        found += [path for name in whole for path in _places_of(name, start)]
        # Inside a shell's line, other files may well be its outputs.
        parts = (
            p for name in re.split(r"""[\s;|&()<>'"`=]+""", word) for p in _places_of(name, start)
        )
        found += [p for p in parts if p.suffix.lower() in _SCRIPTS or os.access(p, os.X_OK)]
    return [path for path in dict.fromkeys(found) if path.suffix != ".log"]


def _places_of(name: str, start: Path) -> Iterator[Path]:
    if not name or "\0" in name:
        return
    # A shell also finds a script on PATH that is not executable.
    on_path = [] if os.sep in name else [shutil.which(name) or shutil.which(name, os.F_OK)]
    for place in (os.path.expanduser(name), *on_path):  # noqa: PTH111
        if place and os.path.isfile(start / place):  # noqa: PTH113
            yield start / place


def _state_of(path: Path) -> list[Any]:
    """A copy may keep its size and its time."""
    status = path.stat()
    state = [str(path.resolve()), status.st_size, status.st_mtime_ns]
    if status.st_size <= _MOST_HASHED_BYTES and os.access(path, os.R_OK):
        state.append(hashlib.sha256(path.read_bytes()).hexdigest())
    return state
