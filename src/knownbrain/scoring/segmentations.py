"""The volumes in a tool's segmentations: by its partial volumes, or by counting its labels."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from knownbrain.anatomy.labels.atlas import BRAIN, TISSUES, Tissue
from knownbrain.anatomy.labels.labelling import Labelling
from knownbrain.core.errors import InputError, blame
from knownbrain.core.spelling import spelled
from knownbrain.formats.volumes import load_image
from knownbrain.runtime.notices import hushed
from knownbrain.scoring.datasets import Entry
from knownbrain.scoring.measurements.readings import Source
from knownbrain.scoring.reference import brain_of
from knownbrain.scoring.values import Values

# Ours, BIDS', FAST's, SPM's and CAT12's, each with its words in the order of `TISSUES`.
_NAMES = {
    r"(\w+)": TISSUES,
    r"(?!.*_space-).*_label-(\w+)_probseg": TISSUES,
    r".*_pve_(\d)": ("0", "1", "2"),
    r"[cp](\d)(?:sub-.*|image|t1.*)": ("3", "1", "2"),
}
_FRACTIONS = Source(500, "its partial volumes")  # after any table
_COUNTS = Source(501, "its labels").summed()
_SLACK = 0.05  # for the ringing of an interpolation
_LEAST_OF_BRAIN = 0.5


def tissue_of(path: Path) -> str | None:
    """That of which a file has the partial volumes, by its name."""
    for pattern, words in _NAMES.items():
        match = re.fullmatch(rf"{pattern}\.(nii|nii\.gz|mgz|mha|nrrd)", path.name.lower())
        if match and match[1] in words:
            return TISSUES[words.index(match[1])]
    return None


def millilitres_in(path: Path) -> float:
    image = load_image(path)
    low, high = float(image.data.min()), float(image.data.max())
    if low < -_SLACK or not 0 < high <= 1 + _SLACK:
        raise InputError(
            f"Its values run from {low:.4g} to {high:.4g}, so they are no partial volumes. Give "
            "fractions between 0 and 1."
        )
    return float(image.data.sum(dtype=float)) * image.grid.voxel_volume / 1000


class Segmentations:
    """Gathers them, since a change needs a subject's other scans and the brain two tissues."""

    def __init__(self) -> None:
        self._fractions: dict[tuple[Values, Entry], dict[str, float]] = {}
        self._labels: dict[str, dict[Entry, Path]] = {}

    def add_fractions(self, values: Values, entry: Entry, path: Path) -> None:
        tissues, tissue = self._fractions.setdefault((values, entry), {}), tissue_of(path)
        assert tissue
        if tissue in tissues:
            raise InputError(
                f"{values.tool} has two maps of {tissue} for {entry.id}. Give each run its own "
                f"tool's name in {spelled('--measured')}."
            )
        tissues[tissue] = millilitres_in(path)
        found = {"total CSF" if tissue == "csf" else tissue: tissues[tissue]}
        if {"gm", "wm"} <= tissues.keys():
            found["brain"] = tissues["gm"] + tissues["wm"]
        for region, ml in found.items():
            values.add(entry, region, "volume_ml", ml, source=_FRACTIONS)

    def add_labels(self, tool: str, entry: Entry, path: Path) -> None:
        self._labels.setdefault(tool, {})[entry] = path

    @property
    def tools_with_labels(self) -> list[str]:
        return list(self._labels)

    def count_labels(self, values: Values) -> None:
        """In each follow-up whose baseline the tool has labelled too, and in that baseline."""
        files = self._labels[values.tool]
        pairs = ((entry.baseline, entry) for entry in files if entry.baseline in files)
        for entry in dict.fromkeys(own for pair in pairs for own in pair if own):
            with blame(files[entry]):
                for region, ml in _volumes_of_labels(entry, files[entry]):
                    values.add(entry, region, "volume_ml", ml, source=_COUNTS)


def _volumes_of_labels(entry: Entry, path: Path) -> Iterator[tuple[str, float]]:
    """Nothing, if their ids have no known meaning."""
    with suppress(InputError), hushed():
        stored, file = Labelling.read(path, None), entry.file("image.nii.gz")
        grid, scan = stored.labels.grid, file and load_image(file)
        found = stored.segmentation(scan if scan and scan.grid.matches(grid) else None)
        ids, counts = np.unique(found.labels.data[found.labels.data > 0], return_counts=True)
        sizes = zip(ids.tolist(), (counts * grid.voxel_volume / 1000).tolist(), strict=True)
        labels = [(found.atlas.labels[n], ml) for n, ml in sizes if n in found.atlas.labels]
        tissues = {t: sum(ml for own, ml in labels if own.tissue == t) for t in BRAIN}
        true_ml = brain_of(entry).sum() * (scan or stored.labels).grid.voxel_volume / 1000
        if sum(tissues.values()) > _LEAST_OF_BRAIN * true_ml:
            yield from (("gm", tissues[Tissue.GM]), ("wm", tissues[Tissue.WM]))
            yield "brain", sum(tissues.values())
        if not found.atlas.zero_is_fixed:  # unlike tissue labels, which a few structures pass for
            yield from ((own.name, ml) for own, ml in labels)
