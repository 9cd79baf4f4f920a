"""One subject's scans and truth, from the recipes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from knownbrain.acquisition.options import StructuralMri
from knownbrain.acquisition.scanner.options import stays_in_place
from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.inputs import AnatomyInputs
from knownbrain.anatomy.loading import load_anatomy, with_subject
from knownbrain.changes.atrophy.change import RATE, SPHERE, Atrophy
from knownbrain.changes.atrophy.mechanics import Mechanics
from knownbrain.changes.atrophy.rates import Rate, Sphere
from knownbrain.changes.base import Change
from knownbrain.changes.diffusion.pathology import Pathology
from knownbrain.changes.lesions.change import Lesions
from knownbrain.changes.registry import changes_from, in_order
from knownbrain.changes.thinning.change import THIN
from knownbrain.changes.variability.model import as_model
from knownbrain.changes.variability.template import template_anatomy
from knownbrain.core.errors import InputError
from knownbrain.core.keywords import picked
from knownbrain.core.options import Given, Option, only
from knownbrain.core.volumes import Field
from knownbrain.pipeline import simulate
from knownbrain.recipes.atrophy import run_atrophy
from knownbrain.recipes.diffusion import simulate_dwi
from knownbrain.recipes.options import OF_THE_TEMPLATE
from knownbrain.recipes.thinning import run_levels
from knownbrain.recipes.variability import run_cohort
from knownbrain.results.result import Result, Scan
from knownbrain.results.studies import TEMPLATE
from knownbrain.runtime.notices import collect_notices
from knownbrain.study.declared import stated
from knownbrain.study.group import OF_A_GROUP, OF_CHANGES, RATE_SOURCES, Group
from knownbrain.study.options import Baseline
from knownbrain.study.plan import Subject
from knownbrain.study.values import Numbers
from knownbrain.truth.table import Truth

_LARGEST_SAMPLE = 0.9
_OF_ATROPHY = {own.key for own in Atrophy.options()}
_OF_OTHER_CHANGES = {own.key for own in OF_CHANGES} - _OF_ATROPHY
_OF_THE_FLOW = {own.key for own in Mechanics.options()} | {"scheme", "write"}


@dataclass(frozen=True, eq=False)
class Sessions:
    """A result whose scan `first` is the subject's first session."""

    subject: Subject
    result: Result
    first: int
    kind: str  # BIDS' anat or dwi

    def id_of(self, name: str) -> str:
        session = int(name) - self.first
        return TEMPLATE if session < 0 else f"{self.subject.id}_ses-{session:02d}"

    def scans(self) -> Iterator[tuple[str, Scan]]:
        for n in range(len(self.result.scans)):
            scan = self.result.scans[n]
            yield self.id_of(scan.name), scan

    def truth(self) -> list[Truth]:
        who: Any = {"group": self.subject.group.name, "subject": self.subject.id}
        return [
            replace(
                row,
                scan=self.id_of(row.scan),
                baseline=None if self.kind == "dwi" else self.id_of(row.baseline or "00"),
                **who,
            )
            for row in self.result.truth
        ]


def _fraction(subject: Subject, what: str, fractions: Any) -> float:
    value = subject.sample(what, fractions)
    return value if fractions.values else float(np.clip(value, -_LARGEST_SAMPLE, _LARGEST_SAMPLE))


def _sampled(subject: Subject, option: Option, numbers: Numbers) -> float:
    """A normal distribution's tail must not take a count or a factor below 0."""
    value = subject.sample(option.key, numbers)
    return max(value, 0) if option.low == 0 and (numbers.mean or 0) > 0 else value


def options_of(subject: Subject) -> Given:
    """Those of `simulate` that hold for a subject, with its own samples of all that varies."""
    group = subject.group
    pairs: list[tuple[Option, Any]] = subject.baseline.pairs() if subject.baseline else []
    of_the_group = [
        o for o in OF_A_GROUP if o.key not in (THIN.key, *(own.key for own, _ in pairs))
    ]
    for region, rates in group.rates.items():
        onset = rates.onset or group.onset
        start = (
            subject.sample(f"onset {region}" if rates.onset else "onset", onset) if onset else None
        )
        pairs.append((RATE, Rate(region, _fraction(subject, f"rate {region}", rates), start=start)))
    for n, ball in enumerate(group.spheres):
        rate = _fraction(subject, f"sphere {n}", ball.rate)
        pairs.append((SPHERE, Sphere(ball.centre, ball.radius, rate)))
    for region, depths in group.thin.items():
        depth = subject.sample(f"thin {region}", depths)
        pairs.append((THIN, (region, depth if depths.values else max(depth, 0))))
    for own, value in stated(group, of_the_group):
        pairs.append((own, _sampled(subject, own, value) if isinstance(value, Numbers) else value))
    keys = {own.key for own, _ in pairs}
    if "preset" in keys and "individual" not in keys:
        pairs.append((only(OF_A_GROUP, "individual")[0], True))
    if keys.isdisjoint((*RATE_SOURCES, "preset", "pbvc")):
        if not group.follow_ups or group.thinning or keys & _OF_OTHER_CHANGES:
            return Given(pair for pair in pairs if pair[0].key not in _OF_ATROPHY)
        pairs.append((RATE, Rate("brain", 0)))  # a control goes the patients' way, with no loss
    if group.variability and "model" not in keys and keys.isdisjoint(_OF_THE_FLOW):
        pairs.append((only(OF_A_GROUP, "model")[0], "jacobian"))  # as in Xue et al.
    return Given(pairs)


