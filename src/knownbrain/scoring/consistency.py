"""Whether a tool agrees with itself, as in the MIRIAD challenge: symmetry and transitivity."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from knownbrain.reports.figures import panels
from knownbrain.scoring import intervals
from knownbrain.scoring.baselines import Baselines, independent_units
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.pairing import Pair
from knownbrain.scoring.sections import Section
from knownbrain.scoring.tables import Row, grouped
from knownbrain.scoring.time_points import OF_ANY_PAIR, chained
from knownbrain.truth.measures import RELATIVE

SYMMETRY, TRANSITIVITY = "symmetry", "transitivity"
_ROUNDING = 1e-6  # the truth has seven decimals
_MOST_REGIONS = 4
_COLUMNS = {
    "tool": "Tool",
    "region": "Region",
    "measure": "Measure",
    "test": "Test",
    "unit": "Unit",
    "n": "n",
    "mean": "Mean error",
    "mean_low": "",
    "mean_high": "",
    "mae": "Mean absolute error",
}
_WORDS = {
    SYMMETRY: "going from A to B and back to A leaves",
    TRANSITIVITY: "A to B to C differs from A to C by",
}
_CAPTION = (
    "Symmetry is the change that is left after going from A to B and back to A. Transitivity is "
    "the change from A to B to C, less that from A to C. A perfect tool has an error of 0 in both."
)
_METHODS = (
    "Consistency was tested as in the MIRIAD challenge, on the pairs and triples of each "
    "subject's time points. Relative changes were chained by multiplying their ratios, and "
    "changes of thickness by adding them."
)


@dataclass(frozen=True)
class Inconsistency:
    """Of two or three scans of a subject, in the unit and with the sign of its measure."""

    tool: str
    subject: str
    region: str
    measure: str
    test: str
    scans: tuple[str, ...]  # in the order of time
    error: float


def inconsistencies(pairs: Sequence[Pair], dataset: Dataset) -> list[Inconsistency]:
    """Of each two scans that a tool measured both ways, and each three that it linked.

    `pairs` are those since the baseline and the others together.
    """
    if not any(pair.start for pair in pairs):
        return []
    entries = {entry.id: entry for entry in dataset.entries}
    usable = (p for p in pairs if p.measure in OF_ANY_PAIR and np.isfinite(p.measured))
    found = []
    groups = grouped(usable, lambda p: (p.tool, p.subject, p.region, p.measure))
    for (tool, subject, region, measure), own in groups.items():
        steps = {(p.start or entries[p.scan].first.id, p.scan): p for p in own}
        scans = sorted({scan for step in steps for scan in step}, key=lambda n: entries[n].session)
        found += [
            Inconsistency(tool, subject, region, measure, *cells)
            for cells in _errors(steps, scans, measure)
        ]
    return found


def _errors(
    steps: Mapping[tuple[str, str], Pair], scans: list[str], measure: str
) -> Iterator[tuple[str, tuple[str, ...], float]]:
    for a, b in combinations(scans, 2):
        if {(a, b), (b, a)} <= steps.keys():
            yield SYMMETRY, (a, b), _gap(measure, steps[a, b], steps[b, a], None)
    for a, b, c in combinations(scans, 3):
        if {(a, b), (b, c), (a, c)} <= steps.keys():
            yield TRANSITIVITY, (a, b, c), _gap(measure, steps[a, b], steps[b, c], steps[a, c])


def _gap(measure: str, first: Pair, second: Pair, whole: Pair | None) -> float:
    gap = chained(measure, first.measured, second.measured) - (whole.measured if whole else 0)
    # Summed over each scan's own voxels, even true fields leave a gap. That much is not charged.
    ours = chained(measure, first.true, second.true) - (whole.true if whole else 0)
    gap -= min(max(gap, min(ours, 0)), max(ours, 0))
    return gap if abs(gap) > _ROUNDING else 0.0


def consistency_rows(
    found: Sequence[Inconsistency], dataset: Dataset, baselines: Baselines, alpha: float
) -> list[Row]:
    """For each tool, region, measure and test. Relative changes are in percent."""
    rows = []
    for key, own in grouped(found, lambda e: (e.tool, e.region, e.measure, e.test)).items():
        unit = dataset.measures[key[2]].unit
        errors = np.array([e.error for e in own]) * (100 if unit == RELATIVE else 1)
        subjects = [e.subject for e in own]
        brains = [baselines.of(subject, key[2]) for subject in subjects]
        _, clusters = independent_units({"baselines": brains, "subjects": subjects})
        cells = (*key, "%" if unit == RELATIVE else unit, len(own))
        numbers = (*intervals.mean_of(errors, clusters, alpha, None), float(abs(errors).mean()))
        rows.append(dict(zip(_COLUMNS, (*cells, *numbers), strict=True)))
    return rows


def consistency_section(
    pairs: Sequence[Pair], dataset: Dataset, baselines: Baselines, alpha: float
) -> Section | None:
    """Of the brain and the regions that were changed. None, if no tool allows a test."""
    wanted = ["brain", *(name.casefold() for name in dataset.regions), "cortex"]
    found: list[Inconsistency] = []
    for own in grouped(inconsistencies(pairs, dataset), lambda e: (e.tool, e.measure)).values():
        regions = list(dict.fromkeys(e.region for e in own))
        named = [region for region in regions if region.casefold() in wanted]
        named.sort(key=lambda region: wanted.index(region.casefold()))
        shown = (named or regions)[:_MOST_REGIONS]
        found += [e for region in shown for e in own if e.region == region]
    if not (rows := consistency_rows(found, dataset, baselines, alpha)):
        return None
    sentences = [_sentence(own) for own in grouped(rows, lambda row: row["tool"]).values()]
    texts: Any = {"caption": _CAPTION, "methods": [_METHODS]}
    return Section("consistency", "Consistency", sentences, _COLUMNS, rows, _figure, **texts)


def _sentence(rows: list[Row]) -> str:
    """Of one tool's first region, or of the first in which it has an error."""
    tool = rows[0]["tool"]
    if not (first := next((row for row in rows if row["mae"]), None)):
        tests = " and ".join(dict.fromkeys(row["test"] for row in rows))
        return f"{tool} is consistent: it has no error of {tests}."
    own = (r for r in rows if (r["region"], r["measure"]) == (first["region"], first["measure"]))
    parts = [f"{_WORDS[row['test']]} {row['mae']:.2g} {row['unit']}" for row in own]
    return f"{tool}, in {first['region']}: {', and '.join(parts)}, on average."


