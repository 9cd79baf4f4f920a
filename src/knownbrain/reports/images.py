"""The sections that set each scan against the first: images, differences and Jacobians."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from knownbrain.anatomy.labels.segmentation import white_matter
from knownbrain.core.grid import Box
from knownbrain.core.volumes import Image
from knownbrain.fields import spline
from knownbrain.fields.motion import ScannerTransform
from knownbrain.reports import pages
from knownbrain.reports.charts import Chart
from knownbrain.reports.contents import BASELINE, Contents
from knownbrain.reports.differences import tissue_change
from knownbrain.reports.pages import Row, Slices
from knownbrain.reports.pictures import RED_TO_BLUE, Plane
from knownbrain.truth.measures import THICKNESS, VOLUME
from knownbrain.truth.poses import recorded_pose

_MOST_SAMPLES, _BINS = 60_000, 40
_ALIKE = 0.02  # intensities that differ by less are on one scale
_WIDEST_RATIO, _SPLINE_REACH = 3, 10
# A difference this much fainter than the strongest would not show on a common scale.
_FAINT = 5
_LEAST_SWING = 0.1  # of a voxel; a smaller scale would show the errors of resampling


def places(contents: Contents, first: Any) -> list[list[Plane]]:
    """Three planes of the anatomy through the loss of volume, and three through the thinning."""
    grid = first.extras.get("anatomy_labels", first.image).grid
    if "views" not in contents.manifest and first.surfaces:
        grid = first.image.grid  # such a manifest's box counts the scan's own voxels
    views = contents.manifest.get("views", {})
    found = [views[measure.name] for measure in (VOLUME, THICKNESS) if measure.name in views]
    return [pages.planes_of(grid, view) for view in found or [contents.manifest["view"]]]


def _without_pose(
    contents: Contents, scan: Any, image: Image, where: list[list[Plane]]
) -> list[Slices]:
    """One of a scan's volumes where the anatomy lies. Only the slices are interpolated."""
    if scan.pose is None and scan.name not in contents.moved:
        return [pages.slices_of(image, planes) for planes in where]
    return slices_at(image, where, recorded_pose(contents.records[scan.name]), np.eye(4))


def slices_at(
    image: Image, where: list[list[Plane]], pose: ScannerTransform, matrix: np.ndarray
) -> list[Slices]:
    """Planes of the anatomy in a scan with this pose. `matrix` leads on from there to the image."""
    from scipy import ndimage

    def sampled(plane: Plane) -> np.ndarray:
        indices = image.grid.to_indices(
            apply_affine(matrix, pose.undo(plane.points.reshape(-1, 3)))
        )
        # The spline of a slab is that of the whole image, this far inside its faces.
        last = np.array(image.grid.shape) - 1
        low = np.clip(indices.min(axis=0), 0, last).astype(int)
        high = np.clip(indices.max(axis=0), 0, last).astype(int) + 1
        box = image.grid.widen(tuple(map(slice, low, high)), np.full(3, _SPLINE_REACH))
        inside = (indices - [span.start for span in box]).T
        coefficients = spline.coefficients(image.within(box))
        values = ndimage.map_coordinates(coefficients, inside, mode="mirror", prefilter=False)
        return (values * image.grid.contains(indices)).reshape(plane.size[::-1])

    return [list(map(sampled, planes)) for planes in where]


