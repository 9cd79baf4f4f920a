"""A scorecard's tables as people read them: in the report, and as Markdown and LaTeX."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from knownbrain.reports.markup import Cell, PaperTable, number, p_value
from knownbrain.scoring import intervals, shown
from knownbrain.scoring.agreement import clusters_of
from knownbrain.scoring.names import file_name
from knownbrain.scoring.shown import PURE, Unit, capitalised
from knownbrain.scoring.tables import OVERALL, Row, grouped

#: By column of the scores: its heading, and whether it has the measure's unit.
_SCORES = {
    "bias": ("Bias", True),
    "mae": ("Abs. error", True),
    "slope": ("Slope", False),
    "intercept": ("Intercept", True),
    "r2": ("R²", False),
    "r2_identity": ("R² to identity", False),
    "robust_slope": ("Robust slope", False),
    "smallest_detectable": ("Detectable", True),
    "n_per_arm": ("Per arm", False),
}
_MAIN = ("bias", "mae", "slope", "intercept", "r2", "smallest_detectable")
_FEW = 9  # more groups of one subject each, such as result folders, would repeat values.tsv


def _counts(row: Row, names: Sequence[str]) -> list[Cell]:
    over = f"over {row['over']}" if row["over"] not in (None, "baselines") else ""
    return [Cell(number(row[n]), over * (n == "baselines")) for n in names]


def _intervals(card: Any) -> str:
    return (
        f"Ranges are {shown.confidence(card)} confidence intervals, over baseline brains, or over "
        "subjects where all share one."
    )


def score_tables(card: Any, *, whole: bool) -> Iterator[PaperTable]:
    """One for each measure: of the leading regions, or the whole with all its columns."""
    units, test = shown.units_of(card), card.manifest["options"]["power"]
    rows = [row for row in card.scores if row["measure"]] if whole else shown.leading_scores(card)
    columns = list(_SCORES) if whole else _MAIN
    caption = (
        f"{_intervals(card)} Bias is measured minus true. Slope, intercept and R² are those of the "
        "fitted line. Detectable is the least true change that "
        f"{test['samples']} subjects show with a power of {test['power']:g}."
    )
    caption += whole * (
        " R² to identity does not forgive a wrong slope. Per arm is the size of a trial that "
        f"would show a slowing by {100 * test['slowing']:g} %."
    )
    for measure, own in grouped(rows, lambda row: row["measure"]).items():
        unit = units[measure]
        counts = ["n", *["missing"] * any(row["missing"] for row in own), *["baselines"] * whole]
        header = ["Region", "Tool", *(n if n == "n" else n.capitalize() for n in counts)]
        header += [unit.heading(_SCORES[c][0]) if _SCORES[c][1] else _SCORES[c][0] for c in columns]
        cells = [
            [Cell(row["region"]), Cell(row["tool"]), *_counts(row, counts)]
            + [_score(row, column, unit) for column in columns]
            for row in own
        ]
        name = f"scores_{file_name(measure)}" + "_all" * whole
        title = capitalised(unit.title) + ", in every region" * whole
        yield PaperTable(name, title, header, cells, 2, caption)


def _score(row: Row, column: str, unit: Unit) -> Cell:
    if column == "n_per_arm":
        return Cell(str(row[column] or "n/a"))
    return (unit if _SCORES[column][1] else PURE).of(row, column)


def group_tables(card: Any) -> Iterator[PaperTable]:
    """One for each measure, if the subjects are in several groups."""
    groups = card._simulation.groups if card._simulation else {}
    rows = [row for row in shown.leading_scores(card) if row["region"] != OVERALL]
    if not 1 < len(set(groups.values())) < max(len(groups), _FEW):
        return
    units = shown.units_of(card)
    for measure, own in grouped(rows, lambda row: row["measure"]).items():
        unit, cells = units[measure], []
        for row in own:
            members = grouped(shown.answered(card, row), lambda pair: groups[pair.subject])
            for group, pairs in sorted(members.items()):
                true, measured = np.array([(pair.true, pair.measured) for pair in pairs]).T
                clusters, alpha = clusters_of(card, pairs), shown.alpha_of(card)
                names = (row["region"], row["tool"], group, str(len(pairs)))
                means = (unit.number(values.mean()) for values in (true, measured))
                bias = unit.cell(*intervals.mean_of(measured - true, clusters, alpha, None))
                cells.append([*map(Cell, (*names, *means)), bias])
        header = ["Region", "Tool", "Group", "n", *map(unit.heading, ("True", "Measured", "Bias"))]
        title, caption = f"{capitalised(unit.title)}, by group", "Means over all follow-ups. "
        name = f"groups_{file_name(measure)}"
        yield PaperTable(name, title, header, cells, 3, caption + _intervals(card))


def quality_tables(card: Any) -> Iterator[PaperTable]:
    units, counts = shown.units_of(card), ("n", "missing", "baselines")
    cells = []
    for row in sorted(card.quality, key=lambda row: row["measure"]):
        unit = units[row["measure"]]
        names = map(Cell, (row["region"], unit.heading(), row["tool"]))
        cells.append(
            [*names, *_counts(row, counts), unit.cell(row["mean"], row["low"], row["high"])]
        )
    if cells:
        header = ["Region", "Measure", "Tool", "n", "Missing", "Baselines", "Mean"]
        title = "Displacement fields, labels and images"
        yield PaperTable("quality", title, header, cells, 3, _intervals(card))


def comparison_tables(card: Any) -> Iterator[PaperTable]:
    """Of the leading regions."""
    regions = {own["region"] for own in (*shown.leading_scores(card), *shown.leading_quality(card))}
    units, cells = shown.units_of(card), []
    for row in (row for row in card.comparisons if row["region"] in regions):
        unit = units[row["measure"]]
        names = map(Cell, (row["region"], unit.heading(), row["tool"], row["other"]))
        numbers = (unit.number(row["mean"]), unit.number(row["other_mean"]), p_value(row["p"]))
        cells.append([*names, *_counts(row, ("n", "baselines")), *map(Cell, numbers)])
    if cells:
        header = [
            "Region",
            "Measure",
            "Tool A",
            "Tool B",
            "n",
            "Baselines",
            "Mean A",
            "Mean B",
            "p",
        ]
        caption = (
            "Wilcoxon's test, on the mean of each baseline brain unless its row says otherwise. "
            "These p are not corrected for the number of tests."
        )
        yield PaperTable("comparisons", "Between tools", header, cells, 4, caption)


def summary_rows(card: Any) -> list[list[list[str]]]:
    """For a terminal or a notebook: the leading scores, and the quality, each under its header."""
    units, scores, quality = shown.units_of(card), [], []
    for row in (*shown.leading_scores(card), *(own for own in card.scores if not own["measure"])):
        unit = units.get(row["measure"], Unit("no answer"))
        bias = "n/a" if row["bias"] is None else unit.amount(row["bias"])
        fit = (PURE.number(row[name]) for name in ("slope", "r2"))
        scores.append([row["tool"], row["region"], unit.title, str(row["n"]), bias, *fit])
    for row in shown.leading_quality(card):
        unit = units[row["measure"]]
        mean = "n/a" if row["mean"] is None else unit.amount(row["mean"])
        quality.append([row["tool"], row["region"], unit.title, str(row["n"]), mean])
    names, tables = (
        ["tool", "region", "measure", "n"],
        ((["bias", "slope", "r2"], scores), (["mean"], quality)),
    )
    return [[names + header, *rows] for header, rows in tables if rows]


def all_tables(card: Any) -> Iterator[PaperTable]:
    for whole in (False, True):
        yield from score_tables(card, whole=whole)
    for tables in (group_tables, quality_tables, comparison_tables):
        yield from tables(card)
    yield from (own.table() for own in card.sections if own.rows)
