"""Accuracy and repeatability: the subjects with a uniform loss, or none, on the usual scanner."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from knownbrain.benchmarking import figures
from knownbrain.benchmarking.evidence import FAULTS, RELATIVE_MARGIN, Evidence, Reply, headings
from knownbrain.benchmarking.suites import OF_ACCURACY, RETEST
from knownbrain.benchmarking.verdicts import FOUND, NOT_SHOWN, UNTESTED, sd_interval
from knownbrain.scoring.intervals import agreement
from knownbrain.scoring.sections import Section
from knownbrain.scoring.statistics import smallest_detectable


def accuracy(tools: Sequence[Evidence]) -> Reply:
    rows, power = [_accuracy_row(own) for own in tools], tools[0].power
    section = Section(
        "accuracy",
        "Accuracy",
        [_of_accuracy(own, row) for own, row in zip(tools, rows, strict=True)],
        headings(
            tools,
            verdict="Wrong gain",
            n="Follow-ups",
            slope="Slope+",
            bias="Bias, {u}+",
            smallest_detectable="Smallest detectable, {u}",
            p="p",
        ),
        rows,
        partial(figures.accuracy, tools),
        caption="Measured against true change, from none to severe, with the least-squares line "
        "and the interval of its slope. The dashed line is a perfect tool's. Bias is the mean of "
        f"measured minus true. The smallest detectable change is what a t-test of {power.samples} "
        f"subjects finds with a power of {power.power:g}.",
    )
    return Reply(section, {(row["tool"], "gain"): row["verdict"] for row in rows})


def _accuracy_row(own: Evidence) -> dict[str, Any]:
    true, measured, subjects = own.values(*OF_ACCURACY)
    low, high = own.slope.interval(own.alpha)
    row: dict[str, Any] = {"slope": own.slope.value, "slope_low": low, "slope_high": high}
    row |= dict.fromkeys(("bias", "bias_low", "bias_high", "smallest_detectable"), np.nan)
    if len(true):
        fit = agreement(true, measured, subjects, own.alpha)
        row |= {name: own.unit.scale * fit[name] for name in fit if name.startswith("bias")}
        least = smallest_detectable(true, measured, own.power)[1]
        row["smallest_detectable"] = own.unit.scale * least
    verdict = own.slope.verdict(RELATIVE_MARGIN, own.level, own.alpha, perfect=1)
    return own.who | row | {"verdict": verdict, "n": len(true), "p": own.slope.p(1)}


def _of_accuracy(own: Evidence, row: dict[str, Any]) -> str:
    if row["verdict"] == UNTESTED:
        return f"{own.tool} gave too few values of {own.region} for a slope."
    slope, low, high = (100 * row[name] for name in ("slope", "slope_low", "slope_high"))
    text = (
        f"{own.tool} finds {slope:.0f} % of the true {own.unit.title} in {own.region} "
        f"({low:.0f} to {high:.0f} %)"
    )
    endings = {
        FOUND: ", which is too little." if slope < 100 else ", which is too much.",
        NOT_SHOWN: ". That neither shows a wrong gain nor rules one out.",
    }
    if high < 0:
        return f"{text}. That goes against the true change, so check its sign."
    if row["verdict"] == NOT_SHOWN and row["p"] < own.alpha:
        return f"{text}. That suggests a wrong gain, but among {FAULTS} tests it may be chance."
    return text + endings.get(row["verdict"], ", which is right.")


def repeatability(tools: Sequence[Evidence]) -> Reply:
    rows = [_repeatability_row(own) for own in tools]
    section = Section(
        "repeatability",
        "Repeatability",
        [_of_repeatability(own, row) for own, row in zip(tools, rows, strict=True)],
        headings(
            tools,
            verdict="Offset",
            n="Pairs",
            mean="Mean false change, {u}+",
            sd="SD, {u}+",
            largest="Largest, {u}",
            p="p",
        ),
        rows,
        partial(figures.repeatability, tools),
        caption="False change between two scans of an unchanged head, each with its own noise, "
        "bias field and position. A loss is positive. The bar is the interval of the mean.",
    )
    return Reply(section, {(row["tool"], "offset"): row["verdict"] for row in rows})


def _repeatability_row(own: Evidence) -> dict[str, Any]:
    errors = own.unit.scale * own.errors(RETEST)
    sd = errors.std(ddof=1) if len(errors) > 1 else np.nan
    low, high = sd_interval(sd, len(errors) - 1, own.alpha)
    return {
        **own.who,
        **own.unit.columns("mean", own.offset, own.alpha),
        **{"sd": sd, "sd_low": low, "sd_high": high},
        "largest": max(errors, key=abs, default=np.nan),
        "verdict": own.offset.verdict(own.unit.margin, own.level, own.alpha),
        "n": len(errors),
        "p": own.offset.p(),
    }


def _of_repeatability(own: Evidence, row: dict[str, Any]) -> str:
    if row["verdict"] == UNTESTED:
        return f"{own.tool} gave too few values for unchanged heads to judge its repeatability."
    mean, sd = own.offset.value, own.unit.shown(row["sd"] / own.unit.scale)
    if row["verdict"] == FOUND:
        return (
            f"Where nothing changed, {own.tool} reports a {'loss' if mean > 0 else 'gain'} of "
            f"{own.unit.shown(abs(mean))} on average, with an SD of {sd}."
        )
    reach = max(map(abs, own.offset.interval(own.alpha)))
    doubt = f"An offset is not shown, but may reach {own.unit.shown(reach)}."
    if row["p"] < own.alpha:
        doubt = f"Their mean of {own.unit.shown(mean)} suggests an offset, but may be chance."
    return f"Where nothing changed, the values of {own.tool} have an SD of {sd}. " + (
        doubt if row["verdict"] == NOT_SHOWN else "They have no offset that matters."
    )