def _figure(rows: Sequence[Row]) -> Any:
    """A panel for each test and unit, with a bar for each tool and region."""
    units, tests = (list(dict.fromkeys(row[name] for row in rows)) for name in ("unit", "test"))
    tools = list(dict.fromkeys(row["tool"] for row in rows))
    bars = {
        unit: list(dict.fromkeys(_bar(row) for row in rows if row["unit"] == unit))
        for unit in units
    }
    height = 0.8 + 0.2 * max(map(len, bars.values()))
    figure, axes = panels(len(units), len(tests), height=height, sharey="row", sharex="row")
    for unit, line in zip(units, axes, strict=True):
        largest = max(row["mae"] for row in rows if row["unit"] == unit)
        for test, panel in zip(tests, line, strict=True):
            for row in (row for row in rows if (row["unit"], row["test"]) == (unit, test)):
                colour = f"C{tools.index(row['tool'])}"
                bar = panel.barh(bars[unit].index(_bar(row)), row["mae"], color=colour)
                panel.bar_label(bar, fmt="%.2g", padding=2)
            panel.set_yticks(range(len(bars[unit])), bars[unit])
            panel.set(title=test.capitalize(), xlabel=f"Mean absolute error, {unit}")
            panel.set(xlim=(0, 1.2 * largest or 1), ylim=(len(bars[unit]) - 0.5, -0.5))
    return figure


def _bar(row: Row) -> str:
    of_tensors = {"fa_change": " FA", "md_change": " MD"}.get(row["measure"], "")
    return f"{row['tool']}: {row['region']}{of_tensors}"
