"""The page of a study. It is given one subject at a time, and keeps only summaries."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from knownbrain.reports import pages, provenance
from knownbrain.reports.charts import COLOURS
from knownbrain.reports.figures import PaperFigure, panels, paper_style, printed
from knownbrain.reports.markup import Cell, PaperTable, number
from knownbrain.reports.pictures import RED_TO_BLUE
from knownbrain.reports.tables import at_most, scale_and_title
from knownbrain.reports.tally import MOST_KEPT, Tally
from knownbrain.reports.thumbnails import LEGEND, Thumbnail
from knownbrain.truth.measures import LESIONS, THICKNESS, VOLUME, measures_of
from knownbrain.truth.poses import recorded_pose
from knownbrain.truth.table import Truth

_MOST_PANELS, _MOST_STRIPS, _MOST_TEXTS, _MOST_FAILURES = 9, 30, 20, 50
_GOLDEN = 0.618034  # spreads the dots of a strip evenly, with nothing random
Tallies = dict[str, dict[str, Tally]]  # by quantity, and then by group or site


def _tallies() -> Tallies:
    return defaultdict(lambda: defaultdict(Tally))


@dataclass
class _Made:
    """Of one group."""

    count: int = 0
    steps: dict[str, None] = field(default_factory=dict)
    sessions: str = ""


class CohortReport:
    """`record` is the study's, `regions` are those that it names, and `baselines` are by group."""

    def __init__(
        self, record: Mapping[str, Any], regions: Sequence[str], baselines: Mapping[str, int]
    ) -> None:
        self._record, self._baselines = record, baselines
        self._regions = {name.casefold(): name for name in ("brain", *regions)}
        self._made: dict[str, _Made] = {name: _Made() for name in baselines}
        self._rates, self._draws = _tallies(), _tallies()
        self._unchanged = _tallies()  # by measure and group: those in whom nothing changes
        self._measure_of: dict[str, str] = {}
        self._scanners: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        self._caveats: dict[str, dict[str, None]] = defaultdict(dict)
        self._notices: dict[str, list[Any]] = {}  # the first of a kind, whose, and how many
        self._credits: set[str] = set()

    def add(self, subject: str, manifests: Sequence[Any], truth: Sequence[Truth]) -> None:
        group, site = (self._record["subjects"][subject][key] for key in ("group", "site"))
        made = self._made[group]
        made.count += 1
        made.sessions = _sessions(manifests[0]["scans"])
        for manifest in manifests:
            made.steps |= dict.fromkeys(provenance.steps_of(manifest))
            for key in provenance.caveats_of(manifest):
                self._caveats[key][group] = None
            for text in manifest.get("notices", ()):
                kind = re.sub(r"\S*[\d/]\S*", "", text)  # whatever its numbers and paths
                if kind in self._notices or len(self._notices) < _MOST_TEXTS:
                    self._notices.setdefault(kind, [text, subject, 0])[2] += 1
            self._credits.add(manifest.get("model", {}).get("credit", ""))
            if manifest["command"] != "dwi":
                self._scanners[
                    provenance.listed(provenance.effects_of(manifest)) or "none", site or ""
                ][group] += 1
                for scan, own in manifest["scans"].items():
                    for name, value in _draws(own) if scan.startswith(subject) else ():
                        self._draws[name][site or group].add(value, scan)
            self._add_rates(subject, group, manifest, truth)

    def _add_rates(self, subject: str, group: str, manifest: Any, truth: Sequence[Truth]) -> None:
        last = [row for row in truth if row.scan == truth[-1].scan]
        for name, measure in measures_of(manifest, manifest.get("measures", ())).items():
            rows, (scale, title) = [r for r in last if r.measure == name], scale_and_title(measure)
            is_rate = measure in (VOLUME, THICKNESS) and all(row.time for row in rows)
            is_shape = any(row.time is None and row.level_mm is None for row in rows)
            when = "against the template" if is_shape else "in the last scan"
            title += " per unit time" if is_rate else f" {when}"
            by_key = {row.region.casefold(): row for row in rows}
            named = {own: by_key[key] for key, own in self._regions.items() if key in by_key}
            others = [by_key[key] for key in ("cortex", LESIONS) if key in by_key] or rows[:1]
            for region, row in (named or {row.region: row for row in others}).items():
                self._measure_of[quantity := f"{region}: {title}"] = name
                value = _rate(row) if is_rate else row.achieved
                self._rates[quantity][group].add(scale * value, subject)
            if rows and not any(row.achieved for row in rows):
                self._unchanged[name][group].add(0.0, subject)

    def _all_rates(self) -> Tallies:
        """The truth of a group that does not change lacks the regions that others name."""
        found = _tallies()
        for quantity in sorted(self._rates, key=self._measure_of.__getitem__):
            for group, made in self._made.items():
                still = self._unchanged[self._measure_of[quantity]].get(group)
                own = self._rates[quantity].get(group)
                if own := own or (still if still and still.count == made.count else None):
                    found[quantity][group] = own
        return found

    def render(self, failures: Mapping[str, str], thumbnails: Sequence[Thumbnail]) -> str:
        subjects, rates = self._record["subjects"], self._all_rates()
        draws = {name: dict(sorted(own.items())) for name, own in self._draws.items()}
        rows = [
            [Cell(name), Cell(subjects[name]["group"]), Cell(fault)]
            for name, fault in sorted(failures.items())[:_MOST_FAILURES]
        ]
        return pages.fill(
            "cohort.html",
            manifest={"command": "study", "notices": ()} | dict(self._record),
            made=sum(own.count for own in self._made.values()),
            design=self._design(Counter(subjects[name]["group"] for name in failures)),
            caveats=[
                text.format(provenance.groups_in_words(self._caveats[key], self._made))
                for key, text in provenance.CAVEATS.items()
                if key in self._caveats
            ],
            rates=_summary(rates, "Group", "subject", "True change in each subject"),
            scanners=self._scanner_table(),
            draws=_summary(draws, "Site or group", "scan", "What the scanner drew for each scan"),
            failed=len(failures),
            failures=PaperTable("failures", "", ["Subject", "Group", "Error"], rows, 3),
            thumbnails=thumbnails,
            scales=LEGEND,
            colours=RED_TO_BLUE,
            notices=list(self._notices.values()),
            credits=sorted(self._credits - {""}),
        )

    def _design(self, failed: Mapping[str, int]) -> PaperTable:
        planned = Counter(own["group"] for own in self._record["subjects"].values())
        rows = []
        for name, made in self._made.items():
            steps = ", ".join(map(provenance.step_name, made.steps))
            counts = (self._baselines[name] or "template", planned[name], made.count, failed[name])
            rows.append([Cell(str(text)) for text in (name, steps, made.sessions, *counts)])
        header = ["Group", "Made by", "Sessions", "Baselines", "Planned", "Made", "Failed"]
        return PaperTable("design", "Design", header, rows, 3)

    def _scanner_table(self) -> PaperTable:
        rows = []
        for (effects, site), groups in sorted(self._scanners.items(), key=lambda own: own[0][::-1]):
            names = ", ".join(name for name in self._made if name in groups)
            rows.append(list(map(Cell, (site or "n/a", names, effects, str(groups.total())))))
        return PaperTable("scanners", "", ["Site", "Groups", "Effects", "Subjects"], rows, 3)


