"""report.html: one page, with nothing outside it, to look at before trusting a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from knownbrain.core.grid import Box
from knownbrain.results.pictures import GREY, RED_TO_BLUE, Plane, picture, three_planes
from knownbrain.results.truth import Truth, in_words

_MARGIN_MM = 12
_BLOCK = 4


@dataclass(frozen=True)
class _Row:
    title: str
    pictures: list[str]
    colours: tuple[str, ...]
    legend: tuple[str, str] | None = None


def render_report(scans: Sequence[Any], truth: Sequence[Truth], manifest: Mapping[str, Any]) -> str:
    baseline, follow_up = scans[0], scans[-1]
    grid = baseline.image.grid
    margin = np.ceil(_MARGIN_MM / grid.spacing).astype(int)
    box = grid.widen(follow_up.forward.support or grid.whole, margin)
    planes = three_planes(grid, box, _strongest_change(baseline, follow_up, box))
    named = set(manifest["regions"]) | {"brain"}
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["in_words"] = in_words
    template = resources.files("knownbrain.results").joinpath("report.html").read_text("utf-8")
    return environment.from_string(template).render(
        planes=planes,
        rows=_rows(baseline, follow_up, planes, box),
        named=[row for row in truth if row.region in named],
        labels=[row for row in truth if row.region not in named],
        manifest=manifest,
        checks=manifest["checks"][follow_up.name],
    )


def _strongest_change(baseline: Any, follow_up: Any, box: Box) -> np.ndarray:
    """The middle of the block of voxels in which the most change was asked for."""
    change = np.abs(follow_up.extras["rate"].data[box])
    starts = [np.arange(0, n, _BLOCK) for n in change.shape]
    for axis in (2, 1, 0):
        change = np.add.reduceat(change, starts[axis], axis)
    # Among equally strong blocks, take the one nearest to their centre.
    strongest = np.argwhere(change >= 0.98 * change.max())
    block = strongest[np.linalg.norm(strongest - strongest.mean(axis=0), axis=1).argmin()]
    return baseline.image.grid.crop(box).to_world(block * _BLOCK + _BLOCK // 2)


def _rows(baseline: Any, follow_up: Any, planes: list[Plane], box: Box) -> list[_Row]:
    before, after, jacobian = (
        [plane.of(volume.data) for plane in planes]
        for volume in (baseline.image, follow_up.image, follow_up.jacobian)
    )
    difference = [new - old for new, old in zip(after, before, strict=True)]
    black, white = np.percentile(baseline.image.data[box][::3, ::3, ::3], [0.5, 99.5])
    swing = _spread(difference, 99.5)
    change = max(_spread([j - 1 for j in jacobian], 99), 1e-3)

    def draw(
        slices: list[np.ndarray], low: float, high: float, colours: Any
    ) -> tuple[list[str], Any]:
        return [picture(values, low, high, colours) for values in slices], colours

    return [
        _Row("Baseline", *draw(before, black, white, GREY)),
        _Row("Follow-up", *draw(after, black, white, GREY)),
        _Row(
            "Difference: follow-up minus baseline",
            *draw(difference, -swing, swing, RED_TO_BLUE),
            legend=(f"darker by {swing:.3g}", f"brighter by {swing:.3g}"),
        ),
        _Row(
            "Jacobian: new volume over old",
            *draw(jacobian, 1 - change, 1 + change, RED_TO_BLUE),
            legend=(f"{1 - change:.3f} (loss)", f"{1 + change:.3f} (growth)"),
        ),
    ]


def _spread(slices: list[np.ndarray], percentile: float) -> float:
    sizes = np.abs(np.concatenate([values[values != 0] for values in slices]))
    return float(np.percentile(sizes, percentile)) if sizes.size else 1.0
