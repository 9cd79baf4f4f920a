"""Line and scatter charts, by Matplotlib. It is slow to import, so only drawing imports it."""

import io
import logging
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from knownbrain.reports.pictures import data_uri

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d31", "#7b52ab")
_GREY = "#808080"  # legible on a light page and on a dark one
_INCHES = (5.6, 2.9)
_MARGINS = {"left": 0.14, "right": 0.98, "bottom": 0.17, "top": 0.96}
_AS_TYPED = {"parse_math": False, "usetex": False}
_RANDOM_ID = re.compile(rb'(?<=["#])[mp][0-9a-f]{10}\b')
_lock = threading.RLock()


@contextmanager
def drawing() -> Iterator[None]:
    """Import and use Matplotlib in here: one thread at a time, with no word about its caches."""
    with _lock:
        log = logging.getLogger("matplotlib")
        level = log.level
        log.setLevel(logging.ERROR)
        try:
            yield
        finally:
            log.setLevel(level)


@dataclass(frozen=True, eq=False)
class Chart:
    """Each series and each guide is an array of (x, y) rows."""

    x_title: str
    y_title: str
    series: Mapping[str, np.ndarray]
    style: str = "o-"  # Matplotlib's letters for dots and lines
    guides: Sequence[tuple[str, np.ndarray]] = ()  # dashed, in a series' colour or else grey
    order: Sequence[str] = ()  # of the colours, where several charts must agree

    @property
    def colours(self) -> dict[str, str]:
        """By series."""
        names = list(self.order or self.series)
        return {name: COLOURS[names.index(name) % len(COLOURS)] for name in self.series}

    def draw(self, axes: Any, title: str = "") -> None:
        """With a title comes a legend."""
        from matplotlib.ticker import MaxNLocator

        colours = self.colours
        lines = [
            axes.plot(*xy.T, self.style, color=colours[name], markersize=3.5)[0]
            for name, xy in self.series.items()
        ]
        for name, xy in self.guides:
            axes.plot(*xy.T, "--", color=colours.get(name, _GREY), linewidth=0.8)
        for axis, label in ((axes.xaxis, self.x_title), (axes.yaxis, self.y_title)):
            axis.set_label_text(drawable(label), **_AS_TYPED)
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(lambda value, _: f"{round(value, 14) + 0:g}")
        if title:
            axes.set_title(drawable(title), loc="left", **_AS_TYPED)
            # The names come afterwards, as one that starts with _ would be left out.
            texts = axes.legend(lines, ["-"] * len(lines)).get_texts()
            for text, name in zip(texts, self.series, strict=True):
                text.set(text=drawable(name), **_AS_TYPED)

    def picture(self) -> str:
        """A data URI of an SVG. It has no legend, since a page can show names in any script."""
        with drawing():
            from matplotlib.backends.backend_svg import FigureCanvasSVG
            from matplotlib.figure import Figure

            figure = Figure(_INCHES, frameon=False)
            figure.set_layout_engine("none")
            axes = figure.subplots(gridspec_kw=_MARGINS, subplot_kw={"frame_on": False})
            axes.tick_params(length=0, labelcolor=_GREY, grid_color=_GREY, grid_alpha=0.3)
            axes.grid(True)
            self.draw(axes)
            for axis in (axes.xaxis, axes.yaxis):
                axis.label.set_color(_GREY)
                axis.get_major_ticks(1)[0].label1.set(**_AS_TYPED)  # the others copy the first
            # Fixed places spare Matplotlib from laying every tick out again to find them.
            axes.xaxis.set_label_coords(0.5, -0.125)
            axes.yaxis.set_label_coords(-0.125, 0.5)
            axes.set_title("", y=1)
            unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
            FigureCanvasSVG(figure).print_svg(buffer := io.BytesIO(), metadata=unsigned)
        ids: dict[bytes, bytes] = {}
        svg = _RANDOM_ID.sub(lambda m: ids.setdefault(m[0], b"i%d" % len(ids)), buffer.getvalue())
        return data_uri("svg+xml", svg)


def drawable(text: str) -> str:
    """A character that the font lacks would be an empty box and a warning, so it is escaped."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    return "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text)
