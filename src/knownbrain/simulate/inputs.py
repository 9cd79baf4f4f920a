"""Reading a scan with its labels, and bringing other volumes onto its grid."""

import os
from dataclasses import dataclass

import numpy as np

from knownbrain.anatomy.atlas import TISSUE_LABELS, Atlas, Label, Tissue, parse_tissue
from knownbrain.anatomy.cavity import add_outer_csf, default_rim
from knownbrain.anatomy.segmentation import Segmentation
from knownbrain.core.errors import InputError, blame
from knownbrain.core.grid import Box, Grid, bounding_box
from knownbrain.core.notices import notify
from knownbrain.core.padded import padded
from knownbrain.core.text import name_key, parse_id
from knownbrain.core.volumes import Image, Labels, embed
from knownbrain.fields.warp import Interpolation, Volume, resample
from knownbrain.formats.raw import describe
from knownbrain.formats.tables import read_table
from knownbrain.formats.volumes import VolumeSource, load_image, load_labels, load_mask

_LABEL_COLUMNS = {
    "id": ("id", "labelid", "labelnumber", "index", "number", "value", "label", "labels"),
    "name": ("name", "labelname", "region", "structure", "structname", "roi"),
    "class": ("tissueclass", "class", "tissue", "tissuetype", "type"),
}


@dataclass(frozen=True, eq=False)
class Subject:
    """A whole scan, and its anatomy inside `box`, the part that can move."""

    image: Image
    labels: Labels
    box: Box
    segmentation: Segmentation
    tissues: np.ndarray

    @classmethod
    def of_tissues(cls, image: Image, box: Box, tissues: np.ndarray) -> "Subject":
        labels = Labels(tissues, image.grid.crop(box))
        segmentation = Segmentation.of(labels, TISSUE_LABELS)
        return cls(image, padded(labels, image.grid), box, segmentation, tissues)

    @property
    def grid(self) -> Grid:
        """The grid of the box."""
        return self.segmentation.labels.grid

    @property
    def whole_tissues(self) -> np.ndarray:
        """The tissue classes on the whole scan."""
        return embed(self.tissues, self.box, self.image.grid)

    def load_map(self, source: VolumeSource) -> np.ndarray:
        """The values of an image in the box."""
        return onto(load_image(source), self.image.grid, source, "linear").data[self.box]


def load_subject(
    image: VolumeSource,
    seg: VolumeSource | None,
    *,
    label_table: str | os.PathLike[str] | Atlas | None,
    mask: VolumeSource | None,
    rim: float | None,
    whole: bool,
    room_mm: float = 0,
) -> Subject:
    """With `whole`, the box is the whole image and CSF is added only where it is asked for.

    `room_mm` widens the box.
    """
    if rim is not None and not 0 <= rim <= 50:
        raise InputError(f"A rim of {rim:g} mm makes no sense. Give 0 to 50.")
    atlas = label_table if isinstance(label_table, Atlas | None) else read_label_table(label_table)
    scan = load_image(image)
    grid = scan.grid
    if min(grid.shape) < 4:
        raise InputError(f"{describe(image)}: Its shape is {grid.shape}. Give a 3-D scan.")
    if seg is None:
        seg = _prepared_labels(image, atlas)
        if rim is None and mask is None and not whole:  # a brain mask holds little outer CSF
            rim = default_rim(grid.spacing)
    labels = onto(load_labels(seg), grid, seg)
    cavity = None if mask is None else read_mask(mask, grid)
    used = labels.data > 0 if cavity is None else cavity | (labels.data > 0)
    margin = (
        np.ceil((room_mm + (default_rim(grid.spacing) if rim is None else rim)) / grid.spacing) + 2
    )
    box = grid.whole if whole else grid.widen(bounding_box(used) or grid.whole, margin.astype(int))
    with blame(describe(seg)):
        segmentation = Segmentation.of(Labels(labels.data[box], grid.crop(box)), atlas)
    with blame(describe(seg if mask is None else mask)):
        tissues = add_outer_csf(
            segmentation.tissues(),
            grid.spacing,
            labelled=None if segmentation.atlas.zero_is_fixed else segmentation.rank > 0,
            mask=None if cavity is None else cavity[box],
            rim=0 if whole and rim is None else rim,
        )
    _check_alignment(scan.data[box], tissues, seg)
    return Subject(scan, labels, box, segmentation, tissues)


def refuse_lone_table(table: object) -> None:
    if table is not None:
        raise InputError("A label table describes the labels of --seg. Give those too.")


def _prepared_labels(source: VolumeSource, atlas: Atlas | None) -> Labels:
    from knownbrain.simulate.prepare import prepare

    refuse_lone_table(atlas)
    notify("There is no --seg, so the scan is segmented as by `prepare --tissues anatomical`.")
    # The classic classes can call the outer cortex CSF, which would then expand and not shrink.
    return prepare(source, tissues="anatomical").labels


def onto(
    volume: Volume, grid: Grid, source: object, interpolation: Interpolation | None = None
) -> Volume:
    """The volume on the scan's grid. One that lies mostly outside the scan is refused."""
    if volume.grid.matches(grid):
        return resample(volume, grid)
    step = max(1, min(volume.grid.shape) // 32)
    sample = np.argwhere(volume.data[::step, ::step, ::step]) * step
    indices = grid.to_indices(
        volume.grid.to_world(sample if len(sample) else np.argwhere(volume.data))
    )
    inside = grid.contains(indices)
    out = resample(volume, grid, interpolation)
    # A slab that the volume fills is fine too: it is the scan that is small.
    if inside.size and inside.mean() < 0.5 and np.count_nonzero(out.data) < 0.25 * out.data.size:
        raise InputError(
            f"{describe(source)}: It does not overlap the scan ({100 * inside.mean():.0f} % of it "
            "lies inside). Give a file in the scan's own space, or register it first."
        )
    notify(f"{describe(source)} is on another grid, and was resampled.")
    return out


def read_mask(source: VolumeSource, grid: Grid) -> np.ndarray:
    return onto(load_mask(source), grid, source).data > 0


def _check_alignment(intensities: np.ndarray, tissues: np.ndarray, seg: object) -> None:
    brain = tissues > Tissue.CSF.value
    if (empty := np.count_nonzero(brain & (intensities == 0)) / np.count_nonzero(brain)) > 0.1:
        notify(
            f"The scan is 0 under {100 * empty:.0f} % of the tissue in {describe(seg)}. "
            "Check that both are of the same person and in the same space.",
            routine=False,
        )


def read_label_table(path: str | os.PathLike[str], *, classes: bool = True) -> Atlas:
    labels: dict[int, Label] = {}
    columns = {key: names for key, names in _LABEL_COLUMNS.items() if classes or key != "class"}
    for line, cells in read_table(path, columns).rows:
        cells.setdefault("class", "gm")
        with blame(f"{os.fspath(path)}, line {line}"):
            if (number := parse_id(cells["id"])) is None:
                raise InputError(f"'{cells['id']}' is not a label id. Give a whole number.")
            name = " ".join(cells["name"].split()) or str(number)
            if name_key(cells["class"]) in ("", "none", "na", "other", "unknown"):
                label = Label(name, Tissue.GM, classified=False)
            else:
                label = Label(name, parse_tissue(cells["class"]))
            if labels.setdefault(number, label) != label:
                raise InputError(f"The id {number} is listed twice. Keep one of the rows.")
    labels.pop(0, None)  # 0 is the background in every atlas
    return Atlas(os.fspath(path), labels)
