"""The volume of each lesion, as the tissue that it lies in has moved and shrunk."""

from typing import Any

import numpy as np

from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.lesions.places import place_among
from knownbrain.anatomy.lesions.state import LesionState, carried
from knownbrain.truth.measures import LESION_VOLUME, LESIONS, NEW_LESION_COUNT, NEW_LESION_VOLUME
from knownbrain.truth.table import Truth, rounded


def lesion_name(number: int) -> str:
    """Its region in the truth. The number is its id in lesion_ids.nii.gz."""
    return f"lesion-{number}"


def lesion_volumes(before: Anatomy, after: Anatomy) -> list[Truth]:
    """What is new since the baseline, then all lesions together, and then each one."""
    state = after.lesions
    assert state
    filled, at_first = state.filled(), state.filled(0)
    points, ratio = carried(state.points, after.displacement)
    points, magnified = carried(points, None, after.pose)
    apparent, ml = ratio * magnified, state.subvoxel_mm3 / 1000

    def row(region: str, measure: str, part: Any, fractions: np.ndarray, **facts: Any) -> Truth:
        own, seen = (rounded(ml * (fractions[part] * v[part]).sum()) for v in (ratio, apparent))
        return Truth("", region, measure, None, own, apparent=seen, **facts)

    rows, everything = [], slice(None)
    if before is not after:
        count = float(sum(0 < own.onset <= state.time for own in state.lesions))
        rows += [
            row(LESIONS, NEW_LESION_VOLUME.name, everything, np.maximum(filled - at_first, 0)),
            Truth("", LESIONS, NEW_LESION_COUNT.name, None, count, apparent=count),
        ]
    first = rounded(ml * at_first.sum())
    rows.append(row(LESIONS, LESION_VOLUME.name, everything, filled, baseline_ml=first))
    stop = 0
    for number, lesion in enumerate(state.lesions, 1):
        part = slice(stop, stop := stop + len(lesion.points))
        if filled[part].any():
            centre = np.average(points[part], axis=0, weights=filled[part]).astype(float)
            facts = dict(zip(("x_mm", "y_mm", "z_mm"), centre.round(2).tolist(), strict=True))
            facts |= {
                "onset": rounded(lesion.onset),
                "baseline_ml": rounded(ml * at_first[part].sum()),
            }
            place = _place(state, lesion.points[: int(lesion.size)])
            rows.append(
                row(lesion_name(number), LESION_VOLUME.name, part, filled, place=place, **facts)
            )
    return rows


def _place(state: LesionState, points: np.ndarray) -> str | None:
    voxels = np.rint(state.places.grid.to_indices(points)).astype(int)
    return place_among(state.places.data[*voxels.T])
