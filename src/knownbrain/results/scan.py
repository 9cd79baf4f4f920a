"""One scan of a result, in memory and as files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import getitem
from pathlib import Path
from typing import Any, overload

import numpy as np

from knownbrain.core.diffusion import Dwi
from knownbrain.core.errors import InputError, blame
from knownbrain.core.frozen import read_only
from knownbrain.core.plotting import Picture, WorldPoint, plot_pictures
from knownbrain.core.surface import Surface
from knownbrain.core.volumes import Field, Image, Labels, Tensors
from knownbrain.fields.motion import ScannerTransform
from knownbrain.formats.gradients import load_dwi
from knownbrain.formats.surfaces import load_surface
from knownbrain.formats.tensors import load_tensors
from knownbrain.formats.vertex_data import load_values
from knownbrain.formats.volumes import load_image, load_labels
from knownbrain.formats.warps import load_field
from knownbrain.results.frames import as_html, counted
from knownbrain.truth.poses import FORWARD_FILE, Pose, composed_fields, pose_files, recorded_pose

#: Ends the name of the ITK transform file that moves a further contrast onto its scan's T1.
TO_IMAGE = "_to_image.txt"
_SUFFIX = ".nii.gz"
_STANDARD = ("forward", "backward", "image", "jacobian", "labels", "dwi", "tensors", "lesion")
_GROUPS = ("contrasts", "extras", "surfaces", "vertex_maps")
_READERS: dict[str, Callable[[Path], Any]] = {
    "labels": load_labels,
    "tissues": load_labels,
    "anatomy_labels": load_labels,
    "dwi_labels": load_labels,
    "lesion": load_labels,
    "dwi_lesion": load_labels,
    "lesion_ids": load_labels,
    "lesion_places": load_labels,
    "tensors": partial(load_tensors, layout="fsl"),
    "dwi": load_dwi,
    "forward": load_field,
    "backward": load_field,
    "anatomy_forward": load_field,
    "anatomy_backward": load_field,
    "template_forward": load_field,
    "template_backward": load_field,
    "force": load_field,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """One time point of a result. What a scan does not have is None, or empty.

    Attributes:
        name: Its folder, and its id in the ground truth. The baseline is `00`.
        image: The structural scan. Where there is only `dwi`, its least weighted volume.
        time: Since the baseline, in the unit of the rates.
        labels: The segmentation, as it lies in this scan.
        forward: The displacement field from each point of the baseline to its place in this scan.
        backward: Its inverse, with which `warp` moves the baseline onto this scan.
        jacobian: The Jacobian determinant of `forward`: the new volume over the old.
        extras: Its other volumes, by the names of their files, such as the partial volume `gm`.
        level: The level of `simulate_thinning`, in mm.
        surfaces: By names such as `lh.pial`.
        vertex_maps: A value for each vertex, by names such as `lh.thickness`.
        dwi: The diffusion-weighted scan.
        tensors: The true diffusion tensors in mm^2/s, without noise.
        lesion: The partial volumes of white-matter lesions. Without those, it is 1 where the
            diffusion pathology is.
        pose: The scanner's transform from this scan to the anatomy. With it, `forward`,
            `backward` and `jacobian` are computed when they are read, and are not saved.
        contrasts: The further contrasts by name, such as `FLAIR`, each on its own grid.
        contrast_matrices: For each of those, the rigid 4 x 4 matrix from a point of `image` to the
            same point of that contrast, in RAS millimetres.

    Examples:
        >>> baseline, first, second = kb.load_result("out").scans
        >>> hippocampus = np.isin(baseline.labels, [17, 53])
        >>> print(f"{first.jacobian.data[hippocampus].mean():.2f}")
        0.90
    """

    name: str
    image: Image
    time: float | None = None
    labels: Labels | None = None
    forward: Field | None = None
    backward: Field | None = None
    jacobian: Image | None = None
    extras: Mapping[str, Image | Labels | Field] = field(default_factory=dict)
    level: float | None = None
    surfaces: Mapping[str, Surface] = field(default_factory=dict)
    vertex_maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    dwi: Dwi | None = None
    tensors: Tensors | None = None
    lesion: Image | Labels | None = None
    pose: ScannerTransform | None = None
    contrasts: Mapping[str, Image] = field(default_factory=dict)
    contrast_matrices: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for group in ("vertex_maps", "contrast_matrices"):
            arrays = {name: read_only(values) for name, values in getattr(self, group).items()}
            object.__setattr__(self, group, arrays)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"contrasts": {}, "contrast_matrices": {}} | state)
        self.__post_init__()

    def __repr__(self) -> str:
        when = "" if self.time is None else f" at time {self.time:g}"
        when += "" if self.level is None else f" at level {self.level:g} mm"
        held = (name for name in (*_STANDARD, *_GROUPS) if getattr(self, name))
        return f"<Scan {self.name}{when}: {', '.join(sorted(held))}>"

    def _repr_html_(self) -> str:
        rows = [(name, repr(own)) for name in sorted(_STANDARD) if (own := getattr(self, name))]
        rows += [(name, ", ".join(own)) for name in _GROUPS if (own := getattr(self, name))]
        return as_html(self, [("attribute", "content"), *rows])

    def plot(self, point: WorldPoint | None = None) -> Any:
        """Show three slices of its images and labels, and of any tensors and lesion.

        Args:
            point: Where the slices meet, in RAS millimetres. By default, where they show most.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> kb.load_result("out").scans[1].plot().savefig("scan.png")
        """
        return plot_pictures(self._pictures(), point)

    def _pictures(self) -> list[Picture]:
        shown = {
            "image": self.image,
            **self.contrasts,
            "labels": self.labels,
            "FA": self.tensors,
            "lesion": self.lesion,
        }
        return [replace(v._picture(), title=f"{self.name}: {k}") for k, v in shown.items() if v]

    @property
    def _has_own_image(self) -> bool:
        return self.dwi is None or self.image is not self.dwi.least_weighted

    def parts(self) -> dict[str, Any]:
        """What it holds, by the name of its file."""
        volumes = {name: getattr(self, name) for name in _STANDARD} | dict(self.extras)
        volumes |= self.contrasts
        if not self._has_own_image:
            del volumes["image"]
        if self.pose is not None:
            volumes |= dict.fromkeys(("forward", "backward", "jacobian"))
        return (
            ({} if self.pose is None else pose_files(self.pose, self.image.grid))
            | {
                name + TO_IMAGE: Pose(ScannerTransform(matrix), self.image.grid, False)
                for name, matrix in self.contrast_matrices.items()
            }
            | {f"{name}.gii": surface for name, surface in self.surfaces.items()}
            | {f"{name}.shape.gii": values for name, values in self.vertex_maps.items()}
            | {name + _SUFFIX: volume for name, volume in volumes.items() if volume is not None}
        )


class Scans(Sequence[Scan]):
    """Scans that are made when they are asked for, so that a series needs the memory of one."""

    def __init__(self, makers: Sequence[Callable[[], Scan]]) -> None:
        self._makers = makers
        self._kept: dict[int, Scan] = {}  # the first, and the one that was asked for last

    def __len__(self) -> int:
        return len(self._makers)

    def __iter__(self) -> Iterator[Scan]:
        return (self[n] for n in range(len(self)))  # Sequence's would hide an IndexError

    def __repr__(self) -> str:
        return f"<Scans: {counted(len(self), 'scan')}>"

    def __reduce__(self) -> Any:
        """As finished scans, since the makers hold solvers, temporary files and folders."""
        scans = list(self)
        return Scans, ([partial(getitem, scans, n) for n in range(len(scans))],)

    @overload
    def __getitem__(self, index: int) -> Scan: ...
    @overload
    def __getitem__(self, index: slice) -> "Scans": ...
    def __getitem__(self, index: int | slice) -> "Scan | Scans":
        if isinstance(index, slice):
            return Scans(self._makers[index])
        index = range(len(self))[index]
        if (scan := self._kept.get(index)) is None:
            if index:
                self._kept = {n: scan for n, scan in self._kept.items() if n == 0}
            scan = self._kept[index] = self._makers[index]()
        return scan


def read_scan(
    name: str,
    files: Mapping[str, Path],
    record: Mapping[str, Any],
    baseline: Mapping[str, Any] | None,
) -> Scan:
    """From its files, by their names in a result folder, and its entry in the manifest.

    With the entry of its `baseline`, a scan that has a pose gets the fields between the two.
    """
    volumes, surfaces, maps = dict[str, Any](), {}, {}
    readers = _READERS | ({"lesion": load_image} if "lesion_ids" + _SUFFIX in files else {})
    for file, path in files.items():
        if file.endswith(".shape.gii"):
            maps[file.removesuffix(".shape.gii")] = load_values(path)
        elif file.endswith(".gii"):
            surfaces[file.removesuffix(".gii")] = load_surface(path)
        elif file.endswith(_SUFFIX):
            stem = file.removesuffix(_SUFFIX)
            volumes[stem] = readers.get(stem, load_image)(path)
    standard = {stem: volumes.pop(stem) for stem in _STANDARD if stem in volumes}
    if "image" not in standard:
        if "dwi" not in standard:
            raise InputError(f"The manifest lists no image for scan {name}. Restore it.")
        standard["image"] = standard["dwi"].least_weighted
    standard |= {"time": record.get("time"), "level": record.get("level_mm")}
    standard |= _contrasts(name, record, volumes)
    if FORWARD_FILE in files:
        with blame(files[FORWARD_FILE].parents[1]):
            pose = standard["pose"] = recorded_pose(record)
            if baseline is not None:
                grid = standard["image"].grid
                standard |= composed_fields(grid, recorded_pose(baseline), pose, volumes)
    return Scan(name=name, extras=volumes, surfaces=surfaces, vertex_maps=maps, **standard)


def _contrasts(scan: str, record: Mapping[str, Any], volumes: dict[str, Any]) -> dict[str, Any]:
    """The further contrasts that its entry in the manifest names, which leave `volumes`."""
    try:
        matrices = {
            name: np.array(own["image_to_contrast"], float).reshape(4, 4)
            for name, own in record.get("contrasts", {}).items()
        }
        return {"contrasts": {n: volumes.pop(n) for n in matrices}, "contrast_matrices": matrices}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"The manifest's contrasts of scan {scan} are not as knownbrain wrote them. Restore it."
        ) from None
