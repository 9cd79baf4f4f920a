"""Tools with one planted fault each, and what they would measure in a suite, without its scans."""

from dataclasses import dataclass, field
from itertools import permutations
from types import SimpleNamespace

import numpy as np

import knownbrain as kb
from knownbrain.benchmarking.evidence import evidence_of
from knownbrain.benchmarking.questions import replies_of
from knownbrain.benchmarking.suites import FOCAL_LOSSES
from knownbrain.scoring.pairing import Pair

REGIONS = ("brain", "gm", "wm", "hippocampus")
SPARED = {"gm": {"wm"}, "hippocampus": {"wm"}}


@dataclass(frozen=True)
class Visit:
    """What a planted tool knows of a scan."""

    session: int
    volumes: dict  # by region, over the baseline's
    is_noisy: bool


def losses(first, second):
    return {region: 1 - second.volumes[region] / first.volumes[region] for region in REGIONS}


def _each(change):
    return lambda a, b: {region: change(loss, a, b) for region, loss in losses(a, b).items()}


def _leaking(first, second):
    found = losses(first, second)
    return found | {"wm": found["wm"] + 0.3 * (found["gm"] - found["wm"])}


def _shifted(by):
    """As a tool that measures each scan, and so agrees with itself."""
    return _each(lambda loss, a, b: 1 - (1 - loss) * (1 - by(b)) / (1 - by(a)))


#: By name: the fault that it is to be convicted of, and its losses between two visits.
TOOLS = {
    "perfect": (None, losses),
    "gain": ("gain", _each(lambda loss, a, b: 0.7 * loss)),
    "offset": ("offset", _each(lambda loss, a, b: loss + 0.005)),
    "offset by scan": ("offset", _shifted(lambda visit: 0.005 * bool(visit.session))),
    "noise": ("noise", _shifted(lambda visit: 0.01 * visit.is_noisy)),
    "asymmetry": ("asymmetry", _each(lambda loss, a, b: loss + 0.005 * (b.session < a.session))),
    "asymmetry of gain": (
        "asymmetry",
        _each(lambda loss, a, b: loss * (0.7 if b.session < a.session else 1)),
    ),
    "leak": ("leak", _leaking),
}


@dataclass
class Errors:
    """Random ones, as SDs. `tails` is the degrees of freedom of Student's t."""

    by_scan: float = 0.0
    by_pair: float = 0.0
    of_gain: float = 0.0  # from one subject to the next
    tails: float = 1e9
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def sample(self, sd, *shape):
        return sd * self.rng.standard_t(self.tails, shape) * np.sqrt(1 - 2 / self.tails)


def _visits(group, turn):
    rates = dict.fromkeys(REGIONS, 0.0)
    for region, rate in group.get("rates", {}).items():
        if region == "brain":
            rates = dict.fromkeys(REGIONS, float(rate[turn % len(rate)][:-1]) / 100)
        else:
            rates |= {region: rate, "hippocampus": rate, "brain": rate * (region == "gm") / 2}
    is_noisy = group["name"].startswith("noise")
    return [
        Visit(n, {r: (1 - rate) ** time for r, rate in rates.items()}, is_noisy and n > 0)
        for n, time in enumerate([0, *group["times"]])
    ]


def measured(tool, suite, errors):
    """Its pairs, the groups by subject, and a stand-in for the data set."""
    pairs, groups, entries = [], {}, []
    for group in suite.groups(list(FOCAL_LOSSES)):
        for turn in range(group["count"]):
            groups[subject := f"sub-{len(groups)}"] = group["name"]
            visits, gain = _visits(group, turn), 1 + errors.sample(errors.of_gain)
            ids = [f"{subject}_{visit.session}" for visit in visits]
            first = SimpleNamespace(id=ids[0])
            entries += [SimpleNamespace(id=id, session=n, first=first) for n, id in enumerate(ids)]
            of_scans = 1 + errors.sample(errors.by_scan / 2**0.5, len(visits), len(REGIONS))
            of_pairs = errors.sample(errors.by_pair, len(visits), len(visits), len(REGIONS))
            for (a, start), (b, end) in permutations(enumerate(visits), 2):
                true, found = losses(start, end), tool(start, end)
                for n, region in enumerate(REGIONS):
                    left = (1 - found[region]) ** gain * of_scans[b, n] / of_scans[a, n]
                    numbers = true[region], 1 - left + of_pairs[a, b, n]
                    who = "tool", ids[b], subject, b, region, "volume_loss"
                    pairs.append(Pair(*who, *numbers, None, ids[a] if a else None))
    return pairs, groups, SimpleNamespace(entries=entries)


def replies(pairs, groups, dataset, suite):
    return replies_of(list(evidence_of(pairs, groups, None, kb.Power())), suite, dataset, SPARED)


def verdicts(tool, suite, errors):
    found = replies(*measured(tool, suite, errors), suite)
    return {fault: own for reply in found for (_, fault), own in reply.verdicts.items()}


def convictions(tool, suite, errors):
    return {fault for fault, own in verdicts(tool, suite, errors).items() if own == "found"}
