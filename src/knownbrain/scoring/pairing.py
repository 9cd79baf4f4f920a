"""Setting what a tool measured beside the truth, as changes. What it lacks is kept, as NaN."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from knownbrain.anatomy.labels.segmentation import some
from knownbrain.runtime.notices import notify
from knownbrain.scoring.datasets import Dataset, Entry
from knownbrain.scoring.measurements.totals import LEAST_OUTER_CSF_ML
from knownbrain.scoring.names import OF_TENSORS
from knownbrain.scoring.options import TruthColumn
from knownbrain.scoring.regions import Region, by_volume, regions_of, truth_keys
from knownbrain.scoring.structures import RegionKeys
from knownbrain.scoring.values import Values

_MM3_PER_ML = 1000
_ROUNDING = 1e-5  # of a ratio of the truth's means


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
    start: str | None = None  # the scan that the change is counted from, unless it is the baseline


class _Pairing:
    """Of one tool's values, with what there is to tell of them."""

    def __init__(self, values: Values) -> None:
        self.values = values
        self._typical, self._means_in = cache(values.typical), cache(_means_in)
        self._has_drift = False
        self._per_ml: float | None = None  # of volumes that state no unit
        self.lacking: set[str] = set()
        self._used: set[tuple[str, str]] = set()  # regions, each with a measure
        self._other_csf: tuple[float, float] | None = None  # the tool's mL and the truth's
        self._sizes: dict[str, float] = {}  # the tool's volume over the truth's

    def pairs(self, entry: Entry, regions: list[Region]) -> Iterator[Pair]:
        values, seen = self.values, set()
        if regions and self._per_ml is None:
            self._per_ml = self._unit_size(regions)
        found = [(region, self._keys(values, region)) for region in regions]
        singles = {(keys[0], own.row.measure): own for own, keys in found if len(keys) == 1}
        has_t1 = entry.file("image.nii.gz")
        for region, keys in found:
            row = region.row
            if region.by_name_only and (len(keys) != 1 or keys[0] not in values.stated):
                continue
            key = (*(keys or [values.key(row.region)]), row.measure)
            if key in seen or (measured := self._measured(values, entry, region)) is None:
                continue
            seen.add(key)
            if entry.end and np.isnan(measured):  # only changes since the baseline are owed
                continue
            self._used.update((key, row.measure) for key in keys)
            if region.true is None:
                self.lacking.add(row.region)
                continue
            if row.measure == "volume_loss" and row.region not in self._sizes and row.baseline_ml:
                ml = self._typical(tuple(keys), "volume_ml")
                self._sizes[row.region] = (ml or np.nan) / row.baseline_ml
            true = region.true + self._offset(entry, region, keys)
            if row.measure != "volume_loss" and len(keys) > 1:
                true, measured = self._of_sides(entry, singles, keys, row.measure) or (
                    true,
                    measured,
                )
            label = None if has_t1 and row.measure in OF_TENSORS else row.label  # in labels.nii.gz
            who = (values.tool, entry.scan.id, entry.subject, entry.step)
            start = entry.baseline.id if entry.end and entry.baseline else None
            yield Pair(*who, row.region, row.measure, true, measured, label, start)

    def _offset(self, entry: Entry, region: Region, keys: list[str]) -> float:
        """From the table's value to what a perfect tool finds, if it measures as this one does."""
        row, values = region.row, self.values
        if row.after is None:
            return float(np.nan_to_num(self._measured(values.sampling_errors, entry, region) or 0))
        # The table has the pathology alone. Two scans differ by the warp between them as well.
        old = self._means_in(entry.baseline).get((row.region, row.measure))
        offset = row.after / old - 1 - row.achieved if old else 0
        if abs(offset) < _ROUNDING or not np.isnan(values.value(entry, keys, row.measure)):
            return 0
        self._has_drift = True
        return offset

    def _of_sides(
        self, entry: Entry, regions: dict[tuple[str, str], Region], keys: list[str], measure: str
    ) -> tuple[float, float] | None:
        """The true and the measured mean of two sides, which a tool gives without their sizes."""
        pairs = [
            (own.true + self._offset(entry, own, [key]), self.values.change(entry, own.row, [key]))
            for key in keys
            if (own := regions.get((key, measure))) and own.true is not None
        ]
        return tuple(np.mean(pairs, axis=0).tolist()) if len(pairs) == len(keys) else None

    def _unit_size(self, regions: list[Region]) -> float:
        """1 if the tool's other volumes look like mL, 1000 if like mm^3, and NaN without any."""
        sizes = [
            volume / region.row.baseline_ml
            for region in regions
            if region.row.measure == "volume_loss"
            and region.row.baseline_ml
            and not region.csf
            and (volume := self._typical(tuple(self._keys(self.values, region)), "volume"))
        ]
        if not sizes:
            return np.nan
        return _MM3_PER_ML if np.median(sizes) > _MM3_PER_ML**0.5 else 1

    def _in_ml(self, keys: tuple[str, ...]) -> float | None:
        if ml := self._typical(keys, "volume_ml"):
            return ml
        ml = (self._typical(keys, "volume") or np.nan) / (self._per_ml or np.nan)
        return None if np.isnan(ml) else ml

    def _keys(self, values: Values, region: Region) -> list[str]:
        keys = values.keys_for(region.names, region.row.label, region.row.measure)
        if not region.csf or not all(key.endswith("csf") for key in keys):
            return keys
        # Tools mean an aseg's small label 24 by CSF, or all that lies around the brain.
        ml, true_ml = self._in_ml(tuple(keys)), region.row.baseline_ml or 0
        if ml is None or true_ml / 2 < ml < 2 * true_ml or keys[0] in ("totalcsf", "outercsf"):
            return keys
        if region.csf != "ventricular" and (ml > LEAST_OUTER_CSF_ML) == (region.csf != "inner"):
            return keys
        self._other_csf = ml, true_ml
        return []

    def _measured(self, values: Values, entry: Entry, region: Region) -> float | None:
        """None if the tool never gives this region, and NaN if it lacks it in this scan."""
        keys = self._keys(values, region)
        own = values.change(entry, region.row, keys) if keys else None
        if own is not None and not np.isnan(own):
            return own
        parts = [self._keys(values, member) for member in region.members]
        if not (parts and all(parts)):
            return own
        pairs = zip(region.members, parts, strict=True)
        return by_volume(region.members, [values.change(entry, m.row, keys) for m, keys in pairs])

    def tell(self) -> None:
        values, tool = self.values, self.values.tool
        if self._other_csf and ("csf", "volume_loss") not in self._used:
            ml, true_ml = self._other_csf
            notify(
                f"{tool}: Its CSF has {ml:.4g} mL and the truth's has {true_ml:.4g}, so they are "
                "different structures, and are not compared. An aseg's CSF is a small label by "
                "the ventricles, and SynthSeg's and SAMSEG's is all the CSF around the brain."
            )
        if self._has_drift:
            notify(
                f"{tool}: Its FA and MD are held against the true change since the baseline scan. "
                "Unlike `achieved`, that includes what a warp or a growing lesion did to a "
                "region's mean."
            )
        for best, other, regions in values.overruled():
            notify(
                f"{tool}: For {some(regions, 3)}, the values in {best} are scored, and not those "
                f"in {other}. To score those, give their files as a tool of their own."
            )
        unused = defaultdict(list)
        for (key, measure), name in values.spellings.items():
            if key in values.stated and (key, measure) not in self._used:
                unused[measure].append(name)
        for measure, names in unused.items():
            text = f"{tool}: There is no truth for its {some(names)}, as {measure}."
            notify(text, routine=bool(self._used))
        if sizes := [size for size in self._sizes.values() if size > 0]:
            size = float(np.median(sizes))
            if _MM3_PER_ML / 1.5 < max(size, 1 / size) < _MM3_PER_ML * 1.5:
                notify(
                    f"{tool}: Its volumes are {size:.3g} times the truth's. Check whether they "
                    "are in mL or in mm^3.",
                    routine=False,
                )


