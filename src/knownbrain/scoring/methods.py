"""methods.md and references.bib, from the manifests of the scores and of what was scored."""

import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from knownbrain.reports.markup import as_markdown
from knownbrain.reports.provenance import STEPS, listed
from knownbrain.results.frames import counted
from knownbrain.scoring import shown
from knownbrain.scoring.references import citation
from knownbrain.scoring.simulation import Simulation

_MOST_LISTED = 12
_TRUTHS = {
    "achieved": "the change of anatomy that was achieved",
    "apparent": "the change that was achieved, together with the scanner's distortion",
    "asked": "the change that was prescribed",
    "recount": "the change in the count of each region's warped voxels",
    "closest": "the change that was achieved, with thickness measured to the closest point",
}


@dataclass(frozen=True)
class Methods:
    """Paragraphs of plain text by heading, and the keys of the papers that they cite."""

    parts: Mapping[str, Sequence[str]]
    references: Sequence[str]

    @classmethod
    def of(cls, card: Any) -> "Methods":
        made: Simulation | None = card._simulation
        steps = made.facts["steps"] if made else ()
        keys = {STEPS[step][2] for step in steps if step in STEPS}
        keys |= {key for own in card.sections for key in own.references}
        references = sorted(filter(None, keys))
        lost = "The scored folders were moved or changed, so how they were made cannot be told."
        parts = {
            "Simulated data": [_design(made), _steps(made), *_scanners(made)] if made else [lost],
            "Tools": list(_tools(card)),
            "Scores": [*_scores(card), *(text for own in card.sections for text in own.methods)],
            "Limitations": made.caveats() if made else [],
            "Software and seeds": list(_software(card.manifest, made)),
            "References": [citation(key) for key in references],
        }
        parts = {title: list(filter(None, texts)) for title, texts in parts.items()}
        return cls({title: texts for title, texts in parts.items() if texts}, references)

    def markdown(self) -> str:
        blocks = ["# Methods"]
        for title, texts in self.parts.items():
            blocks += [f"## {title}", *map(as_markdown, texts)]
        return "\n\n".join(blocks) + "\n"


def _design(made: Simulation) -> str:
    versions, sizes = listed(list(made.versions["knownbrain"])), Counter(made.groups.values())
    text = (
        f"We simulated {counted(made.scans, 'scan')} of {counted(len(made.groups), 'subject')} "
        f"from {counted(made.baseline_count, 'baseline brain')} with knownbrain {versions}."
    )
    if len(made.groups) > len(sizes) > _MOST_LISTED:
        text += f" The subjects were in {len(sizes):,} groups."
    elif len(made.groups) > len(sizes) > 1:
        named = [f"“{group}” (n = {n:,})" for group, n in sorted(sizes.items())]
        text += f" The groups were {listed(named)}."
    if times := [f"{time:g}" for time in made.times]:
        span = listed(times) if len(times) <= _MOST_LISTED else f"{times[0]} to {times[-1]}"
        text += f" Follow-ups were at time{'s' * (len(times) > 1)} {span}, with the baseline at 0."
    return text


def _steps(made: Simulation) -> str:
    sentences, found = [], made.facts["steps"]
    for step in sorted(found, key=lambda step: list(STEPS).index(step) if step in STEPS else 0.5):
        if step in STEPS:
            text = STEPS[step][1]
        elif step.startswith("preset "):
            text = f"Regional rates were those of the preset “{step.removeprefix('preset ')}”"
        else:
            text = f"The change “{step}” was applied"
        whom = made.whom(found[step])
        sentences.append(text + f" (in {whom})" * bool(whom) + ".")
    return " ".join(sentences)


def _scanners(made: Simulation) -> Iterator[str]:
    """The commonest in full, and those that are much like it by what differs."""
    usual: list[str] | None = None
    for text, counts in sorted(made.facts["effects"].items(), key=lambda p: -sum(p[1].values())):
        effects, whom = list(filter(None, text.split("; "))), made.whom(counts)
        usual = effects if usual is None else usual
        added, dropped = (
            [e for e in a if e not in b] for a, b in ((effects, usual), (usual, effects))
        )
        if added and len(dropped) < len(usual) / 2:
            instead = f", in place of {listed(dropped)}" * bool(dropped)
            yield f"In {whom}, scans were as in the first case, but with {listed(added)}{instead}."
        else:
            whose = f"In {whom}, each scan" if whom else "Each scan"
            yield f"{whose} was given {listed(effects) or 'no effects of the scanner'}."


def _tools(card: Any) -> Iterator[str]:
    tools = [row["tool"] for row in (*card.scores, *card.quality)]
    commands = card.manifest["options"].get("run", {})
    tools = list(dict.fromkeys([*tools, *(own.tool for own in card._maps)]))
    for tool, command in commands.items():
        if own := card.manifest.get("tools", {}).get(tool):
            yield f"“{tool}” is {own['software']} {own['version']}, run as {own['method']}."
            continue
        yield f"“{tool}” was run as: {command if isinstance(command, str) else shlex.join(command)}"
    if apart := [f"“{tool}”" for tool in tools if tool not in commands]:
        yield f"The answers of {listed(apart)} were computed apart, and read from files or tables."
    if failed := card.manifest.get("failed_runs"):
        yield f"{counted(failed, 'run')} failed, and gave no values to the scores."


def _scores(card: Any) -> Iterator[str]:
    options, units = card.manifest["options"], shown.units_of(card)
    if scored := list(dict.fromkeys(row["measure"] for row in card.scores if row["measure"])):
        test, titles = options["power"], [_with_unit(units[name]) for name in scored]
        yield (
            f"We scored {listed(titles)}. The ground truth was {_TRUTHS[options['truth']]}. "
            "Bias is the mean of measured minus true change. Slope, intercept and R² are those of "
            "the least-squares line of measured on true change, and the robust slope is Huber's. "
            "The smallest detectable change is the least true change that a one-sample t-test of "
            f"{test['samples']} subjects finds through the scatter around that line (two-sided "
            f"alpha {test['alpha']:g}, power {test['power']:g}). Sample sizes are for each arm of "
            f"a trial that slows the measured change by {100 * test['slowing']:g} %, with the "
            "same alpha and power."
        )
    if names := list(dict.fromkeys(units[row["measure"]].title for row in card.quality)):
        yield f"The tools' volumes were compared with the true ones by {listed(names)}."
    over = {row["over"] for row in (*card.scores, *card.quality)} - {None}
    if over:
        unit = " or, where all shared one, one ".join(name[:-1] for name in sorted(over))
        yield (
            f"Confidence intervals ({shown.confidence(card)}) are from the jackknife with "
            f"Student's t, leaving out one {unit} at a time."
        )
    if card.comparisons:
        yield (
            "Tools were compared by two-sided Wilcoxon signed-rank tests on the scans that both "
            "had measured, without correction for the number of tests."
        )


def _with_unit(unit: shown.Unit) -> str:
    return unit.title + f" (in {unit.symbol})" * bool(unit.symbol)


def _software(manifest: Mapping[str, Any], made: Simulation | None) -> Iterator[str]:
    scored = listed([f"{name} {version}" for name, version in manifest["versions"].items()])
    if made:
        used = listed([f"{name} {'/'.join(own)}" for name, own in made.versions.items()])
        seeds = f"seed{'s' * (len(made.seeds) > 1)} {listed(list(map(str, made.seeds)))}"
        yield f"The scans were simulated with the random {seeds}, using {used}."
        scored = "the same versions" if used == scored else scored
    yield f"The scores, in which nothing is random, were computed with {scored}."
    yield from made.credits if made else ()
