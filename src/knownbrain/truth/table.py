"""The truth table, measured from the fields that are written and never taken from a solver."""

import csv
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from knownbrain.anatomy.labels.atlas import Atlas, Tissue
from knownbrain.core.errors import InputError

_MISSING = "n/a"
# A spreadsheet would run a cell that starts with one of these, unless an apostrophe comes first.
_NEEDS_APOSTROPHE = ("=", "+", "-", "@", "\t", "\r", "'")


@dataclass(frozen=True)
class Truth:
    """One row of the ground truth, as in truth.tsv. What does not apply to a row is None.

    `TruthRow` and `Truth` are the same class.

    Attributes:
        scan: The scan's id, such as `"01"`.
        region: As it was named, or the name of a label or parcel.
        measure: `volume_loss` is a fraction of the baseline's volume, and negative for growth.
            `thinning_mm` is positive for a thinner cortex. `fa_change` and `md_change` are
            fractions, and negative for a fall. `lesion_ml`, `new_lesion_ml` and `new_lesion_count`
            are amounts.
        asked: What was prescribed. None where the region was free to change.
        achieved: The ground truth to score against, measured from the fields, surfaces or tensors.
        recount: A volume loss by the region's warped mask, as a check. No image shows this figure.
        label: The id, for a region that is one label.
        baseline_ml, volume_ml: The region's volume in mL in the baseline, and in this scan.
        time: The scan's time.
        apparent: `achieved` together with the scanner's distortion.
        level_mm: The level of `simulate_thinning`.
        closest: The thinning in mm, with thickness measured to the closest point.
        capped: The fraction of the vertices or voxels in which the change met its limit.
        baseline_mm, baseline_closest_mm: The baseline's thickness in mm, between paired vertices
            and to the closest point.
        baseline: The scan that the change is counted from.
        group, subject: Whose scan it is, in a cohort or a study.
        atlas, before, after: The region's mean FA, or MD in mm^2/s: of the atlas, with the
            subject's variability, and with the pathology too. `achieved` is after / before - 1.
        variability: before / atlas - 1.
        axial, radial: The pathology's relative change of the mean axial and radial diffusivity.
        lesion_share: The fraction of the region that is lesion.
        describes: What the row is true of, where the image is not bound to it: `maps` if a network
            rendered the scan, and `field` if the default renderer fell back on a plain warp.
        place: A lesion's: `periventricular`, `juxtacortical`, `deep` or `infratentorial`.
        onset: The time at which a lesion appears. It is 0 for those of the baseline.
        x_mm, y_mm, z_mm: A lesion's centre in this scan, in RAS millimetres.

    Examples:
        >>> row = kb.load_result("out").truth[0]
        >>> row.scan, row.region, row.measure, round(row.achieved, 3)
        ('01', 'hippocampus', 'volume_loss', 0.1)
    """

    scan: str
    region: str
    measure: str
    asked: float | None
    achieved: float
    recount: float | None = None
    label: int | None = None
    baseline_ml: float | None = None
    time: float | None = None
    apparent: float | None = None
    level_mm: float | None = None
    closest: float | None = None
    capped: float | None = None
    baseline_mm: float | None = None
    baseline_closest_mm: float | None = None
    volume_ml: float | None = None
    baseline: str | None = None
    group: str | None = None
    subject: str | None = None
    atlas: float | None = None
    before: float | None = None
    after: float | None = None
    variability: float | None = None
    axial: float | None = None
    radial: float | None = None
    lesion_share: float | None = None
    describes: str | None = None
    place: str | None = None
    onset: float | None = None
    x_mm: float | None = None
    y_mm: float | None = None
    z_mm: float | None = None

    def __repr__(self) -> str:
        known = (f"{k}={v!r}" for k, v in vars(self).items() if v is not None or k == "asked")
        return f"Truth({', '.join(known)})"


TruthRow = Truth
_VALUES = [field.name for field in fields(Truth)][3:]
_OPTIONAL = _VALUES[_VALUES.index("recount") :]
_TYPES = {"label": int} | dict.fromkeys(("baseline", "group", "subject", "describes", "place"), str)


def rounded(value: float) -> float:
    """Seven decimals are all that float32 values hold; adding 0.0 clears a negative zero."""
    return round(float(value), 7) + 0.0


def with_single_labels(regions: Mapping[str, Any], atlas: Atlas, ids: list[int]) -> dict[str, Any]:
    """The regions, and then each label under a name that is not yet taken."""
    wanted, taken = dict(regions), {name.casefold(): region for name, region in regions.items()}
    uses = Counter(atlas.labels[n].name.casefold() for n in ids)
    for n in ids:
        name, own = atlas.labels[n].name, frozenset([n])
        namesake = taken.get(name.casefold())
        if atlas.labels[n].tissue == Tissue.FIXED or (
            isinstance(namesake, frozenset) and namesake == own
        ):
            continue
        wanted[name if namesake is None and uses[name.casefold()] == 1 else f"{name} ({n})"] = own
    return wanted


def write_truth(rows: tuple[Truth, ...], path: Path) -> None:
    unused = [name for name in _OPTIONAL if all(getattr(row, name) is None for row in rows)]
    names = [field.name for field in fields(Truth) if field.name not in unused]
    write_table(path, names, ([getattr(row, name) for name in names] for row in rows))


def join_truths(parts: Sequence[Path], path: Path) -> None:
    """Many files as one, of which only one at a time is in memory."""
    used = set()
    for part in parts:
        with part.open(encoding="utf-8") as file:
            used |= set(file.readline().split())
    names = [f.name for f in fields(Truth) if f.name in used or f.name not in _OPTIONAL]
    with path.open("w", encoding="utf-8", newline="") as out:
        writer = csv.DictWriter(out, names, _MISSING, delimiter="\t", lineterminator="\n")
        writer.writeheader()
        for part in parts:
            with part.open(encoding="utf-8", newline="") as file:
                writer.writerows(csv.DictReader(file, delimiter="\t"))


def write_table(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: str | float | None) -> str:
    if value is None:
        return _MISSING
    if isinstance(value, str):
        return "'" + value if value.startswith(_NEEDS_APOSTROPHE) else value
    return str(value) if isinstance(value, int) else np.format_float_positional(value, trim="-")


def read_truth(path: Path) -> tuple[Truth, ...]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            return tuple(_row(cells) for cells in csv.DictReader(file, delimiter="\t"))
    except (OSError, KeyError, TypeError, ValueError, AttributeError, csv.Error) as error:
        raise InputError(
            f"{path}: It is missing, or not as knownbrain wrote it. Restore it, or simulate again."
        ) from error


def _row(cells: dict[str, str]) -> Truth:
    texts = dict.fromkeys(_OPTIONAL, _MISSING) | cells
    numbers: dict[str, Any] = {
        name: None if texts[name] == _MISSING else _TYPES.get(name, float)(texts[name])
        for name in _VALUES
    }
    if numbers["achieved"] is None:
        raise ValueError("every row has an achieved value")
    return Truth(cells["scan"], cells["region"].removeprefix("'"), cells["measure"], **numbers)
