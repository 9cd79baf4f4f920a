"""From an anatomy to a structural scan: one resampling, and then the scanner's effects."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from knownbrain.acquisition.base import Acquisition, TimePoint
from knownbrain.acquisition.lesions import LesionContrast, placed_lesions
from knownbrain.acquisition.renderers.base import Renderer
from knownbrain.acquisition.renderers.conserving import ConservingWarp, PlainWarp
from knownbrain.acquisition.renderers.from_maps import MapRenderer
from knownbrain.acquisition.renderers.placement import Placement, ScanRenderer
from knownbrain.acquisition.rescans import aligned
from knownbrain.acquisition.scanner.intensity import check_magnitude, white_level
from knownbrain.acquisition.scanner.model import IntensityEffects, Poses
from knownbrain.acquisition.scanner.options import Scanner
from knownbrain.acquisition.scanner.reacquisition import Reacquisition, denoised, denoised_rescan
from knownbrain.acquisition.scanner.sampling import acquisition_grid, averaged
from knownbrain.acquisition.sources import IntensitySource
from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.labels.atlas import TISSUES
from knownbrain.anatomy.labels.segmentation import white_matter
from knownbrain.core.errors import InputError, blame
from knownbrain.core.padded import padded
from knownbrain.core.spelling import spelled
from knownbrain.core.volumes import Field, Image, Labels
from knownbrain.fields.algebra import compose
from knownbrain.fields.jacobian import jacobian
from knownbrain.fields.motion import ScannerTransform
from knownbrain.fields.warp import resample, warp
from knownbrain.formats.raw import describe
from knownbrain.truth.measures import FA, MD
from knownbrain.truth.poses import composed_fields, surfaces_in_scan
from knownbrain.truth.table import Truth


class StructuralAcquisition(Acquisition):
    """Scan 0 is the baseline. The others take their intensities from the rescans in turn."""

    def __init__(
        self,
        baseline: Anatomy,
        scanner: Scanner,
        renderer: str | Renderer,
        rescans: Sequence[Any],
        seed: int,
    ) -> None:
        self._head, self._scanner, self._choice, self._rescans = (
            baseline.head,
            scanner,
            renderer,
            rescans,
        )
        if rescans and self._head.template:
            raise InputError(
                f"A synthetic subject has no rescans. Leave out {spelled('--intensity-from')}, and "
                f"give {spelled('--scanner', 'retest')} for fresh noise."
            )
        grid, size = self._head.image.grid, scanner.voxel_size
        self._grid = grid if size is None else acquisition_grid(grid, size)
        self._poses = Poses(scan := self._head.segmented, scanner, seed)
        self._thinned = False
        self._baseline, self._lesion_contrasts = baseline, dict[IntensitySource, LesionContrast]()
        if scanner.alters_intensity:
            check_magnitude(scan.image, white_level(scan.image, white_matter(scan.whole_tissues)))

    @cached_property
    def _denoised(self) -> tuple[Image, Reacquisition]:
        """Of the input, which for a synthetic subject is its template."""
        head = self._head.given
        return denoised(head.segmented, self._scanner, head.source, head.once)

    @cached_property
    def _effects(self) -> IntensityEffects:
        image, again = self._denoised
        return IntensityEffects(
            self._poses, self._head.image if self._head.template else image, again
        )

    @cached_property
    def _sources(self) -> list[IntensitySource]:
        """The baseline's own, and then the rescans."""
        scan, template = self._poses.scan, self._head.template
        if template:  # each scan is one resampling of it, so none is blurrier than its baseline
            return [IntensitySource(self._denoised[0], np.eye(4), template[1].backward)]
        rescans = [aligned(rescan, scan) for rescan in self._rescans]
        if self._scanner.denoises:
            rescans = [denoised_rescan(r, replace(scan, image=self._denoised[0])) for r in rescans]
        for rescan in rescans * self._scanner.alters_intensity:
            # Its white matter is not known, but is among its brightest.
            check_magnitude(rescan.image, np.percentile(rescan.image.data[::2, ::2, ::2], 99))
        return [IntensitySource(self._denoised[0]), *rescans]

    def _source(self, number: int) -> IntensitySource:
        own, *rescans = self._sources
        return rescans[(number - 1) % len(rescans)] if number and rescans else own

    @cached_property
    def renderer(self) -> ScanRenderer:
        """Fitted when first needed, which is after the solvers have given their memory back."""
        scan, own = self._poses.scan, self._sources[0]
        if isinstance(self._choice, Renderer):
            image = own.image
            if own.deformation:
                least = min(float(image.data.min()), 0)
                image = Image(np.maximum(warp(image, own.deformation).data, least), image.grid)
            return MapRenderer.fit(self._choice, self._head, image)
        if self._choice == "partial-volume":
            return ConservingWarp.fit(scan, self._sources)
        return PlainWarp(scan, dilute=self._choice == "dilute")

    def lesion_contrast(self, source: IntensitySource, name: str = "") -> LesionContrast:
        """Of all the lesions that the head will have, in a scan that lends its intensities."""
        if source not in self._lesion_contrasts:
            self._lesion_contrasts[source] = LesionContrast.fit(source, self._baseline, name)
        return self._lesion_contrasts[source]

    def posed(self, anatomy: Anatomy, point: TimePoint) -> Anatomy:
        return replace(anatomy, pose=self._poses.pose(point.number))

    def record(self, anatomy: Anatomy, point: TimePoint) -> dict[str, Any]:
        self._poses.check_in_view(point.number, anatomy.forward if anatomy.displacement else None)
        self._thinned |= anatomy.edit is not None
        rescan = self._source(point.number).record
        return self._effects.record(point.number) | ({"intensities": rescan} if rescan else {})

    def summary(self) -> dict[str, Any]:
        if self._thinned and isinstance(self.renderer, PlainWarp):  # refuse now, if it cannot
            for source in self._sources:
                self.renderer.contrast(source)
        cortex = self._head.cortex
        found: dict[str, Any] = {
            "renderer": self.renderer.record,
            "surface_fit": cortex and dict(cortex.fit),
        }
        if self._baseline.lesions:  # fitted now, so that a refusal comes before any scan
            with blame(describe(self._head.source)):
                like = [self.lesion_contrast(source).like for source in self._sources]
            found["lesions_as_in"] = like[0]
        return {key: value for key, value in found.items() if value}

    def qualified(self, rows: Sequence[Truth]) -> Sequence[Truth]:
        if not (describes := self.renderer.describes):
            return rows
        return [
            r if r.measure in (FA.name, MD.name) else replace(r, describes=describes) for r in rows
        ]

    def scan(self, anatomy: Anatomy, point: TimePoint) -> dict[str, Any]:
        return self._scan(Placement(anatomy, self._poses, self._source(point.number)), point)

    def _scan(self, placement: Placement, point: TimePoint) -> dict[str, Any]:
        anatomy, own_labels = placement.anatomy, placement.unposed[0]
        labels, tissues = placement.placed(own_labels), placement.tissues
        image, maps = self.renderer.render(placement)
        if self._scanner.denoises and (resampler := placement.resampler):
            # Ringing must not bring noise into a masked background.
            signal = Image(placement.source.image.data != 0, placement.source.image.grid)
            shown = (resampler(signal, interpolation="linear").data > 0) | (tissues.data > 0)
            image = Image(np.maximum(image.data, 0) * shown, image.grid)
        if lesions := placed_lesions(placement):
            image = lesions.drawn(image, self.lesion_contrast(placement.source))
        if self._scanner.alters_intensity:
            image = self._effects.applied(image, point.number, tissues.data, anatomy.pose)
        fields, extras = self._fields(placement)
        extras |= {"tissues": tissues, **maps}
        parts: dict[str, Any] = {
            "image": image,
            "labels": labels,
            "surfaces": surfaces_in_scan(anatomy),
        }
        if lesions:
            parts["lesion"] = self._as_sampled(lesions.fractions())
            extras |= lesions.labels(self._grid)
        if not self._scanner.has_own_space:
            return parts | fields | {"extras": extras}
        return parts | self._in_own_space(anatomy, point, labels, own_labels, extras)

    def _as_sampled(self, fractions: Image) -> Image:
        """A partial-volume map on the voxels of the scan."""
        if self._grid.matches(fractions.grid):
            return fractions
        return Image(averaged(fractions.data, fractions.grid, self._grid), self._grid)

    def _fields(self, placement: Placement) -> tuple[dict[str, Any], dict[str, Any]]:
        """The fields from the baseline's scan to this one, and those among its extras."""
        anatomy, grid, own_space = placement.anatomy, placement.grid, self._scanner.has_own_space
        extras: dict[str, Any] = {name: padded(v, grid) for name, v in anatomy.maps.items()}
        fields: dict[str, Any] = {}
        if moved := anatomy.displacement:
            fields = {
                "forward": padded(moved.forward, grid),
                "backward": padded(moved.backward, grid),
            }
            fields["jacobian"] = padded(moved.jacobian, grid, 1)
            if anatomy.pose or own_space:
                extras |= {f"anatomy_{name}": part for name, part in fields.items()}
        if template := self._head.template:  # as far as the anatomy, without the pose
            forward, backward = template[1].forward, template[1].backward
            extras["template_forward"] = compose(forward, fields["forward"]) if moved else forward
            extras["template_backward"] = (
                compose(fields["backward"], backward) if moved else backward
            )
        if anatomy.pose and not own_space:
            forward = anatomy.pose.after(fields.get("forward", grid), inverse=True)
            fields = {
                "forward": forward,
                "backward": placement.backward,
                "jacobian": jacobian(forward),
            }
        return fields, extras

    def _in_own_space(
        self,
        anatomy: Anatomy,
        point: TimePoint,
        labels: Labels,
        unposed: Labels,
        extras: dict[str, Any],
    ) -> dict[str, Any]:
        """With the pose apart from the change, and the maps on the image's grid."""
        grid, still = self._grid, ScannerTransform()
        extras |= {name: self._as_sampled(extras[name]) for name in TISSUES if name in extras}
        extras["tissues"], pose = resample(extras["tissues"], grid), anatomy.pose or still
        fields: dict[str, Field] = {}
        if point.number:
            fields = composed_fields(grid, self._poses.pose(0) or still, pose, extras)
        else:
            extras["anatomy_labels"] = unposed
        return {"labels": resample(labels, grid), "extras": extras, "pose": pose, **fields}