def _deep_white(scan: Any, box: Box) -> np.ndarray:
    box = box if scan.pose is None else scan.image.grid.whole
    image, tissues = (v.within(box)[::2, ::2, ::2] for v in (scan.image, scan.extras["tissues"]))
    white = white_matter(tissues)
    deep = white.copy(order="K")
    for axis in range(3):
        deep &= np.roll(white, 1, axis) & np.roll(white, -1, axis)
    values = image.T[(deep if deep.any() else white).T]
    return values[:: len(values) // _MOST_SAMPLES + 1].copy() if len(values) else np.zeros(1)


class ImageSection:
    template = "images.html"

    @staticmethod
    def applies(contents: Contents, first: Any) -> bool:
        return bool(contents.compared)

    def __init__(self, contents: Contents, first: Any) -> None:
        self._contents, self._places = contents, places(contents, first)
        self._slices: dict[str, list[Slices]] = {}  # by scan, for each place
        self._whites: dict[str, np.ndarray] = {}
        self._csf: dict[str, Slices] = {}
        self._is_noisy = (
            not contents.subjects and contents.subtraction(contents.compared[-1]).blur_mm
        )
        self.names = (
            ("template", "synthetic subject") if contents.subjects else ("baseline", "follow-up")
        )

    def add(self, scan: Any) -> None:
        if scan.name not in (BASELINE, *self._contents.compared):
            return
        gain = 1.0
        if "tissues" in scan.extras:  # a rescan has any scale, so each gets the baseline's white
            white = self._whites[scan.name] = _deep_white(scan, self._places[0][0].box)
            gain = np.median(self._whites[BASELINE]) / (np.median(white) or np.inf) or 1
        self._slices[scan.name] = [
            [values * (gain if abs(gain - 1) >= _ALIKE else 1) for values in slices]
            for slices in _without_pose(self._contents, scan, scan.image, self._places)
        ]
        if "csf" in scan.extras and self._is_noisy:
            (self._csf[scan.name],) = _without_pose(
                self._contents, scan, scan.extras["csf"], self._places[:1]
            )

    def images(self) -> dict[str, Row]:
        """By scan."""
        greys = pages.grey_range(self._slices[BASELINE][0])
        return {
            name: Row(self.names[name != BASELINE].capitalize(), self._places[0], own[0], greys)
            for name, own in self._slices.items()
        }

    def differences(self) -> list[tuple[str, Row]]:
        rows, scans = [], [] if self._contents.subjects else list(self._slices)[1:]
        for n, planes in enumerate(self._places):
            title = f"Difference{' at the thinning' * n}: follow-up minus baseline"
            first, how = self._slices[BASELINE][n], self._contents.subtraction
            found = {s: how(s).of_slices(self._slices[s][n], first, planes) for s in scans}
            swings = {scan: pages.spread(slices, 99.5) for scan, slices in found.items()}
            for scan, own in swings.items():
                swing = widest if _FAINT * own > (widest := max(swings.values())) else own
                rows.append((scan, pages.difference_row(title, planes, found[scan], swing)))
        return rows

    def tissue_changes(self) -> list[tuple[str, Row]]:
        """Where noise hides a small change in the difference."""
        planes, title = self._places[0], "Without noise: the change of tissue, from the map of CSF"
        found = {s: tissue_change(own, self._csf[BASELINE], planes) for s, own in self._csf.items()}
        swing = max([_LEAST_SWING, *(pages.spread(own, 99.5) for own in found.values())])
        changed = {r.scan for r in self._contents.truth if r.measure == VOLUME.name and r.achieved}
        legend = (f"{swing:.0%} of a voxel lost".replace("%", " %"), "gained")
        return [
            (scan, Row(title, planes, own, (-swing, swing), RED_TO_BLUE, legend))
            for scan, own in found.items()
            if scan in changed  # any other would show only the errors of resampling
        ]

    def histograms(self) -> Chart | None:
        """None if all would look alike."""
        marks = [np.percentile(white, [25, 50, 75]) for white in self._whites.values()]
        if all(np.allclose(own, marks[0], rtol=_ALIKE) for own in marks):
            return None
        low, high = np.percentile(np.concatenate(list(self._whites.values())), [0.2, 99.8])
        # Whole-numbered scans would comb a histogram whose bins are not whole numbers wide.
        width, first = (high - low) / _BINS or 1, self._whites[BASELINE]
        if (first == np.rint(first)).all():
            width, low = np.ceil(width), np.floor(low) - 0.5
        edges, series = np.arange(low - width, high + 2 * width, width), {}
        for name, white in self._whites.items():
            percentages = 100 * np.histogram(white, edges)[0] / len(white)
            series[self._contents.caption(name)] = np.c_[edges[1:] - width / 2, percentages]
        return Chart("intensity deep in the white matter", "% of its voxels", series, "-")


class JacobianSection:
    template = "jacobian.html"

    @staticmethod
    def applies(contents: Contents, first: Any) -> bool:
        return bool(contents.compared)

    def __init__(self, contents: Contents, first: Any) -> None:
        self._contents = contents
        self._planes: Sequence[Plane] = ()
        self._ratios: dict[str, Slices] = {}

    def add(self, scan: Any) -> None:
        posed = scan.pose is not None or scan.name in self._contents.moved
        ratio = scan.extras.get("anatomy_jacobian") if posed else scan.jacobian
        if ratio is not None and scan.name in self._contents.compared:
            self._planes = pages.planes_of(ratio.grid, self._contents.view(VOLUME))
            self._ratios[scan.name] = pages.slices_of(ratio, self._planes)

    def rows(self) -> list[tuple[str, Row]]:
        if self._contents.subjects:
            return [(name, subject_ratio(self._planes, s)) for name, s in self._ratios.items()]
        spreads = (pages.spread([v - 1 for v in slices], 99) for slices in self._ratios.values())
        change = min(max([1e-3, *spreads]), 1)
        title, ends = "Jacobian determinant: new volume over old", (1 - change, 1 + change)
        legend = (f"{ends[0]:.3f} (loss)", f"{ends[1]:.3f} (growth)")
        return [
            (name, Row(title, self._planes, slices, ends, RED_TO_BLUE, legend))
            for name, slices in self._ratios.items()
        ]


def subject_ratio(planes: Sequence[Plane], ratios: Slices) -> Row:
    title = "Jacobian determinant, on the template: the subject's volume over the template's"
    legend = (f"1/{_WIDEST_RATIO} (smaller)", f"{_WIDEST_RATIO} (larger)")
    logs = [np.log(values) / np.log(_WIDEST_RATIO) for values in ratios]
    return Row(title, planes, logs, (-1, 1), RED_TO_BLUE, legend)
