"""A baseline scan with all that is known of it. What is costly is computed when first needed."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from knownbrain.anatomy.cortex.blending import Blend, blend_of, enclosed_by
from knownbrain.anatomy.cortex.cortex import Cortex, nearest_cortex_voxels
from knownbrain.anatomy.displacement import Displacement
from knownbrain.anatomy.labels.atlas import TISSUE_LABELS, Tissue
from knownbrain.anatomy.labels.cavity import add_outer_csf, default_rim
from knownbrain.anatomy.labels.labelling import Labelling
from knownbrain.anatomy.labels.segmentation import Segmentation
from knownbrain.anatomy.lesions.mask import with_lesions_as_white
from knownbrain.anatomy.segmented import SegmentedScan
from knownbrain.anatomy.tissues.partial_volumes import measure_fractions, tissue_labels, with_rim
from knownbrain.anatomy.tissues.preparation import find_tissues
from knownbrain.core.errors import InputError, blame
from knownbrain.core.grid import Box, bounding_box
from knownbrain.core.spelling import spelled
from knownbrain.core.volumes import Image, Labels, embed
from knownbrain.fields.warp import warp
from knownbrain.formats.raw import describe
from knownbrain.runtime.notices import collect_notices, notify, progress, recall

T = TypeVar("T")


@dataclass(frozen=True, eq=False, kw_only=True)
class Head:
    """All but `room_mm` and `by_surfaces` must stay as it is, since copies share their cache."""

    image: Image
    source: Any  # what the image was read from
    labelling: Labelling | None = None
    cavity: np.ndarray | None = None  # the intracranial mask, on the whole scan
    lesion_mask: np.ndarray | None = None  # of the lesions that the scan has
    rim: float | None = None
    cortex: Cortex | None = None
    fractions: np.ndarray | None = None  # the partial volumes that the user gave
    # The further ones by name, each with what it was read from. A template keeps them.
    contrasts: Mapping[str, tuple[Image, Any]] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)  # by role, for the manifest
    template: "tuple[Head, Displacement] | None" = None  # that a synthetic subject was made from
    room_mm: float = 0  # widens the box that can move. With infinity, it is the whole image
    by_surfaces: bool = False  # takes the tissue classes from the surfaces, and not the labels
    _cache: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave the first time. Every later result gets its notices too."""
        if key in self._cache:
            recall(self._cache[key][1])
        else:
            with collect_notices() as notices:
                self._cache[key] = make(), notices
        return self._cache[key][0]

    @property
    def given(self) -> "Head":
        """The head that was read, which for a synthetic subject is its template."""
        return self.template[0] if self.template else self

    @property
    def segmented(self) -> SegmentedScan:
        """The scan with its tissue classes, in the box that can move."""
        return self.once(("segmented", self.room_mm, self.by_surfaces), self._with_lesions)

    @property
    def segmentation(self) -> Segmentation | None:
        """The labels that the user gave, on the whole scan."""
        own = self.labelling
        if own and self.template:  # whose labels have been checked
            return Segmentation.unchecked(own.labels, self.template[0].segmented.segmentation.atlas)
        return self.once("segmentation", lambda: own.segmentation(self.image)) if own else None

    @property
    def cerebrum(self) -> np.ndarray:
        """The voxels that the pial surfaces reach into."""
        cortex = self.cortex
        assert cortex
        return self.once("cerebrum", lambda: enclosed_by(cortex.pials(), self.image.grid) > 0)

    @property
    def blend(self) -> Blend:
        """The partial volumes, with the cortex's taken from its surfaces."""
        return self.once("blend", self._blend)

    @property
    def cortex_voxels(self) -> np.ndarray:
        """For each vertex, the indices in the box of the voxel of cortex that it belongs to."""
        assert self.cortex
        segmented, points = self.segmented, self.cortex.midthickness
        return self.once(
            ("cortex", segmented), lambda: nearest_cortex_voxels(segmented.segmentation, points)
        )

    def partial_volumes(self) -> np.ndarray:
        """Of the whole scan, as given or as its intensities show them."""
        if self.fractions is not None:
            return self.fractions
        return measure_fractions(self.image, self.source, self.segmented.whole_tissues > 0)

    def _with_lesions(self) -> SegmentedScan:
        if self.lesion_mask is None:
            return self._segmented()
        name = describe(self.inputs["lesion_mask"])
        return with_lesions_as_white(self._segmented(), self.lesion_mask, name)

    def _segmented(self) -> SegmentedScan:
        scan, grid, rim = self.image, self.image.grid, self.rim
        if self.by_surfaces:
            tissues = tissue_labels(self.blend.fractions)
            return SegmentedScan.of_tissues(scan, self.blend.box, tissues)
        if self.template:
            return self._from_template(*self.template)
        whole = self.room_mm == math.inf
        if (labelling := self.labelling) is None:
            labels = self.once("labels", self._found_labels)
            labelling = Labelling(labels, describe(self.source), TISSUE_LABELS)
            if rim is None and self.cavity is None and not whole:  # they hold little outer CSF
                rim = default_rim(grid.spacing)
        used = labelling.labels.data > 0
        margin_mm = default_rim(grid.spacing) if rim is None else rim
        box = self._box(used if self.cavity is None else used | self.cavity, margin_mm)
        if self.cortex and (known := self.segmentation):  # which has been checked already
            part = Labels(known.labels.data[box], grid.crop(box))
            segmentation = Segmentation.unchecked(part, known.atlas)
        else:
            segmentation = labelling.segmentation(scan, box)
        with blame(labelling.name if self.cavity is None else describe(self.inputs.get("mask"))):
            tissues = add_outer_csf(
                segmentation.tissues(),
                grid.spacing,
                labelled=None if segmentation.atlas.zero_is_fixed else segmentation.rank > 0,
                mask=None if self.cavity is None else self.cavity[box],
                rim=0 if whole and rim is None else rim,
            )
        _warn_if_blank(scan.data[box], tissues, labelling.name)
        return SegmentedScan(scan, labelling.labels, box, segmentation, tissues)

    def _box(self, used: np.ndarray, margin_mm: float) -> Box:
        grid = self.image.grid
        margin = np.minimum(np.ceil((self.room_mm + margin_mm) / grid.spacing) + 2, grid.shape)
        return grid.widen(bounding_box(used) or grid.whole, margin.astype(int))

    def _from_template(self, template: "Head", displacement: Displacement) -> SegmentedScan:
        """With the CSF that the template was given."""
        own, grid, backward = template.segmented, self.image.grid, displacement.backward
        labels = self.labelling.labels if self.labelling else warp(own.labels, backward)
        tissues = warp(Labels(own.whole_tissues, grid), backward).data.astype(np.uint8)
        box = self._box((tissues > 0) | (labels.data > 0), 0)
        part = Labels(labels.data[box], grid.crop(box))
        segmentation = Segmentation.unchecked(part, own.segmentation.atlas)
        return SegmentedScan(self.image, labels, box, segmentation, tissues[box])

    def _found_labels(self) -> Labels:
        grid = self.image.grid
        if self.cortex:
            return Labels(embed(tissue_labels(self.blend.fractions), self.blend.box, grid), grid)
        if self.fractions is not None:
            return Labels(tissue_labels(self.fractions), grid)
        notify(
            f"There is no {spelled('--seg')}, so the scan is segmented as by "
            "`knownbrain prepare --tissues anatomical`."
        )
        # The classic classes can call the outer cortex CSF, which would then expand and not shrink.
        with blame(describe(self.source)):
            found = find_tissues(self.image, None, "anatomical")
        return Labels(found.on_scan(found.labels), grid)

    def _blend(self) -> Blend:
        assert self.cortex
        scan, grid, segmentation = self.image, self.image.grid, self.segmentation
        cerebrum = self.cerebrum
        if self.fractions is not None:
            own = self.fractions
        elif self.cavity is not None:
            own = measure_fractions(scan, self.source, self.cavity | cerebrum)
        elif segmentation:
            labelled = segmentation.tissues() > Tissue.FIXED.value
            own = measure_fractions(scan, self.source, with_rim(labelled | cerebrum, grid))
        else:
            own = self._without_labels(cerebrum)
        progress("Voxelising the surfaces", 0.3)
        return blend_of(self.cortex, grid, cerebrum, own, segmentation)

    def _without_labels(self, cerebrum: np.ndarray) -> np.ndarray:
        seg, mask = spelled("--seg"), spelled("--mask")
        notify(f"There is no {seg}, so all but the cortex is segmented as by `prepare`.")
        try:
            return measure_fractions(self.image, self.source, None)
        except InputError:  # the surfaces have shown that it is a T1, so it is a phantom or a part
            notify(
                "No whole brain was found in the scan. What lies more than a rim outside the "
                f"surfaces stays as it is, and has no partial volumes. {mask} or {seg} would "
                "tell more.",
                routine=False,
            )
            return measure_fractions(self.image, self.source, with_rim(cerebrum, self.image.grid))


def _warn_if_blank(intensities: np.ndarray, tissues: np.ndarray, name: str) -> None:
    brain = tissues > Tissue.CSF.value
    if (empty := np.count_nonzero(brain & (intensities == 0)) / np.count_nonzero(brain)) > 0.1:
        notify(
            f"The scan is 0 under {100 * empty:.0f} % of the tissue in {name}. "
            "Check that both are of the same person and in the same space.",
            routine=False,
        )