def _means_in(entry: Entry | None) -> dict[tuple[str, str], float | None]:
    """The true FA and MD of each region."""
    return {(row.region, row.measure): row.after for row in entry.truth} if entry else {}


def pairs_of(dataset: Dataset, tools: list[Values], column: TruthColumn) -> list[Pair]:
    """Of each scan since its baseline, and then of the other pairs that have been named."""
    keys, pairings = truth_keys(dataset), [_Pairing(values) for values in tools]
    pairs: list[Pair] = []
    for entry in (*dataset.entries, *dataset.named_pairs):
        if entry.is_scored:
            regions = regions_of(
                [r for r in entry.truth if r.measure in dataset.measures], column, keys
            )
            pairs += [pair for own in pairings for pair in own.pairs(entry, regions)]
    if lacking := {region for own in pairings for region in own.lacking}:
        notify(
            f"The truth has no `{column}` for {some(sorted(lacking))} in some scans, which are "
            "not scored."
        )
    for own in pairings:
        own.tell()
    return _under_one_name(pairs, keys)


def _under_one_name(pairs: list[Pair], key: RegionKeys) -> list[Pair]:
    """Groups of a study may spell a region differently."""
    names: dict[tuple[str, str], str] = {}
    return [
        replace(p, region=names.setdefault((key(p.region), p.measure), p.region)) for p in pairs
    ]
