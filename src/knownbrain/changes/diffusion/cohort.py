"""The subjects who share one atlas of tensors. Each is made anew from the seed when wanted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from knownbrain.acquisition.diffusion.protocol import Protocol, noise_level
from knownbrain.acquisition.diffusion.scans import DiffusionAcquisition
from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.head import Head
from knownbrain.anatomy.tensors.state import TensorState
from knownbrain.changes.diffusion.reading import load_population, load_tensor_atlas
from knownbrain.changes.diffusion.regions import PathologyMasks, load_regions, regions_of_head
from knownbrain.core.grid import bounding_box
from knownbrain.core.volumes import Field
from knownbrain.runtime.notices import progress
from knownbrain.truth.measures import FA
from knownbrain.truth.views import strongest_change

_VARIABILITY, _LESION, _NOISE = range(3)


@dataclass(frozen=True, eq=False, kw_only=True)
class CohortMember(TensorState):
    """One subject's tensors, with the way to those of other times and to their scans."""

    at: Callable[[float], TensorState]
    acquisition: DiffusionAcquisition


class TensorCohort:
    """`options` is a `Diffusion`. A subject is the same whatever the size of either group."""

    def __init__(self, options: Any, head: Head | None, last_time: float, seed: int) -> None:
        progress("Reading the tensors", 0)
        self._options, self._last_time, self._seed = options, last_time, seed
        self.atlas = atlas = load_tensor_atlas(
            options.tensors,
            layout=options.layout,
            unit=options.tensor_unit,
            b0=options.b0,
            mask=options.mask,
            protocol=Protocol.of(options),
        )
        eigen, names = atlas.eigen, [pathology.name for pathology in options.pathology]
        labels = regions_of_head(head, eigen, options.tensors) if head else None
        if labels is None or options.seg is not None or options.label_table is not None:
            labels = load_regions(
                eigen, options.seg, options.label_table, options.fa_threshold, names
            )
        self._lesions = PathologyMasks(
            options.pathology, labels, eigen.mask, options.lesion, options.growing
        )
        self._population, repaired = None, 0
        if options.population:
            within = (labels.rank > 0) | (options.vary == "all")
            self._population, repaired = load_population(
                options.population, options.layout, atlas, within
            )
        typical = float(atlas.b0[(labels.rank > 0) & eigen.mask].mean(dtype=float))
        self._sigma = noise_level(options.sigma, options.snr, options.noise_from, typical)
        self._facts = {
            "sigma": self._sigma,
            "snr": typical / self._sigma if self._sigma else None,
            "repaired_tensors": {"atlas": eigen.repaired, "population": repaired},
            "explained_variance": self._population.explained.tolist() if self._population else [],
        }

    def with_member(
        self,
        anatomy: Anatomy,
        *,
        patient: bool,
        number: int,
        warps: Mapping[float, Callable[[], Field]] | None = None,
        shown: bool = True,
    ) -> Anatomy:
        """At time 0. `warps` has backward fields by time. The report looks at the one `shown`."""
        options, lesions, population = self._options, self._lesions, self._population
        factors = np.array([[1, 1], *(pathology.factors for pathology in options.pathology)])

        def offsets() -> np.ndarray:
            assert population
            rng = np.random.default_rng([self._seed, _VARIABILITY, patient, number])
            return options.spread * population.offsets(rng)

        def at(time: float) -> CohortMember:
            return CohortMember(
                atlas=self.atlas,
                segmentation=lesions.segmentation,
                regions=lesions.regions,
                lesions=partial(self._sampled_lesions, patient, number, time),
                factors=factors ** (time * patient),
                is_ill=patient and time > 0,
                cap=options.cap,
                offsets=offsets if population else None,
                backward=(warps or {}).get(time),
                at=at,
                acquisition=DiffusionAcquisition(
                    self._sigma, (self._seed, _NOISE, patient, number), self._facts
                ),
            )

        views = dict(anatomy.views)
        if shown:
            mask, atlas = self.atlas.eigen.mask, self.atlas
            focus = self._sampled_lesions(patient, number, self._last_time, tell=True) > 0
            point = strongest_change(
                (focus if focus.any() else mask).astype(np.float32), atlas.eigen.grid
            )
            views[FA.name] = point, bounding_box(atlas.order.undo(mask)) or atlas.grid.whole
        return replace(anatomy, tensors=at(0), views=views)

    def _sampled_lesions(
        self, patient: bool, number: int, time: float, tell: bool = False
    ) -> np.ndarray:
        own, shared = self._options.own_lesions, self._options.lesion_seed
        stream = [
            self._seed if own or shared is None else shared,
            _LESION,
            own * patient,
            own * number,
        ]
        found = self._lesions.sample(
            np.random.default_rng(stream), time / (self._last_time or 1), tell
        )
        return found if patient or not own else 0 * found
