"""One table as Markdown and as LaTeX, with users' text kept as text."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, isfinite, log10
from pathlib import Path
from typing import NamedTuple

_MARKDOWN = re.compile(r"[\\`*\[\]<>|$~&@^]|(?<![^\W_])_|_(?![^\W_])|^[#+]|^-(?![\d.])")
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\`{}",
    # After the end of a row, these would be read as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "²": r"\textsuperscript{2}",
    "³": r"\textsuperscript{3}",
    "±": r"$\pm$",
    "°": r"$^\circ$",
    "\u00b5": r"$\mu$",
    "\u00d7": r"$\times$",
    "\u2212": "$-$",
    "\u2013": "--",
    "\u2014": "---",
    "\u2019": "'",
    "“": "``",
    "”": "''",
    "→": r"$\rightarrow$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "æ": r"\ae{}",
    "ł": r"\l{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_SHRUNK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
_ROWS_ON_A_PAGE = 20  # of two lines each


class Cell(NamedTuple):
    text: str
    note: str = ""  # such as an interval: under the text in a page, and in brackets elsewhere

    def __str__(self) -> str:
        return f"{self.text} ({self.note})" if self.note else self.text


@dataclass(frozen=True)
class PaperTable:
    """Its first `names` columns are text, and the others numbers."""

    name: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    names: int = 1
    caption: str = ""

    def markdown(self) -> str:
        rules = [":--" if n < self.names else "--:" for n in range(len(self.header))]
        header, *rows = ([as_markdown(str(c)) for c in row] for row in (self.header, *self.rows))
        lines = [f"| {' | '.join(row)} |" for row in (header, rules, *rows)]
        caption = f"**{as_markdown(self.title)}.** {as_markdown(self.caption)}".rstrip()
        return "\n".join([caption, "", *lines, ""])

    def latex(self) -> str:
        """It needs booktabs and graphicx. A long table is continued, with a float on each page."""

        def line(row: Sequence[Cell]) -> str:
            return " & ".join(_stacked(c, n >= self.names) for n, c in enumerate(row)) + r" \\"

        columns = "l" * self.names + "r" * (len(self.header) - self.names)
        text = as_latex(f"{self.title}. {self.caption}".rstrip())
        label = re.sub("[^A-Za-z0-9]", "-", self.name)
        header = [Cell(*title.rsplit(", ", 1)) for title in self.header]
        lines = [r"% \usepackage{booktabs,graphicx}"]
        for start in range(0, len(self.rows), _ROWS_ON_A_PAGE):
            caption = rf"\caption{{{text}}}\label{{tab:{label}}}"
            lines += [r"\clearpage"] * bool(start) + [r"\begin{table}[htp]", r"\centering"]
            lines += [r"Table~\thetable, continued\par" if start else caption, r"\smallskip"]
            lines += [_SHRUNK_TO_FIT, rf"\begin{{tabular}}{{{columns}}}", r"\toprule", line(header)]
            lines += [r"\midrule", *map(line, self.rows[start : start + _ROWS_ON_A_PAGE])]
            lines += [r"\bottomrule", r"\end{tabular}}", r"\end{table}"]
        return "\n".join([*lines, ""])

    def save(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        for suffix, text in ((".md", self.markdown()), (".tex", self.latex())):
            (folder / f"{self.name}{suffix}").write_text(text, "utf-8", "replace")


def _stacked(cell: Cell, is_number: bool) -> str:
    text, note = map(as_latex, cell)
    if is_number:
        text, note = (re.sub(r"(?<!\S)-(?=\d)", "$-$", own) for own in (text, note))
    if not note:
        return text
    side = "r" if is_number else "l"
    return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{text}\\({note})\end{{tabular}}"


def as_markdown(text: str) -> str:
    """On one line, with nothing that GitHub or Pandoc would take as markup."""
    return _MARKDOWN.sub(r"\\\g<0>", " ".join(text.split()))


def as_latex(text: str) -> str:
    """In ASCII. A character that plain pdfLaTeX would stop at is given by its code point."""

    def escaped(c: str) -> str:
        if c in _LATEX or (c.isascii() and c.isprintable()):
            return _LATEX.get(c, c)
        letter, *marks = list(unicodedata.normalize("NFD", c))
        if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
            return rf"{{\{_ACCENTS[marks[0]]}{{{letter}}}}}"
        return f"{{[U+{ord(c):04X}]}}"

    line = unicodedata.normalize("NFC", " ".join(text.split()))
    return "{}".join("".join(map(escaped, part)) for part in re.split(r"(?<=-)(?=-)", line))


def number(value: float | None, decimals: int = 3) -> str:
    """With three significant digits, but no more decimals than these, and no exponent."""
    if value is None or not isfinite(value):
        return "n/a"
    if isinstance(value, int):
        return str(value)
    if not round(value, decimals):
        return "0"
    places = 2 - floor(log10(abs(float(f"{value:.3g}"))))
    return f"{value:.{min(max(places, 0), decimals)}f}"


def estimate(value: float | None, low: float | None, high: float | None, decimals: int = 3) -> Cell:
    """A number with its interval, if it has one."""
    ends = [number(end, decimals) for end in (low, high)]
    return Cell(number(value, decimals), "" if "n/a" in ends else " to ".join(ends))


def p_value(value: float | None) -> str:
    return "< 0.001" if value is not None and value < 0.001 else number(value)
