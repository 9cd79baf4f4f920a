"""Labels in any atlas, for the commands that need no tissue classes."""

import os
from dataclasses import replace

import numpy as np

from knownbrain.anatomy.atlas import Atlas, Label, Tissue
from knownbrain.anatomy.segmentation import Segmentation
from knownbrain.core.errors import InputError, blame
from knownbrain.core.notices import notify
from knownbrain.core.volumes import Labels
from knownbrain.formats.raw import describe
from knownbrain.formats.tables import NoTableError
from knownbrain.simulate.inputs import read_label_table, refuse_lone_table

_FREESURFER_WHITE = (2, 41)


def known_atlas(
    labels: Labels | None, source: object, label_table: str | os.PathLike[str] | None
) -> Atlas | None:
    """What the labels mean, or None if nothing says."""
    if labels is None:
        refuse_lone_table(label_table)
        return None
    atlas = None if label_table is None else _named(label_table)
    with blame(describe(source)):
        if atlas is not None:
            return Segmentation.of(labels, atlas).atlas
        try:
            if _could_be_known(labels.data):
                return Segmentation.of(labels).atlas
        except InputError:
            pass
        Segmentation.of(labels, numbered(labels))  # it may still be empty, or a scan
    notify(f"{describe(source)}: Its ids serve as names. For real ones, give --label-table.")
    return None


def _could_be_known(ids: np.ndarray) -> bool:
    """Any atlas that counts from 1 has FreeSurfer's ids, but not that much of 2 and of 41."""
    least = 0.08 * np.count_nonzero(ids)
    white = (np.count_nonzero(ids == n) > least for n in _FREESURFER_WHITE)
    return bool(ids.max() <= max(Tissue) or all(white))


def numbered(labels: Labels) -> Atlas:
    ids = np.unique(labels.data).tolist()
    return _classless(Atlas("the labels", {n: Label(str(n), Tissue.GM) for n in ids if n}))


def _named(path: str | os.PathLike[str]) -> Atlas:
    try:
        return read_label_table(path)
    except NoTableError:
        return _classless(read_label_table(path, classes=False))


def _classless(atlas: Atlas) -> Atlas:
    """All its labels count as brain, and none as grey or white."""
    return replace(atlas, groups={"gm": (), "cortex": ()})
