"""Use in a trial: what a tool's error costs in effect size and in subjects."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from knownbrain.benchmarking import figures
from knownbrain.benchmarking.evidence import Evidence, Reply, headings
from knownbrain.benchmarking.suites import CONTROLS, PATIENTS, RETEST
from knownbrain.benchmarking.verdicts import sd_interval
from knownbrain.scoring.sections import Section
from knownbrain.scoring.statistics import per_arm

_FEWEST = 2  # in each group


def trial(tools: Sequence[Evidence]) -> Reply:
    """So few subjects give a poor effect size of their own, so it comes from the tool's line."""
    rows, power = [_row(own) for own in tools], tools[0].power
    section = Section(
        "trial",
        "Use in a trial",
        [_in_words(own, row) for own, row in zip(tools, rows, strict=True)],
        headings(
            tools,
            effect_size="Effect size+",
            perfect_effect_size="Of a perfect tool",
            n_per_arm="Subjects in each arm+",
            perfect_n_per_arm="With a perfect tool",
        ),
        rows,
        partial(figures.trial, tools),
        caption="Change in one year in controls and patients. The effect size is Cohen's d between "
        f"them. The trial is to show that the patients' change slows by {100 * power.slowing:g} %, "
        f"with a power of {power.power:g}. Both follow from the groups' true changes and from the "
        "tool's slope and scatter, whose uncertainty gives the intervals.",
    )
    return Reply(section)


def _row(own: Evidence) -> dict[str, Any]:
    first = {g: [p for p in own.pairs(g) if p.step == 1] for g in (RETEST, CONTROLS, PATIENTS)}
    controls, patients = (np.array([p.true for p in first[g]]) for g in (CONTROLS, PATIENTS))
    ends = ("", "_low", "_high")
    row: dict[str, Any] = {
        name + end: None for name in ("effect_size", "n_per_arm") for end in ends
    }
    row |= own.who | {"perfect_effect_size": None, "perfect_n_per_arm": None}
    if min(len(controls), len(patients)) < _FEWEST or np.isnan(slope := own.slope.value):
        return row

    def outcome(error: float) -> tuple[float, int | None]:
        """With an error of that SD, on the scale of the true change."""
        spread = np.sqrt((controls.var(ddof=1) + patients.var(ddof=1)) / 2 + error**2)
        sd = np.hypot(patients.std(ddof=1), error)
        count = per_arm(
            patients.mean() + sd * np.array([-1, 0, 1]), own.power
        )  # which have that SD
        size = abs(patients.mean() - controls.mean()) / spread
        return float(size), int(count) if np.isfinite(count) else None

    row["perfect_effect_size"], row["perfect_n_per_arm"] = outcome(0)
    misses = np.array([p.measured - slope * p.true for pairs in first.values() for p in pairs])
    sd, (flat, steep) = misses.std(ddof=2), own.slope.interval(own.alpha)
    least, most = sd_interval(sd, len(misses) - 2, own.alpha)
    if flat > 0:  # or else it is not shown to follow the change at all
        row["effect_size"], row["n_per_arm"] = outcome(sd / slope)
        row["effect_size_high"], row["n_per_arm_low"] = outcome(least / steep)
        row["effect_size_low"], row["n_per_arm_high"] = outcome(most / flat)
    return row


def _in_words(own: Evidence, row: dict[str, Any]) -> str:
    if row["perfect_n_per_arm"] is None:
        return f"{own.tool} gave too few values to judge its use in a trial."
    if row["n_per_arm_high"] is None:
        return (
            f"{own.tool} is not shown to follow the true change, so no trial can be sized for it."
        )
    count, low, high = (row[f"n_per_arm{end}"] for end in ("", "_low", "_high"))
    return (
        f"A one-year trial needs {count:,} subjects in each arm with {own.tool}"
        + f" ({low:,} to {high:,})" * (low != high)
        + f", and {row['perfect_n_per_arm']:,} with a perfect tool. Patients differ from controls "
        f"by an effect size of {row['effect_size']:.1f}, and truly by "
        f"{row['perfect_effect_size']:.1f}."
    )
