"""Setting what a tool measured beside the truth, as changes. What it lacks is kept, as NaN."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from knownbrain.anatomy.freesurfer import FREESURFER
from knownbrain.anatomy.segmentation import some
from knownbrain.core.errors import InputError
from knownbrain.core.notices import notify
from knownbrain.results.truth import Truth
from knownbrain.scoring.datasets import Dataset, Entry
from knownbrain.scoring.names import CHANGES, region_key

Column = Literal["achieved", "recount", "apparent", "closest", "asked"]
_GROUPS = (
    *("gm", "wm", "cortex", "left-cortex", "right-cortex", "ventricles", "hippocampus"),
    *("amygdala", "thalamus", "caudate", "putamen", "cerebellum"),
)
_ABSOLUTE = {change: name for name, change in CHANGES.items()}
_CHANGE_OF = CHANGES | {"volume_ml": "volume_loss"}


@dataclass(frozen=True)
class Pair:
    tool: str
    scan: str
    subject: str
    step: float
    region: str
    measure: str
    true: float
    measured: float
    label: int | None


class Values:
    """One tool's, by scan, region and measure."""

    def __init__(self, tool: str) -> None:
        self.tool = tool
        self._values: dict[tuple[str, str, str], float | None] = {}
        self.spellings: dict[tuple[str, str], str] = {}  # by region and measure of change

    def add(self, entry: Entry, region: str, measure: str, value: float | None) -> None:
        key = (entry.id, region_key(region), measure)
        old = self._values.get(key)
        if old is not None and value is not None and not np.isclose(old, value, 1e-3, 0):
            raise InputError(
                f"{self.tool} has two values for {region} in {entry.id}: {old:g} and {value:g}. "
                "Give each run a name of its own, as NAME=FILE."
            )
        self._values[key] = value if old is None else old
        self.spellings.setdefault((key[1], _CHANGE_OF.get(measure, measure)), region)

    def keys_for(self, row: Truth) -> list[str]:
        """What the tool calls a region: its name or id, or else its two sides."""
        key = region_key(row.region)
        options = [[key], [str(row.label)], [f"left{key}", f"right{key}"]]
        return next((o for o in options if all((k, row.measure) in self.spellings for k in o)), [])

    def _absolute(self, entry: Entry | None, keys: list[str], measure: str) -> float:
        parts = [self._values.get((entry.id, key, measure)) if entry else None for key in keys]
        values = np.array(parts, float)
        return float(values.sum() if measure.startswith("volume") else values.mean())

    def change(self, entry: Entry, row: Truth, keys: list[str]) -> float:
        if (
            len(keys) == 1
            and (own := self._values.get((entry.id, keys[0], row.measure))) is not None
        ):
            return own
        kind, baseline = _ABSOLUTE[row.measure], entry.baseline
        for name in (kind, f"{kind}_ml"):
            new, old = self._absolute(entry, keys, name), self._absolute(baseline, keys, name)
            # Where there is no scan to compare with, the truth's own baseline stands in.
            if name == "volume_ml" and baseline and baseline.is_template and np.isnan(old):
                old = row.baseline_ml or np.nan
            elif row.before is not None and (baseline is None or baseline.is_template):
                old = row.before
            if np.isfinite(new + old) and old:
                ratio = new / old - 1
                return old - new if kind == "thickness" else -ratio if kind == "volume" else ratio
        return np.nan


def with_groups(rows: list[Truth], column: Column) -> list[tuple[Truth, float | None]]:
    """Each row with its true value, and FreeSurfer's groups, summed from their labels."""
    found = [(row, getattr(row, column)) for row in rows]
    taken = {region_key(row.region) for row in rows if row.measure == "volume_loss"}
    singles = {
        row.label: (row, v) for row, v in found if row.label and row.measure == "volume_loss"
    }
    named = [
        n
        for n, (row, _) in singles.items()
        if n in FREESURFER.labels and FREESURFER.labels[n].name == row.region
    ]
    if len(named) > 0.6 * len(singles):
        for group in (group for group in _GROUPS if region_key(group) not in taken):
            members = [singles[n] for n in FREESURFER.find(group) if n in singles]
            if members and all(value is not None for _, value in members):
                ml = np.array([row.baseline_ml for row, _ in members])
                mean = float(ml @ [value for _, value in members] / ml.sum())
                found.append(
                    (Truth("", group, "volume_loss", None, mean, baseline_ml=ml.sum()), mean)
                )
    return found


def pairs_of(dataset: Dataset, tools: list[Values], column: Column) -> list[Pair]:
    pairs = []
    used: dict[str, set[tuple[str, str]]] = defaultdict(set)
    lacking = set()
    for entry in dataset.entries:
        if entry.baseline is None and entry.step == 0:
            continue
        rows = with_groups(list(entry.truth), column)
        for values in tools:
            seen = set()
            for row, true in rows:
                if not (keys := values.keys_for(row)) or (key := (*keys, row.measure)) in seen:
                    continue
                seen.add(key)
                used[values.tool] |= {(own, row.measure) for own in keys}
                if true is None:
                    lacking.add(row.region)
                    continue
                measured = values.change(entry, row, keys)
                pairs.append(
                    Pair(
                        values.tool,
                        entry.id,
                        entry.subject,
                        entry.step,
                        row.region,
                        row.measure,
                        true,
                        measured,
                        row.label,
                    )
                )
    if lacking:
        notify(
            f"The truth has no `{column}` for {some(sorted(lacking))} in some scans, which are "
            "not scored."
        )
    for values in tools:
        known = {region for region, _ in used[values.tool]}
        if others := [name for (key, _), name in values.spellings.items() if key not in known]:
            others = list(dict.fromkeys(others))
            notify(f"{values.tool}: There is no truth for its {some(others)}.", routine=bool(known))
    return _under_one_name(pairs)


def _under_one_name(pairs: list[Pair]) -> list[Pair]:
    """Groups of a study may spell a region differently."""
    names: dict[str, str] = {}
    return [replace(p, region=names.setdefault(region_key(p.region), p.region)) for p in pairs]
