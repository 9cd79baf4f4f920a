"""What a result holds, as its ground truth and its manifest tell it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from knownbrain.reports.differences import Subtraction
from knownbrain.truth.measures import Measure, measures_of
from knownbrain.truth.table import Truth

BASELINE = "00"
_MOST_SUBJECTS = 20


@dataclass(frozen=True, eq=False)
class Contents:
    truth: Sequence[Truth]
    manifest: Mapping[str, Any]

    @property
    def records(self) -> Mapping[str, Any]:
        """By scan."""
        return self.manifest["scans"]

    @cached_property
    def measures(self) -> dict[Measure, list[Truth]]:
        """Each with its rows, but for those of synthetic subjects against their template."""
        rows, subjects = defaultdict(list), set(self.subjects)
        for row in self.truth:
            if row.scan not in subjects:
                rows[row.measure].append(row)
        return {own: rows[name] for name, own in measures_of(self.manifest, rows).items()}

    @cached_property
    def subjects(self) -> list[str]:
        """The scans that are synthetic subjects, if the first scan is their template."""
        return [n for n, own in self.records.items() if "baseline" in own and "time" not in own]

    @cached_property
    def groups(self) -> dict[str, list[str]]:
        """The scans of a cohort's controls and of its patients."""
        groups = defaultdict(list)
        for name, record in self.records.items():
            if "group" in record:
                groups[record["group"]].append(name)
        return dict(groups)

    @cached_property
    def compared(self) -> list[str]:
        """The scans that a page shows against the first, one at a time."""
        later = list(self.records)[1:] if BASELINE in self.records else []
        return self.subjects[:_MOST_SUBJECTS] or later

    def caption(self, scan: str) -> str:
        record = self.records[scan]
        if "level_mm" in record:
            return f"Scan {scan}, at level {record['level_mm']:g} mm"
        return f"Scan {scan}, at time {record['time']:g}" if "time" in record else f"Subject {scan}"

    @cached_property
    def moved(self) -> set[str]:
        """The scans to which the scanner gave a pose of their own."""
        return {n for n, own in self.records.items() if "scan_to_anatomy" in own.get("scanner", {})}

    @property
    def is_edited(self) -> bool:
        """Whether tissue was changed other than by a displacement field."""
        return any(own.get("edited") or "level_mm" in own for own in self.records.values())

    def subtraction(self, scan: str, baseline: str = BASELINE, contrast: str = "") -> Subtraction:
        """Of two scans, or of one of their further contrasts."""
        records = (self.records[name] for name in (baseline, scan))
        first, later = (own["contrasts"][contrast] if contrast else own for own in records)
        return Subtraction.between(self.manifest, first, later)

    def view(self, measure: Measure) -> Mapping[str, Any]:
        """Where a measure's change shows best."""
        return self.manifest.get("views", {}).get(measure.name, self.manifest["view"])
