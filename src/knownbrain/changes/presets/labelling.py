"""Regions for a scan without labels: the shipped template's, carried over by registration."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from knownbrain.anatomy.head import Head
from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.labels.labelling import Labelling
from knownbrain.anatomy.labels.neuromorphometrics import MUSE
from knownbrain.changes.variability.model import load_variability
from knownbrain.core.errors import InputError, blame
from knownbrain.core.grid import Grid
from knownbrain.core.spelling import spelled
from knownbrain.core.volumes import Labels, embed
from knownbrain.fields.algebra import compose, invert
from knownbrain.fields.motion import ScannerTransform
from knownbrain.fields.warp import warp
from knownbrain.formats.raw import describe
from knownbrain.registration.intersubject import Reference
from knownbrain.runtime.notices import hushed, notify, progress

_OUTER_CSF, _VOXEL_MM = 1, 2
_VENTRICLE_REACH_MM = 3  # old ventricles are wider than registration makes the template's
_NUCLEUS_REACH_MM = 1.5
_DEEP = ("hippocampus", "amygdala", "thalamus", "caudate", "putamen", "pallidum", "accumbens")
_GREY = MUSE.group("gm")
_WHITE = MUSE.group("brain") - _GREY
_GOOD_DICE, LEAST_DICE = 0.6, 0.35


def template_regions(head: Head) -> tuple[np.ndarray, dict[str, float]]:
    """MUSE's ids on the tissue classes in a head's box, and the Dice overlap of the two."""
    scan = head.segmented
    progress("Registering the template's regions", 0.1)
    with blame(describe(head.source)):
        carried = _carried(head, scan.grid)
    own = scan.segmentation.tissues()
    fit = {
        "gm": _dice(np.isin(carried, list(_GREY)), own == Tissue.GM.value),
        "wm": _dice(np.isin(carried, list(_WHITE)), own == Tissue.WM.value),
    }
    return _on_tissues(carried, own, scan.grid), fit


def with_template_regions(head: Head) -> tuple[Head, dict[str, float]]:
    """The head with those as its labels."""
    (ids, fit), scan, grid = template_regions(head), head.segmented, head.image.grid
    text = (
        f"The regions come from a template, whose grey matter overlaps the scan's by a Dice of "
        f"{fit['gm']:.2f}, and whose white matter by {fit['wm']:.2f}."
    )
    remedy = f"For exact borders, give FreeSurfer's or MUSE's labels as {spelled('--seg')}."
    if min(fit.values()) < LEAST_DICE:
        raise InputError(f"{describe(head.source)}: {text} That is no fit. {remedy}")
    notify(f"{text} {remedy}", routine=min(fit.values()) >= _GOOD_DICE)
    labels = Labels(embed(ids, scan.box, grid), grid)
    labelling = Labelling(labels, "The template's regions", MUSE)
    labelled = replace(
        head, labelling=labelling, cavity=scan.whole_tissues > 0, rim=None, _cache={}
    )
    with hushed():  # its outer CSF is the one that has been told of
        _ = labelled.segmented
    return labelled, fit


def _carried(head: Head, grid: Grid) -> np.ndarray:
    model = load_variability("ixi")
    assert model.labels
    reference = Reference.of(model.template, model.mask.data > 0, _VOXEL_MM)
    found = reference.register(head.image, model.mean.grid)
    assert found.field
    rigid = ScannerTransform(np.linalg.inv(found.matrix)).after(grid)
    return warp(model.labels, compose(rigid, invert(found.field, check=False))).data


def _on_tissues(carried: np.ndarray, tissues: np.ndarray, grid: Grid) -> np.ndarray:
    """Each voxel takes the nearest region of its own class, so borders follow the scan."""

    def nearest(ids: frozenset[int]) -> tuple[np.ndarray, np.ndarray]:
        outside = ~np.isin(carried, list(ids))
        distance, places = ndimage.distance_transform_edt(outside, grid.spacing, True, True)
        return carried[*places], distance

    deep = frozenset[int]().union(*map(MUSE.group, _DEEP))
    grey, distance = nearest(_GREY)
    # The ventricles' walls look grey all along, far from any nucleus.
    stray = np.isin(grey, list(deep)) & (distance > _NUCLEUS_REACH_MM)
    labels = np.where((tissues == Tissue.WM.value) | stray, nearest(_WHITE)[0], grey)
    # Intensities cannot tell the nuclei from white matter, nor the brainstem from grey.
    labels = np.where(np.isin(carried, [*deep, *MUSE.group("brainstem")]), carried, labels)
    ventricle, distance = nearest(MUSE.group("ventricles"))
    # Grey matter inside a ventricle is its partial volume with white matter, or choroid plexus.
    tissues = np.where((distance == 0) & (tissues == Tissue.GM.value), Tissue.CSF.value, tissues)
    fluid = np.where(distance <= _VENTRICLE_REACH_MM, ventricle, _OUTER_CSF)
    return np.where(tissues == Tissue.CSF.value, fluid, labels) * (tissues > 0)


def _dice(first: np.ndarray, second: np.ndarray) -> float:
    return round(float(2 * (first & second).sum() / max(first.sum() + second.sum(), 1)), 3)
