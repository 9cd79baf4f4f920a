"""What is to shrink or grow, and by how much. A rate is the share of the volume that is lost."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from knownbrain.anatomy.atlas import BRAIN, Tissue
from knownbrain.anatomy.segmentation import Segmentation
from knownbrain.core.errors import InputError, blame
from knownbrain.core.notices import notify
from knownbrain.core.text import parse_number, parse_share


def as_rate(value: float | str) -> float:
    if not isinstance(value, Real | str) or isinstance(value, bool):
        raise InputError(f"{value!r} is not a rate. Write it as '4%' or as 0.04.")
    rate = parse_share(value if isinstance(value, str) else f"{float(value):.15g}")
    if rate >= 1:
        raise InputError(f"A loss of {100 * rate:g} % would leave nothing. Keep it under 100 %.")
    return rate


@dataclass(frozen=True)
class Rate:
    """A rate for a region: a label's id or name, or a group. `Rate("cortex", "4%")`"""

    region: str | int
    loss: float | str

    def __post_init__(self) -> None:
        with blame(self.name):
            as_rate(self.loss)

    @property
    def name(self) -> str:
        return str(self.region).strip()

    @classmethod
    def parse(cls, text: str) -> "Rate":
        region, _, loss = text.rpartition("=")
        if not region.strip():
            raise InputError(f"'{text}' is not REGION=RATE. Write it as in cortex=4%.")
        return cls(region, loss)


@dataclass(frozen=True)
class Sphere:
    """A rate for the tissue within `radius` mm of `centre`, in world RAS millimetres."""

    centre: tuple[float, float, float]
    radius: float
    loss: float | str

    def __post_init__(self) -> None:
        if len(self.centre) != 3 or not np.isfinite([*self.centre, self.radius]).all():
            raise InputError("A sphere needs three finite coordinates and a radius.")
        with blame(self.name):
            as_rate(self.loss)
            if self.radius <= 0:
                raise InputError("The radius must be above 0 mm.")

    @property
    def name(self) -> str:
        return "sphere " + ",".join(f"{value:g}" for value in (*self.centre, self.radius))

    @classmethod
    def parse(cls, text: str) -> "Sphere":
        place, _, loss = text.rpartition("=")
        if place.count(",") != 3:
            raise InputError(f"'{text}' is not X,Y,Z,R=RATE. Write it as in -26,-20,-14,10=7%.")
        with blame(text):
            x, y, z, radius = (parse_number(part) for part in place.split(","))
        return cls((x, y, z), radius, loss)


@dataclass(frozen=True, eq=False)
class VoxelRates:
    """A rate for each voxel of the working grid. Where it is 0, earlier rates stand."""

    name: str
    source: str
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Prescription:
    rate: np.ndarray
    prescribed: np.ndarray  # all tissue, and the CSF that was given a rate
    regions: dict[str, frozenset[int] | np.ndarray]  # by the user's name: ids, or a mask


def prescribe(
    changes: Sequence[Rate | Sphere | VoxelRates], segmentation: Segmentation, tissues: np.ndarray
) -> Prescription:
    """Paint the changes in order, so that the later one wins. Other tissue keeps its volume."""
    brain = (tissues == BRAIN[0].value) | (tissues == BRAIN[1].value)
    rate, prescribed = np.zeros_like(tissues, np.float32), brain.copy(order="K")
    regions: dict[str, frozenset[int] | np.ndarray] = {}
    by_label = np.full(len(segmentation.ids), np.nan, np.float32)

    def paint_labels() -> None:
        if not np.isnan(by_label).all():
            values = segmentation.per_voxel(by_label)
            given = ~np.isnan(values)
            np.copyto(rate, values, where=given)
            np.logical_or(prescribed, given, out=prescribed)
            by_label.fill(np.nan)

    for change in changes:
        if isinstance(change, Rate):  # a table's hundred rates are painted in one pass
            regions[change.name] = ids = region_ids(change.name, segmentation)
            by_label[segmentation.ids.searchsorted(list(ids))] = as_rate(change.loss)
            continue
        paint_labels()
        if isinstance(change, Sphere):
            mask, loss = _sphere_mask(change, segmentation, brain), np.float32(as_rate(change.loss))
            np.copyto(rate, loss, where=mask)
        else:
            mask = _map_mask(change, brain)
            np.copyto(rate, change.values, where=mask)
        regions[change.name] = mask
    paint_labels()
    return Prescription(rate, prescribed, regions)


def region_ids(region: str, segmentation: Segmentation) -> frozenset[int]:
    """The ids of a region that occur in the labels and can change."""
    labels = segmentation.atlas.labels
    ids = segmentation.atlas.find(region) & set(segmentation.ids.tolist())
    if not ids:
        raise InputError(f"No voxel of the labels belongs to '{region}'. Check the region.")
    if not (ids := frozenset(n for n in ids if n in labels and labels[n].tissue != Tissue.FIXED)):
        raise InputError(f"'{region}' is fixed, so it cannot have a rate. Choose another region.")
    return ids


def _sphere_mask(sphere: Sphere, segmentation: Segmentation, brain: np.ndarray) -> np.ndarray:
    grid = segmentation.labels.grid
    centre = grid.to_indices(np.array(sphere.centre))
    axes = zip(np.ogrid[grid.whole], centre, grid.spacing, strict=True)
    squared = sum(((index - middle) * step) ** 2 for index, middle, step in axes)
    # The margin keeps voxels that lie just on the sphere from depending on a header's rounding.
    mask = brain & (np.sqrt(squared) <= sphere.radius + 1e-4)
    if not mask.any():
        raise InputError(
            f"The {sphere.name} holds no tissue. Its centre must be in world RAS millimetres, "
            "not in voxels or LPS."
        )
    return mask


def _map_mask(change: VoxelRates, brain: np.ndarray) -> np.ndarray:
    given = change.values != 0
    mask = given & brain
    with blame(change.source):
        if not mask.any():
            raise InputError("The map is 0 in all tissue. Give a map of this scan.")
        if abs(extreme := max(change.values[mask].max(), change.values[mask].min(), key=abs)) >= 1:
            raise InputError(
                f"The map reaches {extreme:g}, which is {100 * extreme:g} %. It must hold the "
                "share lost (0.04 for 4 %), not a percentage or a Jacobian."
            )
    if ignored := np.count_nonzero(given & ~brain):
        notify(f"{change.source}: {ignored:,} voxels with a rate are not tissue, and are ignored.")
    return mask
