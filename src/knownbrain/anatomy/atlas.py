"""The names, tissue classes and groups of a segmentation's ids."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

from knownbrain.core.errors import InputError
from knownbrain.core.text import name_key, parse_id


class Tissue(IntEnum):
    """Also the ids of a segmentation into tissue labels."""

    FIXED = 0
    CSF = 1
    GM = 2
    WM = 3
    FALX = 4


BRAIN = (Tissue.GM, Tissue.WM)
_TISSUE_WORDS = {
    Tissue.FIXED: "fixed background outside skull",
    Tissue.CSF: "csf fluid cerebrospinalfluid ventricle ventricles",
    Tissue.GM: "gm grey gray greymatter graymatter tissue cortex",
    Tissue.WM: "wm white whitematter",
    Tissue.FALX: "falx",
}
_SYNONYMS = {
    "greymatter": "gm",
    "graymatter": "gm",
    "whitematter": "wm",
    "tissue": "brain",
    "hippocampi": "hippocampus",
}
# Structures are found by these patterns in the keys of their names, so that any atlas has them.
_STRUCTURES = {
    "hippocampus": r"(?<!para)hippocampus",
    "amygdala": "amygdala",
    "thalamus": r"(?<!hypo)(?<!sub)thalamus",
    "caudate": "caudate",
    "putamen": "putamen",
    "pallidum": "pallid",
    "accumbens": "accumbens",
    "cerebellum": "cerebell|verm(is|al)",
    "brainstem": "brainstem",
}
_NOT_CORTEX = "|".join(
    [*_STRUCTURES.values(), "ventraldc|thalam|forebrain|vessel|chiasm|hypointens|choroid|nigra"]
)
_SIDE = re.compile(r"^(ctx[-_][lr]h|left|right|[lr]h?)[-_ .]+|[-_ .]+(left|right|[lr]h?)$", re.I)


def parse_tissue(text: str) -> Tissue:
    key = name_key(text)
    for tissue, words in _TISSUE_WORDS.items():
        if key in words.split() or parse_id(text) == tissue:
            return tissue
    raise InputError(f"'{text}' is not a tissue class. Use CSF, GM, WM, falx or fixed.")


@dataclass(frozen=True)
class Label:
    name: str
    tissue: Tissue
    classified: bool = True  # False for what is only assumed to be tissue


@dataclass(frozen=True)
class Atlas:
    """`groups` replace the ones that follow from the names and classes."""

    title: str
    labels: Mapping[int, Label]
    groups: Mapping[str, Iterable[int]] = field(default_factory=dict)
    # In tissue labels 0 means "fixed". In any other atlas it only means "not labelled".
    zero_is_fixed: bool = False

    def find(self, region: str) -> frozenset[int]:
        """The ids of a region: an id, a name, a name without its side, or a group."""
        if (label := parse_id(region)) is not None:
            return frozenset([label])
        key = name_key(region)
        key = key if key in self._regions else _SYNONYMS.get(key, key)
        if key in self._regions:
            return self._regions[key][1]
        nearest = difflib.get_close_matches(key, self._regions, n=1, cutoff=0.65)
        groups = ", ".join(name for name, ids in self._groups.items() if ids)
        hint = f"Did you mean '{self._regions[nearest[0]][0]}'?" if nearest else "Use a label's id."
        raise InputError(
            f"There is no region '{region}' in {self.title}. {hint} The groups are: {groups}."
        )

    def group(self, name: str) -> frozenset[int]:
        """The ids of one of the groups that every atlas has. There may be none."""
        return self._groups[name]

    def named(self, pattern: str) -> frozenset[int]:
        return self._select(list(Tissue), pattern)

    def _select(self, tissues: Iterable[Tissue], pattern: str = "") -> frozenset[int]:
        matches = re.compile(pattern).search
        return frozenset(
            n
            for n, label in self.labels.items()
            if label.tissue in tissues and label.classified and matches(self._keys[n])
        )

    @cached_property
    def _keys(self) -> dict[int, str]:
        return {n: name_key(label.name) for n, label in self.labels.items()}

    @cached_property
    def _groups(self) -> dict[str, frozenset[int]]:
        return {
            "brain": frozenset(n for n, label in self.labels.items() if label.tissue in BRAIN),
            "gm": self._select([Tissue.GM]),
            "wm": self._select([Tissue.WM]),
            "csf": self._select([Tissue.CSF]),
            "cortex": self._select([Tissue.GM]) - self._select([Tissue.GM], _NOT_CORTEX),
            "ventricles": self._select([Tissue.CSF], "vent"),
            **{name: self._select(BRAIN, pattern) for name, pattern in _STRUCTURES.items()},
            **{name: frozenset(ids) for name, ids in self.groups.items()},
        }

    @cached_property
    def _regions(self) -> dict[str, tuple[str, frozenset[int]]]:
        """By key: the spelling to suggest, and the ids. A label outranks a structure's name."""
        named, sideless = defaultdict(set), defaultdict(set)
        for n, label in self.labels.items():
            named[label.name].add(n)
            sideless[_SIDE.sub("", label.name)].add(n)
        regions: dict[str, tuple[str, frozenset[int]]] = {}
        stated = {name: self._groups[name] for name in ("brain", "gm", "wm", "csf", *self.groups)}
        for names in (sideless, self._groups, named, stated):
            merged: dict[str, tuple[str, frozenset[int]]] = {}
            for name, ids in names.items():
                if ids:
                    earlier = merged.get(name_key(name), (name, frozenset()))[1]
                    merged[name_key(name)] = name, earlier | ids
            regions |= merged
        return regions


TISSUE_LABELS = Atlas(
    "the tissue labels",
    {int(tissue): Label(tissue.name.lower(), tissue) for tissue in Tissue if tissue},
    groups={"cortex": ()},  # grey matter is more than cortex
    zero_is_fixed=True,
)
