"""Volumes that differ from a background only inside a box.

A brain is a tenth of its scan. These behave as their parent types do, but allocate the whole array
only if `data` is asked for; the writer and the report ask for parts.
"""

from typing import Any, TypeVar

import numpy as np

from knownbrain.core.grid import Box, Grid, shift_box
from knownbrain.core.volumes import Field, Image, Labels

V = TypeVar("V", Image, Labels, Field)


class _Padded:
    grid: Grid
    _part: np.ndarray
    _box: Box
    _background: Any

    def __init__(self, part: np.ndarray, box: Box, grid: Grid, background: Any) -> None:
        vars(self).update(grid=grid, _part=part, _box=box, _background=background)

    def within(self, box: Box) -> np.ndarray:
        part, own, background = self._part, self._box, self._background
        shape = (*(span.stop - span.start for span in box), *part.shape[3:])
        out = np.zeros(shape, part.dtype, order="F")
        if isinstance(background, np.ndarray):
            out[...] = background[box]
        elif background:
            out.fill(background)
        pairs = zip(box, own, strict=True)
        shared = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
        if all(span.start < span.stop for span in shared):
            out[shift_box(shared, box, -1)] = part[shift_box(shared, own, -1)]
        return out

    def __getattr__(self, name: str) -> Any:
        if name != "data":
            raise AttributeError(name)
        whole = self.within(self.grid.whole)
        whole.flags.writeable = False
        return vars(self).setdefault("data", whole)


class PaddedImage(_Padded, Image):
    """An `Image` with a plain or given background."""


class PaddedLabels(_Padded, Labels):
    """`Labels` with a plain or given background."""


class PaddedField(_Padded, Field):
    """A `Field` that is 0 outside a box."""

    def component(self, axis: int) -> Image:
        return PaddedImage(self._part[..., axis], self._box, self.grid, 0)


def padded(part: V, grid: Grid, background: float | np.ndarray = 0) -> V:
    """The volume on all of `grid`, of which its own grid is a box."""
    if part.grid.shape == grid.shape:
        return part
    kinds: Any = {Image: PaddedImage, Labels: PaddedLabels, Field: PaddedField}
    return kinds[type(part)](part.data, grid.box_of(part.grid), grid, background)
