"""Specificity: how much of a focal loss a tool finds in the regions that were spared."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from knownbrain.benchmarking import figures
from knownbrain.benchmarking.evidence import RELATIVE_MARGIN, Evidence, Reply, headings
from knownbrain.benchmarking.suites import FOCAL_LOSSES, focal
from knownbrain.benchmarking.verdicts import FOUND, NOT_SHOWN, RULED_OUT, overall
from knownbrain.reports.provenance import listed
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.regions import regions_of, truth_keys
from knownbrain.scoring.sections import Section
from knownbrain.scoring.structures import region_key

_SPARED = 1e-3  # the solver's tolerance
_MOST_ROWS, _MOST_NAMED = 8, 3


def spared_regions(dataset: Dataset, groups: Mapping[str, str]) -> dict[str, set[str]]:
    """By focus, the keys of the regions that keep their volume there, and lose it elsewhere.

    Those are tissue, since CSF is free to change. They come from the study's own table, because
    the truth of a displacement field is smeared across a region's edge.
    """
    keys, spared = truth_keys(dataset), dict[str, set[str]]()
    lost, touched = set[str](), {focus: set[str]() for focus in FOCAL_LOSSES}
    for entry in (own for own in dataset.entries if own.is_scored):
        rows = [row for row in entry.truth if row.measure == "volume_loss"]
        losses = {
            region_key(own.row.region): own.true or 0 for own in regions_of(rows, "achieved", keys)
        }
        lost |= {key for key, loss in losses.items() if loss > 50 * _SPARED}
        for focus in (own for own in FOCAL_LOSSES if groups[entry.subject] == focal(own)):
            spared.setdefault(focus, set()).update(losses)
            touched[focus] |= {key for key, loss in losses.items() if abs(loss) > _SPARED}
    whole = {region_key(name) for name in ("brain", "gm")}  # each holds every focus
    return {focus: (own & lost) - touched[focus] - whole for focus, own in spared.items()}


def specificity(tools: Sequence[Evidence], spared: Mapping[str, Collection[str]]) -> Reply:
    rows, sentences, verdicts = [], [], {}
    for own in tools:
        tested = sorted(_rows(own, spared), key=lambda r: (r["verdict"] != FOUND, -abs(r["leak"])))
        for focus in spared:
            rows += [row for row in tested if row["focus"] == focus][:_MOST_ROWS]
        verdicts[own.tool, "leak"] = verdict = overall([row["verdict"] for row in tested])
        sentences.append(_in_words(own, tested, verdict))
    losses = listed(
        [f"{100 * FOCAL_LOSSES[focus]:g} % of {focus}" for focus in spared] or ["none"], "or"
    )
    section = Section(
        "specificity",
        "Specificity",
        sentences,
        headings(
            tools,
            focus="Loss in",
            verdict="Leak",
            n="Pairs",
            false_change="False change, %",
            leak="Part of the focal loss, %",
            p="p",
        ),
        rows,
        partial(figures.specificity, tools),
        caption=f"False change in spared tissue where {losses} alone is lost, beyond the false "
        "change that the region has in unchanged heads. A loss is positive. Every region is "
        f"tested, and up to {_MOST_ROWS} of the worst are listed for each tool and focus.",
    )
    return Reply(section, verdicts)


def _rows(tool: Evidence, spared: Mapping[str, Collection[str]]) -> Iterator[dict[str, Any]]:
    if tool.measure != "volume_loss":
        return
    regions = {region: tool.in_region(region) for region in tool.by_region}
    tests = [
        (focus, own)
        for focus, keys in spared.items()
        for region, own in regions.items()
        if region_key(region) in keys and own.pairs(focal(focus)) and np.isfinite(own.offset.value)
    ]
    for focus, own in tests:
        departure, loss = own.departure(focal(focus)), FOCAL_LOSSES[focus]
        margin, level = RELATIVE_MARGIN * loss, own.level / len(tests)
        beyond = departure.errors - own.offset.value
        yield own.who | {
            "focus": focus,
            "verdict": departure.verdict(margin, level, own.alpha),
            "n": len(beyond),
            "false_change": 100 * beyond.mean(),
            "leak": 100 * beyond.mean() / loss,
            "p": departure.p(),
            "least_seen": max(departure.least_seen(level), margin) / loss,
        }


def _in_words(own: Evidence, rows: list[dict[str, Any]], verdict: str) -> str:
    if verdict == FOUND:
        leaks = [row for row in rows if row["verdict"] == FOUND]
        named = [
            f"{abs(row['leak']):.0f} % of a loss in {row['focus']} as "
            f"{'loss' if row['leak'] > 0 else 'growth'} in {row['region']}"
            for row in leaks[:_MOST_NAMED]
        ]
        more = [f"{len(leaks) - _MOST_NAMED} more leaks"] * (len(leaks) > _MOST_NAMED)
        return f"{own.tool} reports change in spared tissue: {listed([*named, *more])}."
    if verdict == NOT_SHOWN:
        least = 100 * np.nanmedian([row["least_seen"] for row in rows])
        return (
            f"{own.tool} is not shown to leak a focal loss into spared regions, but in the median "
            f"region so few scans may miss a leak below {least:.0f} % of that loss."
        )
    if verdict == RULED_OUT:
        return (
            f"{own.tool} leaks under {100 * RELATIVE_MARGIN:g} % of a focal loss into each spared "
            "region that it gives."
        )
    return (
        f"The specificity of {own.tool} is not tested. That needs the volume of a spared region, "
        "such as wm."
    )
