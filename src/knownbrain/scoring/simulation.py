"""What a scorecard keeps of how its scans were made, so that it outlives their folders."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from knownbrain.reports import provenance
from knownbrain.reports.provenance import CAVEATS
from knownbrain.results.frames import counted
from knownbrain.results.studies import StudyLayout
from knownbrain.scoring.baselines import Baselines, baselines_of
from knownbrain.scoring.datasets import Dataset

_ONE_BASELINE = (
    "One baseline may flatter or wrong a tool. Every scan was made from the same brain, so the "
    "scores hold for that brain only. Six baselines or more tell of others."
)


@dataclass(frozen=True)
class Simulation:
    """It is kept as `simulation` in the manifest, which older scorecards lack.

    Attributes:
        scans: How many there are.
        groups: By subject: the group, or else the folder among several.
        anatomy, diffusion: By subject, the number of the baseline brain.
        facts: By `steps`, `effects` and `caveats`, then by each of those: its subjects by group.
        times: Of the follow-ups.
        seeds: Of the studies and result folders.
        versions: By package, all that made any scan.
        credits: What the models of variability ask to be said.
    """

    scans: int
    groups: Mapping[str, str]
    anatomy: Mapping[str, str]
    diffusion: Mapping[str, str]
    facts: Mapping[str, Mapping[str, Mapping[str, int]]]
    times: Sequence[float]
    seeds: Sequence[int]
    versions: Mapping[str, Sequence[str]]
    credits: Sequence[str]

    @classmethod
    def of(cls, dataset: Dataset) -> "Simulation":
        scans, groups = [e for e in dataset.entries if not e.is_template], dict[str, str]()
        for entry in scans:
            if group := next((row.group for row in entry.truth[:1]), None):
                groups[entry.subject] = group
            groups.setdefault(entry.subject, entry.id.rpartition("/")[0])
        facts: Any = {kind: defaultdict(Counter) for kind in ("steps", "effects", "caveats")}
        manifests: list[Mapping[str, Any]] = []
        for subject, (_, parts) in dataset.recipes.items():
            manifests += parts.values()
            for kind, found in _facts(list(parts.values())).items():
                for fact in dict.fromkeys(found):
                    facts[kind][fact][groups[subject]] += 1
        brains, numbers = baselines_of(dataset), dict[str, str]()
        anatomy, diffusion = (
            {who: numbers.setdefault(brain, str(len(numbers) + 1)) for who, brain in own.items()}
            for own in (brains.anatomy, brains.diffusion)
        )
        studies = [StudyLayout(p.parents[2]) for p in dataset.records if p.suffix == ".json"]
        seeds = [own.read()["seed"] for own in studies]
        versions = defaultdict(set)
        for name, version in (pair for own in manifests for pair in own["versions"].items()):
            versions[name].add(version)
        return cls(
            scans=len(scans),
            groups=groups,
            anatomy=anatomy,
            diffusion=diffusion,
            facts={kind: {k: dict(v) for k, v in own.items()} for kind, own in facts.items()},
            times=sorted({e.record["time"] for e in scans if e.record.get("time")}),
            # Only a result folder's manifest lists files. The others are of a study's subjects.
            seeds=list(dict.fromkeys(seeds + [own["seed"] for own in manifests if "files" in own])),
            versions={name: sorted(own) for name, own in versions.items()},
            credits=sorted({own.get("model", {}).get("credit", "") for own in manifests} - {""}),
        )

    @property
    def baselines(self) -> Baselines:
        return Baselines(self.anatomy, self.diffusion)

    @property
    def baseline_count(self) -> int:
        return len({self.baselines.of(subject, "") for subject in self.groups})

    def whom(self, counts: Mapping[str, int]) -> str:
        """The subjects of one of the facts in words, or nothing if that is all of them."""
        if (total := sum(counts.values())) == len(self.groups):
            return ""
        sizes = Counter(self.groups.values())
        if all(sizes[g] == n and g for g, n in counts.items()):
            return provenance.groups_in_words(counts, sizes)
        return f"{total:,} of {counted(len(self.groups), 'subject')}"

    def caveats(self) -> list[str]:
        """Where these scans flatter or wrong a tool."""
        found = self.facts["caveats"]
        texts = [
            text.format(self.whom(found[key]) or "this simulation")
            for key, text in CAVEATS.items()
            if key in found
        ]
        return texts + [_ONE_BASELINE] * (self.baseline_count == 1)


def _facts(manifests: list[Mapping[str, Any]]) -> dict[str, list[str]]:
    """Of one subject."""
    return {
        "steps": [step for own in manifests for step in provenance.steps_of(own)],
        "effects": [
            "; ".join(provenance.effects_of(own)) for own in manifests if own["command"] != "dwi"
        ],
        "caveats": [key for own in manifests for key in provenance.caveats_of(own)],
    }
