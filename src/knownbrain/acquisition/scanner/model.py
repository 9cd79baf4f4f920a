"""The scanner: where the head lies in each scan, and what happens to its intensities."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from knownbrain.acquisition.base import scan_name
from knownbrain.acquisition.scanner.head_motion import Trajectory
from knownbrain.acquisition.scanner.intensity import alter_intensity
from knownbrain.acquisition.scanner.options import Scanner
from knownbrain.acquisition.scanner.parameters import ScannerParameters
from knownbrain.acquisition.scanner.reacquisition import Reacquisition
from knownbrain.anatomy.labels.atlas import Tissue
from knownbrain.anatomy.labels.segmentation import white_matter
from knownbrain.anatomy.segmented import SegmentedScan
from knownbrain.core.grid import Reorientation
from knownbrain.core.padded import padded
from knownbrain.core.volumes import Field, Image
from knownbrain.fields.motion import ScannerTransform
from knownbrain.runtime.notices import notify

# Interpolation blurs as sin^2(pi * offset), so a quarter of a voxel gives the average blur.
_BASELINE_OFFSET = 0.25


@dataclass(frozen=True, eq=False)
class Poses:
    """Scan 0 is the baseline. A pose takes the points of a scan to the anatomy."""

    scan: SegmentedScan
    scanner: Scanner
    seed: int
    contrast: str = ""  # the name of a further one

    @cached_property
    def centre(self) -> np.ndarray:
        """Of the brain, about which the head turns."""
        if not self.scanner.moves:
            return np.zeros(3)
        return self.scan.grid.to_world(self.scan.brain_voxels.mean(axis=0))

    def parameters(self, number: int) -> ScannerParameters:
        return ScannerParameters(self.scanner.of_scan(number), self.seed, number, self.contrast)

    def pose(self, number: int) -> ScannerTransform | None:
        return self.parameters(number).motion(self.centre)

    def check_in_view(self, number: int, forward: Field | None) -> None:
        """Warn if the pose takes some of the brain out of the scan."""
        if (pose := self.pose(number)) is None:
            return
        voxels, grid = self.scan.brain_voxels, self.scan.image.grid
        points = self.scan.grid.to_world(voxels) + (forward.data[*voxels.T] if forward else 0)
        if lost := 1 - grid.contains(grid.to_indices(pose.undo(points))).mean():
            notify(
                f"In scan {scan_name(number)}, {lost:.2%} of the brain has moved out of the field "
                "of view, which the truth does not count. Pad the scan, or move the head less.",
                routine=False,
            )

    @property
    def offset(self) -> ScannerTransform | None:
        """By which every scan is sampled off its voxels, if the baseline is to be resampled."""
        if not self.scanner.resample_baseline:
            return None
        grid, shift = Reorientation.to_ras(self.scan.image.grid).grid, np.eye(4)
        shift[:3, 3] = grid.affine[:3, :3].sum(axis=1) * _BASELINE_OFFSET
        return ScannerTransform(shift)

    def pull(self, backward: Field | None) -> Field | None:
        """Where a scan takes its intensities from, given where it takes its labels from."""
        if (offset := self.offset) is None:
            return backward
        grid = self.scan.image.grid
        return offset.after(grid if backward is None else padded(backward, grid))


@dataclass(frozen=True, eq=False)
class IntensityEffects:
    """All that follows the resampling."""

    poses: Poses
    image: Image  # the baseline, without its noise if the scanner renews that
    again: Reacquisition
    _trajectories: dict[int, Trajectory] = field(default_factory=dict)

    def _trajectory(self, number: int) -> Trajectory | None:
        size = self.poses.scanner.of_scan(number).motion
        if any(size) and number not in self._trajectories:
            brain = self.poses.scan.whole_tissues > Tissue.CSF.value
            random = self.poses.parameters(number).stream("motion")
            self._trajectories[number] = Trajectory.sample(
                self.image.data, self.image.grid, brain, size, random
            )
        return self._trajectories.get(number)

    def record(self, number: int) -> dict[str, Any]:
        """What the scanner does to a scan, for the manifest."""
        record = self.poses.parameters(number).record(self.poses.centre)
        if (trajectory := self._trajectory(number)) is not None:
            poses = trajectory.record
            record["motion"] = {
                "severity_mm": poses.pop("rms_displacement_mm"),
                "trajectory": poses,
            }
        if "noise_factor" in record and self.again.noise:
            record["noise"] = self.again.noise.record
        return {"scanner": record} if record else {}

    def applied(
        self, image: Image, number: int, tissues: np.ndarray, pose: ScannerTransform | None = None
    ) -> Image:
        """`image` is the head as it lies in that scan under `pose`. `tissues` are its classes."""
        if not self.poses.scanner.alters_intensity:
            return image
        altered = alter_intensity(
            image,
            self.poses.parameters(number),
            tissues > Tissue.CSF.value,
            white_matter(tissues),
            trajectory=self._trajectory(number),
            noise=self.again.noise_in(pose, image.grid),
        )
        return self.again.stored(altered)
