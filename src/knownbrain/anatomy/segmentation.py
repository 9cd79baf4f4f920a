"""A label image together with what its ids mean."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from knownbrain.anatomy.atlas import BRAIN, TISSUE_LABELS, Atlas, Label, Tissue
from knownbrain.anatomy.freesurfer import FREESURFER
from knownbrain.core.errors import InputError
from knownbrain.core.notices import notify
from knownbrain.core.volumes import Labels

MAX_LABELS = 20_000
# The share of the labelled voxels whose ids an atlas must know, to be the right atlas.
_KNOWN_SHARE = 0.95
# Ids 2 and 3 are GM and WM in tissue labels, and the reverse in FreeSurfer's. With fewer than this
# share of the voxels above id 4, the ids alone do not tell which is meant.
_TELLING_SHARE = 0.2
_LARGEST_DIRECT_ID = 1 << 20


@dataclass(frozen=True, eq=False)
class Segmentation:
    labels: Labels
    atlas: Atlas
    ids: np.ndarray  # those that occur, and always 0, in order
    rank: np.ndarray  # for each voxel, the place of its id in `ids`

    @classmethod
    def of(cls, labels: Labels, atlas: Atlas | None = None) -> "Segmentation":
        """Without an atlas, the labels must be FreeSurfer's or tissue labels."""
        ids, counts, rank = _census(labels.data)
        if len(ids) == 1:
            raise InputError("No voxel has a label. Give a segmentation of this scan.")
        if len(ids) > MAX_LABELS or _is_grainy(labels.data, len(ids)):
            raise InputError(
                f"Its {len(ids):,} values change from voxel to voxel, so it is a scan and not a "
                "label image. Give a segmentation, such as aparc+aseg.mgz."
            )
        given = atlas is not None
        atlas = atlas or (TISSUE_LABELS if ids.max() <= max(Tissue) else FREESURFER)
        unknown = ~np.isin(ids, [0, *(n for n, known in atlas.labels.items() if known.classified)])
        if counts[unknown].sum() > (1 - _KNOWN_SHARE) * counts[1:].sum():
            listed = some(ids[unknown].tolist())
            if given:
                raise InputError(f"The ids {listed} have no class in {atlas.title}. Add them.")
            raise InputError(
                f"These are neither FreeSurfer's ids nor tissue labels (0 fixed, 1 CSF, 2 GM, "
                f"3 WM): it holds {listed}. Describe them with --label-table (id, name, class)."
            )
        extra = {n: Label(str(n), Tissue.GM, classified=False) for n in ids[unknown].tolist()}
        atlas = replace(atlas, labels={**extra, **atlas.labels}) if extra else atlas
        _check_classes(atlas, ids[1:].tolist())
        segmentation = cls(labels, atlas, ids, rank)
        if not given and counts[ids > max(Tissue)].sum() < _TELLING_SHARE * counts[1:].sum():
            _check_layers(segmentation)
        return segmentation

    @classmethod
    def unchecked(cls, labels: Labels, atlas: Atlas) -> "Segmentation":
        """For labels that have been checked, or that were made from such."""
        ids, _, rank = _census(labels.data)
        return cls(labels, atlas, ids, rank)

    def per_voxel(self, values: np.ndarray) -> np.ndarray:
        """Spread one value for each of `ids` over the voxels."""
        return values.take(self.rank.T).T

    def tissues(self) -> np.ndarray:
        labels = self.atlas.labels
        classes = [labels[n].tissue if n in labels else Tissue.FIXED for n in self.ids.tolist()]
        return self.per_voxel(np.array(classes, np.uint8))

    def mask(self, ids: Iterable[int]) -> np.ndarray:
        return self.per_voxel(np.isin(self.ids, list(ids)))


def white_matter(tissues: np.ndarray) -> np.ndarray:
    """White matter, or all tissue if the labels do not tell it from grey."""
    white = tissues == Tissue.WM.value
    return white if white.any() else tissues == Tissue.GM.value


def some(items: list[int] | list[str], most: int = 6) -> str:
    """The start of a list, for a message."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(str(item) for item in items[:most]) + rest


def _census(data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    flat = data.ravel(order="F")
    if flat.max() > _LARGEST_DIRECT_ID:
        ids = np.union1d(flat, [0])
        rank = ids.searchsorted(flat)
        return ids, np.bincount(rank), rank.reshape(data.shape, order="F")
    counts = np.bincount(flat)
    ids = np.union1d(np.flatnonzero(counts), [0])
    places = np.zeros(len(counts), np.intp)
    places[ids] = np.arange(len(ids))
    return ids, counts[ids], places.take(flat).reshape(data.shape, order="F")


def _is_grainy(data: np.ndarray, values: int) -> bool:
    first, second = data[:-1, ::3, ::3], data[1:, ::3, ::3]
    both = (first > 0) & (second > 0)
    return values > 32 and np.count_nonzero(both & (first != second)) > 0.6 * both.sum()


def _check_layers(segmentation: Segmentation) -> None:
    """Grey matter lies outside white matter, if the ids were read the right way round."""
    tissues = segmentation.tissues()[:, ::2, ::2]
    outside = tissues <= Tissue.CSF.value
    exposed = np.concatenate([tissues[1:][outside[:-1]], tissues[:-1][outside[1:]]])
    grey, white = (np.count_nonzero(exposed == tissue.value) for tissue in BRAIN)
    if white <= 2 * grey or not (tissues == Tissue.GM.value).any():
        return
    doubt = f"Read as {segmentation.atlas.title}, the labels have white matter outside the grey."
    remedy = "If ids 2 and 3 mean the reverse, say so with --label-table (id, name, class)."
    if not segmentation.atlas.zero_is_fixed:
        raise InputError(f"{doubt} {remedy}")
    notify(f"{doubt} {remedy}", routine=False)


def _check_classes(atlas: Atlas, ids: list[int]) -> None:
    if not any(atlas.labels[n].tissue in BRAIN for n in ids):
        raise InputError(
            f"None of its labels is brain tissue in {atlas.title}. If it is a mask, give it as "
            "--mask. Tissue labels are 1 for CSF, 2 for GM and 3 for WM."
        )
    if unclassified := [n for n in ids if not atlas.labels[n].classified]:
        notify(
            f"The ids {some(unclassified)} have no tissue class in {atlas.title}. "
            "They count as brain, but as neither gm nor wm."
        )
