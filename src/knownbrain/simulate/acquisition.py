"""From a change of anatomy to a scan: one resampling, then the scanner's effects."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from knownbrain.anatomy.atlas import Tissue
from knownbrain.anatomy.segmentation import white_matter
from knownbrain.appearance.dilution import diluted
from knownbrain.appearance.intensity import alter_intensity, check_magnitude, white_level
from knownbrain.appearance.moves import Carry, Moves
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


#: Draws the baseline's anatomy, as it lies in a scan.
Painter = Callable[[Moves], Image]


def scan_name(number: int) -> str:
    return f"{number:02d}"


@dataclass(frozen=True, eq=False)
class Acquisition:
    """Scan 0 is the baseline. The others take their intensities from `rescans` in turn."""

    subject: Subject
    scanner: Scanner
    seed: int
    rescans: Sequence[Intensities] = ()
    painter: Painter | None = None  # draws each scan, in place of the real one
    dilute: bool = False

    def __post_init__(self) -> None:
        if self.scanner.alters_intensity:  # refuse now, and not after the solve
            image = self.subject.image
            check_magnitude(image, white_level(image, white_matter(self._tissues.data)))
            # A rescan's white matter is not known yet, but is among its brightest.
            for rescan in self.rescans:
                check_magnitude(rescan.image, np.percentile(rescan.image.data[::2, ::2, ::2], 99))

    @cached_property
    def _tissues(self) -> Labels:
        return padded(Labels(self.subject.tissues, self.subject.grid), self.subject.image.grid)

    @cached_property
    def _centre(self) -> np.ndarray:
        return self.subject.grid.to_world(
            np.argwhere(self.subject.tissues > Tissue.CSF).mean(axis=0)
        )

    def motion(self, number: int) -> Motion | None:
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
        if (motion := self.motion(number)) is None:
            return None
        seen = motion.after(forward, inverse=True)
        voxels = np.argwhere(self.subject.tissues > Tissue.CSF.value)
        self.check_in_view(number, seen.grid.to_world(voxels) + seen.data[*voxels.T])
        return jacobian(seen).data

    def check_in_view(self, number: int, points: np.ndarray) -> None:
        """`points` sample the brain, as it lies in that scan."""
        grid = self.subject.image.grid
        if lost := 1 - grid.contains(grid.to_indices(points)).mean():
            notify(
                f"In scan {scan_name(number)}, {lost:.2%} of the brain has moved out of the field "
                "of view, which the truth does not count. Pad the scan, or move the head less.",
                routine=False,
            )

    def baseline(self) -> Scan:
        subject = self.subject
        image, extras = self.image(0, None, self._tissues), {"tissues": self._tissues}
        return Scan(name=scan_name(0), time=0.0, image=image, labels=subject.labels, extras=extras)

    def follow_up(
        self,
        number: int,
        time: float | None,
        forward: Field,
        extras: Mapping[str, Any],
        backward: Field | None = None,
    ) -> Scan:
        """`forward` and `extras` are on the subject's box. The field must have been checked."""
        grid = self.subject.image.grid
        anatomy = backward = backward or invert(forward, check=False)
        volumes: dict[str, Any] = {name: padded(volume, grid) for name, volume in extras.items()}
        painter = partial(self._diluted, forward) if self.dilute else None
        if (motion := self.motion(number)) is not None:
            volumes["anatomy_forward"] = padded(forward, grid)
            volumes["anatomy_backward"] = padded(backward, grid)
            volumes["anatomy_jacobian"] = padded(jacobian(forward), grid, 1)
            forward = motion.after(padded(forward, grid), inverse=True)
            backward = compose(motion.after(grid), backward)
        tissues = padded(warp(self._tissues, backward), grid)
        return Scan(
            name=scan_name(number),
            time=time,
            image=self.image(number, backward, tissues, painter, anatomy=anatomy),
            labels=padded(warp(self.subject.labels, backward), grid),
            forward=padded(forward, grid),
            backward=padded(backward, grid),
            jacobian=padded(jacobian(forward), grid, 1),
            extras=volumes | {"tissues": tissues},
        )

    def image(
        self,
        number: int,
        backward: Field | None,
        tissues: Labels,
        painter: Painter | None = None,
        *,
        anatomy: Field | None = None,
    ) -> Image:
        """`backward` takes the points of the scan to the anatomy. `tissues` are the scan's.

        `painter` draws this scan alone, where each has an anatomy of its own. `anatomy` is
        `backward` without the scanner's part.
        """
        source, carry = self._intensities(number), self._carry(number, backward)
        if painter := painter or self.painter:
            image = painter(Moves(carry, anatomy, partial(self._posed, number)))
        else:
            image = carry(source.image) if carry else source.image
        if not self.scanner.alters_intensity:
            return image
        draw = Draw(self.scanner, self.seed, number)
        return alter_intensity(
            image, draw, tissues.data > Tissue.CSF.value, white_matter(tissues.data)
        )

    def _diluted(self, forward: Field, moves: Moves) -> Image:
        image, box = self.subject.image, self.subject.box
        values = image.data.copy(order="F")
        values[box] = diluted(values[box], self.subject.tissues, jacobian(forward).data)
        assert moves.whole  # a follow-up always moves
        return moves.whole(Image(values, image.grid))

    def _posed(self, number: int, image: Image) -> Image:
        motion = self.motion(number)
        carry = self._carry(number, None if motion is None else motion.after(image.grid))
        return carry(image) if carry else image

    def _carry(self, number: int, backward: Field | None) -> Carry | None:
        source, grid = self._intensities(number), self.subject.image.grid
        if source.matrix is None and not self.scanner.resample_baseline:
            if backward is None:
                return None
            return lambda image: padded(warp(image, backward), grid, image.data)
        pull = padded(
            backward or Field(np.zeros((1, 1, 1, 3)), grid.crop((slice(0, 1),) * 3)), grid
        )
        if self.scanner.resample_baseline:
            shift = np.eye(4)
            shift[:3, 3] = (
                Reorientation.to_ras(grid).grid.affine[:3, :3].sum(axis=1) * _BASELINE_OFFSET
            )
            pull = Motion(shift).after(pull)
        return partial(warp, field=source.after(pull))
