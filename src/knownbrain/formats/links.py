"""Symbolic links that a copy has broken, or has turned into small files that name their target."""

import os
import re
from pathlib import Path, PurePosixPath

_MAX_STUB_BYTES = 4096
_MAX_STEPS = 8
_XSYM = re.compile(rb"XSym\n\d{4}\n[0-9a-f]{32}\n([^\n]+)")  # macOS and Linux, on SMB or FAT
_CYGWIN, _INTERIX = b"!<symlink>", b"IntxLNK\1"
# Git and zip programs, where there are no links, write the target's path and nothing else.
_BARE_PATH = re.compile(r"[^\0-\x1f]*[\w+-]\.[A-Za-z]\w*")


def link_target(path: Path) -> str | None:
    """The path that a stub or a dangling link names. None for any other file, or for no file."""
    try:
        if path.stat().st_size > _MAX_STUB_BYTES or not path.is_file():
            return None
        return _named_in(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return os.fspath(path.readlink()) if path.is_symlink() else None
    except (OSError, ValueError):
        return None


def _named_in(content: bytes) -> str | None:
    if found := _XSYM.match(content):
        return found[1].decode()
    if content.startswith(_INTERIX):
        return content.removeprefix(_INTERIX).decode("utf-16-le").rstrip("\0")
    if content.startswith(_CYGWIN):
        rest = content.removeprefix(_CYGWIN)
        return rest.decode("utf-16" if rest.startswith(b"\xff\xfe") else "utf-8").rstrip("\0")
    text = content.decode().rstrip("\r\n")
    return text if _BARE_PATH.fullmatch(text) else None


def behind_link(path: Path) -> Path | None:
    """The file that a broken link stands for, or None if that is gone. Any other path as it is."""
    for _ in range(_MAX_STEPS):
        if (target := link_target(path)) is None:
            return path
        if (found := _located(path, target)) is None:
            return None
        path = found
    return None


def _located(link: Path, target: str) -> Path | None:
    named = PurePosixPath(target.replace("\\", "/"))
    places = [link.parent / named]
    if named.is_absolute() and link.parent.name in named.parts:
        # The folder has moved since, and its own copy comes before one at the old place.
        after = len(named.parts) - named.parts[::-1].index(link.parent.name)
        places.insert(0, link.parent.joinpath(*named.parts[after:]))
    return next((place for place in places if place != link and os.path.lexists(place)), None)
