"""The baselines in a BIDS folder."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import ConfigDict, Field

from knownbrain.core.errors import InputError
from knownbrain.formats.bids import Participant, participants_of, passed_over
from knownbrain.formats.bids_derivatives import Recon, places_of, recons_in
from knownbrain.formats.bids_names import Filter
from knownbrain.runtime.notices import notify, progress
from knownbrain.study.options import Baseline
from knownbrain.study.sources import ReconSource, Search
from knownbrain.study.values import File, TomlTable

_MOST_WARNINGS = 10


class BidsFolder(TomlTable):
    """Its other keys are entities."""

    model_config = ConfigDict(extra="allow")
    bids: File
    derivatives: Literal[False] | File | None = Field(None, union_mode="left_to_right")

    @property
    def wanted(self) -> Filter:
        return Filter.of(self.model_extra)


class Chosen(Baseline):
    """A baseline that the study file does not name itself."""

    account: str = Field(exclude=True)  # what was taken, and why


def in_bids_folder(given: BidsFolder) -> list[Chosen]:
    """Each subject's earliest T1 scan that FreeSurfer was run on, or else its earliest."""
    folder, wanted = given.bids, given.wanted
    people = participants_of(folder, wanted)
    places = places_of(folder) if given.derivatives is None else [given.derivatives]
    recons = recons_in([place for place in places if place], {own.name for own in people})
    if given.derivatives and not recons:
        raise InputError(
            f"{given.derivatives} has no FreeSurfer folder of these subjects, such as "
            f"{people[0].name}/mri. Name the folder that holds them."
        )
    chosen, doubts = [], list[str]()
    for n, person in enumerate(people):
        progress(f"Choosing the scan of {person.name}", n / len(people))
        files, why = _choose(person, recons.get(person.name, []), wanted, doubts)
        names = " with ".join(os.path.relpath(path, folder) for path in files.values())
        account = f"{folder.name}: {names}{why}.{passed_over(person, wanted)}"
        chosen.append(Chosen.model_construct(account=account, **files))
    for text in doubts[:_MOST_WARNINGS]:
        notify(text, routine=False)
    if more := doubts[_MOST_WARNINGS:]:
        notify(f"{folder}: {len(more)} more FreeSurfer folders do not fit a scan.", routine=False)
    return chosen


def _choose(
    person: Participant, recons: Sequence[Recon], wanted: Filter, doubts: list[str]
) -> tuple[dict[str, Any], str]:
    """The baseline's files, and the reason for them. What may be a mistake is added to `doubts`."""
    searches = [Search(recon, person) for recon in recons]
    faults: dict[Path, InputError] = {}
    for search, source in _matches(person, searches, faults):
        return {"image": source.scan.path, "subject": search.recon.path}, f" ({source.evidence})"
    alone = {"image": person.usable[0].path}
    if not searches:
        return alone, ", with no FreeSurfer folder"
    reasons = [faults.get(own.recon.path) or _why_not(own, wanted) for own in searches]
    for search, reason in zip(searches, reasons, strict=True):
        if not reason:
            doubts.append(
                f"{search.recon.path} fits no scan of {person.name} as it lies, as a template of "
                "several sessions does not. Its own copy of the scan is taken."
            )
            return {"subject": search.recon.path}, ", with its own scan"
    doubts.append(f"{reasons[0]} {alone['image'].name} is taken without it, and is segmented anew.")
    return alone, ", with no FreeSurfer folder that fits"


def _matches(
    person: Participant, searches: Sequence[Search], faults: dict[Path, InputError]
) -> Iterator[tuple[Search, ReconSource]]:
    """Early sessions first. A folder is opened only when a session may be its own."""
    sessions = list(dict.fromkeys(scan.session for scan in person.usable))
    for by_name in (True, False):
        for session in sessions:
            for search in searches:
                named = search.recon.session
                if search.recon.path in faults or (by_name and named not in (None, session)):
                    continue
                try:
                    source = search.usable
                except InputError as error:
                    faults[search.recon.path] = error
                    continue
                if source and source.scan.session == session:
                    yield search, source


def _why_not(search: Search, wanted: Filter) -> str | None:
    """What speaks against taking the folder's own copy of its scan."""
    path, scan = search.recon.path, search.unusable
    if scan and not wanted.passes(scan.entities):
        return (
            f"{path} was made from {scan.path.name}, which lacks the entities that are asked for."
        )
    if scan and scan.grid:
        return f"{path} was made from {scan.path.name}, which is {scan.flaw}."
    session = scan.session if scan else search.recon.session
    sessions = {own.session for own in search.person.scans} if session is None else {session}
    if not all(wanted.allows("ses", own) for own in sessions):
        return f"{path} fits no scan of the sessions that are asked for."
    try:
        search.recon.folder.scan()
    except InputError:
        return f"{path} fits no scan of {search.person.name} as it lies."
    return None
