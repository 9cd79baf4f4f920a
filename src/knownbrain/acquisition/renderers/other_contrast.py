"""Another contrast of the baseline, as a mixture of the T1's own partial volumes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from nibabel.affines import apply_affine

from knownbrain.acquisition.renderers.conservation import add_at_edges
from knownbrain.acquisition.renderers.partial_volume import PartialVolumes, Rendering
from knownbrain.acquisition.scanner.sampling import voxel_means
from knownbrain.acquisition.sources import IntensitySource
from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.tissues.tissue_levels import TissueLevels, measure_levels
from knownbrain.core.grid import Box, Grid
from knownbrain.core.volumes import Field, Image
from knownbrain.fields.motion import ScannerTransform
from knownbrain.fields.smoothing import short_blur
from knownbrain.fields.warp import warp, warp_extended
from knownbrain.registration.across_contrasts import extents

_THICKER = 1.25  # voxels that are this much wider than the T1's mix what it shows apart
_BESIDE = 0.05  # so much of a voxel's surroundings is brain, up to a voxel outside it
_NEAR = 0.5  # voxels


@dataclass(frozen=True, eq=False)
class WarpCorrection:
    """What a plain warp of a scan lacks, on the T1's voxels."""

    added: Image
    moved: Image | None = None  # what it takes that warp's change of anatomy to do to the scan

    def onto(
        self,
        resample: Callable[[Field], Image],
        pull: Field,
        unchanged: Callable[[Box], Field],
        to_first: np.ndarray,
    ) -> np.ndarray:
        """The corrected intensities on the scan's own grid.

        Args:
            resample: Warps the scan by a field.
            pull: The field on its own grid: the pose and the change of anatomy together.
            unchanged: Gives that field without the change, in a box.
            to_first: The rigid matrix from its own grid to the T1.
        """
        values = resample(pull).data.copy(order="F")
        if (box := _reach(self.added.grid, np.linalg.inv(to_first), pull.grid)) is None:
            return values
        grid, warped = pull.grid.crop(box), values[box]
        change = voxel_means(self.added, to_first, grid).data
        if self.moved is not None:
            # Other voxels sample the field elsewhere, and so show some percent less of it.
            moved = warped - resample(still := unchanged(box)).data
            lacking = voxel_means(self.moved, to_first, grid).data - moved
            # Where an edge has gone far, that would leave a ghost, so only its sum is made up.
            shift = pull.data[box] - still.data
            squared = np.einsum("...n,...n->...", shift, shift)
            near = lacking * np.exp(squared / np.float32(-((_NEAR * grid.spacing.min()) ** 2)))
            weights, change = np.abs(moved + change), np.add(change, near, order="F")
            add_at_edges(change, lacking - near, weights, grid)
        warped += change
        return values


def _reach(part: Grid, matrix: np.ndarray, grid: Grid) -> Box | None:
    """The box of `grid` into which the matrix takes the voxels of another."""
    corners = part.to_world(np.array(list(product(*((-1, n) for n in part.shape)))))
    indices = grid.to_indices(apply_affine(matrix, corners))
    low, high = np.floor(indices.min(axis=0)), np.ceil(indices.max(axis=0)) + 1
    box = grid.widen(tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True)), 0)
    return box if all(span.start < span.stop for span in box) else None


@dataclass(frozen=True, eq=False)
class OtherContrast:
    """It has levels of its own, and the T1's edges, so both show one and the same change."""

    source: IntensitySource
    scan: PartialVolumes  # without the smear
    smear: np.ndarray  # what its thicker slices and wider point spread add to each voxel

    @classmethod
    def fit(cls, source: IntensitySource, first: PartialVolumes) -> "OtherContrast":
        """`first` has the T1's partial volumes.

        Raises:
            InputError: The scan shows no CSF.
        """
        image, pull = source.image, source.pull_onto(first.grid)
        # What is stripped or out of view is exactly 0, as the renderer needs it to be.
        shown = warp(Image(image.data != 0, image.grid), pull, "nearest").data > 0
        values = np.maximum(warp(image, pull).data, min(image.data.min(), 0)) * shown
        levels = _levels(values, shown, first)
        sliced = _in_its_voxels(brain := _brain(levels, first), first.grid, source)
        blurs = [(sliced - brain) * shown, (short_blur(sliced, 0.25) - sliced) * shown]
        # Farther out lie dura and bone, which are in no partial volume.
        usable = shown & (first.parts.grey_prior + first.parts.white_prior > _BESIDE)
        for _ in range(2):  # under a blur, a thin cortex is nowhere pure
            smear = _best_mixture(blurs, values - levels.csf - _brain(levels, first), usable)
            levels = _levels(sharp := values - smear, shown, first)
        scan = replace(first, values=sharp, parts=replace(first.parts, levels=levels))
        return cls(source, scan, smear)

    def correction(self, first: Rendering) -> WarpCorrection:
        """In the box where the T1's rendering lies."""
        deformation, source = first.deformation, self.source.aligned
        grid = deformation.backward.grid
        warped = warp(source.image, source.after(deformation.backward)).data
        moved = None
        if deformation.forward is not None:
            pull = source.after(deformation.pose) if deformation.pose else source.pull_onto(grid)
            moved = Image(warped - warp(source.image, pull).data, grid)
        # Where a spline undershoots is settled on the contrast's own grid.
        warped = np.maximum(warped, self.scan.least)
        change = Rendering(self.scan, deformation, first).corrected(warped, self.smear) - warped
        return WarpCorrection(Image(change, grid), moved)


def _levels(values: np.ndarray, shown: np.ndarray, first: PartialVolumes) -> TissueLevels:
    parts = first.parts
    fluid = (1 - parts.grey_prior - parts.white_prior) * (first.tissues == Tissue.CSF.value)
    priors = (fluid, parts.grey_prior * shown, parts.white_prior * shown)
    return measure_levels(values, first.grid, priors, first.labels > 0, parts.near_the_skull < 0.01)


def _brain(levels: TissueLevels, first: PartialVolumes) -> np.ndarray:
    """The intensity over that of CSF, in a scan that is as sharp as the T1."""
    tissue, white = first.fractions
    return np.asarray((levels.gm - levels.csf) * tissue + (levels.wm - levels.gm) * white)


def _best_mixture(blurs: list[np.ndarray], rest: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Of the effects of its slices and of its point spread, by least squares."""
    design = np.stack([own.T[usable.T] for own in blurs]).astype(float)
    normal = np.einsum("an,bn->ab", design, design)
    sizes = np.linalg.lstsq(normal, np.einsum("an,n->a", design, rest.T[usable.T]), 1e-9)[0]
    through, within = np.clip(sizes, -1, 2).tolist()
    return np.asarray(through * blurs[0] + within * blurs[1])


def _in_its_voxels(values: np.ndarray, grid: Grid, source: IntensitySource) -> np.ndarray:
    """Averaged over the source's voxels if those are larger, and brought back."""
    own, matrix = source.image.grid, source.matrix
    if matrix is None or (extents(own, grid) <= _THICKER * grid.spacing).all():
        return values
    coarse = voxel_means(Image(values, grid), np.linalg.inv(matrix), own)
    return warp_extended(coarse, ScannerTransform(matrix).after(grid)).data
