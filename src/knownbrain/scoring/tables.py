"""The rows of a scorecard."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from knownbrain.runtime.notices import notify
from knownbrain.scoring import intervals, statistics
from knownbrain.scoring.baselines import Baselines, independent_units
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.intervals import FITTED
from knownbrain.scoring.names import CHANGES
from knownbrain.scoring.options import Power
from knownbrain.scoring.pairing import Pair

OVERALL = "all regions"
_UNITS = ("baselines", "over")  # how many brains, and what was taken as independent
SCORE_COLUMNS = (
    *("tool", "region", "measure", "n", "bias", "mae", "slope", "r2", "r2_identity", "missing"),
    *("subjects", "intercept", "robust_slope", "robust_intercept", "sd", "smallest_detectable"),
    *("n_per_arm", *(f"{name}_{end}" for name in FITTED for end in ("low", "high"))),
    *_UNITS,
)
QUALITY_COLUMNS = ("tool", "region", "measure", "n", "missing", "mean", "low", "high", *_UNITS)
COMPARISON_COLUMNS = ("tool", "other", "region", "measure", "n", "mean", "other_mean", *_UNITS, "p")
FEW_BASELINES = 6  # with fewer, Wilcoxon's two-sided p cannot fall below 0.05
_CHANGED = 1e-4
_WITH_UNIT = ("bias", "mae", "intercept", "robust_intercept", "sd", "smallest_detectable")
_BEST_AT_ONE = ("dice", "label_overlap", "sensitivity", "specificity", "f1", "ssim")
_EACH_ITS_OWN = Baselines()
Row = dict[str, Any]


@dataclass(frozen=True)
class Quality:
    """How near a tool's field, labels or image of one scan is to the true one."""

    tool: str
    scan: str
    subject: str
    region: str
    measure: str
    value: float


def grouped(items: Iterable[Any], key: Callable[[Any], Any]) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _with_overall(pairs: Sequence[Pair]) -> dict[tuple[str, str, str], list[Pair]]:
    groups = grouped(pairs, lambda p: (p.tool, p.region, p.measure))
    pooled = grouped(pairs, lambda p: (p.tool, OVERALL, p.measure))
    return groups | {key: own for key, own in pooled.items() if len({p.region for p in own}) > 1}


def _plain(row: Row) -> Row:
    return {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}


def _clusters(values: Sequence[Pair | Quality], baselines: Baselines) -> tuple[Row, np.ndarray]:
    """The cells of `_UNITS`, and each value's cluster: its baseline, or if all share one, its
    subject."""
    brains = [baselines.of(value.subject, value.measure) for value in values]
    over, clusters = independent_units(
        {"baselines": brains, "subjects": [v.subject for v in values]}
    )
    return {"baselines": len(set(brains)), "over": over}, clusters


def score_rows(
    pairs: Sequence[Pair], test: Power, baselines: Baselines = _EACH_ITS_OWN
) -> list[Row]:
    rows = []
    for key, own in _with_overall(pairs).items():
        present = [pair for pair in own if np.isfinite(pair.measured)]
        row: Row = dict.fromkeys(SCORE_COLUMNS) | dict(zip(SCORE_COLUMNS, key, strict=False))
        units, clusters = _clusters(present, baselines)
        row |= units | {
            "n": len(present),
            "missing": len(own) - len(present),
            "subjects": len({pair.subject for pair in present}),
        }
        if present:
            row |= _fitted(present, clusters, test)
            if key[1] == OVERALL:
                row["n_per_arm"] = None
        rows.append(_plain(row))
    _warn_of_missing(rows)
    return rows


def _fitted(pairs: list[Pair], clusters: np.ndarray, test: Power) -> Row:
    x, y = np.array([(pair.true, pair.measured) for pair in pairs]).T
    # What counts as no change suits fractions and mm. Another measure's values may be far smaller.
    unit = 1.0 if pairs[0].measure in CHANGES.values() else float(np.abs(x).max()) or 1.0
    x, y = x / unit, y / unit
    row = intervals.agreement(x, y, clusters, test.alpha)
    row["robust_slope"], row["robust_intercept"] = statistics.robust_line(x, y)
    row["sd"], row["smallest_detectable"] = statistics.smallest_detectable(x, y, test)
    last = {pair.subject: pair for pair in sorted(pairs, key=lambda pair: pair.step)}
    changed = [pair.measured for pair in last.values() if abs(pair.true) > _CHANGED * unit]
    row["n_per_arm"] = statistics.per_arm(np.array(changed), test)
    return row | {name: unit * value for name, value in row.items() if name.startswith(_WITH_UNIT)}


def _warn_of_missing(rows: list[Row]) -> None:
    for tool, own in grouped(rows, lambda row: row["tool"]).items():
        single = [row for row in own if row["region"] != OVERALL]
        if missing := sum(row["missing"] for row in single):
            total = missing + sum(row["n"] for row in single)
            notify(f"{tool}: {missing:,} of {total:,} measurements are missing.", routine=False)


