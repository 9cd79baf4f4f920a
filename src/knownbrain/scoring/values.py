"""What one tool measured, by region, measure and scan."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from knownbrain.core.errors import InputError
from knownbrain.core.spelling import spelled
from knownbrain.scoring.datasets import Entry
from knownbrain.scoring.measurements.readings import MAIN, VOLUMES, Source
from knownbrain.scoring.names import CHANGES, change_of
from knownbrain.scoring.structures import SIDES, RegionKeys, region_key
from knownbrain.truth.table import Truth

_ABSOLUTE = {change: name for name, change in CHANGES.items()}
_MOST_ROUNDING = 1e-3
_MOST_OF_REMNANT = {"volume_ml": 20, "volume": 20_000}


class _Value(NamedTuple):
    value: float
    step: float  # what its last digit counts

    def agrees(self, other: "_Value") -> bool:
        """Whether one may be the other, rounded."""
        size, gap = abs(self.value), abs(self.value - other.value)
        return gap <= max(min(max(self.step, other.step) / 2, _MOST_ROUNDING * size), 1e-9 * size)


class Values:
    """A region's values all come from one source, so that no change spans two methods."""

    def __init__(self, tool: str, keys: RegionKeys | None = None) -> None:
        self.tool = tool
        self.key = RegionKeys(keys)
        # By region and measure, then by the source's rank, then by scan.
        self._values: dict[tuple[str, str], dict[float, dict[str, _Value]]] = {}
        self._sources: dict[tuple[str, str, float], Source] = {}
        self.spellings: dict[tuple[str, str], str] = {}  # by region and measure of change
        self.stated: set[str] = set()  # the regions that are not only sums of ours

    @cached_property
    def sampling_errors(self) -> "Values":
        """What the true field gets wrong when it is measured as this tool's field is."""
        return Values(self.tool, self.key)

    def add(
        self,
        entry: Entry,
        region: str,
        measure: str,
        value: float | None,
        *,
        step: float = 0,
        source: Source = MAIN,
    ) -> None:
        key = self.key(region)
        if key in self.key.remnants and (value or 0) > _MOST_OF_REMNANT.get(measure, np.inf):
            key = region_key(region)  # SAMSEG has the whole cortex under that name
        self.spellings.setdefault((key, change_of(measure)), region)
        if not source.is_sum:
            self.stated.add(key)
        if value is None:
            return
        self._sources.setdefault((key, measure, source.rank), source)
        by_scan = self._values.setdefault((key, measure), {}).setdefault(source.rank, {})
        old = by_scan.setdefault(entry.id, new := _Value(value, step))
        if not (old is new or old.agrees(new)):
            raise InputError(
                f"{self.tool} has two values for {region} in {entry.id}: {old.value:.10g} and "
                f"{value:.10g}. If they are of two runs, give each its own tool's name in "
                f"{spelled('--measured')}."
            )
        if new.step < old.step:
            by_scan[entry.id] = new

    def keys_for(self, names: Sequence[str], label: int | None, measure: str) -> list[str]:
        """What the tool calls a region: the first of its names, its id, or else its two sides."""
        own = [self.key(name) for name in names]
        options = [[key] for key in own[:1]] + [[str(label)]]
        options += [[key] for key in own if (key, measure) in self._values]  # a stated change
        for key in own:
            # Nothing says whether a custom measure's sides are to be summed or averaged.
            options += [[key], [side + key for side in SIDES]] if measure in _ABSOLUTE else [[key]]
        return next((o for o in options if all((k, measure) in self.spellings for k in o)), [])

    def _by_scan(self, key: str, measure: str) -> dict[str, _Value]:
        sources = self._values.get((key, measure))
        return sources[min(sources)] if sources else {}

    def typical(self, keys: Sequence[str], measure: str) -> float | None:
        """The sum of these regions' medians."""
        parts = [[own.value for own in self._by_scan(key, measure).values()] for key in keys]
        return float(sum(map(np.median, parts))) if parts and all(parts) else None

    def value(self, entry: Entry | None, keys: list[str], measure: str) -> float:
        """As the tool gives it, and NaN if it does not. Sides are summed or averaged."""
        parts = [self._by_scan(key, measure).get(entry.id) if entry else None for key in keys]
        values = [own.value if own else np.nan for own in parts]
        return sum(values) / (1 if measure in VOLUMES else len(values))

    def _first_value(self, entries: Sequence[Entry | None], keys: list[str], measure: str) -> float:
        values = (self.value(entry, keys, measure) for entry in entries if entry)
        return next((value for value in values if not np.isnan(value)), np.nan)

    def change(self, entry: Entry, row: Truth, keys: list[str]) -> float:
        """As the tool states it, or from its absolute values. `keys` may be a region's sides."""
        stated = self.value(entry, keys, row.measure)
        if not np.isnan(stated) and (len(keys) == 1 or row.measure == "thinning_mm"):
            return stated
        kind, baseline = _ABSOLUTE.get(row.measure), entry.baseline
        for name in (kind, f"{kind}_ml") if kind else ():
            # A tool of pairs may measure a scan anew in each pair.
            new = self._first_value((entry, entry.end), keys, name)
            old = self._first_value((entry.at_start, baseline), keys, name)
            # Where there is no scan to compare with, the truth's own baseline stands in.
            if name == "volume_ml" and baseline and baseline.is_template and np.isnan(old):
                old = row.baseline_ml or np.nan
            elif row.before is not None and (baseline is None or baseline.is_template):
                old = row.before
            if np.isfinite(new + old) and old:
                ratio = new / old - 1
                return old - new if kind == "thickness" else -ratio if kind == "volume" else ratio
        return np.nan

    def overruled(self) -> Iterator[tuple[str, str, list[str]]]:
        """The source that counts, one that says otherwise, and the regions where it does."""
        regions: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
        for (key, measure), sources in self._values.items():
            best, *others = sorted(sources)
            counts = self._sources[key, measure, best]
            for other in (self._sources[key, measure, rank] for rank in others):
                if not other.is_sum and _differ(sources[best], sources[other.rank]):
                    regions[counts.name, other.name][self.spellings[key, change_of(measure)]] = None
        return ((*pair, list(own)) for pair, own in regions.items())


def _differ(best: dict[str, _Value], other: dict[str, _Value]) -> bool:
    """By more than rounding, or in that `other` has further scans."""
    return any(
        scan not in best or abs(best[scan].value - own.value) > max(own.step, best[scan].step)
        for scan, own in other.items()
    )
