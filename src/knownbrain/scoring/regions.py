"""The regions of one scan that have a truth, and the names that a tool may have for each."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from knownbrain.anatomy.labels.atlas import Atlas
from knownbrain.anatomy.labels.freesurfer import FREESURFER
from knownbrain.anatomy.labels.neuromorphometrics import MUSE, NEUROMORPHOMETRICS
from knownbrain.core.errors import InputError
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.options import TruthColumn
from knownbrain.scoring.structures import SIDES, RegionKeys, region_key, without_side
from knownbrain.truth.table import Truth

_ATLASES = (FREESURFER, MUSE, NEUROMORPHOMETRICS)
Csf = Literal["inner", "outer", "total", "ventricular"]
_GROUPS = (
    *("gm", "wm", "cortex", "left-cortex", "right-cortex", "ventricles", "hippocampus"),
    *("amygdala", "thalamus", "caudate", "putamen", "cerebellum"),
)
_LOBES = ("frontal-lobe", "parietal-lobe", "temporal-lobe", "occipital-lobe")
_RARER_GROUPS = ("corpus-callosum", *_LOBES, *(f"{s}-{lobe}" for s in SIDES for lobe in _LOBES))
_GROUP_BY_KEY = {region_key(name): name for name in _GROUPS}
_LEAST_OUTER_CSF = 0.02  # of all the labels' volume. An aseg's label 24 has 0.1 %
_CSF_NAMES = {"outer": ("outer CSF", "CSF"), "total": ("total CSF", "CSF")}


@dataclass(frozen=True)
class Region:
    row: Truth
    true: float | None
    names: tuple[str, ...]  # under which a tool may give it, the most exact first
    members: tuple["Region", ...] = ()  # the single labels that make it up, where those are known
    csf: Csf | None = None  # which, if it goes by that name
    by_name_only: bool = False  # scored only for a tool that states it


def truth_keys(dataset: Dataset) -> RegionKeys:
    """Keys that keep any two regions of a scan apart."""
    keys = RegionKeys()
    by_measure = (
        tuple((row.label, own_name(row)) for row in entry.truth if row.measure == measure)
        for entry in dataset.entries
        for measure in dataset.measures  # each may have an atlas of its own
    )
    for rows in set(by_measure):
        # A label's own name comes after any that the user had for it. A parcel may have no id.
        own = {label or name: name for label, name in rows if label or name.startswith("ctx-")}
        keys.tell_apart(own.values())
        # Beside its parcels, aparc+aseg keeps a few voxels under the label of the whole cortex.
        wholes = {name for _, name in rows if region_key(name) in ("leftcortex", "rightcortex")}
        if any(name.startswith("ctx") for name in set(own.values()) - wholes):
            keys.remnants |= wholes.intersection(own.values())
    return keys


def own_name(row: Truth) -> str:
    """Without the id that the truth adds where two rows would have one name."""
    return row.region.removesuffix(f" ({row.label})")


@cache
def _freesurfer_ids(name: str) -> frozenset[int]:
    with suppress(InputError):
        return FREESURFER.find(name)
    return frozenset()


def regions_of(rows: Sequence[Truth], column: TruthColumn, key: RegionKeys) -> list[Region]:
    """A scan's rows, and groups that are summed from its labels."""
    labels = {row.label: row for row in rows if row.label and row.measure == "volume_loss"}
    atlas = next((a for a in _ATLASES if _are_labels_of(a, labels)), None)
    of_freesurfer = atlas is FREESURFER
    total_ml = sum(row.baseline_ml or 0 for row in labels.values())
    context = _Labels(list(labels.values()), of_freesurfer, total_ml)
    singles = {n: context.region(row, column) for n, row in labels.items()}
    by_key = {key(context.names(own.row)[0]): own for own in singles.values()}

    def members(name: str) -> tuple[Region, ...]:
        if of_freesurfer and (ids := _freesurfer_ids(_GROUP_BY_KEY.get(region_key(name), name))):
            return tuple(singles[n] for n in sorted(ids) if n in singles)
        sides = tuple(by_key[side + key(name)] for side in SIDES if side + key(name) in by_key)
        if len(sides) == 2:
            return sides
        if atlas and not of_freesurfer:
            with suppress(InputError):
                return tuple(singles[n] for n in sorted(atlas.find(name)) if n in singles)
        return ()

    found = [
        replace(context.region(row, column), members=_if_whole(members(row.region), row))
        if row.measure == "volume_loss" and (not row.label or _is_group(row))
        else context.region(row, column)
        for row in rows
    ]
    taken = {key(row.region) for row in rows if row.measure == "volume_loss"}
    for name, by_name_only in _groups(singles.values(), atlas):
        if key(name) not in taken and (own := members(name)):
            taken.add(key(name))
            if np.isfinite(mean := by_volume(own, [member.true for member in own])):
                ml = sum(member.row.baseline_ml or 0 for member in own)
                row = Truth("", name, "volume_loss", None, mean, baseline_ml=ml)
                found.append(Region(row, mean, context.names(row), own, None, by_name_only))
    return found


