"""The options that say what is known of a head, beside its scan."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

from knownbrain.anatomy.contrasts import NAMED_SCAN, require_distinct
from knownbrain.core.choices import Misaligned, SurfaceFrame
from knownbrain.core.errors import InputError, blame
from knownbrain.core.options import (
    FILE,
    NUMBER,
    Heading,
    Options,
    choice,
    files,
    only,
    option,
    without,
)
from knownbrain.core.spelling import spelled

BY_SIDE = files("LH RH", "a pair: the left hemisphere's, and then the right's")
TISSUE_MAPS = files("CSF GM WM", "three images: CSF, grey matter and white matter")


def as_three_maps(given: Any) -> Any:
    """A `Prepared` stands for its three partial-volume maps."""
    return (given.csf, given.gm, given.wm) if hasattr(given, "gm") else given


@dataclass(frozen=True, eq=False, kw_only=True)
class AnatomyInputs(Options):
    """The files that describe a head. In Python, each may also be an object in memory."""

    heading = Heading.ANATOMY

    seg: Any = option(
        FILE,
        "The scan's segmentation: FreeSurfer's, MUSE's or Neuromorphometrics' labels, tissue "
        "classes, or one of a tool's partial-volume maps.",
        metavar="LABELS",
        otherwise="tissue classes, found as by `prepare`",
        heading=Heading.MAIN,
    )
    subject: Any = option(
        FILE,
        "A FreeSurfer subject's folder. It supplies the scan, labels, surfaces and annots that "
        "are not given.",
        metavar="DIR",
        heading=Heading.MAIN,
    )
    white: Any = option(
        BY_SIDE, "The white surfaces, as FreeSurfer or GIFTI files.", heading=Heading.MAIN
    )
    pial: Any = option(
        BY_SIDE, "The pial surfaces, with the white ones' vertices and faces.", heading=Heading.MAIN
    )
    annot: Any = option(
        BY_SIDE,
        "Parcellations of the surfaces, which give the regions and the medial wall.",
        otherwise="from the labels",
        heading=Heading.MAIN,
    )
    also: Any = option(
        NAMED_SCAN,
        "Another contrast of the same person, on any grid, such as FLAIR=flair.nii.gz. Each scan "
        "gains it under that name.",
        repeated=True,
        heading=Heading.MAIN,
    )
    lesion_mask: Any = option(
        FILE,
        "A mask of the lesions that the scan already has, in its space. They count as white "
        "matter. Any other option of lesions lists them in the ground truth.",
        metavar="IMAGE",
        heading=Heading.LESIONS,
    )
    label_table: Any = option(
        FILE, "A table of each label's id, name and tissue class, for any other atlas."
    )
    mask: Any = option(
        FILE, "A mask of the intracranial space. Its unlabelled voxels are CSF.", metavar="IMAGE"
    )
    rim: float | None = option(
        NUMBER,
        "How much CSF to add around the labelled tissue.",
        unit="mm",
        low=0,
        high=50,
        otherwise="3, if the labels lack outer CSF and there is no mask",
    )
    fractions: Any = option(
        TISSUE_MAPS,
        "The scan's own partial-volume maps, for the renderers that start from maps.",
        otherwise="found as by `prepare`",
    )
    surface_frame: SurfaceFrame | None = option(
        choice("surface frame", get_args(SurfaceFrame)),
        "The coordinates of the surfaces: the scanner's, or FreeSurfer's tkregister space.",
        otherwise="as their files say",
    )
    misaligned: Misaligned = option(
        choice("answer to a misalignment", get_args(Misaligned)),
        "If labels, a mask or surfaces do not lie on the scan's edges: refuse them, register "
        "them rigidly, or go on with a warning.",
        default="refuse",
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "fractions", as_three_maps(self.fractions))
        if isinstance(self.also, Mapping):
            object.__setattr__(self, "also", list(self.also.items()) or None)
        super().__post_init__()
        with blame(spelled("--also")):
            require_distinct(name for name, _ in self.also or ())
        if self.mask is not None and self.fractions is not None:
            raise InputError(
                "The partial-volume maps already say what is inside the skull. "
                f"Leave out {spelled('--mask')}."
            )
        if self.subject is None and (
            (self.white is None) != (self.pial is None) or (self.annot and self.white is None)
        ):
            raise InputError(
                f"Surfaces need both {spelled('--white')} and {spelled('--pial')}. Give them, or "
                f"a FreeSurfer folder as {spelled('--subject')}."
            )


#: Those that a recipe takes which starts from labels, and one which starts from surfaces.
BY_LABELS = only(AnatomyInputs.options(), "seg", "label_table", "mask", "rim", "misaligned")
BY_SURFACES = without(AnatomyInputs.options(), "rim", "also", "lesion_mask")
