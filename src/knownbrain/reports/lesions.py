"""The section of white-matter lesions: every contrast through one of them, and their outlines."""

from typing import Any

import numpy as np

from knownbrain.reports import pages
from knownbrain.reports.contents import BASELINE, Contents
from knownbrain.reports.images import slices_at
from knownbrain.reports.pages import Row, Slices
from knownbrain.truth.measures import NEW_LESION_VOLUME
from knownbrain.truth.poses import recorded_pose

_OLD, _NEW = (0.2, 0.65, 1), (1, 0.3, 0.1)


class LesionSection:
    template = "lesions.html"

    @staticmethod
    def applies(contents: Contents, first: Any) -> bool:
        return bool(contents.compared) and "lesion_ids" in first.extras

    def __init__(self, contents: Contents, first: Any) -> None:
        grid = first.extras.get("anatomy_labels", first.image).grid
        self._contents = contents
        self._planes = pages.planes_of(grid, contents.view(NEW_LESION_VOLUME))
        self._slices: dict[str, dict[str, Slices]] = {}  # by scan, and then by file

    def add(self, scan: Any) -> None:
        pose = recorded_pose(self._contents.records[scan.name])
        volumes = {"image": scan.image, **scan.contrasts, "lesion": scan.lesion}
        self._slices[scan.name] = {
            name: slices_at(own, [self._planes], pose, scan.contrast_matrices.get(name, np.eye(4)))[
                0
            ]
            for name, own in volumes.items()
        }

    def rows(self) -> list[tuple[str, Row]]:
        """For each follow-up its contrasts, and then the first with its lesions in colour."""
        rows, first = [], self._slices[BASELINE]
        greys = {name: pages.grey_range(slices) for name, slices in first.items()}
        for scan in self._contents.compared:
            own = dict(self._slices[scan])
            now = own.pop("lesion")
            for name, slices in own.items():
                title = "Lesions in the follow-up" + f": {name}" * (name != "image")
                rows.append((scan, Row(title, self._planes, slices, greys[name])))
            parts = zip(own["image"], first["lesion"], now, strict=True)
            coloured = [_coloured(*part, greys["image"]) for part in parts]
            rows.append((scan, Row("Their partial volumes", self._planes, coloured)))
        return rows


def _coloured(image: np.ndarray, old: np.ndarray, now: np.ndarray, greys: Any) -> np.ndarray:
    grey = np.clip((image - greys[0]) / (greys[1] - greys[0] or 1), 0, 1)[..., None]
    now = np.clip(now, 0, 1)[..., None]
    old = np.clip(old[..., None], 0, now)
    return np.asarray(grey * (1 - now) + old * _OLD + (now - old) * _NEW)
