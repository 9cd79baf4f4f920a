"""The figure of `Result.plot`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from knownbrain.core import plotting
from knownbrain.core.grid import Box, bounding_box
from knownbrain.core.plotting import Picture
from knownbrain.core.volumes import Image, Labels
from knownbrain.fields.motion import ScannerTransform
from knownbrain.fields.warp import warp
from knownbrain.reports.differences import Subtraction
from knownbrain.reports.pictures import widened
from knownbrain.reports.tables import scale_and_title
from knownbrain.results.scan import Scan
from knownbrain.truth.measures import measures_of
from knownbrain.truth.poses import between, recorded_pose
from knownbrain.truth.table import Truth

_MARGIN_MM = 9


def plot_change(
    before: Scan | None,
    after: Scan,
    rows: Sequence[Truth],
    manifest: Mapping[str, Any],
    point: plotting.WorldPoint | None,
) -> Any:
    """Two scans and their difference, or a scan that has no baseline, above bars of `rows`."""
    records, first = manifest.get("scans", {}), before or after
    start, end = (recorded_pose(records.get(scan.name, {})) for scan in (first, after))
    own = records.get(after.name, {})
    view = own.get("view") or manifest.get("view") or {}
    if point is not None:
        place = plotting.checked_point(point, first.image.grid)
    elif in_anatomy := own.get("focus", view.get("point")):
        (place,) = start.undo(np.array([in_anatomy]))
    else:
        place = first.image._picture().best_point()
    pictures = []
    if before and after._has_own_image:
        how = Subtraction.between(manifest, records.get(before.name, {}), own)
        pictures += _of_images(before, after, (start, end), place, how)
    if before and before.tensors and after.tensors:
        old, new = (replace(s._picture(), title=", FA") for s in (before.tensors, after.tensors))
        pictures += _compared({before.name: old, after.name: new}, place, Subtraction())
    pictures = pictures or after._pictures()
    heights = [
        plotting.ROW_INCHES * len(pictures),
        0.7 + 0.3 * _most_of_a_measure(rows) if rows else 0.01,
    ]
    figure = plotting.new_figure(plotting.WIDTH_INCHES, sum(heights))
    above, below = figure.subfigures(2, height_ratios=heights)
    plotting.draw_pictures(above, pictures, place)
    if rows:
        _draw_truth(below, rows, manifest)
    return figure


def _of_images(
    before: Scan,
    after: Scan,
    poses: tuple[ScannerTransform, ScannerTransform],
    place: np.ndarray,
    how: Subtraction,
) -> list[Picture]:
    """As they lie in the baseline. The scanner's movement would be all that a difference shows."""
    grid = before.image.grid.crop(box := _around_the_brain(before))
    pull = between(grid, poses[0], None, poses[1])
    moved = bool(np.abs(pull.data).max() > 1e-3)
    old = Picture(before.image.within(box), grid)
    in_view = warp(Labels(np.ones(after.image.shape, bool, "F"), after.image.grid), pull).data
    new = Picture(
        np.where(in_view, warp(after.image, pull).data, np.nan), grid, ", aligned" * moved
    )
    pictures = _compared({before.name: old, after.name: new}, place, how)
    if ratio := after.extras.get("anatomy_jacobian", None if moved else after.jacobian):
        percent = Image(100 * (ratio.data - 1), ratio.grid)
        change = warp(percent, poses[0].after(grid), "linear").data
        pictures.append(Picture(change, grid, "Jacobian minus 1 (%)", "difference"))
    return pictures


def _compared(by_scan: Mapping[str, Picture], place: np.ndarray, how: Subtraction) -> list[Picture]:
    (first, old), (later, new) = by_scan.items()
    change = how.of(new.values, old.values, old.grid.spacing)
    return [
        replace(old, title=f"baseline {first}{old.title}"),
        replace(new, title=f"follow-up {later}{new.title}", limits=old.limits_at(place)),
        Picture(
            change,
            old.grid,
            "follow-up minus baseline",
            "difference",
        ),
    ]


def _around_the_brain(scan: Scan) -> Box:
    grid = scan.image.grid
    box = bounding_box(scan.labels.data > 0) if scan.labels else None
    return widened(grid, box or grid.whole, _MARGIN_MM)


def _most_of_a_measure(rows: Sequence[Truth]) -> int:
    return max(Counter(row.measure for row in rows).values())


def _draw_truth(figure: Any, rows: Sequence[Truth], manifest: Mapping[str, Any]) -> None:
    measures = measures_of(manifest, (row.measure for row in rows)).values()
    for axes, measure in zip(
        figure.subplots(1, len(measures), squeeze=False)[0], measures, strict=True
    ):
        own = [row for row in rows if row.measure == measure.name]
        scale, title = scale_and_title(measure)
        values = [scale * row.achieved for row in own]
        bars = axes.barh(range(len(own)), values, height=0.6)
        axes.bar_label(bars, [f"{value:.3g}" for value in values], padding=2, fontsize="small")
        axes.set_yticks(range(len(own)), [row.region for row in own], parse_math=False)
        axes.set_xlabel(f"true {title}", parse_math=False)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_ylim(_most_of_a_measure(rows) - 0.5, -0.5)
        axes.margins(x=0.3)
        axes.spines[["top", "right"]].set_visible(False)