def changes_of(subject: Subject, given: Given) -> list[Change]:
    """Those that happen in time, to its structural anatomy."""
    group = subject.group
    changes = changes_from(given)
    if levels := group.thinning:
        changes.append(levels.change(max(subject.sample("thinning", levels.scale), 0)))
    return in_order(changes)


def mri_of(subject: Subject, given: Given) -> StructuralMri:
    return replace(
        StructuralMri.from_given(given, render=subject.group.renderer), scanner=subject.scanner
    )


def inputs_of(group: Group, baseline: Baseline) -> tuple[Any, AnatomyInputs]:
    """A FreeSurfer folder gives its surfaces only to a group that may thin them."""
    options = AnatomyInputs.options()
    given = {
        o.name: v for o, v in (*stated(group, options), *stated(baseline, options)) if v is not None
    }
    given["also"] = baseline.also or group.also  # which has several values
    inputs = AnatomyInputs(**given)
    if group.preset and not group.thins:  # which does without surfaces if there are none
        with suppress(InputError):
            return with_subject(baseline.image, inputs)
    return with_subject(baseline.image, inputs, surfaces=group.thins)


def read_anatomy(subject: Subject) -> Anatomy:
    """The baseline, or else the template of its variability."""
    group, own = subject.group, subject.group.variability
    if subject.baseline:
        image, inputs = inputs_of(group, subject.baseline)
        return load_anatomy(image, **vars(inputs))
    keywords = picked(
        group.model_dump(exclude_none=True) | own.model_dump(exclude_none=True), OF_THE_TEMPLATE
    )
    return template_anatomy(
        as_model(own.model),
        voxel_size=own.voxel_size,
        classified=bool(group.follow_ups),
        **keywords,
    )


def anatomy_of(subject: Subject) -> Sessions | None:
    """A group that one paper's recipe describes is recorded as that recipe's."""
    group, seed, given = subject.group, subject.seed, options_of(subject)
    if not group.is_anatomical:
        return None
    changes, mri, times = changes_of(subject, given), mri_of(subject, given), group.follow_ups
    with collect_notices() as notices:
        anatomy = replace(read_anatomy(subject), notices=tuple(notices))
    if group.variability:
        variability = group.variability.change()
        # Xue et al.'s cohorts draw each baseline from the template alone.
        plain = not any(isinstance(change, Lesions) for change in changes)
        plain &= not (subject.is_moved and mri.scanner.moves)
        if plain and not subject.baseline and stays_in_place(mri.scanner):
            return Sessions(
                subject, run_cohort(anatomy, variability, 1, changes, mri, times, seed), 1, "anat"
            )
        changes.append(variability if subject.baseline else replace(variability, voxel_size=None))
    if group.by_levels:
        result = run_levels(anatomy, changes[-1], mri, seed)
    elif [type(change) for change in changes] == [Atrophy]:
        result = run_atrophy(anatomy, changes[0], mri, times, seed)
    else:
        result = simulate(anatomy, changes, times=times, seed=seed, **vars(mri))
    return Sessions(subject, result, 0, "anat")


def pull_of(scan: Scan) -> Field:
    """From a session's anatomy to the input or template, in whose space the tensors lie.

    `backward` also holds the T1's pose and distortion wherever a scan has `anatomy_backward`.
    """
    for name in ("template_backward", "anatomy_backward"):
        if name in scan.extras:
            return cast(Field, scan.extras[name])
    grid = scan.extras.get("anatomy_labels", scan.image).grid
    return scan.backward or Field(np.zeros((*grid.shape, 3), np.float32), grid)


def diffusion_of(subject: Subject, warps: list[Any]) -> Sessions:
    spec, later = subject.group.diffusion, subject.group.follow_ups
    pathology = [
        Pathology(
            region,
            _fraction(subject, f"axial {region}", lesion.axial),
            _fraction(subject, f"radial {region}", lesion.radial),
            lesion.extent,
        )
        for region, lesion in spec.pathology.items()
    ]
    options = {"lesion_seed": subject.study_seed, "patients" if pathology else "controls": 1}
    options |= spec.keywords() | {"pathology": pathology, "times": [0, *later] if later else 1}
    return Sessions(subject, simulate_dwi(**options, warps=warps, seed=subject.seed), 1, "dwi")
