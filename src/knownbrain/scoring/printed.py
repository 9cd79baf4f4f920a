"""Whether what a command printed is an answer, among whatever else it says."""

import re
from pathlib import Path

# R puts [1] before it, and MATLAB and Octave "ans =".
NUMBER = re.compile(
    r"(?:\[1\]\s+|ans\s*=\s*)?"
    r"([-+\u2212]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?\s?%?|nan?|inf))",
    re.I,
)
#: The header of a table. A number between the two words makes it a sentence.
TABLE = re.compile(r"\b(region|structure|roi|label)\b[^\d\n]*\bvalues?\b|ColHeaders|VSCALING", re.I)
MOST_BYTES = 10_000_000


def text_of(path: Path) -> str:
    return path.read_text("utf-8-sig", "replace").replace("\0", "")  # as in UTF-16


def holds_answer(path: Path) -> bool:
    """Whether it is a run's output, and has a table or ends with a bare number."""
    if path.name != "stdout.txt" or not path.is_file() or path.stat().st_size > MOST_BYTES:
        return False
    text = text_of(path).strip()
    return bool(TABLE.search(text) or NUMBER.fullmatch(text.rpartition("\n")[2].strip()))
