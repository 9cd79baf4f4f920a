"""The questions' figures. Each tool has its own panel and scale, so that none flattens another."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from knownbrain.benchmarking.evidence import Evidence
from knownbrain.benchmarking.suites import CONTROLS, OF_ACCURACY, PATIENTS, RETEST, Suite
from knownbrain.benchmarking.verdicts import FOUND
from knownbrain.reports.charts import COLOURS
from knownbrain.reports.figures import panels

Rows = Sequence[dict[str, Any]]
_GREY = "#808080"
_PERFECT = {"color": _GREY, "linestyle": "--", "linewidth": 0.8}


def _each(
    figure_of: tuple[Any, Any], tools: Sequence[Evidence]
) -> Iterator[tuple[Any, Evidence, str]]:
    """Each tool with its axes and its colour."""
    for n, axes in enumerate(figure_of[1].flat):
        if n >= len(tools):
            axes.remove()
            continue
        axes.set_title(f"{tools[n].tool}: {tools[n].region}")
        yield axes, tools[n], COLOURS[n % len(COLOURS)]


def _side_by_side(tools: Sequence[Evidence], most: int = 3, height: float = 2.4) -> tuple[Any, Any]:
    columns = min(len(tools), most)
    return panels(-(-len(tools) // columns), columns, height=height)


def _dots(axes: Any, place: float, values: np.ndarray, colour: str, **style: Any) -> None:
    spread = np.linspace(-1, 1, len(values) + 2)[1:-1]
    axes.plot(place + 0.25 * spread, values, "o", color=colour, **style)


def _about_zero(axes: Any, own: Evidence, title: str) -> None:
    """Rounding errors must not fill a perfect tool's panel."""
    axes.axhline(0, **_PERFECT)
    least, (low, high) = 2 * own.unit.scale * own.unit.margin, axes.get_ylim()
    axes.set(ylabel=f"{title}, {own.unit.symbol}", ylim=(min(low, -least), max(high, least)))


def accuracy(tools: Sequence[Evidence], _: Rows) -> Any:
    for axes, own, colour in _each(made := _side_by_side(tools), tools):
        true, measured = (own.unit.scale * values for values in own.values(*OF_ACCURACY)[:2])
        axes.plot(true, measured, "o", color=colour)
        axes.axline((0, 0), slope=1, **_PERFECT)
        if np.isfinite(own.slope.value):
            x = np.linspace(true.min(), true.max(), 50)
            line = measured.mean() + own.slope.value * (x - true.mean())
            # The intervals of the slope and of the offset together, as the tables have them.
            reach = [np.ptp(e.interval(own.alpha)) / 2 for e in (own.slope, own.offset)]
            band = np.hypot(reach[0] * x, own.unit.scale * np.nan_to_num(reach[1]))
            axes.plot(x, line, color=colour)
            axes.fill_between(x, line - band, line + band, color=colour, alpha=0.2, linewidth=0)
        what = f"{own.unit.title}, {own.unit.symbol}"
        axes.set(xlabel=f"True {what}", ylabel=f"Measured {what}")
    return made[0]


def repeatability(tools: Sequence[Evidence], rows: Rows) -> Any:
    made = _side_by_side(tools)
    for (axes, own, colour), row in zip(_each(made, tools), rows, strict=True):
        _dots(axes, 0, own.unit.scale * own.errors(RETEST), colour)
        if row["mean_low"] is not None:
            reach = row["mean_high"] - row["mean"]
            axes.errorbar(0.5, row["mean"], reach, fmt="D", color="black", capsize=3)
        axes.set(xlim=(-0.4, 0.8), xticks=[0, 0.5], xticklabels=["each pair", "mean"])
        _about_zero(axes, own, "False loss")
    return made[0]


