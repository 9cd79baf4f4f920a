"""Robustness: false change as one thing at a time gets worse."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from knownbrain.benchmarking import figures
from knownbrain.benchmarking.evidence import Evidence, Reply, headings
from knownbrain.benchmarking.suites import RETEST, Stress, Suite
from knownbrain.benchmarking.verdicts import FOUND, NOT_SHOWN, UNTESTED, overall
from knownbrain.reports.provenance import listed
from knownbrain.scoring.sections import Section

USUAL = "usual scanner"


def robustness(tools: Sequence[Evidence], suite: Suite) -> Reply:
    rows, sentences, verdicts = [], [], dict[tuple[str, str], str]()
    for own in tools:
        stressed = [_row(own, stress, suite) for stress in suite.stresses]
        usual = {"factor": USUAL, "level": "", "verdict": "", "p": None}
        rows += [own.who | usual | _false_change(own, RETEST), *stressed]
        found = {
            factor: overall([row["verdict"] for row in stressed if row["factor"] == factor])
            for factor in suite.levels
        }
        verdicts |= {(own.tool, factor): verdict for factor, verdict in found.items()}
        sentences.append(_in_words(own, stressed, found))
    section = Section(
        "robustness",
        "Robustness",
        sentences,
        headings(
            tools,
            factor="Factor",
            level="Level",
            verdict="Dependence",
            n="Pairs",
            missing="Missing",
            mean="Mean false change, {u}",
            rms="RMS, {u}",
            p="p",
        ),
        rows,
        partial(figures.robustness, tools, suite),
        caption="False change in brains that lose nothing, as one factor at a time rises. Noise "
        "and motion rise, and lesions appear, in the follow-up alone. The others rise in both. "
        "A loss is positive. The band is the mean and two SDs on the usual scanner, and a "
        "star marks a fault.",
    )
    return Reply(section, verdicts)


def _false_change(own: Evidence, group: str) -> dict[str, Any]:
    errors = own.unit.scale * own.errors(group)
    mean, rms = (errors.mean(), np.sqrt(np.mean(errors**2))) if len(errors) else (np.nan, np.nan)
    return {"n": len(errors), "missing": own.count(group) - len(errors), "mean": mean, "rms": rms}


def _row(own: Evidence, stress: Stress, suite: Suite) -> dict[str, Any]:
    departure, level = own.departure(stress.group), own.level / len(suite.levels[stress.factor])
    return {
        **own.who,
        **_false_change(own, stress.group),
        "factor": stress.factor,
        "level": stress.level,
        "verdict": departure.verdict(own.unit.margin, level, own.alpha),
        "p": departure.p(),
        "least_seen": max(departure.least_seen(level), own.unit.margin),
    }


def _in_words(own: Evidence, rows: list[dict[str, Any]], verdicts: dict[str, str]) -> str:
    parts = []
    if worst := {row["factor"]: row for row in rows if row["verdict"] == FOUND}:
        sizes = [
            f"{factor} (RMS {own.unit.shown(row['rms'] / own.unit.scale)} at {row['level']})"
            for factor, row in worst.items()
        ]
        parts.append(f"The false change of {own.tool} depends on {listed(sizes)}.")
    if unclear := [factor for factor, verdict in verdicts.items() if verdict == NOT_SHOWN]:
        least = np.nanmax([row["least_seen"] for row in rows if row["factor"] in unclear])
        parts.append(
            f"{'It' if parts else own.tool} is not shown to depend on {listed(unclear, 'or')}, "
            f"but so few scans may miss a false change below {own.unit.shown(least)}."
        )
    if untested := [factor for factor, verdict in verdicts.items() if verdict == UNTESTED]:
        parts.append(f"There are too few values of {own.tool} to test {listed(untested)}.")
    return " ".join(parts) or (
        f"No factor moves the false change of {own.tool} by {own.unit.shown(own.unit.margin)}."
    )
