"""Measured against true change, and Bland-Altman plots. `card` is a `Scorecard`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from knownbrain.core.errors import InputError
from knownbrain.core.plotting import new_figure
from knownbrain.reports.charts import COLOURS, drawable
from knownbrain.reports.figures import PaperFigure, panels, paper_style, printed
from knownbrain.scoring import shown
from knownbrain.scoring.agreement import Regression
from knownbrain.scoring.names import file_name
from knownbrain.scoring.shown import PURE, Key
from knownbrain.scoring.tables import grouped

_MOST_POINTS, _MOST_COLUMNS, _LONGEST_NAME = 600, 3, 16
_MARKERS = "os^DvP<X"
_GREY, _INK = "#909090", "#222222"
Styles = Mapping[str, tuple[str, str]]  # by group, a colour and a marker


def agreements(card: Any, keys: Sequence[Key]) -> dict[Key, list[Regression]]:
    """For each key with values, one for each tool that has any."""
    rows, units = grouped(card.scores, lambda r: (r["region"], r["measure"])), shown.units_of(card)
    found = {k: [Regression(card, row, units[k[1]]) for row in rows[k] if row["n"]] for k in keys}
    return {key: own for key, own in found.items() if own}


def scatter_figures(card: Any) -> Iterator[list[PaperFigure]]:
    """For each leading region, its two figures. Each tool has axes of its own."""
    known = card._simulation.groups if card._simulation else {}
    groups = sorted({known[pair.subject] for pair in card._pairs if pair.subject in known})
    styles = dict(zip(groups, zip(COLOURS, _MARKERS, strict=True), strict=False))
    styles = styles if 1 < len(groups) <= len(COLOURS) else {}
    taken: set[str] = set()
    for (region, measure), tools in agreements(card, shown.leading(card)).items():
        if max(len(own.pairs) for own in tools) < 2:  # one dot says no more than its row
            continue
        stem = f"{file_name(region)[:60]}_{file_name(measure)}".lower()
        while stem in taken:
            stem += "_"
        taken.add(stem)
        title = f"{shown.capitalised(region)}: {tools[0].unit.title}"
        with paper_style():
            figures = [
                printed(f"{name}_{stem}", f"{title}. {caption}", _by_tool(draw, tools, styles))
                for name, draw, caption in (
                    ("agreement", _against_truth, _caption(card, tools)),
                    ("bland_altman", _bland_altman, _LIMITS),
                )
            ]
        yield figures


_LIMITS = "Bland-Altman plots, with the bias and the limits of agreement at 1.96 SD."


def _caption(card: Any, tools: Sequence[Regression]) -> str:
    text = "Measured against true change. The dashed line is perfect agreement."
    if any(own.row["slope"] is not None for own in tools):
        band = f", with its {shown.confidence(card)} confidence band"
        has_band = card._simulation and any(own.row["slope_low"] is not None for own in tools)
        text += f" The solid line is fitted{band * bool(has_band)}."
    text += " Each tool has its own scale." * (len(tools) > 1)
    for own in (own for own in tools if own.outliers):
        text += f" Outliers of {own.row['tool']}: {', '.join(map(own.name_of, own.outliers))}."
    if any(len(own.pairs) > _MOST_POINTS for own in tools):
        text += f" Of more than {_MOST_POINTS} values, a sample is drawn."
    return text


def _by_tool(draw: Any, tools: Sequence[Regression], styles: Styles) -> Any:
    columns = 2 if len(tools) == 4 else min(len(tools), _MOST_COLUMNS)
    figure, grid = panels(-(-len(tools) // columns), columns, height=2.7 if columns < 3 else 2.4)
    for axes, own in zip(grid.flat, tools, strict=False):
        draw(axes, own, _INK, styles)
        axes.set_title(own.row["tool"], pad=12)
        axes.annotate(_summary(draw, own), (0, 1.02), xycoords="axes fraction", fontsize=7)
    figure.suptitle(shown.capitalised(tools[0].row["region"]), x=0.01, ha="left", fontsize=11)
    for axes in grid.flat[len(tools) :]:
        axes.remove()
    if styles:
        from matplotlib.lines import Line2D

        groups = tools[0].card._simulation.groups
        names = sorted({groups[pair.subject] for own in tools for pair in own.pairs})
        keys = [Line2D([], [], c=styles[n][0], marker=styles[n][1], ls="", mew=0) for n in names]
        _legend(figure, keys, names, loc="outside lower center", ncols=min(2 * columns, 4))
    return figure


def _legend(owner: Any, handles: list[Any], names: list[str], **where: Any) -> None:
    """The names come afterwards, as one that starts with _ would be left out."""
    texts = owner.legend(handles, ["-"] * len(handles), **where).get_texts()
    for text, name in zip(texts, names, strict=True):
        text.set_text(drawable(name))


def _summary(draw: Any, own: Regression) -> str:
    if draw is _against_truth and own.row["slope"] is not None:
        return f"slope {PURE.of(own.row, 'slope')}"
    return f"bias {own.unit.of(own.row, 'bias')}"


def _against_truth(axes: Any, own: Regression, ink: str, styles: Styles) -> None:
    x, y = own.values
    at = np.linspace(x.min(), x.max(), 50)
    _dots(axes, own, x, y, ink, styles)
    ends = [min(x.min(), 0), max(x.max(), 0)]
    if own.row["slope"] is None:  # a stack of dots, on an axis that would show rounding errors
        reach = max(np.abs(own.values).max(), 10.0**-own.unit.decimals)
        ends = [min(y.min(), x.min(), -reach / 10), max(y.max(), x.max(), reach / 10)]
    axes.plot(ends, ends, "--", color=_GREY, linewidth=0.8, zorder=1)
    if (line := own.line(at)) is not None:
        axes.plot(at, line, color=ink)
        if (half := own.reach(at)) is not None:
            axes.fill_between(at, line - half, line + half, color=ink, alpha=0.13, lw=0)
            # The band of two or three baselines is so wide that it would flatten the dots.
            low, high = min(y.min(), ends[0]), max(y.max(), ends[1])
            room, (bottom, top) = 0.3 * (high - low), axes.get_ylim()
            axes.set_ylim(max(bottom, low - room), min(top, high + room))
    axes.set_xlabel(drawable(own.unit.heading(f"True {own.unit.title}")))
    axes.set_ylabel(drawable(own.unit.heading("Measured")))


def _bland_altman(axes: Any, own: Regression, ink: str, styles: Styles) -> None:
    errors = own.values[1] - own.values[0]
    _dots(axes, own, own.values.mean(axis=0), errors, ink, styles)
    axes.axhline(0, color=_GREY, linestyle="--", linewidth=0.8, zorder=1)
    axes.axhline(errors.mean(), color=ink)
    for side in (-1.96, 1.96) if len(errors) > 1 else ():
        axes.axhline(errors.mean() + side * errors.std(ddof=1), color=ink, ls=":", linewidth=0.9)
    least = 10.0 ** (1 - own.unit.decimals)  # or a perfect tool's rounding errors would fill it
    axes.set_ylim(min(axes.get_ylim()[0], -least), max(axes.get_ylim()[1], least))
    axes.set_xlabel(drawable(own.unit.heading("Mean of true and measured")))
    axes.set_ylabel(drawable(own.unit.heading("Measured minus true")))


def _dots(axes: Any, own: Regression, x: Any, y: Any, ink: str, styles: Styles) -> None:
    """Of many, an even sample along x, with the extremes and the outliers."""
    sample = np.argsort(x)[np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS), dtype=int)]
    kept = np.union1d(sample, [y.argmin(), y.argmax(), *own.outliers]).tolist()
    groups = own.card._simulation.groups if styles else {}
    for group, places in grouped(kept, lambda n: groups.get(own.pairs[n].subject)).items():
        colour, marker = styles.get(group, (COLOURS[0] if ink == _INK else ink, "o"))
        axes.plot(x[places], y[places], marker, color=colour, alpha=0.75, ms=4, mew=0)
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    axes.margins(0.07)
    _name_outliers(axes, {n: own.pairs[n].scan for n in own.outliers}, x, y)


def _name_outliers(axes: Any, names: Mapping[int, str], x: Any, y: Any) -> None:
    """Towards the middle, and each on a line of its own."""
    heights, taken = (y - y.min()) / (np.ptp(y) or 1), list[float]()
    for n in sorted(names, key=lambda n: -abs(heights[n] - 0.5)):
        height, side = heights[n], 1 if x[n] < (x.min() + x.max()) / 2 else -1
        while any(abs(height - other) < 0.079 for other in taken):
            height += 0.02 if heights[n] < 0.5 else -0.02
        taken.append(height)
        name = names[n] if len(names[n]) <= _LONGEST_NAME else f"…{names[n][-_LONGEST_NAME:]}"
        axes.annotate(
            drawable(name),
            (x[n], y[n]),
            (side * 9, 100 * (height - heights[n])),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=6,
            arrowprops={"arrowstyle": "-", "lw": 0.4, "shrinkA": 0, "relpos": (side < 0, 0.5)},
        ).set_in_layout(False)


def scatter_figure(card: Any, keys: Sequence[Key], tool: str | None = None) -> Any:
    """A figure of pyplot's, with a row of two plots for each key and a colour for each tool."""
    tools = list(dict.fromkeys(row["tool"] for row in card.scores))
    found = [
        chosen
        for own in agreements(card, keys).values()
        if (chosen := [one for one in own if tool in (None, one.row["tool"])])
    ]
    if not found:
        raise InputError("No tool gave a change for these regions. Choose others from the scores.")
    with paper_style():
        figure = new_figure(9, 3.4 * len(found))
        for (left, right), own in zip(
            figure.subplots(len(found), 2, squeeze=False), found, strict=True
        ):
            for one in own:
                colour = COLOURS[tools.index(one.row["tool"]) % len(COLOURS)]
                _against_truth(left, one, colour, {})
                _bland_altman(right, one, colour, {})
                for axes in (left, right):  # for the next tool
                    axes.autoscale()
            left.set_title(drawable(own[0].row["region"]))
            dots = [line for line in left.lines if line.get_marker() == "o"]
            _legend(left, dots, [one.row["tool"] for one in own])
    return figure
