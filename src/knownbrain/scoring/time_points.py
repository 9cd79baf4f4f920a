"""The change between any two of a subject's scans, from the change of each since the baseline."""

from collections.abc import Sequence
from dataclasses import replace

from knownbrain.truth.table import Truth

# A scan's value over the baseline's is 1 + sign * change. Thinning has none, since it adds up.
_SIGNS = {"volume_loss": -1, "fa_change": 1, "md_change": 1, "thinning_mm": 0}
#: Nothing says how a `Measure` of another kind adds up over time, or runs backwards.
OF_ANY_PAIR = tuple(_SIGNS)
_CHANGES = ("asked", "achieved", "recount", "apparent", "closest")


def chained(measure: str, first: float, second: float) -> float:
    """The change from A to C, given those from A to B and from B to C."""
    return first + second + _SIGNS[measure] * first * second


def change_between(measure: str, start: float, end: float) -> float:
    """The change from one scan to another, given the change of each since the baseline."""
    return (end - start) / (1 + _SIGNS[measure] * start)


def unchanged(rows: Sequence[Truth], own: Sequence[Truth]) -> list[Truth]:
    """A follow-up's rows as the baseline would have them. `own` has its FA and MD, if any."""
    means = {(row.region, row.measure): row.after for row in own}
    still: dict = dict.fromkeys(_CHANGES, 0.0)
    return [replace(row, after=means.get((row.region, row.measure)), **still) for row in rows]


def truth_between(start: Sequence[Truth], end: Sequence[Truth]) -> list[Truth]:
    """The rows that both scans have, with changes and volumes counted from `start`."""
    earlier, rows = {(row.region, row.measure): row for row in start}, []
    for row in end:
        first, sign = earlier.get((row.region, row.measure)), _SIGNS.get(row.measure)
        if first is None or sign is None:
            continue
        cells: dict = dict.fromkeys(_CHANGES)
        for name in _CHANGES:
            old, new = getattr(first, name), getattr(row, name)
            if old is not None and new is not None and 1 + sign * old > 0:
                cells[name] = change_between(row.measure, old, new)
        if row.measure == "volume_loss" and row.baseline_ml:
            cells["baseline_ml"] = row.baseline_ml * (1 - first.achieved)
        if cells["achieved"] is not None:
            rows.append(replace(row, **cells))
    return rows