def rows_of_silent_tools(
    tools: Iterable[str], answered: Iterable[Any], dataset: Dataset
) -> list[Row]:
    """One for each tool that has no pair, quality or t-map in `answered`, and so no measure."""
    heard = {answer.tool for answer in answered}
    missing = sum(entry.is_scored for entry in dataset.entries)
    cells = {"region": OVERALL, "n": 0, "missing": missing, "subjects": 0, "baselines": 0}
    return [dict.fromkeys(SCORE_COLUMNS) | cells | {"tool": t} for t in tools if t not in heard]


def quality_rows(
    found: Sequence[Quality],
    expected: Mapping[tuple[str, ...], int],
    alpha: float,
    baselines: Baselines = _EACH_ITS_OWN,
) -> list[Row]:
    """`expected` has how many scans could have a value, by tool, perhaps region, and measure."""
    rows = []
    groups = grouped(found, lambda q: (q.tool, q.region, q.measure))
    for (tool, region, measure), own in groups.items():
        present = [q for q in own if np.isfinite(q.value)]
        units, clusters = _clusters(present, baselines)
        ends = [np.nan] * 3
        if present:
            values = np.array([q.value for q in present])
            ends = intervals.mean_of(values, clusters, alpha, _best(measure, values))
        missing = max(
            expected.get((tool, region, measure), expected.get((tool, measure), 0)) - len(present),
            0,
        )
        cells = (tool, region, measure, len(present), missing, *ends, *units.values())
        rows.append(_plain(dict(zip(QUALITY_COLUMNS, cells, strict=True))))
    return rows


def _best(measure: str, values: np.ndarray) -> float | None:
    if measure in _BEST_AT_ONE:
        return 1
    return None if measure == "psnr" or values.min() < 0 else 0


def comparison_rows(
    pairs: Sequence[Pair], qualities: Sequence[Quality], baselines: Baselines = _EACH_ITS_OWN
) -> list[Row]:
    """Wilcoxon tests between tools, on the scans that both have: of each baseline's mean, of each
    subject's where there is only one baseline, and of each scan's where there is one subject."""
    values: Any = defaultdict(dict)
    for (tool, region, measure), own in _with_overall(pairs).items():
        values[region, f"absolute error of {measure}"][tool] = {
            (baselines.of(p.subject, measure), p.subject, p.scan, p.region): abs(
                p.measured - p.true
            )
            for p in own
        }
    for q in qualities:
        key = (baselines.of(q.subject, q.measure), q.subject, q.scan, q.region)
        values[q.region, q.measure].setdefault(q.tool, {})[key] = q.value
    rows = []
    for (region, measure), tools in values.items():
        for (tool, own), (other, theirs) in combinations(tools.items(), 2):
            if shared := [key for key in own if np.isfinite(own[key] + theirs.get(key, np.nan))]:
                cells = (tool, other, region, measure, *_compared(shared, own, theirs))
                rows.append(dict(zip(COMPARISON_COLUMNS, cells, strict=True)))
    return rows


def _compared(shared: list[Any], own: Mapping[Any, float], theirs: Mapping[Any, float]) -> Any:
    brains, subjects, scans, _ = zip(*shared, strict=True)
    over, units = independent_units({"baselines": brains, "subjects": subjects, "scans": scans})
    rank = np.unique(units, return_inverse=True)[1]
    a, b = (
        np.bincount(rank, [v[key] for key in shared]) / np.bincount(rank) for v in (own, theirs)
    )
    means = float(a.mean()), float(b.mean())
    return len(a), *means, len(set(brains)), over, statistics.wilcoxon(a, b)


def note_few_baselines(rows: Sequence[Row]) -> None:
    """Say what the intervals of these scores and qualities are about."""
    rows = [row for row in rows if row["over"]]
    lone = [row for row in rows if row["over"] == "subjects"]
    few = [row for row in rows if 1 < row["baselines"] < FEW_BASELINES]

    def which(own: list[Row]) -> str:
        return "The intervals" if len(own) == len(rows) else "Some intervals"

    if lone:
        notify(
            f"{which(lone)} are over subjects made from one baseline brain. They, and the tests "
            "and sample sizes beside them, hold for that brain only: on others a tool may do "
            "better or worse."
        )
    if few:
        counts = sorted({row["baselines"] for row in few})
        span = f"{counts[0]} to {counts[-1]}" if counts[1:] else counts[0]
        notify(
            f"{which(few)} are over only {span} baseline brains, since subjects made from one "
            "brain are not independent. They hold for other brains like these, and so are wide. "
            f"More baselines narrow them, and a test between tools needs {FEW_BASELINES} to reach "
            "p < 0.05."
        )
