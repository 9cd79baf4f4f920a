"""The rows of a scorecard."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from knownbrain.core.notices import notify
from knownbrain.scoring import statistics
from knownbrain.scoring.pairing import Pair
from knownbrain.scoring.statistics import FITTED, Power

OVERALL = "all regions"
SCORE_COLUMNS = (
    *("tool", "region", "measure", "n", "bias", "mae", "slope", "r2", "r2_identity", "missing"),
    *("subjects", "intercept", "robust_slope", "robust_intercept", "sd", "smallest_detectable"),
    *("n_per_arm", *(f"{name}_{end}" for name in FITTED for end in ("low", "high"))),
)
QUALITY_COLUMNS = ("tool", "region", "measure", "n", "missing", "mean", "low", "high")
COMPARISON_COLUMNS = ("tool", "other", "region", "measure", "n", "mean", "other_mean", "p")
_CHANGED = 1e-4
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


def score_rows(pairs: Sequence[Pair], test: Power) -> list[Row]:
    rows = []
    for key, own in _with_overall(pairs).items():
        present = [pair for pair in own if np.isfinite(pair.measured)]
        row: Row = dict.fromkeys(SCORE_COLUMNS) | dict(zip(SCORE_COLUMNS, key, strict=False))
        subjects = np.array([pair.subject for pair in present])
        row |= {
            "n": len(present),
            "missing": len(own) - len(present),
            "subjects": len(set(subjects)),
        }
        if present:
            x, y = np.array([(pair.true, pair.measured) for pair in present]).T
            row |= statistics.agreement(x, y, subjects, test.alpha)
            row["robust_slope"], row["robust_intercept"] = statistics.robust_line(x, y)
            row["sd"], row["smallest_detectable"] = statistics.smallest_detectable(x, y, test)
            last = {pair.subject: pair for pair in sorted(present, key=lambda pair: pair.step)}
            changed = [pair.measured for pair in last.values() if abs(pair.true) > _CHANGED]
            if key[1] != OVERALL:
                row["n_per_arm"] = statistics.per_arm(np.array(changed), test)
        rows.append(_plain(row))
    _tell_of_doubts(rows)
    return rows


def _tell_of_doubts(rows: list[Row]) -> None:
    for tool, own in grouped(rows, lambda row: row["tool"]).items():
        single = [row for row in own if row["region"] != OVERALL]
        if missing := sum(row["missing"] for row in single):
            total = missing + sum(row["n"] for row in single)
            notify(f"{tool}: {missing:,} of {total:,} measurements are missing.", routine=False)


def quality_rows(
    found: Sequence[Quality], expected: Mapping[tuple[str, str], int], alpha: float
) -> list[Row]:
    """`expected` has, by tool and measure, the number of scans that could have a value."""
    rows = []
    for (tool, region, measure), own in grouped(
        found, lambda q: (q.tool, q.region, q.measure)
    ).items():
        ends = [np.nan] * 3
        if present := [q for q in own if np.isfinite(q.value)]:
            values, subjects = (
                np.array([q.value for q in present]),
                np.array([q.subject for q in present]),
            )
            ends = statistics.mean_of(values, subjects, alpha)
        missing = max(expected[tool, measure] - len(present), 0)
        rows.append(
            _plain(
                dict(
                    zip(
                        QUALITY_COLUMNS,
                        (tool, region, measure, len(present), missing, *ends),
                        strict=True,
                    )
                )
            )
        )
    return rows


def comparison_rows(pairs: Sequence[Pair], qualities: Sequence[Quality]) -> list[Row]:
    """Wilcoxon tests between tools, on the scans that both have: of each subject's mean, or of the
    scans themselves where there is only one subject."""
    values: Any = defaultdict(dict)
    for (tool, region, measure), own in _with_overall(pairs).items():
        errors = {(p.subject, p.scan, p.region): abs(p.measured - p.true) for p in own}
        values[region, f"absolute error of {measure}"][tool] = errors
    for q in qualities:
        values[q.region, q.measure].setdefault(q.tool, {})[q.subject, q.scan] = q.value
    rows = []
    for (region, measure), tools in values.items():
        for (tool, own), (other, theirs) in combinations(tools.items(), 2):
            shared = [key for key in own if np.isfinite(own[key] + theirs.get(key, np.nan))]
            depth = 1 if len({key[0] for key in shared}) > 1 else 2
            if units := list(grouped(shared, lambda key, depth=depth: key[:depth]).values()):  # type: ignore[misc]
                a, b = (
                    np.array([np.mean([v[key] for key in unit]) for unit in units])
                    for v in (own, theirs)
                )
                cells = (
                    tool,
                    other,
                    region,
                    measure,
                    len(a),
                    float(a.mean()),
                    float(b.mean()),
                    statistics.wilcoxon(a, b),
                )
                rows.append(dict(zip(COMPARISON_COLUMNS, cells, strict=True)))
    return rows
