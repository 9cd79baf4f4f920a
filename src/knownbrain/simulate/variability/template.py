"""The brain that is deformed: a model's template or a scan in its space, with any labels."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from knownbrain.anatomy.alignment import coarse
from knownbrain.anatomy.atlas import Atlas, Label, Tissue
from knownbrain.anatomy.segmentation import Segmentation
from knownbrain.core.errors import InputError, blame
from knownbrain.core.notices import notify
from knownbrain.core.volumes import Labels
from knownbrain.fields.warp import resample
from knownbrain.formats.raw import describe
from knownbrain.formats.volumes import VolumeSource, load_image, load_labels
from knownbrain.simulate.inputs import Subject, load_subject, onto, read_label_table
from knownbrain.simulate.variability.model import VariabilityModel

MAX_VOXELS = 150_000_000
_WHOLE_BRAIN = Atlas("the brain mask", {1: Label("brain", Tissue.GM)})
_GROUPS = ("gm", "wm", "ventricles", "hippocampus")


def known_atlas(
    labels: Labels | None, source: object, label_table: str | os.PathLike[str] | None
) -> Atlas | None:
    """What the labels mean, or None if nothing says. Unlike atrophy, a new brain can do without."""
    if labels is None:
        if label_table is not None:
            raise InputError("A label table describes the labels of --seg. Give those too.")
        return None
    atlas = None if label_table is None else read_label_table(label_table)
    with blame(describe(source)):
        try:
            return Segmentation.of(labels, atlas).atlas
        except InputError:
            if atlas is not None:
                raise
        Segmentation.of(labels, _numbered(labels))  # it may still be empty, or a scan
    notify(f"{describe(source)}: Its ids serve as names. For real ones, give --label-table.")
    return None


def _numbered(labels: Labels) -> Atlas:
    ids = np.unique(labels.data).tolist()
    return Atlas("the labels", {n: Label(str(n), Tissue.GM) for n in ids if n})


@dataclass(frozen=True, eq=False)
class Template:
    subject: Subject
    labelled: bool  # if not, its one label is the brain mask
    groups: dict[str, frozenset[int]]  # those that the truth gives beside the single labels


def load_template(
    model: VariabilityModel,
    *,
    image: VolumeSource | None,
    voxel_size: float | None,
    seg: VolumeSource | None,
    label_table: str | os.PathLike[str] | None,
    cavity: dict[str, Any] | None,
) -> Template:
    """`cavity` has the `mask` and `rim` of an atrophy, which needs real tissue classes."""
    scan = model.template if image is None else load_image(image)
    if image is not None:
        _check_space(model, scan, image)
    given = None if seg is None else onto(load_labels(seg), scan.grid, seg)
    atlas = known_atlas(given, seg, label_table)
    labels, atlas = (model.labels, model._atlas) if given is None else (given, atlas)
    if voxel_size is not None:
        voxels = np.prod(scan.grid.shape * scan.grid.spacing) / max(voxel_size, 1e-3) ** 3
        if not (0 < voxel_size <= 8 and voxels <= MAX_VOXELS):
            raise InputError(
                f"Cannot make voxels of {voxel_size:g} mm. Give up to 8, and a size that makes at "
                f"most {MAX_VOXELS:,} of them."
            )
        scan = coarse(scan, voxel_size)
    labels = labels and resample(labels, scan.grid)
    if cavity is not None:
        if labels is not None and atlas is None:
            raise InputError(
                "Atrophy needs each label's tissue class. Give --seg with --label-table."
            )
        subject = load_subject(scan, labels, label_table=atlas, whole=False, **cavity)
    else:
        atlas = atlas or (_numbered(labels) if labels else _WHOLE_BRAIN)
        shown = labels or resample(model.mask, scan.grid)
        subject = load_subject(scan, shown, label_table=atlas, mask=None, rim=0, whole=False)
    present = frozenset(subject.segmentation.ids.tolist())
    groups = {name: subject.segmentation.atlas.group(name) & present for name in _GROUPS}
    told_apart = {name: ids for name, ids in groups.items() if ids and groups["wm"]}
    return Template(subject, labels is not None or cavity is not None, told_apart)


def _check_space(model: VariabilityModel, scan: Any, source: object) -> None:
    """Fields of one place on the anatomy of another would still be true, but not plausible."""
    inside = model.mask.data > 0
    seen, own = resample(scan, model.template.grid, "linear").data[inside], model.template.data
    if np.count_nonzero(seen) < 0.5 * seen.size:
        raise InputError(
            f"{describe(source)}: It is blank over much of the template's brain. "
            "Register it to the model's template first."
        )
    if seen.std() and own[inside].std() and abs(np.corrcoef(seen, own[inside])[0, 1]) < 0.3:
        notify(f"{describe(source)} is unlike the template. Is it in its space?", routine=False)
