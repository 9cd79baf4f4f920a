"""The labels of a diffusion atlas, and each patient's lesions in them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from knownbrain.anatomy.head import Head
from knownbrain.anatomy.labels.any_atlas import known_atlas, numbered
from knownbrain.anatomy.labels.atlas import Atlas, Label, Tissue
from knownbrain.anatomy.labels.labelling import Labelling, refuse_lone_table
from knownbrain.anatomy.labels.segmentation import Segmentation, some
from knownbrain.anatomy.tensors.eigen import Eigen, anisotropy, unpacked
from knownbrain.changes.diffusion.lesions import Shape, lesion_voxels
from knownbrain.changes.diffusion.pathology import Pathology
from knownbrain.changes.diffusion.reading import on_atlas
from knownbrain.core.errors import InputError, blame
from knownbrain.core.spelling import spelled
from knownbrain.core.text import name_key, parse_id
from knownbrain.core.volumes import Image, Labels
from knownbrain.fields.warp import resample
from knownbrain.formats.raw import describe
from knownbrain.formats.volumes import VolumeSource
from knownbrain.registration.misalignment import FitCheck
from knownbrain.runtime.notices import notify

EVERYWHERE = "all"
_SAME_BRAIN, _OTHER_BRAIN = 0.9, 0.7


def load_regions(
    eigen: Eigen,
    seg: VolumeSource | None,
    label_table: str | os.PathLike[str] | None,
    threshold: float,
    names: Sequence[str],
) -> Segmentation:
    """`names` are those that the user asks for."""
    if seg is None:
        refuse_lone_table(label_table)
        if not (white := anisotropy(eigen.values) > threshold).any():
            raise InputError(
                f"No tensor has an FA above {threshold:g}. Give labels as {spelled('--dwi-seg')}."
            )
        notify(
            f"There is no {spelled('--dwi-seg')}, so label 1, named wm, is where FA is above "
            f"{threshold:g}."
        )
        atlas = Atlas("the mask of FA", {1: Label("wm", Tissue.WM)})
        return Segmentation.unchecked(Labels(unpacked(white, eigen.mask), eigen.grid), atlas)
    stored = Labelling.read(seg, label_table)
    labels = Labels(on_atlas(stored.labels, eigen.grid, seg), eigen.grid)
    if not labels.data[eigen.mask].any():
        raise InputError(f"{describe(seg)}: None of its labels has a tensor. Is it of this scan?")
    fa = Image(unpacked(anisotropy(eigen.values), eigen.mask), eigen.grid)
    FitCheck(fa, "the tensors' FA", "warn", loose=True).labels(stored.labels, stored.name)
    # A few ids are more often tracts than tissues, unless the user calls them by a tissue's name.
    by_id = all(parse_id(name) is not None or name_key(name) == EVERYWHERE for name in names)
    plain = by_id and stored.atlas is None and labels.data.max() <= max(Tissue)
    known = None if plain else known_atlas(replace(stored, labels=labels))
    return Segmentation.unchecked(labels, known or numbered(labels))


def regions_of_head(head: Head, eigen: Eigen, source: object) -> Segmentation:
    """The T1's labels on the tensors' grid, once it is clear that both lie in one space."""
    scan = (head.template[0] if head.template else head).segmented
    labels = resample(scan.labels, eigen.grid)
    warn_if_misregistered(
        labels.data > 0, eigen, f"{describe(source)}: The T1's brain", refuse=True
    )
    return Segmentation.unchecked(labels, scan.segmentation.atlas)


def warn_if_misregistered(
    brain: np.ndarray, eigen: Eigen, name: str, *, refuse: bool = False
) -> None:
    """A grid can cover the tensors though its brain lies elsewhere."""
    # Of the smaller, since tensors may be a slab, white matter alone, or a whole head.
    shared = (brain & eigen.mask).sum() / max(min(int(brain.sum()), int(eigen.mask.sum())), 1)
    text = (
        f"{name} and the tensors overlap by only {shared:.0%}, so displacement fields would move "
        "the wrong anatomy. Register the tensors to the baseline."
    )
    if refuse and shared < _OTHER_BRAIN:
        raise InputError(text)
    if shared < _SAME_BRAIN:
        notify(text, routine=False)


def ids_of(name: str, segmentation: Segmentation) -> frozenset[int]:
    present = segmentation.ids[1:].tolist()
    if name_key(name) == EVERYWHERE:
        return frozenset(present)
    if not (ids := segmentation.atlas.find(name) & set(present)):
        raise InputError(
            f"There is no label {name} in {segmentation.atlas.title}. It has {some(present, 12)}."
        )
    return ids


@dataclass(frozen=True, eq=False)
class PathologyMasks:
    """On the atlas. Where two pathologies cover a voxel, the later one wins."""

    pathologies: Sequence[Pathology]
    segmentation: Segmentation
    mask: np.ndarray  # of the voxels with a tensor
    shape: Shape
    growing: bool

    @cached_property
    def regions(self) -> dict[str, frozenset[int]]:
        return {p.name: ids_of(p.name, self.segmentation) for p in self.pathologies}

    def sample(self, rng: np.random.Generator, progress: float, tell: bool = False) -> np.ndarray:
        """Each voxel's pathology, counted from 1. A growing lesion has `progress` of its extent."""
        out = np.zeros(self.mask.shape, np.int32, order="F")
        for n, (pathology, own) in enumerate(
            zip(self.pathologies, rng.spawn(len(self.pathologies)), strict=True), 1
        ):
            region = self.segmentation.mask(self.regions[pathology.name]) & self.mask
            count = pathology.voxels(available := int(np.count_nonzero(region)))
            with blame(f"The pathology of {pathology.name}"):
                if not 0 < count <= available:
                    raise InputError(
                        f"It asks for {count:,} voxels, and the region has {available:,} with a "
                        "tensor."
                    )
            if count == available and not self.growing:
                out[region] = n
                continue
            voxels, pieces = lesion_voxels(
                region, count, self.shape, self.segmentation.labels.grid.spacing, own
            )
            if pieces > 1 and tell:
                notify(
                    f"No one piece of {pathology.name} has {count:,} voxels, so its lesion has "
                    f"{pieces}."
                )
            out[*voxels[: round(count * progress) if self.growing else count].T] = n
        return out
