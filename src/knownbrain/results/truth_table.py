"""The ground truth of a result, for a notebook."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from knownbrain.results.frames import as_dataframe, as_html, counted
from knownbrain.truth.table import Truth

_ALWAYS = ("scan", "region", "measure", "asked", "achieved")
_OVERALL = ("brain", "cortex", "lesion", "lesions")
_MOST_SHOWN = 12


class TruthTable(tuple[Truth, ...]):
    """A tuple of `TruthRow`."""

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the columns of truth.tsv. Scan ids stay text."""
        frame = as_dataframe(self, _columns(self))
        numbers = frame.select_dtypes("number")
        return frame.astype({name: "Int64" if name == "label" else float for name in numbers})

    def _size(self) -> str:
        measures = ", ".join(dict.fromkeys(row.measure for row in self))
        return f"{counted(len(self), 'row')} of ground truth" + f" ({measures})" * bool(self)

    def __repr__(self) -> str:
        return f"<TruthTable: {self._size()}>"

    def _repr_html_(self) -> str:
        columns = _columns(first := self[:_MOST_SHOWN])
        rows = [[_cell(getattr(row, name)) for name in columns] for row in first]
        return as_html(self, [columns, *rows, *[["..."]] * (len(self) > len(first))])


def main_rows(truth: Iterable[Truth], scan: str, manifest: Mapping[str, Any]) -> list[Truth]:
    """A few of a scan's rows for each measure: those of the regions that the user named."""
    by_measure, wanted = defaultdict(list), {*manifest.get("regions", ()), *_OVERALL}
    for row in truth:
        if row.scan == scan:
            by_measure[row.measure].append(row)
    main = ([row for row in rows if row.region in wanted] or rows for rows in by_measure.values())
    return [row for rows in main for row in rows[:_MOST_SHOWN]]


def _columns(rows: Sequence[Truth]) -> list[str]:
    used = {name for row in rows for name, value in vars(row).items() if value is not None}
    return [own.name for own in fields(Truth) if own.name in used or own.name in _ALWAYS]


def _cell(value: Any) -> Any:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else value
