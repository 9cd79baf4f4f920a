"""Who is in a study: each subject's id, group, site, baseline and seed."""

import json
import zlib
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from knownbrain.acquisition.scanner.options import Scanner
from knownbrain.formats.segmentations import sibling_maps, tables_beside
from knownbrain.results.manifest import fingerprint
from knownbrain.study.group import Group
from knownbrain.study.options import Baseline
from knownbrain.study.spec import Spec
from knownbrain.study.values import Numbers


@dataclass(frozen=True)
class Subject:
    """All that a worker needs, and no array."""

    id: str
    seed: int
    study_seed: int
    group: Group  # with no baseline but its own
    turn: int  # its place in the group
    baseline: Baseline | None
    site: str | None
    scanner: Scanner
    is_moved: bool = False  # whether the file states a movement, which may equal its preset's

    def sample(self, what: str, numbers: Numbers) -> float:
        """Each quantity has a stream of its own, so that adding one leaves the others."""
        rng = np.random.default_rng([self.seed, zlib.crc32(what.encode())])
        return numbers.sample(rng, self.turn)


def subjects_of(spec: Spec) -> list[Subject]:
    """In the order of their ids, which are dealt to the groups at random."""
    places = [(group, turn) for group in spec.groups for turn in range(group.count)]
    digits, subjects = max(len(str(len(places))), 2), []
    for number, place in enumerate(np.random.default_rng(spec.seed).permutation(len(places)), 1):
        group, turn = places[place]
        sites, baselines = spec.sites_of(group), group.baselines
        # Sites shift after each round of the baselines, or a baseline would keep to one site.
        rounds = turn // np.lcm(len(baselines), len(sites)) if sites and baselines else 0
        site = sites[(turn + rounds) % len(sites)] if sites else None
        own = [baselines[turn % len(baselines)]] if baselines else []
        tables = [table for table in (group.scanner, spec.sites.get(site or "")) if table]
        subjects.append(
            Subject(
                id=f"sub-{number:0{digits}d}",
                seed=int(np.random.SeedSequence([spec.seed, number]).generate_state(1)[0]),
                study_seed=spec.seed,
                group=group.model_copy(update={"baselines": own}),
                turn=turn,
                baseline=own[0] if own else None,
                site=site,
                scanner=group.scanner.scanner(spec.sites.get(site or "")),
                is_moved=any(table.reposition or table.distortion for table in tables),
            )
        )
    return subjects


def checksum_of(spec: Spec) -> str:
    """Of what the study means and of its inputs' bytes, but not of comments or of where it lies."""

    owners = [
        own for group in spec.groups for own in (group, *group.baselines, group.variability) if own
    ]
    segs = {own.seg for own in owners}

    @cache
    def content(path: Path) -> Any:
        if path.is_dir():
            return path.name
        beside = [*sibling_maps(path), *tables_beside(path)] if path in segs else []
        return "".join(str(fingerprint(own)["sha256"]) for own in (path, *beside))

    stated = spec.model_dump(exclude_defaults=True)
    return sha256(json.dumps(stated, default=content).encode()).hexdigest()
