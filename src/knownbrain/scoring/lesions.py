"""A tool's mask of white-matter lesions against the true ones, lesion by lesion."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from knownbrain.anatomy.lesions.places import Place, place_among
from knownbrain.core.errors import InputError
from knownbrain.core.grid import Grid
from knownbrain.core.volumes import Image
from knownbrain.formats.volumes import load_image, load_labels
from knownbrain.registration.regridding import resample_to_grid
from knownbrain.scoring.datasets import Entry
from knownbrain.scoring.reference import Finding, true_file
from knownbrain.truth.lesions import lesion_name
from knownbrain.truth.measures import LESION_VOLUME, LESIONS, NEW_LESION_COUNT, NEW_LESION_VOLUME

#: Of a true lesion must be found, and of a found one must be true.
LEAST_OVERLAP = 0.1
_SIZES = {"under 0.05 mL": 0.05, "0.05 to 0.5 mL": 0.5, "over 0.5 mL": np.inf}
_ROUNDING = 1e-3


@dataclass(frozen=True)
class _Piece:
    """A true lesion, or a false positive."""

    ml: float
    place: str | None
    is_true: bool
    is_found: bool

    @property
    def size(self) -> str:
        return next(name for name, limit in _SIZES.items() if self.ml < limit)


def has_lesions(entry: Entry) -> bool:
    """Whether `Lesions` was among its changes."""
    return entry.file("lesion_ids.nii.gz") is not None


def shows_only_new(path: Path) -> bool:
    """Whether a mask's name says that it leaves out the baseline's lesions."""
    return bool(re.search(r"(?<![a-z])new(?![a-km-z])", path.name.lower()))


def of_lesions(entry: Entry, path: Path) -> Iterator[Finding]:
    """What is 0.5 or more counts as lesion, and the volume is that of the partial volumes."""
    true = load_image(true_file(entry, "lesion"))
    ids, places = (load_labels(true_file(entry, f"lesion_{n}")).data for n in ("ids", "places"))
    fractions, ml = _fractions(path, true.grid), true.grid.voxel_volume / 1000
    rows = {row.region: row for row in entry.truth if row.measure == LESION_VOLUME.name}
    listed = {n: rows[lesion_name(n)] for n in range(1, ids.max() + 1) if lesion_name(n) in rows}
    region, found, full = LESIONS, fractions >= 0.5, true.data >= 0.5
    # At its edge, a lesion's partial volumes reach a voxel past its own.
    ids = np.where(ids > 0, ids, ndimage.maximum_filter(ids, 3) * (true.data > 0))
    measure = LESION_VOLUME.name
    true_ml = float(true.data.sum(dtype=float)) * ml
    if only_new := shows_only_new(path):
        region, measure = f"new {LESIONS}", NEW_LESION_VOLUME.name
        true_ml = next(row.apparent or 0 for row in entry.truth if row.measure == measure)
        # An old lesion's growth is new tissue, but no new lesion. So it is neither found nor false.
        old = np.isin(ids, [n for n, row in listed.items() if not row.onset])
        listed = {n: row for n, row in listed.items() if row.onset}
        found, full = found & ~old, full & ~old
    volume = float(fractions.sum(dtype=float)) * ml
    labels, count = ndimage.label(found, np.ones((3, 3, 3)))
    sizes = np.bincount(labels[found], minlength=count + 1)
    hits = np.bincount(labels[found & (ids > 0)], minlength=count + 1) >= LEAST_OVERLAP * sizes
    voxels, met = (
        np.bincount(ids[mask], minlength=ids.max() + 1)
        for mask in (full, full & found & hits[labels])
    )
    pieces = [
        _Piece(row.achieved, row.place, True, met[n] >= LEAST_OVERLAP * voxels[n])
        for n, row in listed.items()
        if voxels[n]  # or else it is too small for this scan's voxels
    ]
    pieces += [
        _Piece(sizes[n] * ml, place_among(places[box][labels[box] == n]), False, True)
        for n, box in enumerate(ndimage.find_objects(labels), 1)
        if not hits[n]
    ]
    yield from _detection(region, pieces)
    yield region, "dice", _ratio(2 * (full & found).sum(), full.sum() + found.sum())
    yield region, "volume_error_ml", abs(volume - true_ml)
    for size in _SIZES:
        yield from _detection(f"{region}, {size}", [own for own in pieces if own.size == size])
    for place in (own.name.lower() for own in Place):
        yield from _detection(f"{region}, {place}", [own for own in pieces if own.place == place])
    if entry.is_scored:
        yield LESIONS, measure, volume
        yield from [(LESIONS, NEW_LESION_COUNT.name, float(count))] * only_new


def _detection(region: str, pieces: list[_Piece]) -> Iterator[Finding]:
    """NaN where there is nothing to find, or nothing was found."""
    true, found = (sum(getattr(own, name) for own in pieces) for name in ("is_true", "is_found"))
    both = sum(own.is_true and own.is_found for own in pieces)
    yield region, "sensitivity", _ratio(both, true)
    yield region, "false_positives", float(found - both)
    yield region, "f1", _ratio(2 * both, true + found)


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else np.nan


def _fractions(path: Path, grid: Grid) -> np.ndarray:
    """From a mask, from numbered lesions, or from partial volumes or probabilities."""
    image = load_image(path)
    values = image.data
    if values.min() < -_ROUNDING or (values.max() > 1 + _ROUNDING and (values % 1).any()):
        raise InputError(
            f"Its values go from {values.min():.3g} to {values.max():.3g}, so it is no mask of "
            "lesions. Give a mask, numbered lesions, or fractions from 0 to 1."
        )
    fractions = Image(np.clip(values, 0, 1), image.grid)
    if not fractions.data.any():
        return np.zeros(grid.shape, np.float32, order="F")
    return resample_to_grid(fractions, grid, path, "linear").data
