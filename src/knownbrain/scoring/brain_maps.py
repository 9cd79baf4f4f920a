"""A scorecard's errors on slices, and its t-maps on surfaces. `card` is a `Scorecard`."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from knownbrain.formats.surfaces import load_surface
from knownbrain.formats.volumes import load_labels
from knownbrain.registration.template import template_file
from knownbrain.reports import pages
from knownbrain.reports.figures import PAGE_INCHES, PaperFigure, panels, paper_style, printed
from knownbrain.reports.meshes import View
from knownbrain.reports.pictures import RED_TO_BLUE, WHITE_TO_RED, Plane, brain_planes
from knownbrain.scoring import shown
from knownbrain.scoring.names import file_name
from knownbrain.scoring.tables import Row, grouped

_MOST_T_MAPS, _LARGEST_T = 12, 10
_FSAVERAGE_SIZES = (10_242, 40_962, 163_842)  # each starts with the vertices of the one before
_UNMEASURED = "#b0b0b0"
_SCORES = {"bias": "bias", "mae": "mean absolute error"}


def _first_file(card: Any, name: str) -> Path | None:
    return next((file for entry in card._dataset.entries if (file := entry.file(name))), None)


def _colour_map(colours: Sequence[str]) -> Any:
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("", colours)


def regional_maps(card: Any) -> Iterator[PaperFigure]:
    """Each label of the first scan in the colour of its error, with a row for each tool."""
    ids = {pair.region: pair.label for pair in card._pairs if pair.label}
    rows = [row for row in card.scores if row["region"] in ids and row["mae"] is not None]
    if len({row["region"] for row in rows}) < 2 or not (file := _first_file(card, "labels.nii.gz")):
        return
    labels, units = load_labels(file), shown.units_of(card)
    slices = pages.slices_of(labels, planes := brain_planes(labels, 3))
    for measure, own in grouped(rows, lambda row: row["measure"]).items():
        tools, unit = grouped(own, lambda row: row["tool"]), units[measure]
        for column, title in _SCORES.items():
            with paper_style():
                widths = [plane.width_mm / plane.height_mm for plane in planes]
                figure, grid = panels(len(tools), 3, height=1.75, width_ratios=widths)
                for axes, scores in zip(grid, tools.values(), strict=True):
                    values = {ids[row["region"]]: unit.scale * row[column] for row in scores}
                    image = _on_slices(axes, planes, slices, values, unit, column == "bias")
                    _frame(figure, axes, scores[0], image, unit.heading(shown.capitalised(title)))
                caption = (
                    f"The {title} of {unit.title} in each label, on the first scan. Grey was not "
                    "measured." + " Each tool has its own scale." * (len(tools) > 1)
                )
                drawn = printed(f"maps_{column}_{file_name(measure)}", caption, figure)
            yield drawn


def _on_slices(
    row: Any,
    planes: Sequence[Plane],
    slices: pages.Slices,
    values: dict[int, float],
    unit: shown.Unit,
    is_signed: bool,
) -> Any:
    high = max(np.percentile(np.abs(list(values.values())), 90), 10.0 ** (1 - unit.decimals))
    colours = _colour_map(RED_TO_BLUE[::-1] if is_signed else WHITE_TO_RED)
    for axes, plane, ids in zip(row, planes, slices, strict=True):
        pixels = np.full(ids.shape, np.nan)
        for label, value in values.items():
            pixels[ids == label] = value
        place = {"extent": (0, plane.width_mm, 0, plane.height_mm), "interpolation": "none"}
        axes.imshow(np.where(ids > 0, 1, np.nan), _colour_map([_UNMEASURED] * 2), **place)
        image = axes.imshow(pixels, colours, vmin=-high * is_signed, vmax=high, **place)
        axes.set_axis_off()
        for x, letter, side in ((0, plane.left, "left"), (1, plane.right, "right")):
            axes.text(x, 0, letter, transform=axes.transAxes, ha=side, fontsize=7)
    return image


def _frame(figure: Any, axes: Any, row: Row, image: Any, label: str) -> None:
    axes[0].set_title(row["tool"])
    ends = "both" if image.get_clim()[0] else "max"
    figure.colorbar(image, ax=axes, shrink=0.85, aspect=14, pad=0.02, extend=ends, label=label)


def t_maps(card: Any) -> Iterator[PaperFigure]:
    """The last sessions' first, each hemisphere from both sides."""

    @cache
    def views(side: str, size: int) -> list[View]:
        file = _first_file(card, f"{side}.white.gii")
        if not (file and len((mesh := load_surface(file)).vertices) == size):
            if size not in _FSAVERAGE_SIZES:
                return []
            name = f"infl_{'left' if side == 'lh' else 'right'}.gii.gz"
            mesh = load_surface(template_file("t1").parent / "fsaverage5" / name)
        return [View.of(mesh, from_left=left) for left in (True, False)]

    latest = sorted(card._maps, key=lambda own: -own.session)[:_MOST_T_MAPS]
    if not (seen := [(own, view) for own in latest for view in views(own.side, len(own.t))]):
        return
    with paper_style():
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        figure, grid = panels(-(-len(seen) // 4), min(len(seen), 4), height=PAGE_INCHES / 5)
        for axes in grid.flat:
            axes.set_axis_off()
        for n, (axes, (own, view)) in enumerate(zip(grid.flat, seen, strict=False)):
            axes.imshow(np.dstack([view.pixels(own.t, _LARGEST_T), view.seen]))
            if n % 2 == 0:
                title = f"{own.tool}, {own.side}, session {own.session}, {own.subjects} subjects"
                axes.set_title(title, fontsize=7).set_in_layout(False)
        scale = ScalarMappable(Normalize(0, _LARGEST_T), _colour_map(WHITE_TO_RED))
        figure.colorbar(scale, ax=grid, shrink=0.7, extend="both", label="Paired t")
        drawn = printed("maps_t", "A t-map of thinning for each tool and session.", figure)
    yield drawn
