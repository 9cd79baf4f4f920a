"""A subject's simulation, up to where it would segment, register, solve or render."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from knownbrain.acquisition.scanner.sampling import acquisition_grid
from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.inputs import AnatomyInputs
from knownbrain.changes.atrophy.change import Atrophy
from knownbrain.changes.atrophy.observed import observed_change
from knownbrain.changes.atrophy.rates import ObservedChange, Sphere, as_rate
from knownbrain.changes.registry import combined
from knownbrain.changes.thinning.change import Thinning
from knownbrain.core.errors import InputError, blame
from knownbrain.core.grid import Grid
from knownbrain.core.volumes import Field
from knownbrain.formats.volumes import load_image
from knownbrain.formats.warps import is_registration
from knownbrain.runtime.notices import about, hushed
from knownbrain.series import Series
from knownbrain.study.plan import Subject
from knownbrain.study.sessions import changes_of, diffusion_of, mri_of, options_of, read_anatomy

T = TypeVar("T")


class Rehearsal:
    """For subjects who share a baseline or a template, so that each thing is read once."""

    def __init__(self, subjects: Sequence[Subject]) -> None:
        self._subjects = subjects
        self._done: dict[Hashable, Any] = {}

    def check(self, subject: Subject) -> None:
        """Raise the `InputError` that making the subject would."""
        group, grid = subject.group, None
        if group.is_anatomical:
            name, sampled = (
                subject.baseline.name if subject.baseline else "The template",
                _sampled(subject),
            )
            with about(name):
                anatomy = self._once(_read_alike(subject), partial(read_anatomy, subject))
            rehearse = partial(_rehearse, subject, anatomy)
            with blame(name), about(name):
                self._once((group.name, subject.site), partial(rehearse, room=False))
                if (key := (group.name, sampled)) in self._extremes:
                    with hushed():
                        self._once(key, partial(rehearse, room=True))
            grid = anatomy.head.image.grid
        if group.diffusion:
            self._once(("diffusion", group.name), partial(_check_diffusion, subject, grid))

    def _once(self, key: Hashable, step: Callable[[], T]) -> T:
        if key not in self._done:
            try:
                self._done[key] = step()
            except InputError as error:
                self._done[key] = error
        if isinstance(outcome := self._done[key], InputError):
            raise InputError(str(outcome))
        return outcome

    @cached_property
    def _extremes(self) -> set[tuple[str, tuple[float, ...]]]:
        """For each number of each group, the samples in which it is least and greatest."""
        by_group: dict[str, list[tuple[float, ...]]] = {}
        for subject in self._subjects:
            with suppress(InputError):  # which fails that subject alone
                sampled = _sampled(subject)
                by_group.setdefault(subject.group.name, []).append(sampled)
        return {
            (group, samples[n])
            for group, samples in by_group.items()
            for n in (*np.argmin(samples, axis=0), *np.argmax(samples, axis=0))
        }


def _read_alike(subject: Subject) -> Hashable:
    """What decides, beside the baseline or the template, how the anatomy is read."""
    group = subject.group
    stated = tuple(getattr(group, own.key) for own in AnatomyInputs.options())
    return stated, group.thins, bool(group.preset), bool(group.follow_ups)


def _sampled(subject: Subject) -> tuple[float, ...]:
    """The sizes of its changes."""
    changes = changes_of(subject, options_of(subject))
    rates = [
        as_rate(r.loss) for c in changes for r in getattr(c, "rates", ()) if hasattr(r, "loss")
    ]
    values = ((own, getattr(c, own.name)) for c in changes for own in c.own_options())
    sizes = (
        size
        for own, value in values
        for one in (() if value is None else value if own.repeated else [value])
        for size in own.kind.sizes(one)
    )
    return (0.0, *rates, *sizes)


def _rehearse(subject: Subject, anatomy: Anatomy, *, room: bool) -> None:
    """With `room`, its own rates and depths are held against the head, and else all but those."""
    given, times, head = options_of(subject), subject.group.follow_ups, anatomy.head
    changes, mri = combined(changes_of(subject, given)), mri_of(subject, given)
    if not head.labelling:  # their regions are not known until the scan is segmented
        changes = [c for c in changes if not c.needs_labels]
        if not changes and subject.group.follow_ups:
            return
    if not changes:
        mri.fit(anatomy, subject.seed)
        return
    series = Series.of(anatomy, changes, mri, times, subject.seed)
    baseline, sources = series.baseline(), [r for c in changes for r in getattr(c, "rates", ())]
    observed = [source for source in sources if isinstance(source, ObservedChange)]
    if not room:
        for sphere in (source for source in sources if isinstance(source, Sphere)):
            _check_inside(sphere, head.image.grid)
        if size := mri.scanner.voxel_size:
            acquisition_grid(head.image.grid, size)
        for scan in (
            *(rescan.image for rescan in mri.intensity_from),
            *(o.source for o in observed if not is_registration(o.source)),
        ):
            load_image(scan)
        if head.labelling:
            series.set_up()
            for own in (o for o in observed if is_registration(o.source) and o.seg is None):
                observed_change(own, head.segmented)
    for change in changes:
        if not isinstance(change, Atrophy):
            (change if room else _without_depths(change)).prepare(baseline, times)
        elif head.labelling and (typed := [r for r in change.rates if r not in observed]):
            step: Any = replace(change, rates=typed).prepare(baseline, times)
            if room and not observed:  # whose rates are not known yet
                step.check_room()


def _without_depths(change: Any) -> Any:
    """Its regions are the whole group's, but too deep a sample fails its own subject alone."""
    if not isinstance(change, Thinning):
        return change
    return replace(change, depths=[(region, 0) for region, _ in change.depths])


def _check_inside(sphere: Sphere, grid: Grid) -> None:
    if not grid.contains(grid.to_indices(np.array([sphere.centre])))[0]:
        raise InputError(
            f"The centre {list(sphere.centre)} of a sphere is outside the scan. Give it in "
            "world RAS millimetres, not in voxels."
        )


def _check_diffusion(subject: Subject, grid: Grid | None) -> None:
    """The recipe itself, which makes no scan until one is asked for, with an anatomy at rest."""
    still = [Field(np.zeros((*grid.shape, 3), np.float32, order="F"), grid)] if grid else []
    try:
        diffusion_of(subject, still)
    except InputError as error:
        raise InputError(str(error).replace("The volume in memory", "The T1 scan")) from error
