"""A head at one time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from knownbrain.anatomy.cortex.blending import enclosed_by
from knownbrain.anatomy.cortex.cortex import PialEdit
from knownbrain.anatomy.cortex.hemispheres import Hemisphere
from knownbrain.anatomy.cortex.reading import out_of_view
from knownbrain.anatomy.displacement import Displacement
from knownbrain.anatomy.head import Head
from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.lesions.state import LesionState
from knownbrain.anatomy.tensors.state import SubjectTensors, TensorState
from knownbrain.anatomy.tissues.partial_volumes import tissue_labels
from knownbrain.core.errors import InputError
from knownbrain.core.grid import Box, Grid
from knownbrain.core.padded import padded
from knownbrain.core.spelling import spelled
from knownbrain.core.surface import HEMISPHERES, Surface
from knownbrain.core.volumes import Field, Image, Labels, embed, require, stacked
from knownbrain.fields.algebra import compose, invert, on_grid
from knownbrain.fields.jacobian import least_corner_jacobian
from knownbrain.fields.motion import ScannerTransform
from knownbrain.fields.warp import warp

_STILL_MM = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Anatomy:
    """A head at one time, in the baseline's space: what it was, and what has happened to it.

    `load_anatomy` makes one, and each `Change` turns one into another. Surfaces and partial
    volumes are edited first, and the displacement field then moves all of it. Coordinates are RAS
    millimetres. What is costly is computed when first needed, and kept for later simulations.

    A change of your own needs only `grid`, `mask` and `displaced`, and a measure also `forward`
    and `surfaces`. The fields of this class are not part of the public API.

    Examples:
        >>> anatomy = kb.load_anatomy("T1.mgz", seg="aparc+aseg.mgz")
        >>> later = kb.Atrophy({"hippocampus": "5%"}).apply(anatomy, 1, np.random.default_rng())
        >>> round(float(kb.jacobian(later.forward).data[anatomy.mask("hippocampus")].mean()), 3)
        0.95
    """

    structural: Head | None = None
    displacement: Displacement | None = None
    edit: PialEdit | None = None
    lesions: LesionState | None = None
    tensors: TensorState | None = None
    pose: ScannerTransform | None = None  # from the points of its scan to its own
    # What the changes tell the result.
    regions: Mapping[str, frozenset[int] | np.ndarray] = field(default_factory=dict)
    groups: Mapping[str, frozenset[int]] = field(default_factory=dict)  # that nobody named
    maps: Mapping[str, Any] = field(default_factory=dict)  # 0 where nothing moves
    record: Mapping[str, Any] = field(default_factory=dict)
    checks: Mapping[str, float] = field(default_factory=dict)
    views: Mapping[str, tuple[np.ndarray, Box]] = field(default_factory=dict)  # by measure
    summary: Mapping[str, Any] = field(default_factory=dict)  # of all its scans, for the manifest
    options: Mapping[str, Any] = field(default_factory=dict)  # with which it was read
    notices: tuple[str, ...] = ()  # of that

    def __repr__(self) -> str:
        head = self.structural
        parts = {
            f"a scan of {head and head.image.grid}": head,
            "labels": head and head.labelling,
            "surfaces": head and head.cortex,
            **(head.contrasts if head else {}),
            "tensors": self.tensors,
            "lesions": self.lesions or (head and head.lesion_mask is not None),
            "thinning": self.edit,
            "a displacement field": self.displacement,
        }
        return f"<Anatomy: {'; '.join(name for name, part in parts.items() if part) or 'empty'}>"

    @property
    def grid(self) -> Grid:
        """The box of the scan's voxels that can move: the brain and the CSF around it."""
        return self.head.segmented.grid

    def mask(self, region: str | int) -> np.ndarray:
        """The voxels of a region at baseline.

        Args:
            region: A label's id or name, or a group such as `"cortex"` or `"brain"`.

        Returns:
            A boolean array on `grid`.

        Examples:
            >>> anatomy = kb.load_anatomy("T1.mgz", seg="aparc+aseg.mgz")
            >>> anatomy.mask("hippocampus").shape == anatomy.grid.shape
            True
        """
        segmentation = self.head.segmented.segmentation
        return segmentation.mask(segmentation.atlas.find(str(region)))

    @property
    def forward(self) -> Field:
        """Where each point of the baseline has gone, in mm. It is 0 if nothing has moved."""
        if self.displacement:
            return self.displacement.forward
        return Field(np.zeros((*self.grid.shape, 3), np.float32, order="F"), self.grid)

    @cached_property
    def surfaces(self) -> dict[str, Surface]:
        """As they lie now, by names such as `lh.pial`. Empty for a head without surfaces."""
        if not (cortex := self.structural and self.structural.cortex):
            return {}
        pairs = {"white": cortex.whites, "pial": self.thinned_pials}
        return {
            f"{side}.{kind}": self.displacement.moved(surface) if self.displacement else surface
            for kind, pair in pairs.items()
            for side, surface in zip(HEMISPHERES, pair, strict=True)
        }

    def displaced(self, field: Field) -> "Anatomy":
        """The anatomy after each point, from where it lies now, has moved by a field.

        Args:
            field: A forward displacement field in RAS mm, on any grid. It must be 0 towards the
                faces of `grid`, where the skull is.

        Returns:
            A new anatomy, whose field is the one so far and then this one.

        Raises:
            InputError: The field folds, or moves the skull.

        Examples:
            >>> anatomy = kb.load_anatomy("T1.mgz", seg="aparc+aseg.mgz")
            >>> shift = 0.1 * anatomy.mask("hippocampus")[..., None] * [0, 0, 1]
            >>> round(float(anatomy.displaced(kb.Field(shift, anatomy.grid)).forward.data.max()), 2)
            0.1
        """
        require(field, Field)
        forward, segmented = compose(self.forward, field), self.head.segmented
        if not (np.isfinite(forward.data).all() and least_corner_jacobian(forward) > 0):
            raise InputError("The displacement field folds. Make it smaller or smoother.")
        for axis, (span, size) in enumerate(
            zip(segmented.box, segmented.image.grid.shape, strict=True)
        ):
            inner_faces = [0] * (span.start > 0) + [-1] * (span.stop < size)
            if np.abs(forward.data.take(inner_faces, axis)).max(initial=0) > _STILL_MM:
                raise InputError(
                    "The displacement field moves the skull, where the head would tear. Let it "
                    "fade to 0 inside `anatomy.grid`."
                )
        asked = self.displacement.asked if self.displacement else None
        displacement = Displacement(forward, invert(forward, check=False), asked)
        return replace(self, displacement=displacement, checks={})

    # The rest serves the pipeline.

    @property
    def head(self) -> Head:
        if self.structural is None:
            raise InputError(
                f"There is no scan to change. Give a T1 scan, or {spelled('--subject')}, or "
                f"ask for a synthetic subject with {spelled('--variability')}."
            )
        return self.structural

    @property
    def named(self) -> list[str]:
        """The regions that the changes name."""
        parts = (self.edit, self, self.tensors)
        return [name for part in parts if part for name in part.regions]

    @cached_property
    def thinned_pials(self) -> list[Surface]:
        """Before any displacement."""
        assert self.head.cortex
        return self.head.cortex.pials(self.edit.depths if self.edit else None)

    @cached_property
    def swept(self) -> np.ndarray:
        """The fraction of each voxel of `grid` that thinning has turned from cortex into CSF."""
        before, after = self._enclosed
        return np.asfortranarray(before - after, np.float32)

    @cached_property
    def _enclosed(self) -> tuple[np.ndarray, np.ndarray]:
        cortex, grid = self.head.cortex, self.grid
        assert cortex
        before = self.head.once(grid, lambda: enclosed_by(cortex.pials(), grid))
        return before, enclosed_by(self.thinned_pials, grid)

    @cached_property
    def blended(self) -> np.ndarray:
        """The partial volumes from the surfaces, in the box of the head's `blend`."""
        blend = self.head.blend
        if self.edit and self.edit.depths.any():
            return blend.thinned(self.thinned_pials)
        return blend.fractions

    def labels_and_tissues(self) -> tuple[Labels, Labels]:
        """On the whole scan, less the voxels that thinning has turned mostly into CSF."""
        head, own, grid = self.head, self.head.segmented, self.head.image.grid
        if head.by_surfaces:
            tissues, given = tissue_labels(self.blended), head.segmentation
            gone = (self.blended[0] > 0.5) & (head.blend.fractions[0] <= 0.5)
        elif self.edit:
            before, after = self._enclosed
            gone = (before >= 0.5) & (after < 0.5) & (own.tissues == Tissue.GM.value)
            tissues, given = np.where(gone, np.uint8(Tissue.CSF), own.tissues), own.segmentation
        else:
            return own.labels, padded(Labels(own.tissues, own.grid), grid)
        classes = padded(Labels(tissues, own.grid), grid)
        if given is None:
            return classes, classes
        labels = (given.labels if head.by_surfaces else own.labels).data.copy(order="F")
        gone = embed(gone, own.box, grid) & np.isin(labels, list(given.atlas.group("gm")))
        labels[gone] = Tissue.CSF if given.atlas.zero_is_fixed else 0
        return Labels(labels, grid), classes

    @cached_property
    def subject_tensors(self) -> SubjectTensors:
        """The tensors lie in the input's space, which for a synthetic subject is the template's."""
        tensors = self.tensors
        assert tensors
        if tensors.backward:
            return tensors.resolved(tensors.backward())
        template = self.structural.template if self.structural else None
        backward = None
        for step in filter(None, (self.displacement, template[1] if template else None)):
            there = step.backward
            backward = (
                compose(backward, there) if backward else on_grid(there, tensors.atlas.eigen.grid)
            )
        return tensors.resolved(backward)

    def as_baseline(self) -> "Anatomy":
        """A head of its own, resampled through the field: a synthetic subject."""
        own, moved = self.head, self.displacement
        assert moved
        cortex, fractions, labelling = own.cortex, own.fractions, own.labelling
        if cortex:
            sides = [Hemisphere(moved.moved(s.white), moved.moved(s.pial)) for s in cortex.sides]
            parcels = cortex.parcels.without([out_of_view(s, own.image.grid) for s in sides])
            cortex = replace(cortex, sides=sides, parcels=parcels)
        if fractions is not None:
            maps = (Image(part, own.image.grid) for part in fractions)
            fractions = stacked(warp(image, moved.backward, "linear").data for image in maps)
        if labelling:
            labelling = replace(labelling, labels=warp(labelling.labels, moved.backward))
        if (lesions := own.lesion_mask) is not None:
            lesions = warp(Labels(lesions, own.image.grid), moved.backward).data > 0
        head = Head(
            image=warp(own.image, moved.backward, "linear"),  # scans come from the template itself
            source=own.source,
            labelling=labelling,
            cortex=cortex,
            fractions=fractions,
            lesion_mask=lesions,
            inputs=own.inputs,
            template=(own, moved),
        )
        return replace(self, structural=head, displacement=None, groups={})
