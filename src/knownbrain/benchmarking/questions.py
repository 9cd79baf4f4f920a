"""A suite's six questions, asked of a scorecard, and the verdicts that follow."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from knownbrain.benchmarking.accuracy import accuracy, repeatability
from knownbrain.benchmarking.consistency import consistency
from knownbrain.benchmarking.evidence import (
    FAULTS,
    RELATIVE_MARGIN,
    Evidence,
    Reply,
    evidence_of,
    judged_measure,
)
from knownbrain.benchmarking.robustness import robustness
from knownbrain.benchmarking.specificity import spared_regions, specificity
from knownbrain.benchmarking.suites import FOCAL_LOSSES, OF_ACCURACY, Suite, focal
from knownbrain.benchmarking.trial import trial
from knownbrain.benchmarking.verdicts import EXPLAINED, FOUND, NOT_SHOWN, RULED_OUT, UNTESTED
from knownbrain.reports.provenance import listed
from knownbrain.runtime.notices import hushed, notify
from knownbrain.scoring import tables
from knownbrain.scoring.baselines import baselines_of
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.options import Power
from knownbrain.scoring.scorecard import Scorecard
from knownbrain.scoring.sections import Section

_OTHERS = {
    RULED_OUT: "ruled out",
    EXPLAINED: "explained by another",
    NOT_SHOWN: "left open by so few scans",
    UNTESTED: "not tested",
}


def with_questions(
    card: Scorecard, suite: Suite, groups: Mapping[str, str], region: str | None, power: Power
) -> Scorecard:
    """`groups` are by subject. The card's own scores become those of the usual scanner."""
    every, dataset = [*card._pairs, *card._other_pairs], card._dataset
    first = judged_measure(card.manifest["options"]["measure"])
    tools = list(evidence_of(every, groups, region, power, first))
    heard = {row["tool"] for row in (*card.scores, *card.quality) if row["n"]}
    for tool in sorted(heard - {own.tool for own in tools}):
        notify(
            f"{tool} gave no change of volume or thickness, so the suite's questions leave it out.",
            routine=False,
        )
    if not tools:
        return card
    replies = replies_of(tools, suite, dataset, spared_regions(dataset, groups))
    sections = [_verdicts(tools, replies, suite), *(reply.section for reply in replies)]
    others = [own for own in card.sections if own.name not in {one.name for one in sections}]
    # Pooled with the scans that were made to mislead, a tool would look worse than it is.
    usual = [pair for pair in card._pairs if groups[pair.subject] in OF_ACCURACY]
    baselines = baselines_of(dataset)
    with hushed():
        scores = tables.score_rows(usual, power, baselines)
    return replace(
        card,
        scores=[*scores, *(row for row in card.scores if not row["measure"])],  # type: ignore[arg-type]
        comparisons=tables.comparison_rows(usual, card._qualities, baselines),  # type: ignore[arg-type]
        sections=[*sections, *others],
        _pairs=usual,
        _other_pairs=[
            pair for pair in every if pair.start or groups[pair.subject] not in OF_ACCURACY
        ],
    )


def replies_of(
    tools: Sequence[Evidence], suite: Suite, dataset: Dataset, spared: Mapping[str, set[str]]
) -> list[Reply]:
    return [
        accuracy(tools),
        repeatability(tools),
        robustness(tools, suite),
        specificity(tools, spared),
        consistency(tools, dataset),
        trial(tools),
    ]


def _verdicts(tools: Sequence[Evidence], replies: Sequence[Reply], suite: Suite) -> Section:
    rows = [
        {"tool": tool, "question": reply.section.name, "fault": fault, "verdict": verdict}
        for own in tools
        for reply in replies
        for (tool, fault), verdict in reply.verdicts.items()
        if tool == own.tool
    ]
    alpha = tools[0].alpha
    margins = listed(list(dict.fromkeys(own.unit.shown(own.unit.margin) for own in tools)), "or")
    rule = (
        f"A fault is found if it is significant after Bonferroni's correction for all {FAULTS} "
        f"faults at {alpha:g}, and exceeds a margin: {100 * RELATIVE_MARGIN:g} % of the true loss "
        f"for a gain or a leak, and a false change of {margins} for the others. It is ruled out if "
        f"its {100 * (1 - alpha):g} % interval lies within that margin. The questions take "
        "subjects as independent, so their verdicts and intervals hold for these heads only."
    )
    return Section(
        "verdicts",
        "Verdicts",
        [_in_words(own, [row for row in rows if row["tool"] == own.tool]) for own in tools],
        ("tool", "question", "fault", "verdict"),
        rows,
        caption=rule,
        leads=True,
        methods=[_design(suite, tools[0].groups), rule],
    )


def _in_words(own: Evidence, rows: Sequence[Mapping[str, str]]) -> str:
    faults = [
        "dependence on " * (row["question"] == "robustness") + row["fault"]
        for row in rows
        if row["verdict"] == FOUND
    ]
    counts = Counter(row["verdict"] for row in rows if row["verdict"] != FOUND)
    others = [f"{counts[name]} {words}" for name, words in _OTHERS.items() if counts[name]]
    text = (
        f"Faults found in {own.tool}: {listed(faults)}."
        if faults
        else f"No fault is found in {own.tool}."
    )
    return text + (f" Of the {len(rows)} that were looked for: {listed(others)}." if others else "")


def _design(suite: Suite, groups: Mapping[str, str]) -> str:
    rates = [
        f"“{name}” lost "
        + " to ".join(f"{n:g}" for n in dict.fromkeys((min(own), max(own))))
        + " %"
        for name, own in suite.rates.items()
    ]
    foci = [
        f"{100 * n:g} % of {own}"
        for own, n in FOCAL_LOSSES.items()
        if focal(own) in groups.values()
    ]
    levels = [
        f"{factor} ({' and '.join(own.level for own in suite.stresses if own.factor == factor)})"
        for factor in dict.fromkeys(s.factor for s in suite.stresses if s.group in groups.values())
    ]
    return (
        f"The study was version {suite.version} of knownbrain's {suite.name} suite, with voxels of "
        f"{suite.voxel_mm:g} mm. Each scan had Rician noise of {suite.noise:g} %, a bias field of "
        f"10 %, and a position within 2 mm and 2°. {suite.retests} subjects did not change. Of the "
        f"whole brain's volume, the group {listed(rates)} a year. "
        + f"In further groups, only {listed(foci or [''], 'or')} was lost. "
        * bool(foci)
        + f"In others nothing was lost, and one factor was raised: {listed(levels, 'or')}. The "
        "scores of agreement are of the subjects with a uniform loss or none, on the usual scanner."
    )
