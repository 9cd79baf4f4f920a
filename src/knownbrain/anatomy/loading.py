"""Reading a head, and checking that all its files fit the scan."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.cortex.cortex import Cortex
from knownbrain.anatomy.cortex.reading import find_cortex, load_hemispheres
from knownbrain.anatomy.head import Head
from knownbrain.anatomy.inputs import AnatomyInputs
from knownbrain.anatomy.labels.atlas import TISSUES, Tissue
from knownbrain.anatomy.labels.labelling import fitted_mask, load_labelling
from knownbrain.anatomy.lesions.mask import load_lesion_mask
from knownbrain.anatomy.tissues.partial_volumes import load_fractions
from knownbrain.core.errors import InputError
from knownbrain.core.keywords import takes
from knownbrain.core.spelling import spelled
from knownbrain.core.surface import HEMISPHERES
from knownbrain.core.volumes import Image
from knownbrain.formats.raw import describe
from knownbrain.formats.subjects import SubjectFolder
from knownbrain.formats.volumes import VolumeSource, load_image
from knownbrain.registration.misalignment import FitCheck
from knownbrain.runtime.jit import starting_kernels
from knownbrain.runtime.notices import collect_notices, notify, progress
from knownbrain.runtime.threads import use_threads

_LEAST_COVERED = 0.8


@takes(AnatomyInputs.options())
def load_anatomy(
    image: VolumeSource | None = None, *, threads: int | None = None, **options: Any
) -> Anatomy:
    """Read a baseline scan with all that is known of it, for `simulate`.

    Args:
        image: The scan: a path, a nibabel image or an `Image`. Leave it out with a `subject`, or
            to start from the template of a `Variability`.
        threads: By default, all the cores that the process may use.

    Returns:
        The `Anatomy` at time 0. It can serve any number of simulations.

    Raises:
        InputError: A file cannot be read, or does not fit the scan.

    Examples:
        >>> anatomy = kb.load_anatomy(subject="bert")
        >>> sorted(anatomy.surfaces)
        ['lh.pial', 'lh.white', 'rh.pial', 'rh.white']
    """
    inputs = AnatomyInputs(**options)
    with collect_notices() as earlier:
        try:
            image, inputs = with_subject(image, inputs)
        except InputError as error:
            if inputs.white or inputs.pial or inputs.annot:
                raise
            image, inputs = with_subject(image, inputs, surfaces=False)
            notify(f"{error} Until then, the anatomy has no surfaces.")
    if image is None:
        if given := [
            o for o in inputs.options() if getattr(inputs, o.name) not in (None, o.default)
        ]:
            raise InputError(f"{spelled(given[0].flag)} describes a scan. Give that T1 scan too.")
        return Anatomy()
    # Segmenting imports much, and two threads must not import one package at once.
    warm = nullcontext if inputs.seg is None or inputs.white else starting_kernels
    with use_threads(threads), collect_notices() as notices, warm():
        progress("Reading", 0)
        head = _read(image, inputs)
    settings = {o.name: getattr(inputs, o.name) for o in inputs.options() if not o.kind.is_file}
    return Anatomy(structural=head, options=settings, notices=(*earlier, *notices))


def with_subject(
    image: Any, inputs: AnatomyInputs, *, surfaces: bool = True
) -> tuple[Any, AnatomyInputs]:
    """With the files of the FreeSurfer folder in the place of those that were not given."""
    if inputs.subject is None:
        return image, inputs
    folder = SubjectFolder.at(inputs.subject)
    image = folder.scan() if image is None else image
    found: dict[str, Any] = {"seg": folder.segmentation() if inputs.seg is None else inputs.seg}
    if surfaces:
        found |= {
            name: getattr(inputs, name) or folder.surfaces(name) for name in ("white", "pial")
        }
        found["annot"] = inputs.annot or folder.annots()
    return image, replace(inputs, subject=None, **found)


def _scan(image: VolumeSource) -> Image:
    scan = load_image(image)
    if min(scan.grid.shape) < 4:
        raise InputError(f"{describe(image)}: Its shape is {scan.grid.shape}. Give a 3-D scan.")
    return scan


def _read(image: VolumeSource, inputs: AnatomyInputs) -> Head:
    scan, also = _scan(image), dict(inputs.also or ())
    contrasts = {name: (_scan(source), source) for name, source in also.items()}
    check, mask, maps = FitCheck(scan, image, inputs.misaligned), inputs.mask, inputs.fractions
    surfaces = inputs.white and load_hemispheres(
        inputs.white, inputs.pial, check, inputs.surface_frame
    )
    labelling = load_labelling(inputs.seg, inputs.label_table, check)
    roles = {"image": image, "seg": inputs.seg, "label_table": inputs.label_table, "mask": mask}
    roles |= {} if (lesions := inputs.lesion_mask) is None else {"lesion_mask": lesions}
    roles |= labelling.files if labelling else {}
    roles |= {f"contrast {name}": source for name, source in also.items()}
    for kind in ("white", "pial", "annot"):
        roles |= zip(
            (f"{side}.{kind}" for side in HEMISPHERES), getattr(inputs, kind) or (), strict=False
        )
    head = Head(
        image=scan,
        source=image,
        labelling=labelling,
        cavity=None if mask is None else fitted_mask(mask, scan, check, labelling),
        lesion_mask=None if lesions is None else load_lesion_mask(lesions, check),
        rim=inputs.rim,
        fractions=maps and load_fractions(maps, scan, check),
        contrasts=contrasts,
        inputs=roles | dict(zip(TISSUES, maps or (), strict=False)),
    )
    if surfaces:
        sides, fit = surfaces
        parcels = find_cortex(inputs.annot, sides, scan.grid, head.segmentation)
        head = replace(head, cortex=Cortex(sides, parcels, fit))
        _check_cover(head, inputs)
    return head


def _check_cover(head: Head, inputs: AnatomyInputs) -> None:
    """Labels, masks and maps must hold the brain that the surfaces enclose."""
    covers: list[tuple[Any, np.ndarray]] = []
    if head.segmentation:
        covers.append((inputs.seg, head.segmentation.tissues() > Tissue.FIXED.value))
    if head.fractions is not None:
        covers.append((inputs.fractions[1], head.fractions.sum(axis=0) > 0.5))
    if head.cavity is not None:
        covers.append((inputs.mask, head.cavity))
    for source, mask in covers:
        if (covered := mask[head.cerebrum].mean()) < _LEAST_COVERED:
            raise InputError(
                f"{describe(source)}: It covers only {covered:.0%} of what the pial surfaces "
                "enclose. Give one of this scan, in its space."
            )
