"""The inside of the skull as the solver sees it, and whether it can take the prescribed change."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import ndimage

from knownbrain.core.errors import InputError
from knownbrain.core.grid import Grid, Reorientation, bounding_box

_ROOM_ADVICE = "Ask for less growth, or give the brain more CSF with --rim or --mask."


@dataclass(frozen=True, eq=False)
class Medium:
    """Arrays on one grid. A material that is the same everywhere may be a broadcast scalar."""

    grid: Grid
    inside: np.ndarray  # everything else is skull
    free: np.ndarray  # voxels whose volume is the solver's to choose
    rate: np.ndarray
    mu: np.ndarray
    lame: np.ndarray  # lambda: a scalar, or six values on the world axes
    k: np.ndarray
    falx: np.ndarray  # voxels that are held ...
    falx_normal: int | None = None  # ... along this world axis, or along all if None

    def _mapped(self, grid: Grid, function: Any) -> "Medium":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: function(v) for name, v in values.items() if isinstance(v, np.ndarray)}
        return replace(self, grid=grid, **arrays)

    def cropped(self) -> tuple["Medium", Any]:
        """The inside with one voxel around it, and the box that this was cut from."""
        box = self.grid.widen(bounding_box(self.inside) or self.grid.whole, 1)
        return self._mapped(self.grid.crop(box), lambda array: array[box]), box

    def reoriented(self, order: Reorientation) -> "Medium":
        def turn(array: np.ndarray) -> np.ndarray:
            view = order.apply(array)
            return np.ascontiguousarray(view) if any(view.strides) else view

        return self._mapped(order.grid, turn)

    def held(self, axis: int) -> np.ndarray:
        """Voxels that do not move along an axis of a grid in RAS order."""
        return ~self.inside | self.falx if self.falx_normal in (None, axis) else ~self.inside


def balanced(medium: Medium, *, compensate: bool) -> Medium:
    """Refuse what no field can deliver, and drop sealed parts in which nothing happens.

    With `compensate`, the CSF of each connected part gets the one rate that makes up for its
    tissue, and loses its k.
    """
    open_space = medium.inside & ~medium.falx if medium.falx_normal is None else medium.inside
    parts, count = ndimage.label(open_space)

    def per_part(mask: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(parts[mask], None if weights is None else weights[mask], count + 1)

    fluid, changing = medium.free & ~medium.falx, medium.rate != 0
    room, changes, loss = per_part(fluid), per_part(changing), per_part(changing, medium.rate)
    if (sealed := (room == 0) & (changes > 0)).any():
        place = medium.grid.to_world(np.argwhere(sealed[parts] & changing)[0])
        raise InputError(
            f"{changes[sealed].sum():,} voxels with a rate, such as the one at "
            f"({', '.join(f'{x:.0f}' for x in place)}) mm, are sealed off from any free CSF, so "
            "their volume cannot change. Label CSF beside them, or add some with --rim."
        )
    if (crowded := (-loss >= room) & (changes > 0)).any():
        growth, space = (v[crowded].sum() * medium.grid.voxel_volume / 1000 for v in (-loss, room))
        raise InputError(
            f"There is no room in the CSF: the tissue is to grow by {growth:.3g} mL, and the CSF "
            f"holds {space:.3g} mL. {_ROOM_ADVICE}"
        )
    if (idle := room == 0)[1:].any():
        idle[0] = False
        medium = replace(medium, inside=medium.inside & ~idle[parts])
    if compensate:
        uniform = (-loss / np.maximum(room, 1)).astype(np.float32)[parts]
        medium = replace(medium, rate=np.where(fluid, uniform, medium.rate), k=medium.k * ~fluid)
    return medium


def folding_error(rate: np.ndarray) -> InputError:
    """Why a prescription folds, as far as its sign tells."""
    if rate.min() < 0 and (rate.sum() < 0 or -rate.min() > rate.max()):
        return InputError(
            f"There is no room in the CSF for this growth: the field would fold. {_ROOM_ADVICE}"
        )
    return InputError(
        "The field would fold: the loss is too large for the free CSF around it. "
        "Ask for less, or give the brain more CSF with --rim or --mask."
    )