def _rate(row: Truth) -> float:
    """A loss of volume compounds, as a rate that is asked for does."""
    time = row.time or 1
    return (
        1 - (1 - row.achieved) ** (1 / time) if row.measure == VOLUME.name else row.achieved / time
    )


def _sessions(records: Mapping[str, Any]) -> str:
    for key, title, unit in (("level_mm", "levels", " mm"), ("time", "times", "")):
        if steps := [f"{own[key]:.3g}" for own in records.values() if own.get(key)]:
            words = ", ".join(steps) if len(steps) <= 4 else f"{steps[0]} … {steps[-1]}"
            count = sum(name.startswith("sub-") for name in records)
            return "1" if count == 1 else f"{count}, at {title} 0, {words}{unit}"
    return "1"


def _draws(record: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    """Those of one scan that its manifest has."""
    drawn = record.get("scanner", {})
    if "scan_to_anatomy" in drawn:
        pose = recorded_pose(record)
        turn = pose.matrix[:3, :3]
        shift = turn @ pose.centre + pose.matrix[:3, 3] - pose.centre
        yield "Shift, mm", float(np.linalg.norm(shift))
        yield "Rotation, degrees", float(np.degrees(np.arccos(min((turn.trace() - 1) / 2, 1))))
        if pose.gain.any():
            yield "Largest error of a gradient, %", 100 * float(np.abs(pose.gain).max())
    if "gamma" in drawn:
        yield "Gamma of the contrast", drawn["gamma"]
    if drawn.get("noise_factor", 1) != 1:
        yield "Noise, over the baseline's own", drawn["noise_factor"]
    if "motion" in drawn:
        yield "Head motion, rms mm", drawn["motion"]["severity_mm"]


def _summary(
    tallies: Tallies, by: str, unit: str, title: str
) -> tuple[PaperFigure, PaperTable] | None:
    if not tallies:
        return None
    rows = []
    for quantity, parts in tallies.items():
        for name, own in parts.items():
            varies = number(own.least[0]) != number(own.most[0])
            ends = (Cell(number(value), whose * varies) for value, whose in (own.least, own.most))
            numbers = (number(value) for value in (own.count, own.mean, own.sd))
            rows.append([*map(Cell, (quantity, name, *numbers)), *ends])
    header = ["Quantity", by, f"{unit.capitalize()}s", "Mean", "SD", "Least", "Most"]
    caption = f"{title}. A bar is the mean."
    if any(own.count > MOST_KEPT for parts in tallies.values() for own in parts.values()):
        caption += f" The dots are the first {MOST_KEPT} of each row, and its extremes."
    with paper_style():
        figure = printed("", caption, _strips(tallies), pdf=False)
    return figure, PaperTable("", title, header, rows, 2)


def _strips(tallies: Tallies) -> Any:
    quantities = at_most(list(tallies), _MOST_PANELS)
    names = sorted({name for own in tallies.values() for name in own})[:_MOST_STRIPS]
    columns = 2 if len(quantities) == 4 else min(len(quantities), 3)
    figure, grid = panels(-(-len(quantities) // columns), columns, height=0.6 + 0.25 * len(names))
    for axes, quantity in zip(grid.flat, quantities, strict=False):
        for row, name in enumerate(names):
            if own := tallies[quantity].get(name):
                values = own.sample + [own.least[0], own.most[0]] * (own.count > MOST_KEPT)
                offsets = 0.5 * ((np.arange(len(values)) * _GOLDEN + 0.5) % 1 - 0.5)
                colour = COLOURS[row % len(COLOURS)]
                axes.plot(np.round(values, 3), row + offsets, "o", color=colour, alpha=0.7, mew=0)
                axes.plot([round(own.mean, 3)] * 2, [row - 0.35, row + 0.35], color="black")
        is_first = axes.get_subplotspec().is_first_col()
        axes.set_yticks(range(len(names)) if is_first else [], names if is_first else [])
        region, _, title = quantity.rpartition(": ")
        axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=title)
        axes.set_title(region, y=1, fontsize=9)
        axes.locator_params("x", nbins=4)
    for axes in grid.flat[len(quantities) :]:
        axes.remove()
    return figure
