"""A scan with its brain mask and tissues, in memory, as a folder and as a page."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from knownbrain.core.errors import InputError
from knownbrain.core.grid import bounding_box
from knownbrain.core.threads import run_jobs
from knownbrain.core.volumes import Image, Labels
from knownbrain.formats.volumes import load_image, load_labels
from knownbrain.formats.writing import save_volume
from knownbrain.results.folder import check_folder, whole_folder
from knownbrain.results.manifest import read_manifest, write_manifest

TISSUES = ("csf", "gm", "wm")
_FILES = {name: f"{name}.nii.gz" for name in ("image", *TISSUES, "mask", "labels")}
_TITLES = {"csf": "CSF", "gm": "Grey matter", "wm": "White matter"}
_COLOURS = {"csf": "#2f7fe0", "gm": "#e8862a", "wm": "#f5f0c8"}
_MARGIN_MM = 20
# Off the midline, where a sagittal slice would show only the falx.
_OFF_CENTRE_MM = (10, 0, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Prepared:
    """What `prepare` makes of a scan. Every volume is on that scan's grid."""

    image: Image  # without its bias field
    mask: Labels  # 1 in the brain
    labels: Labels  # 0 outside, 1 CSF, 2 grey matter, 3 white matter
    csf: Image  # the three fractions sum to 1 in the mask
    gm: Image
    wm: Image
    manifest: Mapping[str, Any]

    @property
    def notices(self) -> tuple[str, ...]:
        """The choices that knownbrain made for you, and its doubts."""
        return tuple(self.manifest.get("notices", ()))

    def save(
        self, folder: str | os.PathLike[str], *, force: bool = False, report: bool = True
    ) -> Path:
        """Write the folder, whole or not at all. `force` replaces an earlier result."""
        inputs = [entry["path"] for entry in self.manifest["inputs"].values() if entry["path"]]
        path = check_folder(folder, force=force, inputs=inputs)
        with whole_folder(path) as draft:
            run_jobs(partial(save_volume, getattr(self, n), draft / f) for n, f in _FILES.items())
            if report:
                (draft / "report.html").write_text(_render_report(self), "utf-8", "replace")
            files = [*["report.html"] * report, *_FILES.values()]
            write_manifest({**self.manifest, "files": files}, draft)
            check_folder(folder, force=force, inputs=inputs)  # another run may have got there first
        return path


def load_prepared(folder: str | os.PathLike[str]) -> Prepared:
    """Read a folder of `prepare` back."""
    path = Path(folder).expanduser()
    manifest = read_manifest(path)
    if manifest.get("command") != "prepare":
        raise InputError(f"{folder}: It was not made by `knownbrain prepare`. Name one that was.")
    volumes: dict[str, Any] = {
        name: (load_labels if name in ("mask", "labels") else load_image)(path / file)
        for name, file in _FILES.items()
    }
    return Prepared(manifest=manifest, **volumes)


def _render_report(prepared: Prepared) -> str:
    import jinja2
    from scipy import ndimage

    from knownbrain.results.pictures import GREY, picture, three_planes

    grid, mask = prepared.image.grid, prepared.mask.data
    brain = bounding_box(mask > 0) or grid.whole
    middle = grid.to_world(np.array([(part.start + part.stop) / 2 for part in brain]))
    box = grid.widen(brain, np.ceil(_MARGIN_MM / grid.spacing).astype(int))
    planes = three_planes(grid, box, middle + _OFF_CENTRE_MM)
    levels = prepared.manifest["intensities"]
    black, white = min(0, levels["csf"]), 1.25 * levels["wm"]

    def draw(volume: Image | Labels, low: float, high: float, colours: tuple[str, ...]) -> list:
        return [picture(plane.of(volume.data), low, high, colours) for plane in planes]

    insides = [plane.of(mask) > 0 for plane in planes]
    outlines = [ndimage.binary_dilation(inside) & ~inside for inside in insides]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = resources.files("knownbrain.results").joinpath("prepared.html").read_text("utf-8")
    return environment.from_string(template).render(
        planes=planes,
        scan=draw(prepared.image, black, white, GREY),
        outline=[picture(line.astype(float), 0, 1, (GREY[0], "#ff2020")) for line in outlines],
        labels=draw(prepared.labels, 0, 3, (GREY[0], *_COLOURS.values())),
        fractions={name: draw(getattr(prepared, name), 0, 1, GREY) for name in TISSUES},
        titles=_TITLES,
        colours=_COLOURS,
        manifest=prepared.manifest,
    )
