"""What each tool gets right and wrong, in plain sentences that claim no more than the intervals."""

from math import ceil
from typing import Any

from knownbrain.scoring import shown
from knownbrain.scoring.shown import PURE, Unit
from knownbrain.scoring.tables import OVERALL, Row, grouped

_MOST_REGIONS = 3
# A slope is called right if its interval is this near to 1, or holds 1 and is that near.
_NEGLIGIBLE, _NEAR = 0.02, 0.1
_UNTOLD = "these scans cannot tell how well it follows the true change"


def findings(card: Any) -> dict[str, list[str]]:
    """By tool: a sentence or two for each of its first regions."""
    units, first = shown.units_of(card), grouped(shown.leading_scores(card), lambda r: r["tool"])
    found: dict[str, list[str]] = {}
    for tool, rows in grouped(card.scores, lambda row: row["tool"]).items():
        single = [row for row in rows if row["region"] != OVERALL] or rows
        named = [row for row in first[tool] if row["region"] != OVERALL]
        pooled = [row for row in rows if row["region"] == OVERALL and len(single) > _MOST_REGIONS]
        best = [row for row in named or pooled or single if row["n"]]
        best = [] if any(own.leads for own in card.sections) else best
        best.sort(
            key=lambda row: row["slope"] is None
        )  # where the truth varies, there is more to say
        found[tool] = [finding(row, units[row["measure"]]) for row in best[:_MOST_REGIONS]]
        missing, given = (sum(row[name] for row in single) for name in ("missing", "n"))
        if not given:
            has_others = any(pair.tool == tool for pair in card._other_pairs)
            found[tool] += [
                f"It gave no {'change since the baseline' if has_others else 'answer'}."
            ]
        elif missing:
            total = f"{missing:,} of its {missing + given:,} measurements"
            found[tool] += [f"The scores leave out {total}, for which it gave no value."]
    places = grouped(shown.leading_quality(card), lambda row: (row["tool"], row["region"]))
    for (tool, region), rows in places.items():
        if (row := rows[0])["n"]:
            unit = units[row["measure"]]
            mean = _amount(unit, row["mean"], row["low"], row["high"])
            text = f"{shown.capitalised(region)}, {unit.title}: its mean is {mean}."
            found.setdefault(tool, []).append(text)
    return {tool: sentences for tool, sentences in found.items() if sentences}


def finding(row: Row, unit: Unit) -> str:
    """Of one row of the scores."""
    if row["slope_low"] is not None:
        text = _of_slope(row) + _of_intercept(row, unit)
        if _UNTOLD in text:
            error = _amount(unit, row["mae"], row["mae_low"], row["mae_high"])
            text += f" Its mean absolute error is {error}."
    elif row["bias_low"] is not None:
        text = _of_bias(row, unit)
    else:
        slope = f", and its slope {PURE.number(row['slope'])}" * (row["slope"] is not None)
        text = (
            f"its mean error is {unit.amount(row['bias'])}{slope}. One subject gives no interval."
        )
    return f"{shown.capitalised(row['region'])}, {unit.title}: {text}"


def _of_slope(row: Row) -> str:
    slope, low, high = (row[f"slope{end}"] for end in ("", "_low", "_high"))
    reach = max(1 - low, high - 1)
    if reach <= (_NEAR if low <= 1 <= high else _NEGLIGIBLE):
        text = f"on average, it follows the true change to within {max(ceil(100 * reach), 1)} %"
    elif high < 0:
        text = "it goes against the true change, so check its sign"
    elif low > 1:
        text = f"it exaggerates the true change by about {100 * (slope - 1):,.0f} %"
    elif high >= 1:
        text = _UNTOLD
    elif low > 0:
        text = f"it finds only about {100 * slope:.0f} % of the true change"
    else:
        text = "it finds less than the true change, and perhaps none of it"
    cell = PURE.of(row, "slope")
    return f"{text} (slope {cell.text}, interval {cell.note})."


def _of_intercept(row: Row, unit: Unit) -> str:
    ends = row["intercept_low"], row["intercept_high"]
    if not _excludes_zero(unit, *ends):
        return ""
    return f" At no true change, its fitted line gives {_amount(unit, row['intercept'], *ends)}."


def _of_bias(row: Row, unit: Unit) -> str:
    ends = row["bias_low"], row["bias_high"]
    verdict = "its values are too high" if row["bias"] > 0 else "its values are too low"
    verdict = verdict if _excludes_zero(unit, *ends) else "no bias is shown"
    return f"{verdict}, with a mean error of {_amount(unit, row['bias'], *ends)}."


def _excludes_zero(unit: Unit, low: float | None, high: float | None) -> bool:
    """Rounding errors are no finding, however alike they are."""
    if low is None or high is None or low <= 0 <= high:
        return False
    return "0" not in (unit.number(low), unit.number(high))


def _amount(unit: Unit, value: float, low: float | None, high: float | None) -> str:
    note = unit.cell(value, low, high).note
    return unit.amount(value) + f" (interval {note})" * bool(note)
