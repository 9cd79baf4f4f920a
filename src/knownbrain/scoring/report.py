"""A scorecard as a page and as a figure. `card` is a `Scorecard`, which imports this."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from knownbrain.core.errors import InputError
from knownbrain.core.plotting import new_figure
from knownbrain.formats.surfaces import load_surface
from knownbrain.formats.volumes import load_labels
from knownbrain.registration.template import template_file
from knownbrain.reports import pages
from knownbrain.reports.charts import Chart, drawing
from knownbrain.reports.meshes import View
from knownbrain.reports.pictures import WHITE_TO_RED, brain_planes, palette
from knownbrain.reports.tables import scale_and_title
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.surfaces import TMap
from knownbrain.scoring.tables import OVERALL, grouped
from knownbrain.truth.measures import measures_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_POINTS, _MOST_T_MAPS = 8, 600, 12
_FSAVERAGE_SIZES = (10_242, 40_962, 163_842)  # each starts with the vertices of the one before
_LARGEST_T = 10


def leading(card: Any) -> list[tuple[str, str]]:
    """The regions and measures to show first: the brain, the named ones, and all together."""
    wanted = ["brain", *(name.casefold() for name in card.manifest["regions"]), "cortex", OVERALL]
    keys = list(
        dict.fromkeys((row["region"], row["measure"]) for row in card.scores if row["measure"])
    )
    named = sorted(
        (k for k in keys if k[0].casefold() in wanted), key=lambda k: wanted.index(k[0].casefold())
    )
    return (keys if len(keys) <= 4 and not named else named or keys)[:_MOST_PANELS]


def page_of(card: Any, figures: dict[str, Any]) -> str:
    keys, rows = leading(card), grouped(card.scores, lambda row: (row["region"], row["measure"]))
    compared = ("all labels", "lesion", "brain", *dict(keys))
    # One dot would say no more than its row in the table.
    plotted = [key for key in keys if sum(row["n"] for row in rows[key]) > 1]
    return pages.fill(
        "scorecard.html",
        units=_units(card),
        sections=card.sections,
        figures=figures,
        first=[row for key in keys for row in rows[key]],
        others=[r for r in card.scores if r["measure"] and (r["region"], r["measure"]) not in keys],
        silent=[row for row in card.scores if not row["measure"]],
        panels=_panels(card, plotted),
        quality=card.quality,
        comparisons=[row for row in card.comparisons if row["region"] in compared],
        maps=list(_regional_maps(card)),
        t_maps=list(_surface_views(card._maps, card._dataset)),
        largest_t=_LARGEST_T,
        colours=WHITE_TO_RED,
        scans=len(card._dataset.entries),
        manifest=card.manifest,
    )


def scatter_figure(card: Any, keys: Sequence[tuple[str, str]] | None = None) -> "Figure":
    """Measured against true change on the left, and the Bland-Altman plot on the right.

    Args:
        card: A `Scorecard`.
        keys: The (region, measure) of each row of plots. By default those that lead the report.

    Returns:
        A Matplotlib figure, with two axes for each key with values.

    Raises:
        InputError: No tool gave a value for any of the keys.
    """
    if not (panels := _panels(card, leading(card) if keys is None else keys)):
        raise InputError("No tool gave a change for these regions. Choose others from the scores.")
    with drawing():
        figure: Figure = new_figure(9, 3.4 * len(panels))
        rows = figure.subplots(len(panels), 2, squeeze=False)
        for (left, right), (title, (against, apart)) in zip(rows, panels.items(), strict=True):
            against.draw(left, title)
            apart.draw(right)
    return figure


def _units(card: Any) -> dict[str, tuple[int, str]]:
    measures = measures_of(card.manifest, {row["measure"] for row in card.scores if row["measure"]})
    return {name: scale_and_title(measure) for name, measure in measures.items()}


def _panels(card: Any, keys: Sequence[tuple[str, str]]) -> dict[str, list[Chart]]:
    """By title."""
    panels, units, tools = {}, _units(card), list(dict.fromkeys(p.tool for p in card._pairs))
    for region, measure in keys:
        own = [p for p in card._pairs if p.measure == measure and region in (p.region, OVERALL)]
        if by_tool := grouped([p for p in own if np.isfinite(p.measured)], lambda p: p.tool):
            scale, unit = units[measure]
            points = {
                t: scale * np.array([(p.true, p.measured) for p in by_tool[t]]) for t in by_tool
            }
            panels[f"{region}: {unit}"] = _charts(points, tools)
    return panels


def _charts(points: dict[str, np.ndarray], tools: list[str]) -> list[Chart]:
    everything = np.concatenate(list(points.values()))
    ends = np.array([min(everything[:, 0].min(), 0), max(everything[:, 0].max(), 0)])
    apart = {tool: np.c_[xy.mean(axis=1), xy[:, 1] - xy[:, 0]] for tool, xy in points.items()}
    span = np.percentile(everything.mean(axis=1), [0, 100])
    limits = [("", np.c_[span, [0, 0]])]
    for tool, xy in apart.items():
        reach = 1.96 * xy[:, 1].std(ddof=1) if len(xy) > 1 else 0
        limits += [(tool, np.c_[span, [xy[:, 1].mean() + side * reach] * 2]) for side in (-1, 1)]
    points, apart = ({tool: _fewer(xy) for tool, xy in own.items()} for own in (points, apart))
    return [
        Chart("true", "measured", points, "o", [("", np.c_[ends, ends])], tools),
        Chart("mean of true and measured", "measured minus true", apart, "o", limits, tools),
    ]


def _fewer(xy: np.ndarray) -> np.ndarray:
    """Evenly along the first axis, so that its ends are shown."""
    return xy[
        xy[:, 0].argsort()[np.linspace(0, len(xy) - 1, min(len(xy), _MOST_POINTS), dtype=int)]
    ]


def _first_file(dataset: Dataset, name: str) -> Any:
    return next((file for entry in dataset.entries if (file := entry.file(name))), None)


def _regional_maps(card: Any) -> Iterator[pages.Row]:
    """Each label of the first scan, in the colour of its mean absolute error."""
    ids = {pair.region: pair.label for pair in card._pairs if pair.label}
    rows = [row for row in card.scores if row["region"] in ids and row["mae"] is not None]
    file = _first_file(card._dataset, "labels.nii.gz")
    if file is None or len({row["region"] for row in rows}) < 2:
        return
    labels, colours, units = load_labels(file), palette(WHITE_TO_RED) / 255, _units(card)
    slices = pages.slices_of(labels, planes := brain_planes(labels, 3))
    for (tool, measure), own in grouped(rows, lambda row: (row["tool"], row["measure"])).items():
        high = np.percentile([row["mae"] for row in rows if row["measure"] == measure], 90) or 1
        pixels = [np.repeat(0.35 * (values > 0)[..., None], 3, axis=2) for values in slices]
        for row, (values, rgb) in product(own, zip(slices, pixels, strict=True)):
            rgb[values == ids[row["region"]]] = colours[round(254 * min(row["mae"] / high, 1))]
        scale, unit = units[measure]
        title = f"{tool}: mean absolute error by label ({unit}). Grey is not measured"
        yield pages.Row(title, planes, pixels, (0, 1), WHITE_TO_RED, ("0", f"{scale * high:.2g}"))


def _surface_views(maps: Sequence[TMap], dataset: Dataset) -> Iterator[tuple[TMap, list[str]]]:
    @cache
    def views(side: str, size: int) -> list[View]:
        file = _first_file(dataset, f"{side}.white.gii")
        if not (file and len((mesh := load_surface(file)).vertices) == size):
            if size not in _FSAVERAGE_SIZES:
                return []
            name = f"infl_{'left' if side == 'lh' else 'right'}.gii.gz"
            mesh = load_surface(template_file("t1").parent / "fsaverage5" / name)
        return [View.of(mesh, from_left=left) for left in (True, False)]

    for own in sorted(maps, key=lambda own: -own.session)[:_MOST_T_MAPS]:
        if seen := views(own.side, len(own.t)):
            yield own, [view.picture(own.t, _LARGEST_T) for view in seen]
