"""A further question that a scorecard answers, with its findings, its table and its figure."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from knownbrain.core.errors import InputError
from knownbrain.reports.markup import Cell, PaperTable, estimate, p_value
from knownbrain.scoring.references import REFERENCES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAKEN = re.compile(r"(scores|quality|comparisons|values|groups|maps|agreement|bland_altman)(_.*)?")
_TEXTS = ("name", "title", "sentences", "columns", "caption", "methods", "references", "leads")


@dataclass(frozen=True)
class Section:
    """A part of a scorecard. Add some with `dataclasses.replace(card, sections=[...])`.

    Saving writes `<name>.tsv`, `tables/<name>.md` and `.tex`, `figures/<name>.svg` and `.pdf`, and
    a part of the report. `load_result` reads back all but `draw`. All text is plain, and is escaped
    for each format.

    Attributes:
        name: The stem of its files: lower-case letters, digits and underscores.
        title: Its heading.
        sentences: Findings for the top of the report.
        columns: The keys of the rows, or a dict of their headings, such as `{"bias": "Bias, %"}`.
            Columns of text come first. `x_low` and `x_high` are shown as the interval of `x`, and
            `p` as a p-value.
        rows: Dicts of text, numbers and None. Numbers are shown as they are, with at most three
            decimals, so give relative changes in percent. With no rows there is no table.
        draw: Makes a figure of the rows, best with `reports.figures.panels`.
        caption: What the table and the figure show.
        methods: Paragraphs for methods.md.
        references: Keys of `scoring.references.REFERENCES` that those paragraphs rest on.
        leads: Whether the sections come first, and their sentences stand for those on the slopes.
    """

    name: str
    title: str
    sentences: Sequence[str] = ()
    columns: Sequence[str] | Mapping[str, str] = ()
    rows: Sequence[Mapping[str, Any]] = ()
    draw: "Callable[[Any], Figure] | None" = None
    _: KW_ONLY
    caption: str = ""
    methods: Sequence[str] = ()
    references: Sequence[str] = ()
    leads: bool = False

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[a-z][a-z0-9_]*", self.name) or _TAKEN.fullmatch(self.name):
            raise InputError(
                f"A section cannot be called '{self.name}'. Use lower-case letters, digits and "
                "underscores, and no name of the scorecard's own files."
            )
        if unknown := set(self.references) - set(REFERENCES):
            raise InputError(f"No paper is called {min(unknown)}. Use {', '.join(REFERENCES)}.")
        rows = [{column: _plain(row[column]) for column in self.columns} for row in self.rows]
        object.__setattr__(self, "rows", rows)
        for name in ("sentences", "methods", "references"):
            texts = getattr(self, name)
            object.__setattr__(self, name, (texts,) if isinstance(texts, str) else tuple(texts))

    @property
    def types(self) -> dict[str, str]:
        """By column, the name of the widest type in it."""
        found = {c: {type(row[c]).__name__ for row in self.rows} for c in self.columns}
        order = ("str", "float", "int", "bool")
        return {c: next((t for t in order if t in own), "float") for c, own in found.items()}

    @property
    def record(self) -> dict[str, Any]:
        """What the manifest keeps of it."""
        return {name: getattr(self, name) for name in _TEXTS} | {"types": self.types}

    @classmethod
    def from_record(cls, record: Mapping[str, Any], rows: Sequence[Mapping[str, Any]]) -> "Section":
        return cls(**{name: record[name] for name in _TEXTS if name in record}, rows=rows)

    def table(self) -> PaperTable:
        ends = {f"{column}_{end}" for column in self.columns for end in ("low", "high")}
        shown, types = [column for column in self.columns if column not in ends], self.types
        headings = self.columns if isinstance(self.columns, Mapping) else {}
        header = [headings.get(c) or c.replace("_", " ").capitalize() for c in shown]
        names = next((n for n, c in enumerate(shown) if types[c] != "str"), len(shown))
        rows = [[_cell(row, column) for column in shown] for row in self.rows]
        return PaperTable(self.name, self.title, header, rows, names, self.caption)


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _cell(row: Mapping[str, Any], column: str) -> Cell:
    if isinstance(value := row[column], str | bool):
        return Cell(value if isinstance(value, str) else "yes" if value else "no")
    if column == "p":
        return Cell(p_value(value))
    return estimate(value, row.get(f"{column}_low"), row.get(f"{column}_high"))
