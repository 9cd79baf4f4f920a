"""The recipe of `knownbrain demo`: atrophy of the MNI152 template that nilearn bundles."""

import numpy as np
from scipy import ndimage

from knownbrain.anatomy.atlas import Tissue
from knownbrain.anatomy.template import template_file
from knownbrain.atrophy.prescription import Rate, Sphere
from knownbrain.core.volumes import Labels
from knownbrain.formats.volumes import load_image
from knownbrain.results.result import Result
from knownbrain.simulate.atrophy import simulate_atrophy

# The template has no regions, so spheres stand in for the hippocampi.
_RATES = (
    Rate("gm", "4%"),
    Rate("wm", "2%"),
    Sphere((-27, -20, -16), 10, "10%"),
    Sphere((27, -20, -16), 10, "10%"),
)


def template_tissues() -> Labels:
    gm, wm = (load_image(template_file(kind)) for kind in ("gm", "wm"))
    grey, white = gm.data / gm.data.max(), wm.data / wm.data.max()
    brain = grey + white > 0.5
    parts, _ = ndimage.label(brain)
    brain = parts == np.bincount(parts[brain]).argmax()
    inside = ndimage.binary_fill_holes(brain | (load_image(template_file("t1")).data > 0))
    tissues = np.where(white > grey, Tissue.WM, Tissue.GM)
    return Labels(np.where(brain, tissues, inside * Tissue.CSF), gm.grid)


def simulate_demo(*, seed: int = 0) -> Result:
    image, seg = template_file("t1"), template_tissues()
    return simulate_atrophy(image, seg=seg, rates=_RATES, rim=3, seed=seed)
