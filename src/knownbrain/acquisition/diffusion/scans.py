"""From an anatomy's tensors to diffusion-weighted images."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from knownbrain.acquisition.base import Acquisition, TimePoint
from knownbrain.acquisition.scanner.intensity import with_rician_noise
from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.tensors.eigen import unpacked
from knownbrain.anatomy.tensors.signal import signal
from knownbrain.core.diffusion import Dwi
from knownbrain.core.volumes import Labels, Tensors


@dataclass(frozen=True, eq=False)
class DiffusionAcquisition(Acquisition):
    """Its scans lie on the tensors' grid, in the anatomy's own frame."""

    sigma: float
    stream: tuple[int, ...]  # of the subject's noise
    facts: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        return self.facts

    def scan(self, anatomy: Anatomy, point: TimePoint) -> dict[str, Any]:
        def noise(values: np.ndarray, volume: int) -> None:
            rng = np.random.default_rng([*self.stream, point.session, volume])
            with_rician_noise(values, self.sigma, rng)

        assert anatomy.tensors
        own, atlas = anatomy.subject_tensors, anatomy.tensors.atlas
        six, mask, undo = own.eigen.six(own.final), own.eigen.mask, atlas.order.undo
        values = signal(six, mask, own.b0, atlas.gradients, noise if self.sigma else None)
        dwi = Dwi(undo(values), atlas.grid, atlas.gradients)
        labels = Labels(undo(own.segmentation.labels.data), atlas.grid)
        parts = {
            "dwi": dwi,
            "tensors": Tensors(undo(unpacked(six, mask)), atlas.grid),
            "lesion": Labels(undo((own.lesions > 0) & anatomy.tensors.is_ill), atlas.grid),
        }
        if anatomy.structural:
            apart = {"dwi_lesion": parts.pop("lesion")} if anatomy.lesions else {}
            return parts | {"extras": {"dwi_labels": labels, **apart}}
        return parts | {"image": dwi.least_weighted, "labels": labels}