def _are_labels_of(atlas: Atlas, rows: Mapping[int, Truth]) -> bool:
    """A row of a single label may bear the name that the user gave it, so most must agree."""
    same = [
        n in atlas.labels and region_key(atlas.labels[n].name) == region_key(own_name(row))
        for n, row in rows.items()
    ]
    return sum(same) > 0.6 * len(same)


def _if_whole(members: tuple[Region, ...], row: Truth) -> tuple[Region, ...]:
    """A label table may mean other labels by a group's name than FreeSurfer does."""
    ml = sum(member.row.baseline_ml or 0 for member in members)
    return members if np.isclose(ml, row.baseline_ml or ml, rtol=0.01) else ()


def _is_group(row: Truth) -> bool:
    """A group has a label too, if the scan has only one of its labels."""
    return region_key(row.region) in _GROUP_BY_KEY


def _groups(singles: Iterable[Region], atlas: Atlas | None) -> Iterator[tuple[str, bool]]:
    if atlas is FREESURFER:
        yield from ((name, False) for name in _GROUPS)
        yield from ((name, True) for name in _RARER_GROUPS)
    elif atlas:
        yield from ((name, True) for name in _GROUPS)
    for own in singles:
        if match := re.fullmatch(r"(?:Left|ctx[-_]lh)[-_ ](.+)", own.row.region):
            yield match[1], True


def by_volume(members: Sequence[Region], losses: Sequence[float | None]) -> float:
    weights = np.array([member.row.baseline_ml for member in members], float)
    return float(np.average(np.array(losses, float), weights=weights))


@dataclass(frozen=True)
class _Labels:
    """What a scan's other labels say of the meaning of a name."""

    rows: list[Truth]
    of_freesurfer: bool
    total_ml: float

    def region(self, row: Truth, column: TruthColumn) -> Region:
        names = (*[row.region] * (row.region != own_name(row)), *self.names(row))
        csf = self._csf(row) if row.measure == "volume_loss" else None
        return Region(row, getattr(row, column), names, csf=csf)

    def names(self, row: Truth) -> tuple[str, ...]:
        name = own_name(row)
        if csf := self._csf(row):
            return _CSF_NAMES.get(csf, (name,))
        key = region_key(name)
        if (rest := without_side(key)) in ("wm", "cerebralwm"):
            side = key.removesuffix(rest)
            cerebral, whole = f"{side} cerebral wm", f"{side} wm"
            # FreeSurfer's group is of the cerebrum alone, and tissue labels have all of it.
            if rest == "cerebralwm":
                return name, whole
            return (cerebral, name) if self.of_freesurfer else (name, cerebral)
        return (name,)

    def _csf(self, row: Truth) -> Csf | None:
        if region_key(own_name(row)) not in ("csf", "outercsf") or not row.baseline_ml:
            return None
        outer = [
            own
            for own in self.rows
            if region_key(own_name(own)) in ("csf", "outercsf")
            and (own.baseline_ml or 0) > _LEAST_OUTER_CSF * self.total_ml
        ]
        if not row.label:
            return "total" if outer or not self.of_freesurfer else "ventricular"
        if not any("vent" in region_key(own.region) for own in self.rows):
            return "total" if outer or not self.of_freesurfer else "inner"
        return "outer" if any(own.label == row.label for own in outer) else "inner"
