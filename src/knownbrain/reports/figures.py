"""Figures for a paper: at their printed size, as SVG and PDF, and the same bytes each time."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from knownbrain.reports.charts import COLOURS, drawable, drawing
from knownbrain.reports.pictures import data_uri

PAGE_INCHES = 7.1  # 180 mm, the two columns of most journals
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.unicode_minus": False,  # as in the tables, and a PDF then embeds one font less
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "text.parse_math": False,  # users' names may hold dollar signs
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "knownbrain",
}


@dataclass(frozen=True)
class PaperFigure:
    """A figure that is drawn, for the report and for `figures/`."""

    name: str
    caption: str
    inches: float  # its width
    svg: bytes
    pdf: bytes

    @property
    def uri(self) -> str:
        return data_uri("svg+xml", self.svg)

    def save(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        (folder / f"{self.name}.svg").write_bytes(self.svg)
        (folder / f"{self.name}.pdf").write_bytes(self.pdf)


@contextmanager
def paper_style() -> Iterator[None]:
    """Make and print figures in here, so that they look alike whatever the user's own style."""
    with drawing():
        from matplotlib import rcsetup, style

        colours = {"axes.prop_cycle": rcsetup.cycler(color=COLOURS)}
        with style.context(["default", _STYLE | colours]):
            yield


def panels(rows: int, columns: int, *, height: float = 2.2, **shared: Any) -> tuple[Any, Any]:
    """A figure that pyplot does not know of, and its axes in two dimensions.

    Args:
        rows, columns: Of axes. Three columns or more fill the width of a page.
        height: Of a row, in inches.
        **shared: For Matplotlib's `subplots`, such as `sharex=True`.
    """
    from matplotlib.figure import Figure

    figure = Figure((min(3.55 * columns, PAGE_INCHES), height * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def printed(name: str, caption: str, figure: Any, *, pdf: bool = True) -> PaperFigure:
    """A figure that only a page shows needs no PDF."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if not (words := text.get_text()).isascii():
            text.set_text("\n".join(map(drawable, words.split("\n"))))
    svg, paged = io.BytesIO(), io.BytesIO()
    figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None})
    if pdf:
        figure.set_layout_engine("none")  # once is enough
        figure.savefig(paged, format="pdf", dpi=300, metadata={"CreationDate": None})
    return PaperFigure(name, caption, figure.get_figwidth(), svg.getvalue(), paged.getvalue())
