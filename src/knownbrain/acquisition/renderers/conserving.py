"""The renderers that warp the real scan: with each tissue's amount conserved, or plainly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from knownbrain.acquisition.renderers.deformation import Deformation
from knownbrain.acquisition.renderers.dilution import diluted
from knownbrain.acquisition.renderers.other_contrast import OtherContrast, WarpCorrection
from knownbrain.acquisition.renderers.partial_volume import PartialVolumes, Rendering
from knownbrain.acquisition.renderers.placement import Placement
from knownbrain.acquisition.sources import IntensitySource
from knownbrain.anatomy.labels.atlas import BRAIN, TISSUES
from knownbrain.anatomy.segmented import SegmentedScan
from knownbrain.anatomy.tissues.unmixing import point_spread
from knownbrain.core.errors import InputError, blame
from knownbrain.core.grid import Box, Grid
from knownbrain.core.padded import PaddedImage, padded
from knownbrain.core.spelling import spelled
from knownbrain.core.volumes import Image
from knownbrain.fields.warp import warp
from knownbrain.runtime.notices import notify


@dataclass(frozen=True, eq=False)
class PlainWarp:
    """`resample`, and with `dilute` also the tissue that shares voxels with growing CSF."""

    scan: SegmentedScan
    dilute: bool = False
    record: dict[str, Any] | None = None
    describes: str | None = None
    _contrasts: dict[IntensitySource, np.ndarray] = field(default_factory=dict)

    def baseline_maps(self) -> dict[str, Image]:
        return {}

    def render(self, placement: Placement) -> tuple[Image, dict[str, Image]]:
        image = placement.resampled()
        if (correction := self.correction(placement, placement.source)) is None:
            return image, {}
        change = correction.added
        part = image.within(_box_of(change.grid, image)) + change.data
        return padded(Image(part, change.grid), image.grid, image.data), {}

    def correction(self, placement: Placement, source: IntensitySource) -> WarpCorrection | None:
        """What is added to a plain warp of a source, in a box of the scan."""
        anatomy = placement.anatomy
        if not (anatomy.edit or (self.dilute and anatomy.displacement)):
            return None
        values, deformation = in_box(source, self.scan).data, placement.deformation()
        assert deformation
        changed = values
        if anatomy.edit:
            darkened = values - self.contrast(source) * point_spread(anatomy.swept)
            changed = np.maximum(darkened, np.minimum(values, 0))
        if self.dilute and anatomy.displacement:
            changed = diluted(changed, self.scan.tissues, anatomy.displacement.jacobian.data)
        return WarpCorrection(
            Image(deformation.warped(changed - values), deformation.backward.grid)
        )

    def fit_contrast(self, source: IntensitySource, *, thinned: bool) -> dict[str, Any]:
        """Refuse now a further contrast that it cannot render. Nothing is to be recorded."""
        if thinned:
            self.contrast(source)
        return {}

    def contrast(self, source: IntensitySource) -> np.ndarray:
        """Between grey matter and CSF, which thinning needs."""
        if source not in self._contrasts:
            try:
                levels = _unmixed(source, self.scan).parts.levels
            except InputError as error:
                raise InputError(
                    f"{error} So a warp cannot show thinning. Give {spelled('--render', 'tissue')}."
                ) from error
            self._contrasts[source] = levels.gm - levels.csf
        return self._contrasts[source]


@dataclass(frozen=True, eq=False)
class ConservingWarp:
    """`partial-volume`. The first source is the baseline, whose partial volumes are the truth."""

    scan: SegmentedScan
    unmixed: Mapping[IntensitySource, PartialVolumes]
    _others: dict[IntensitySource, OtherContrast] = field(default_factory=dict)
    describes = None

    @classmethod
    def fit(
        cls, scan: SegmentedScan, sources: Sequence[IntensitySource]
    ) -> "ConservingWarp | PlainWarp":
        """A plain warp, with a warning, where the tissues' intensities cannot be estimated."""
        try:
            fitted = cls(scan, {source: _unmixed(source, scan) for source in sources})
        except InputError as error:
            notify(
                f"{error} So its partial volumes are unknown, and follow-ups are made as by "
                f"{spelled('--render', 'resample')}. They show less change than the truth states, "
                "which has `field` in its column `describes`.",
                routine=False,
            )
            return PlainWarp(scan, record={"name": "resample"}, describes="field")
        both = all((scan.tissues == tissue.value).any() for tissue in BRAIN)
        if both and not fitted.own.parts.levels.tells_grey_from_white:
            notify(
                "Grey and white matter look alike in this scan, so their maps follow the labels."
            )
        return fitted

    @cached_property
    def own(self) -> PartialVolumes:
        return next(iter(self.unmixed.values()))

    @property
    def record(self) -> dict[str, Any]:
        levels = dict(zip(TISSUES, self.own.parts.levels.typical, strict=True))
        return {"name": "partial-volume", "levels": levels, "noise": self.own.parts.levels.noise}

    def baseline_maps(self) -> dict[str, Image]:
        return self._maps(self.own.maps, self.own.grid)

    def _maps(self, parts: Sequence[np.ndarray], grid: Grid) -> dict[str, Image]:
        """Partial volumes in a box, on the input's grid."""
        images = (padded(Image(part, grid), self.scan.image.grid) for part in parts)
        return dict(zip(TISSUES, images, strict=True))

    def render(self, placement: Placement) -> tuple[Image, dict[str, Image]]:
        if (deformation := placement.deformation()) is None:
            return placement.resampled(), self.baseline_maps()
        own, grid = self._rendering(placement, deformation), deformation.backward.grid
        maps = self._maps(own.maps(), grid)
        lent, source = self.unmixed[placement.source], placement.source.image
        warped = placement.resampled()
        rendering = own if lent is self.own else Rendering(lent, deformation)
        part = Image(rendering.corrected(warped.within(_box_of(grid, warped))), grid)
        if isinstance(warped, PaddedImage):  # nothing outside the box has moved
            return padded(part, warped.grid, source.data), maps
        least = min(lent.least, source.data.min())
        return padded(part, warped.grid, np.maximum(warped.data, least)), maps

    def _rendering(self, placement: Placement, deformation: Deformation) -> Rendering:
        return placement.once(self.own, lambda: Rendering(self.own, deformation))

    def _other(self, source: IntensitySource) -> OtherContrast:
        if source not in self._others:
            self._others[source] = OtherContrast.fit(source, self.own)
        return self._others[source]

    def fit_contrast(self, source: IntensitySource, *, thinned: bool) -> dict[str, Any]:
        """What it finds in a further contrast, for the manifest."""
        levels = self._other(source).scan.parts.levels
        return {"levels": dict(zip(TISSUES, levels.typical, strict=True))}

    def correction(self, placement: Placement, source: IntensitySource) -> WarpCorrection | None:
        """What is added to a plain warp of a further contrast, in a box of the T1's scan."""
        if (deformation := placement.deformation()) is None:
            return None
        return self._other(source).correction(self._rendering(placement, deformation))


def _box_of(part: Grid, image: Image) -> Box:
    box = image.grid.box_of(part)
    assert box
    return box


def in_box(source: IntensitySource, scan: SegmentedScan) -> Image:
    """The source, on the voxels of the baseline's box."""
    if source.matrix is None:
        return Image(source.image.within(scan.box), scan.grid)
    image = warp(source.image, source.pull_onto(scan.grid))
    # A synthetic subject keeps the spline's undershoots, so its follow-ups do too.
    if not source.record or source.image.data.min() < 0:
        return image
    return Image(np.maximum(image.data, 0), scan.grid)


def _unmixed(source: IntensitySource, scan: SegmentedScan) -> PartialVolumes:
    with blame(source.record.get("source", "")):
        return PartialVolumes.fit(in_box(source, scan), scan.tissues, scan.segmentation.rank)
