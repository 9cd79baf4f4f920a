"""Consistency: A to B against B to A, and A to B to C against A to C."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from knownbrain.benchmarking import figures
from knownbrain.benchmarking.evidence import Evidence, Reply, headings
from knownbrain.benchmarking.suites import OF_ACCURACY
from knownbrain.benchmarking.verdicts import (
    EXPLAINED,
    FOUND,
    NOT_SHOWN,
    RULED_OUT,
    UNTESTED,
    Estimate,
    mean_estimate,
    overall,
    slope_estimate,
)
from knownbrain.scoring.consistency import SYMMETRY, TRANSITIVITY, inconsistencies
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.pairing import Pair
from knownbrain.scoring.sections import Section
from knownbrain.scoring.tables import grouped

_FAULTS = {SYMMETRY: "asymmetry", TRANSITIVITY: "intransitivity"}
_OFFSETS = {SYMMETRY: 2, TRANSITIVITY: 1}  # how often an offset is left in the error
_WORDS = {SYMMETRY: "A to B and B to A", TRANSITIVITY: "A to B to C and A to C"}
_ROUNDING = 1e-6


def consistency(tools: Sequence[Evidence], dataset: Dataset) -> Reply:
    """An offset or a gain makes a tool inconsistent too. That much is no further fault."""
    rows, sentences, points = [], [], []
    for own in tools:
        pairs = [p for p in own.by_region[own.region] if own.groups[p.subject] in OF_ACCURACY]
        offset, gain = _line(own)
        on_line = [
            replace(p, measured=offset.value + gain * p.true + 0 * p.measured) for p in pairs
        ]
        seen, due = (_by_subject(given, dataset) for given in (pairs, on_line))
        checked = [_row(own, test, seen[test], due[test], offset) for test in _FAULTS]
        rows += checked
        sentences.append(_in_words(own, checked))
        points.append({test: values[:, :2] for test, values in seen.items()})
    section = Section(
        "consistency",
        "Consistency",
        sentences,
        headings(
            tools,
            test="Test",
            verdict="Inconsistency",
            n="Subjects",
            mean="Mean error, {u}+",
            severe="At severe loss, {u}+",
            mae="Mean absolute error, {u}",
            p="p",
        ),
        rows,
        partial(figures.consistency, tools, points),
        caption="Symmetry is the loss that is left after going from A to B and back to A. "
        "Transitivity is the loss from A to B to C, less that from A to C. A point is a subject's "
        "mean. The error at severe loss is read off a line through 0.",
        methods="Consistency was tested as in the MIRIAD challenge, on the pairs and triples of "
        "each subject's time points.",
    )
    return Reply(section, {(r["tool"], _FAULTS[r["test"]]): r["verdict"] for r in rows})


def _line(own: Evidence) -> tuple[Estimate, float]:
    """The tool's offset and gain, each as far as there is a sign of it."""
    offset = own.offset if own.offset.p() < own.alpha else Estimate(0, 0)
    return offset, own.slope.value if own.slope.p(1) < own.alpha else 1


def _by_subject(pairs: Sequence[Pair], dataset: Dataset) -> dict[str, np.ndarray]:
    """By test, a row for each subject: its last true change, mean error and absolute error."""
    last = {p.subject: p.true for p in sorted(pairs, key=lambda p: p.step) if not p.start}
    found = grouped(inconsistencies(pairs, dataset), lambda own: (own.test, own.subject))
    rows: dict[str, list[Any]] = {test: [] for test in _FAULTS}
    for (test, subject), own in found.items():
        errors = np.array([one.error for one in own])
        rows[test].append((last[subject], errors.mean(), np.abs(errors).mean()))
    return {test: np.reshape(own, (-1, 3)) for test, own in rows.items()}


def _estimates(true: np.ndarray, errors: np.ndarray) -> tuple[Estimate, Estimate]:
    """The error as a constant, and at the largest change if it grows with the change."""
    slope = slope_estimate(true, errors, np.arange(len(true)), through_zero=True)
    largest = max(true, key=abs, default=np.nan)
    severe = Estimate(slope.value * largest, slope.error * abs(largest), slope.freedom)
    return mean_estimate(errors), severe


def _row(
    own: Evidence, test: str, seen: np.ndarray, due: np.ndarray, offset: Estimate
) -> dict[str, Any]:
    true, errors, sizes = seen.T
    found, left = _estimates(true, errors), _estimates(true, errors - due[:, 1])
    doubts = _estimates(true, np.full(len(true), _OFFSETS[test] * offset.error))
    rule, verdicts = (own.unit.margin, own.level / len(found), own.alpha), []
    for whole, rest, doubt in zip(found, left, doubts, strict=True):
        rest = replace(rest, error=np.hypot(rest.error, doubt.value))
        verdict = whole.verdict(*rule)
        verdicts.append(EXPLAINED if verdict == FOUND != rest.verdict(*rule) else verdict)
    return {
        **own.who,
        **own.unit.columns("mean", found[0], own.alpha),
        **own.unit.columns("severe", found[1], own.alpha),
        "test": test,
        "verdict": overall(verdicts),
        "n": len(true),
        "mae": own.unit.scale * sizes.mean() if len(true) else np.nan,
        "p": np.minimum(len(found) * np.fmin(found[0].p(), found[1].p()), 1),
    }


def _in_words(own: Evidence, rows: list[dict[str, Any]]) -> str:
    if all(row["verdict"] == UNTESTED for row in rows):
        return f"The consistency of {own.tool} is not tested, since it gave too few other pairs."
    if all(row["mae"] < own.unit.scale * _ROUNDING for row in rows):
        return f"{own.tool} is exactly consistent. A tool that gives each scan one value always is."
    endings = {
        FOUND: "systematically",
        EXPLAINED: "as its offset or its gain would have them",
        NOT_SHOWN: "which may be chance",
        RULED_OUT: "with no trend that matters",
    }
    parts = [
        f"{_WORDS[row['test']]} disagree by {own.unit.shown(row['mae'] / own.unit.scale)} on "
        f"average, {endings[row['verdict']]}"
        for row in rows
        if row["verdict"] != UNTESTED
    ]
    return f"For {own.tool}, {'; '.join(parts)}."
