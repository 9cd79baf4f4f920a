"""The section on diffusion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from knownbrain.core.volumes import TENSOR_ENTRY
from knownbrain.reports import pages
from knownbrain.reports.contents import Contents
from knownbrain.reports.pages import Row, Slices
from knownbrain.reports.pictures import Plane
from knownbrain.truth.diffusion import invariants
from knownbrain.truth.measures import FA


class TensorSection:
    """Patients against controls at the last time point, or one brain's last scan and its first."""

    template = "diffusion.html"

    @staticmethod
    def applies(contents: Contents, first: Any) -> bool:
        return first.dwi is not None

    def __init__(self, contents: Contents, first: Any) -> None:
        self._records, self._last = contents.records, list(contents.records)[-1]
        self._planes = pages.planes_of(first.dwi.grid, contents.view(FA))
        self._sums: dict[str, tuple[int, Slices]] = {}  # FA, MD and lesion, by group
        self._of_last: list[Row] = []
        self._groups = {first.name: "control", self._last: "patient"}
        self._words = "the last scan's FA", "Change of {}: the last scan minus the baseline"
        if contents.groups:
            time = self._records[self._last]["time"]
            self._groups = {n: r["group"] for n, r in self._records.items() if r["time"] == time}
            self._words = (
                "the patients' mean FA",
                "Group effect on {}: patients' mean minus controls'",
            )

    def add(self, scan: Any) -> None:
        if (group := self._groups.get(scan.name)) is None:
            return
        six = [np.stack([p.of(v.T) for v in scan.tensors.data.T], axis=-1) for p in self._planes]
        maps = [
            np.stack(
                [*invariants(values)[:2], plane.of(scan.extras.get("dwi_lesion", scan.lesion).data)]
            )
            for plane, values in zip(self._planes, six, strict=True)
        ]
        count, sums = self._sums.get(group, (0, [np.zeros(1)] * 3))
        self._sums[group] = count + 1, [a + b for a, b in zip(sums, maps, strict=True)]
        if scan.name == self._last:
            who = self._records[scan.name].get("subject", f"scan {scan.name}")
            self._of_last = _of_one_scan(scan, self._planes, six, who)

    def rows(self) -> list[Row]:
        means = {group: [s / count for s in sums] for group, (count, sums) in self._sums.items()}
        rows, (whose, effect) = self._of_last[:1], self._words
        if "patient" in means:
            marked = [_marked(fa, fraction) for fa, _, fraction in means["patient"]]
            rows.append(Row(f"Lesion, in red on {whose}", self._planes, marked))
        for n, name in enumerate(("FA", "MD") if len(means) == 2 else ()):
            slices = [maps[n] for maps in pages.minus(means["patient"], means["control"])]
            rows.append(pages.difference_row(effect.format(name), self._planes, slices))
        return rows + self._of_last[1:]


def _of_one_scan(scan: Any, planes: Sequence[Plane], six: Slices, who: str) -> list[Row]:
    colours = [
        np.abs(np.linalg.eigh(v[..., TENSOR_ENTRY])[1][..., 2]) * invariants(v)[0][..., None] * 1.4
        for v in six
    ]
    title = f"Colour FA of {who}: red runs left to right, green front to back, and blue upwards"
    rows, bvals = [Row(title, planes, colours)], scan.dwi.gradients.bvals
    for volume in dict.fromkeys((bvals.argmin(), bvals.argmax())):
        slices = [plane.of(scan.dwi.data[..., volume]) for plane in planes]
        title = f"Volume {volume + 1} of {who}, with b = {bvals[volume]:g}"
        rows.append(Row(title, planes, slices, (0, pages.grey_range(slices)[1])))
    return rows


def _marked(fa: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """The redder, the more of the patients have a lesion there."""
    red = 0.75 * np.sqrt(fraction)[..., None]
    return (1 - red) * 1.3 * fa[..., None] + red * np.array([1, 0.1, 0.1])
