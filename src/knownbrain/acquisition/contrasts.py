"""A session with further contrasts. Each is resampled once, from its own grid onto its own grid."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from knownbrain.acquisition.base import TimePoint
from knownbrain.acquisition.lesions import LesionContrast, placed_lesions
from knownbrain.acquisition.renderers.conservation import not_below
from knownbrain.acquisition.renderers.conserving import ConservingWarp, PlainWarp
from knownbrain.acquisition.renderers.placement import Placement
from knownbrain.acquisition.scanner.intensity import check_magnitude, white_level
from knownbrain.acquisition.scanner.model import IntensityEffects, Poses
from knownbrain.acquisition.scanner.parameters import ScannerParameters
from knownbrain.acquisition.scanner.reacquisition import Reacquisition, denoised
from knownbrain.acquisition.sources import IntensitySource
from knownbrain.acquisition.structural import StructuralAcquisition
from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.head import Head
from knownbrain.anatomy.labels.atlas import TISSUE_LABELS, Tissue
from knownbrain.anatomy.labels.segmentation import Segmentation, white_matter
from knownbrain.anatomy.segmented import SegmentedScan
from knownbrain.core.errors import InputError, blame
from knownbrain.core.grid import Box, Grid
from knownbrain.core.volumes import Field, Image, Labels
from knownbrain.fields.motion import ScannerTransform
from knownbrain.fields.warp import resample, warp, warp_extended
from knownbrain.formats.raw import describe
from knownbrain.registration.across_contrasts import SURE_MATCH, ContrastAlignment, align_contrast
from knownbrain.runtime.notices import notify, progress

# Between two scans of a session, the head moves by this part of what it does between sessions.
_WITHIN_A_SESSION = 0.1
_OUT_OF_VIEW, _MOST_POINTS = 0.001, 50_000
_ROUNDING = 1e-3  # of a mask that is sampled at its own voxels


class SessionAcquisition(StructuralAcquisition):
    """The T1, and then each further contrast of the same anatomy in nearly the same pose."""

    @cached_property
    def _contrasts(self) -> list["FurtherContrast"]:
        head = self._head
        return [FurtherContrast(name, head, self._poses) for name in head.given.contrasts]

    @cached_property
    def _warp(self) -> ConservingWarp | PlainWarp:
        """The renderers that start from maps know T1 contrast alone."""
        if isinstance(self.renderer, ConservingWarp | PlainWarp):
            return self.renderer
        return ConservingWarp.fit(self._poses.scan, self._sources)

    def record(self, anatomy: Anatomy, point: TimePoint) -> dict[str, Any]:
        records = {own.name: own.record(anatomy, point) for own in self._contrasts}
        return super().record(anatomy, point) | {"contrasts": records}

    def summary(self) -> dict[str, Any]:
        found = {}
        for own in self._contrasts:  # fitted now, so that a refusal comes before any scan
            with blame(own.file):
                fitted = self._warp.fit_contrast(own.source, thinned=self._thinned)
                if self._baseline.lesions:
                    fitted["lesions_as_in"] = self.lesion_contrast(own.source, own.name).like
            found[own.name] = own.summary | fitted
        return super().summary() | {"contrasts": found}

    def scan(self, anatomy: Anatomy, point: TimePoint) -> dict[str, Any]:
        placement = Placement(anatomy, self._poses, self._source(point.number), kept={})
        contrasts, n = self._contrasts, point.number
        return self._scan(placement, point) | {
            "contrasts": {
                own.name: own.scan(placement, self._warp, self.lesion_contrast, n)
                for own in contrasts
            },
            "contrast_matrices": {own.name: own.from_first(n) for own in contrasts},
        }


def _posed(grid: Grid, to_first: np.ndarray, pose: ScannerTransform | None) -> Field:
    """From a contrast's voxels into the T1's scan, and from there into the anatomy."""
    if pose and (pose.gain.any() or pose.cubic.any()):
        return pose.after(ScannerTransform(to_first).after(grid))
    return ScannerTransform(pose.matrix @ to_first if pose else to_first).after(grid)


class FurtherContrast:
    """One of them. `poses` are the T1's, and a synthetic subject's contrast is its template's."""

    def __init__(self, name: str, head: Head, poses: Poses) -> None:
        self.name, self._poses = name, poses
        self._input, moved = head.template or (head, None)
        self._to_input = moved.backward if moved else None
        self._image, self._given = self._input.contrasts[name]
        self.file = describe(self._given)
        self._scanner = replace(poses.scanner, reposition=(0, 0), distortion=0, voxel_size=None)

    def scan(
        self,
        placement: Placement,
        renderer: ConservingWarp | PlainWarp,
        lesion_contrast: Callable[[IntensitySource, str], LesionContrast],
        n: int,
    ) -> Image:
        """As the scanner records it in scan `n`, given how the anatomy lies in that scan's T1."""
        to_first = np.linalg.inv(self.from_first(n))
        tissues = self._on_own_grid(placement.tissues, to_first)
        image = self.rendered(placement, renderer, to_first, tissues)
        if lesions := placed_lesions(placement):
            image = lesions.drawn(image, lesion_contrast(self.source, self.name), to_first)
        if not self._scanner.alters_intensity:
            return image
        pose = placement.anatomy.pose
        moved = pose and ScannerTransform(self._alignment.matrix @ pose.matrix @ to_first)
        return self._effects.applied(image, n, tissues, moved)

    def rendered(
        self,
        placement: Placement,
        renderer: ConservingWarp | PlainWarp,
        to_first: np.ndarray,
        tissues: np.ndarray,
    ) -> Image:
        """The image before its lesions and the scanner's effects on intensity."""
        source, grid = self.source.aligned, self._image.grid
        image = source.image
        correction = renderer.correction(placement, self.source)
        if correction is None and placement.is_still and self._to_input is None:
            return self.source.image
        posed = _posed(grid, to_first, placement.anatomy.pose)
        pull = source.after(placement.pull_of(posed))
        warped = warp_extended if self._scanner.reacquires else warp

        def unchanged(box: Box) -> Field:
            part = Field(posed.data[box], grid.crop(box))
            return source.after(placement.pull_of(part, changed=False))

        if correction is None:
            values = warped(image, pull).data
        else:
            values = correction.onto(partial(warped, image), pull, unchanged, to_first)
        values = not_below(values, min(float(image.data.min()), 0), tissues > 0, grid)
        if not image.data.all():  # ringing must not bring signal into a masked background
            signal = warped(Image(image.data != 0, image.grid), pull, "linear").data
            values *= (signal > _ROUNDING) | (tissues > 0)
        return Image(values, grid)

    def from_first(self, n: int) -> np.ndarray:
        """The rigid matrix from a point of scan `n`'s T1 to the same point of this contrast."""
        poses = self._poses
        mm, degrees = (_WITHIN_A_SESSION * size for size in poses.scanner.reposition)
        slight = replace(self._scanner, reposition=(mm, degrees))
        moved = ScannerParameters(slight, poses.seed, n, self.name).motion(poses.centre)
        return self._alignment.matrix @ moved.matrix if moved else self._alignment.matrix

    def record(self, anatomy: Anatomy, point: TimePoint) -> dict[str, Any]:
        """For a scan's entry in the manifest."""
        if self.name.lower() in map(str.lower, anatomy.maps):
            raise InputError(f"{self.file}: A change has a map called {self.name}. Rename one.")
        matrix = self.from_first(point.number)
        self._check_in_view(anatomy, point, matrix)
        return {"image_to_contrast": matrix.tolist()} | self._effects.record(point.number)

    @property
    def summary(self) -> dict[str, Any]:
        """Its registration to the input T1."""
        found = self._alignment
        return {"source": self.file, **vars(found), "matrix": found.matrix.tolist()}

    @cached_property
    def source(self) -> IntensitySource:
        return IntensitySource(self._denoised[0], self._alignment.matrix, self._to_input)

    @cached_property
    def _alignment(self) -> ContrastAlignment:
        return self._input.once(("aligned", self.name, self._input.segmented), self._align)

    def _align(self) -> ContrastAlignment:
        progress(f"Registering {self.file}", 0.1)
        scan = self._input.segmented
        with blame(self.file):
            first = Image(scan.image.within(scan.box), scan.grid)
            found = align_contrast(first, scan.tissues, self._image)
        if found.match < SURE_MATCH:
            notify(
                f"{self.file} matches the T1 poorly: their correlation ratio is {found.match:.2f}. "
                "Check in the report that both show the same person, and are aligned.",
                routine=False,
            )
        return found

    @cached_property
    def _segmented(self) -> SegmentedScan:
        """The input, with the T1's tissue classes."""
        first = self._input.segmented
        key = ("segmented contrast", self.name, first)
        return self._input.once(key, lambda: self._with_tissues(self._image, first))

    def _with_tissues(self, image: Image, first: SegmentedScan) -> SegmentedScan:
        to_first, grid = np.linalg.inv(self._alignment.matrix), image.grid
        tissues = self._on_own_grid(Labels(first.tissues, first.grid), to_first)
        classes = Segmentation.unchecked(labels := Labels(tissues, grid), TISSUE_LABELS)
        return SegmentedScan(image, labels, grid.whole, classes, tissues)

    def _on_own_grid(self, tissues: Labels, to_first: np.ndarray) -> np.ndarray:
        grid = self._image.grid
        return resample(tissues, Grid(grid.shape, to_first @ grid.affine)).data.astype(np.uint8)

    @cached_property
    def _denoised(self) -> tuple[Image, Reacquisition]:
        scan = self._segmented
        if self._scanner.alters_intensity:
            with blame(self.file):
                check_magnitude(scan.image, white_level(scan.image, white_matter(scan.tissues)))
        # In T2 contrast CSF is the brightest, and must not saturate either.
        return denoised(scan, self._scanner, self._given, self._input.once, unclipped=Tissue.CSF)

    @cached_property
    def _effects(self) -> IntensityEffects:
        (image, again), scan = self._denoised, self._segmented
        if self._to_input is not None and any(self._scanner.motion):  # it is fitted to the subject
            to_first = ScannerTransform(np.linalg.inv(self._alignment.matrix))
            image = warp(image, self.source.after(to_first.after(image.grid)))
            scan = self._with_tissues(image, self._poses.scan)
        return IntensityEffects(
            Poses(scan, self._scanner, self._poses.seed, self.name), image, again
        )

    def _check_in_view(self, anatomy: Anatomy, point: TimePoint, matrix: np.ndarray) -> None:
        points, grid = self._brain_points, self._image.grid
        points = apply_affine(matrix, anatomy.pose.undo(points) if anatomy.pose else points)
        if (lost := 1 - grid.contains(grid.to_indices(points)).mean()) > _OUT_OF_VIEW:
            notify(
                f"In scan {point.name}, {self.name} leaves out {lost:.1%} of the brain, which the "
                "truth still counts. Give a scan of the whole brain.",
                routine=False,
            )

    @cached_property
    def _brain_points(self) -> np.ndarray:
        voxels = self._poses.scan.brain_voxels
        return self._poses.scan.grid.to_world(voxels[:: len(voxels) // _MOST_POINTS + 1])
