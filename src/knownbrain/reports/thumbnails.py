"""A subject of a study in small pictures: its baseline, and what has changed since."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from knownbrain.core.grid import Grid
from knownbrain.core.volumes import Image
from knownbrain.reports import pages
from knownbrain.reports.differences import Subtraction, tissue_change
from knownbrain.reports.images import slices_at
from knownbrain.reports.pages import Slices
from knownbrain.reports.pictures import GREY, RED_TO_BLUE, picture
from knownbrain.truth.poses import recorded_pose

Load = Callable[[str, str], Image | None]
# All subjects have one scale: in parts of the baseline's bright end, and of a voxel.
_SWING, _TISSUE_SWING = 0.1, 0.2
LEGEND = (
    f"A difference runs to {100 * _SWING:g} % of the brightest tissue, and a change of tissue to "
    f"{100 * _TISSUE_SWING:g} % of a voxel."
)


@dataclass(frozen=True)
class Thumbnail:
    caption: str
    aspect: float  # width over height
    pictures: Mapping[str, str]  # data URIs by title

    @classmethod
    def of(cls, caption: str, manifest: Any, grid: Grid, load: Load) -> "Thumbnail":
        """`grid` is the anatomy's, and `load` gives a scan's volume by its name, if it has one."""
        names = [scan for scan in manifest["scans"] if scan.startswith("sub-")]
        first, last = (manifest["scans"][scan] for scan in (names[0], names[-1]))
        view = manifest["view"] | {"point": last.get("focus", manifest["view"]["point"])}
        planes = pages.planes_of(grid, view)[1:2]

        def cut(scan: str, name: str) -> Slices:
            image, pose = load(scan, name), recorded_pose(manifest["scans"][scan])
            return slices_at(image, [planes], pose, np.eye(4))[0] if image else []

        low, high = pages.grey_range(before := cut(names[0], "image"))
        pictures = {"Baseline": picture(before[0], low, high, GREY)}
        if names[1:]:
            how = Subtraction.between(manifest, first, last)
            (change,) = how.of_slices(cut(names[-1], "image"), before, planes)
            pictures["Difference"] = picture(change, -_SWING * high, _SWING * high, RED_TO_BLUE)
        if names[1:] and (old := cut(names[0], "csf")) and (new := cut(names[-1], "csf")):
            (change,) = tissue_change(new, old, planes)
            pictures["Change of tissue"] = picture(
                change, -_TISSUE_SWING, _TISSUE_SWING, RED_TO_BLUE
            )
        return cls(caption, planes[0].width_mm / planes[0].height_mm, pictures)
