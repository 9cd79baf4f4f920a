"""The study file. docs/studies.md describes every key."""

import difflib
import os
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from knownbrain.acquisition.scanner.options import in_place
from knownbrain.core.errors import InputError, blame
from knownbrain.core.spelling import in_a_study_file, spelling
from knownbrain.formats.toml_files import read_toml
from knownbrain.study.group import MAX_SUBJECTS, Group, Name
from knownbrain.study.options import (
    Baseline,
    DiffusionSection,
    LevelsSection,
    ScannerSection,
    VariabilitySection,
)
from knownbrain.study.values import Rates, TomlTable

FILE_VERSION = 1
_MOST_FAULTS = 12


class Spec(TomlTable):
    version: int = Field(FILE_VERSION, ge=1)
    seed: int = Field(0, ge=0, strict=True)
    fields: bool = True  # False leaves the true fields out, which are most of the disk
    blind: bool = True  # False gives no warning of what tells the groups apart
    sites: dict[Name, ScannerSection] = Field(default_factory=dict)
    groups: list[Group] = Field(min_length=1)

    def sites_of(self, group: Group) -> list[str]:
        return list(self.sites) if group.sites is None else group.sites

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if len({group.name.casefold() for group in self.groups}) < len(self.groups):
            raise InputError("Two groups have the same name. Rename one.")
        if sum(group.count for group in self.groups) > MAX_SUBJECTS:
            raise InputError(f"A study has at most {MAX_SUBJECTS:,} subjects. Split it.")
        for group in self.groups:
            if unknown := [site for site in self.sites_of(group) if site not in self.sites]:
                raise InputError(
                    f"The group {group.name} is at '{unknown[0]}'. Add [sites.{unknown[0]}]."
                )
            for site in (None, *self.sites_of(group)):
                scanner = group.scanner.scanner(self.sites.get(site or ""))
                if group.variability and not group.follow_ups:
                    refusal = f"Without follow-ups, {group.name} takes only effects on intensity."
                    in_place(scanner, refusal)
        return self


def load_spec(path: str | os.PathLike[str], *, check_files: bool = True) -> Spec:
    with blame(os.fspath(path)), spelling(in_a_study_file):
        remedy = "Put quotes around percentages and paths, and use / in paths."
        content = read_toml(path, FILE_VERSION, remedy)
        context = {"folder": Path(path).expanduser().absolute().parent, "check_files": check_files}
        try:
            return Spec.model_validate(content, context=context)
        except ValidationError as error:
            faults = list(dict.fromkeys(map(_in_words, error.errors())))
        raise as_one_error(faults)


def as_one_error(faults: list[str]) -> InputError:
    more = [f"and {len(faults) - _MOST_FAULTS} more"] * (len(faults) > _MOST_FAULTS)
    lines = [*["It needs mending:"] * (len(faults) > 1), *faults[:_MOST_FAULTS], *more]
    return InputError("\n  ".join(lines))


def _in_words(fault: Any) -> str:
    steps = [s for s in fault["loc"] if isinstance(s, int) or "[" not in s]
    place = "".join(f"[{s + 1}]" if isinstance(s, int) else f".{s}" for s in steps).lstrip(".")
    text = fault["msg"].removeprefix("Value error, ").rstrip(".") + "."
    if fault["type"] == "string_pattern_mismatch":
        text = "Give a name of up to 61 letters, digits, spaces, - and _."
    if fault["type"] == "extra_forbidden":
        tables: Any = (
            Spec,
            Group,
            Rates,
            Baseline,
            DiffusionSection,
            LevelsSection,
            ScannerSection,
            VariabilitySection,
        )
        keys = {key for table in tables for key in table.model_fields} - {steps[-1]}
        near = difflib.get_close_matches(str(steps[-1]), sorted(keys), 1)
        text = "There is no such key here." + (f" Did you mean {near[0]}?" if near else "")
    return f"{place}: {text}" if place else text
