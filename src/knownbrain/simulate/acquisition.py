"""From a change of anatomy to a scan: one resampling, then the scanner's effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from knownbrain.anatomy.atlas import Tissue
from knownbrain.appearance.intensity import alter_intensity, white_level
from knownbrain.appearance.scanner import Draw, Scanner
from knownbrain.core.grid import Reorientation
from knownbrain.core.notices import notify
from knownbrain.core.padded import padded
from knownbrain.core.volumes import Field, Image, Labels
from knownbrain.fields.algebra import compose, invert
from knownbrain.fields.jacobian import jacobian
from knownbrain.fields.motion import Motion
from knownbrain.fields.warp import warp
from knownbrain.results.result import Scan
from knownbrain.simulate.inputs import Subject
from knownbrain.simulate.rescans import Intensities

# Interpolation blurs as sin^2(pi * offset), so a quarter of a voxel gives the average blur.
_BASELINE_OFFSET = 0.25


def scan_name(number: int) -> str:
    return f"{number:02d}"


@dataclass(frozen=True, eq=False)
class Acquisition:
    """Scan 0 is the baseline. The others take their intensities from `rescans` in turn."""

    subject: Subject
    scanner: Scanner
    seed: int
    rescans: Sequence[Intensities] = ()

    def __post_init__(self) -> None:
        if self.scanner.alters_intensity:  # refuse now, and not after the solve
            white_level(self.subject.image, _white(self._tissues.data))

    @cached_property
    def _tissues(self) -> Labels:
        return padded(Labels(self.subject.tissues, self.subject.grid), self.subject.image.grid)

    @cached_property
    def _centre(self) -> np.ndarray:
        return self.subject.grid.to_world(
            np.argwhere(self.subject.tissues > Tissue.CSF).mean(axis=0)
        )

    def _motion(self, number: int) -> Motion | None:
        return (
            Draw(self.scanner, self.seed, number).motion(self._centre)
            if self.scanner.moves
            else None
        )

    def _intensities(self, number: int) -> Intensities:
        if number and self.rescans:
            return self.rescans[(number - 1) % len(self.rescans)]
        return Intensities(self.subject.image)

    def record(self, number: int) -> dict[str, Any]:
        """What the scanner and the registration did to a scan, for the manifest."""
        centre = self._centre if self.scanner.moves else np.zeros(3)
        drawn, lent = (
            Draw(self.scanner, self.seed, number).record(centre),
            self._intensities(number),
        )
        return {
            name: value
            for name, value in (("scanner", drawn), ("intensities", lent.record))
            if value
        }

    def apparent_ratio(self, number: int, forward: Field) -> np.ndarray | None:
        """The Jacobian of anatomy and scanner together, or None if the scanner moves nothing."""
        if (motion := self._motion(number)) is None:
            return None
        seen, grid = motion.after(forward, inverse=True), self.subject.image.grid
        voxels = np.argwhere(self.subject.tissues > Tissue.CSF.value)
        landed = grid.to_indices(seen.grid.to_world(voxels) + seen.data[*voxels.T])
        if lost := 1 - grid.contains(landed).mean():
            notify(
                f"In scan {scan_name(number)}, {lost:.2%} of the brain has moved out of the field "
                "of view, which the truth does not count. Pad the scan, or move the head less.",
                routine=False,
            )
        return jacobian(seen).data

    def baseline(self) -> Scan:
        subject = self.subject
        still = Field(np.zeros((1, 1, 1, 3)), subject.grid.crop((slice(0, 1),) * 3))
        image = self._image(0, still, self._tissues)
        extras = {"tissues": self._tissues}
        return Scan(name=scan_name(0), time=0.0, image=image, labels=subject.labels, extras=extras)

    def follow_up(
        self, number: int, time: float, forward: Field, extras: Mapping[str, Any]
    ) -> Scan:
        """`forward` and `extras` are on the subject's box. The field must have been checked."""
        grid = self.subject.image.grid
        backward = invert(forward, check=False)
        volumes: dict[str, Any] = {name: padded(volume, grid) for name, volume in extras.items()}
        if (motion := self._motion(number)) is not None:
            volumes["anatomy_forward"] = padded(forward, grid)
            volumes["anatomy_backward"] = padded(backward, grid)
            volumes["anatomy_jacobian"] = padded(jacobian(forward), grid, 1)
            forward = motion.after(padded(forward, grid), inverse=True)
            backward = compose(motion.after(grid), backward)
        tissues = padded(warp(self._tissues, backward), grid)
        return Scan(
            name=scan_name(number),
            time=time,
            image=self._image(number, backward, tissues),
            labels=padded(warp(self.subject.labels, backward), grid),
            forward=padded(forward, grid),
            backward=padded(backward, grid),
            jacobian=padded(jacobian(forward), grid, 1),
            extras=volumes | {"tissues": tissues},
        )

    def _image(self, number: int, backward: Field, tissues: Labels) -> Image:
        source, grid = self._intensities(number), self.subject.image.grid
        if source.matrix is None and not self.scanner.resample_baseline:
            image = padded(warp(source.image, backward), grid, source.image.data)
        else:
            pull = padded(backward, grid)
            if self.scanner.resample_baseline:
                shift = np.eye(4)
                shift[:3, 3] = (
                    Reorientation.to_ras(grid).grid.affine[:3, :3].sum(axis=1) * _BASELINE_OFFSET
                )
                pull = Motion(shift).after(pull)
            image = warp(source.image, source.after(pull))
        if not self.scanner.alters_intensity:
            return image
        draw = Draw(self.scanner, self.seed, number)
        return alter_intensity(image, draw, tissues.data > Tissue.CSF.value, _white(tissues.data))


def _white(tissues: np.ndarray) -> np.ndarray:
    """White matter, or all tissue if the labels do not tell it from grey."""
    white = tissues == Tissue.WM.value
    return white if white.any() else tissues == Tissue.GM.value