def robustness(tools: Sequence[Evidence], suite: Suite, rows: Rows) -> Any:
    made = panels(len(tools), 1, height=2.2)
    made[0].set_figwidth(7.1)
    factors, stresses = list(suite.levels), suite.stresses
    units = {own.factor: re.sub(r"[\d.]+ ?", "", own.level) for own in stresses}
    places = [1.4 + n + 0.4 * factors.index(own.factor) for n, own in enumerate(stresses)]
    for axes, own, colour in _each(made, tools):
        _dots(axes, 0, usual := own.unit.scale * own.errors(RETEST), _GREY)
        if len(usual) > 1:
            ends = usual.mean() + 2 * usual.std(ddof=1) * np.array([-1, 1])
            axes.axhspan(*ends, color=_GREY, alpha=0.15, linewidth=0)
        verdicts = [row["verdict"] for row in rows if row["tool"] == own.tool][1:]
        for place, stress, verdict in zip(places, stresses, verdicts, strict=True):
            _dots(axes, place, own.unit.scale * own.errors(stress.group), colour)
            if verdict == FOUND:
                axes.plot(place, 0.97, "k*", transform=axes.get_xaxis_transform())
        levels = [stress.level.split()[0] for stress in stresses]
        axes.set(xlim=(-0.6, places[-1] + 0.6), xticks=[0, *places], xticklabels=["usual", *levels])
        middles = [
            np.mean([p for p, s in zip(places, stresses, strict=True) if s.factor == factor])
            for factor in factors
        ]
        below = axes.secondary_xaxis("bottom")
        below.set_ticks(middles, [f"{factor}\n{units[factor]}" for factor in factors])
        below.tick_params(length=0, pad=18)
        axes.margins(y=0.15)
        _about_zero(axes, own, "False loss")
    return made[0]


def specificity(tools: Sequence[Evidence], rows: Rows) -> Any:
    by_tool = {own.tool: [row for row in rows if row["tool"] == own.tool] for own in tools}
    tested = [own for own in tools if by_tool[own.tool]]
    made = panels(len(tested), 1, height=0.8 + 0.16 * max(map(len, by_tool.values())))
    made[0].set_figwidth(7.1)
    for axes, own, _ in _each(made, tested):
        shown, colour = by_tool[own.tool], COLOURS[list(by_tool).index(own.tool) % len(COLOURS)]
        colours = [colour if row["verdict"] == FOUND else _GREY for row in shown]
        axes.barh(range(len(shown)), [row["leak"] for row in shown], 0.6, color=colours)
        axes.set_yticks(range(len(shown)), [f"{r['focus']} into {r['region']}" for r in shown])
        axes.axvline(0, **_PERFECT)
        low, high = axes.get_xlim()
        axes.set(title=own.tool, xlim=(min(low, -10), max(high, 10)), ylim=(len(shown) - 0.4, -0.6))
        axes.set_xlabel("False loss, % of the focal loss. Grey is not found to be a leak")
    return made[0]


def consistency(tools: Sequence[Evidence], points: Sequence[dict[str, np.ndarray]], _: Rows) -> Any:
    """`points` has, for each tool and by the name of a check, rows of true change and error."""
    made = _side_by_side(tools)
    for (axes, own, colour), checks in zip(_each(made, tools), points, strict=True):
        styles: Any = ({"marker": "o"}, {"marker": "^", "markerfacecolor": "none", "markersize": 5})
        for (name, xy), style in zip(checks.items(), styles, strict=True):
            axes.plot(*(own.unit.scale * xy.T), linestyle="", color=colour, label=name, **style)
        axes.set_xlabel(f"True {own.unit.title}, {own.unit.symbol}")
        _about_zero(axes, own, "Inconsistency")
    made[0].legend(*made[1][0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return made[0]


def trial(tools: Sequence[Evidence], _: Rows) -> Any:
    for axes, own, colour in _each(made := _side_by_side(tools), tools):
        for n, group in enumerate((CONTROLS, PATIENTS)):
            pairs = [(p.true, p.measured) for p in own.pairs(group) if p.step == 1]
            values = own.unit.scale * np.reshape(pairs, (-1, 2))
            axes.plot([n - 0.15, n + 0.15], values.T, color=_GREY, linewidth=0.5)
            for side, (name, shade) in enumerate({"true": _GREY, "measured": colour}.items()):
                places = np.full(len(values), n - 0.15 + 0.3 * side)
                axes.plot(places, values[:, side], "o", color=shade, label=None if n else name)
        axes.set(xlim=(-0.5, 1.5), xticks=[0, 1], xticklabels=[CONTROLS, PATIENTS])
        _about_zero(axes, own, f"{own.unit.title.capitalize()} in a year")
        axes.legend(fontsize="small")
    return made[0]
