"""The ground truth as tables and curves, for the page and for the terminal."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from knownbrain.reports.charts import Chart
from knownbrain.reports.contents import BASELINE, Contents
from knownbrain.truth.diffusion import LESION
from knownbrain.truth.measures import LESIONS, MD, RELATIVE, STANDARD, VOLUME, Measure
from knownbrain.truth.table import Truth

_MOST_ROWS, _MOST_CURVES = 12, 8
#: By field of `Truth`: the heading, and the format of what is not a value of the measure.
_COLUMNS = {
    "region": ("Region", "{}"),
    "scan": ("Scan", "{}"),
    "baseline": ("Subject", "{}"),
    "time": ("Time", "{:g}"),
    "label": ("Label", "{}"),
    "place": ("Place", "{}"),
    "onset": ("Onset", "{:.3g}"),
    "baseline_ml": ("Baseline, mL", "{:.2f}"),
    "baseline_mm": ("Baseline, mm", "{:.2f}"),
    "asked": ("Asked", ""),
    "achieved": ("Achieved", ""),
    "closest": ("Closest point", ""),
    "recount": ("Recount", ""),
    "axial": ("Axial", ""),
    "radial": ("Radial", ""),
    "capped": ("Capped", "{:.1%}"),
    "apparent": ("With the scanner", ""),
}


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    scans: Sequence[str] = ()  # of each row, where a page shows one scan at a time


def formatted(form: str, value: Any) -> str:
    return form.format(value).replace("%", " %") if "%" in form else form.format(value)


def leading(contents: Contents, rows: Sequence[Truth], *also: str) -> list[str]:
    """The regions of one measure to show first: those that the user named, and the whole."""
    regions = list(dict.fromkeys(row.region for row in rows))
    if len(regions) <= _MOST_ROWS and all(rows[0].measure != own.name for own in STANDARD):
        return regions  # whoever wrote the measure chose them
    wanted = {*contents.manifest["regions"], "brain", LESION, LESIONS, *also}
    return [r for r in regions if r in wanted] or [r for r in regions if r == "cortex"] or regions


def at_most(regions: list[str], count: int = _MOST_ROWS) -> list[str]:
    """The last one stays, since it is the whole."""
    return regions if len(regions) <= count else [*regions[: count - 1], regions[-1]]


def truth_table(measure: Measure, rows: Sequence[Truth], *extra: str) -> TextTable:
    """Region, asked and achieved, and those `extra` fields that the rows hold."""
    wanted = {"closest", "place", *(("axial", "radial") if measure == MD else ()), *extra}
    held = {name for name in wanted if any(getattr(row, name) is not None for row in rows)}
    held |= {"asked"} if measure.positive else set()
    names = [name for name in _COLUMNS if name in {"region", "achieved", *held}]

    def cell(name: str, value: Any) -> str:
        if value is None:
            return "" if name != "asked" else "free" if measure == VOLUME else "n/a"
        form = _COLUMNS[name][1]
        return formatted(form, value) if form else measure.in_words(value)

    cells = [[cell(name, getattr(row, name)) for name in names] for row in rows]
    return TextTable([_COLUMNS[name][0] for name in names], cells)


def measured(contents: Contents, measure: Measure) -> dict[str, Any]:
    """What a page shows of a measure."""
    rows, one_brain = contents.measures[measure], not (contents.subjects or contents.groups)
    regions = leading(contents, rows, "cortex")
    first = [row for row in rows if row.region in regions]
    rest = [] if contents.subjects else [row for row in rows if row.region not in regions]
    named, others = (page_table(contents, measure, part) for part in (first, rest))
    chart = curve(measure, first, regions) if one_brain else None
    return {"measure": measure, "named": named, "others": others, "curve": chart}


def page_table(contents: Contents, measure: Measure, rows: Sequence[Truth]) -> TextTable:
    if contents.groups:
        return _group_effects(rows)
    if contents.subjects:
        return truth_table(measure, rows, "scan", "baseline", "time", "recount")
    rows = [row for row in rows if row.scan != BASELINE or row.achieved]
    extra = ["label", "baseline_ml", "baseline_mm", "capped", "place", "onset"]
    extra += ["scan"] * any(row.scan == BASELINE for row in rows)
    extra += ["apparent"] * any(
        row.apparent is not None and abs(row.apparent - row.achieved) > 1e-5 for row in rows
    )
    table = truth_table(measure, rows, *extra)
    return TextTable(table.header, table.rows, [row.scan for row in rows])


def _group_effects(rows: Sequence[Truth]) -> TextTable:
    """At the last time point. A group without members has no mean."""
    found: Any = defaultdict(lambda: {"control": [], "patient": []})
    for row in rows:
        if row.time == rows[-1].time:
            found[row.region][row.group].append((row.after, row.achieved))
    cells = []
    for region, groups in found.items():
        (well, _), (ill, changes) = (np.reshape(pairs, (-1, 2)).T for pairs in groups.values())
        size = ""
        if min(len(well), len(ill)) > 1:
            pooled = sum(len(v) * v.var() for v in (well, ill)) / (len(well) + len(ill) - 2)
            if pooled > (1e-6 * well.mean()) ** 2:
                size = f"{(ill.mean() - well.mean()) / np.sqrt(pooled):.2f}"
        means = (f"{values.mean():.4g}" if len(values) else "" for values in (well, ill))
        cells.append([region, *means, size, MD.in_words(changes.mean()) if len(ill) else "n/a"])
    return TextTable(
        ["Region", "Controls", "Patients", "Cohen's d", "By the pathology alone"], cells
    )


def subject_volumes(contents: Contents, digits: int) -> dict[str, list[str]]:
    """By region, in mL: the template's, and the subjects' mean, SD, least and most."""
    found, subjects = defaultdict(list), set(contents.subjects)
    for row in contents.truth:
        if row.scan in subjects:
            found[row.region].append((row.baseline_ml, row.volume_ml))
    cells = {}
    for region, pairs in found.items():
        template, ml = np.array(pairs).T
        values = template[0], ml.mean(), ml.std(ddof=1) if len(ml) > 1 else None, ml.min(), ml.max()
        cells[region] = [region, *("n/a" if v is None else f"{v:.{digits}f}" for v in values)]
    return cells


def scale_and_title(measure: Measure) -> tuple[int, str]:
    """The factor by which a measure's values are shown, and its title with that unit."""
    scale, unit = (100, "%") if measure.unit == RELATIVE else (1, measure.unit)
    return scale, ", ".join(filter(None, (measure.title or measure.name, unit)))


def curve(measure: Measure, rows: Sequence[Truth], regions: list[str]) -> Chart | None:
    """Of one brain's scans. There is none through a single follow-up, or without a change."""
    step, x_title = ("time", "time") if rows[-1].level_mm is None else ("level_mm", "level, mm")
    is_flat = all(measure.in_words(row.achieved) == measure.in_words(0) for row in rows)
    if is_flat or len({getattr(row, step) for row in rows} - {None, 0}) < 2:
        return None
    (scale, y_title), start = scale_and_title(measure), {0: 0} if measure in STANDARD else {}

    def points(region: str, name: str) -> np.ndarray:
        own: Iterable[Any] = (vars(row) for row in rows if row.region == region)
        found = start | {row[step]: row[name] for row in own if row[name] is not None}
        return np.array(sorted(found.items())) * [1, scale]

    series = {region: points(region, "achieved") for region in at_most(regions, _MOST_CURVES - 2)}
    if rows[0].closest is not None:
        for name in ("asked", "closest"):
            series[f"{regions[0]}, {_COLUMNS[name][0].lower()}"] = points(regions[0], name)
    return Chart(x_title, y_title, series)
