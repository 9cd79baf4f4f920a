"""All the lesions that one head has or will get."""

from dataclasses import replace
from typing import Any

import numpy as np

from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.lesions.mask import MAX_LESION_ML
from knownbrain.anatomy.lesions.state import Lesion, LesionState
from knownbrain.changes.lesions.confluent import confluent_lesion
from knownbrain.changes.lesions.existing import existing_lesions
from knownbrain.changes.lesions.separate import LEAST_VOXELS, SeparateLesions
from knownbrain.changes.lesions.white_matter import WhiteMatter
from knownbrain.core.errors import InputError
from knownbrain.core.spelling import spelled
from knownbrain.runtime.notices import notify, progress
from knownbrain.truth.measures import NEW_LESION_VOLUME

_STREAM = 0x1E510
_MASK, _CONFLUENT, _AT_BASELINE, _NEW = range(4)
_ROUNDING = 1e-9


def with_lesions(anatomy: Anatomy, asked: Any, growth: float, last: float, seed: int) -> Anatomy:
    """The baseline. `asked` is a `Lesions`, and `last` the latest time."""
    progress("Placing the lesions", 0.1)
    head, scan = anatomy.head, anatomy.head.segmented
    white = head.once((WhiteMatter, scan), lambda: WhiteMatter.of(head))
    if not white.mask.any():
        raise InputError(
            f"The labels have no white matter for lesions. Give others as {spelled('--seg')}."
        )

    def rng(*stream: int) -> np.random.Generator:
        """Each lesion has its own, so that a later time only adds lesions."""
        return np.random.default_rng([seed, _STREAM, *stream])

    mask = np.zeros_like(white.mask)
    if head.lesion_mask is not None:
        mask = white.order.apply(head.lesion_mask[scan.box]).copy()
    given_ml = mask.sum() * white.grid.voxel_volume / 1000
    largest = _largest(given_ml + asked.confluent + asked.at_baseline * asked.size, growth, last)
    lesions = existing_lesions(white, mask, largest, rng(_MASK))
    if 1000 * asked.confluent >= white.subvoxel_mm3:
        for lesion in lesions:
            mask[*white.voxels_at(lesion.points).T] = True
        lesions += [
            confluent_lesion(white, mask, asked.confluent, max(largest, 1), rng(_CONFLUENT))
        ]
    lesions = [replace(own, growth=growth) for own in lesions]
    _tell_of_room(lesions, last)

    separate = SeparateLesions(white, asked.size)
    for lesion in lesions:
        separate.avoid(lesion)
    early, new = int(asked.at_baseline + 0.5), int(asked.count * last + 0.5 + _ROUNDING)
    for n in range(early + new):
        if n < early:
            found = separate.place(rng(_AT_BASELINE, n), max(largest, 1), growth=growth)
        else:  # by any time, there are as many as the rate gives, rounded
            onset = (n - early + 0.5 - _ROUNDING) / asked.count
            found = separate.place(rng(_NEW, n - early), onset=onset)
        if found is None:
            raise InputError(
                f"The white matter had room for only {n} of {early + new} separate lesions. Give "
                f"a lower {spelled('--lesions' if new else '--baseline-lesions')}, or a smaller "
                f"{spelled('--lesion-size')}."
            )
        lesions.append(found)
    if early + new and (least := LEAST_VOXELS * white.grid.voxel_volume / 1000) > asked.size / 2:
        notify(
            f"Separate lesions have {LEAST_VOXELS} voxels or more, which here is {least:.2g} mL."
        )
    views = dict(anatomy.views)
    if lesions:
        shown = max(lesions, key=lambda own: (own.onset > 0, not own.shown, own.size))
        views[NEW_LESION_VOLUME.name] = shown.points[0].astype(float), scan.box
    state = LesionState.of(lesions, white.subvoxel_mm3, white.places)
    return replace(anatomy, lesions=state, views=views)


def _largest(ml: float, growth: float, last: float) -> float:
    """The factor by which the baseline's lesions change until the last time."""
    if growth > 0 and ml and np.log(ml / MAX_LESION_ML) + last * np.log1p(growth) > 0:
        raise InputError(
            f"The baseline's {ml:.3g} mL of lesions would grow past {MAX_LESION_ML} mL. Give a "
            f"lower {spelled('--lesion-growth')}, or earlier {spelled('--times')}."
        )
    return float((1 + growth) ** last) if ml else 1.0


def _tell_of_room(lesions: list[Lesion], last: float) -> None:
    if short := sum(own.wanted(last) > len(own.points) + _ROUNDING for own in lesions):
        notify(
            f"{short} of the mask's lesions lack the white matter to grow as asked. The truth has "
            "the volumes that they reach."
        )
