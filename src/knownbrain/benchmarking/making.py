"""Making a suite's study, or finding the one that is already there."""

import json
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from knownbrain.benchmarking.evidence import judged_measure
from knownbrain.benchmarking.folder import BenchmarkLayout
from knownbrain.benchmarking.heads import NO_SURFACES, GivenHead, chosen_heads, prepared_heads
from knownbrain.benchmarking.options import BenchmarkOptions
from knownbrain.benchmarking.suites import FOCAL_LOSSES, SUITES, Suite, study_text
from knownbrain.core.arguments import as_list
from knownbrain.core.errors import InputError
from knownbrain.core.options import SEED, is_path
from knownbrain.core.spelling import spelled
from knownbrain.results.folder import check_folder
from knownbrain.results.studies import StudyLayout, write_text
from knownbrain.runtime.cluster import Cluster
from knownbrain.runtime.notices import log, notify
from knownbrain.scoring.ready.catalogue import READY
from knownbrain.study.run import run_study

_SURFACES = 4  # the seconds that they add to each scan
_ROOM = 20  # white matter, over the volume of the lesions that it can take
_COARSER = 1.3  # than the suite's voxels, from where a head is blurrier than the suite means


@dataclass(frozen=True)
class SuiteStudy:
    """Which study a benchmark has, and where."""

    layout: BenchmarkLayout
    suite: Suite
    seed: int
    heads: Sequence[GivenHead]  # none for synthetic subjects
    record: dict[str, Any]
    is_new: bool

    @property
    def caveats(self) -> list[str]:
        """What this study cannot show."""
        synthetic = (
            "The heads are synthetic: warps of one smooth average brain, without a skull. They "
            "cannot show how a tool copes with scalp and dura, with real texture and sulci, or "
            "with old and diseased brains, and their border of grey and white matter follows an "
            "atlas more than the image. Before you publish, give real heads as baselines."
        )
        coarse = (
            f"The {self.suite.name} suite has voxels of {self.suite.voxel_mm:g} mm and few scans. "
            "It finds gross faults, and wrongs a tool that needs 1 mm."
        )
        return [synthetic] * (not self.record["heads"]) + [coarse] * (self.suite.voxel_mm > 1)


def needs_surfaces(scoring: Mapping[str, Any]) -> bool:
    """Whether these arguments of `score` are about thickness."""
    ready = [READY[name].measure for name in as_list(scoring.get("tools") or ()) if name in READY]
    return "thinning_mm" in (judged_measure(scoring.get("measure")), *ready)


def design_of(
    baselines: Any,
    folder: str | os.PathLike[str],
    options: BenchmarkOptions,
    seed: int | None,
    *,
    surfaces: bool = False,
    force: bool,
) -> SuiteStudy:
    """What is not given is as the folder has it. Nothing is written."""
    given = [*as_list(baselines), *(options.seg or ()), *filter(None, [options.label_table])]
    if not all(map(is_path, given)):
        raise InputError("Give baselines and their labels as paths. Save images first.")
    paths, segs = (
        [_absolute(own) for own in as_list(part)] for part in (baselines, options.seg or ())
    )
    output = BenchmarkLayout.at(folder)
    if earlier := [own for own in map(BenchmarkLayout.at, paths) if own.read()]:
        if len(given) > 1:
            raise InputError(f"{earlier[0].root}: This benchmark has its own heads. Give it alone.")
        paths = []
    layout = _home(earlier[0] if earlier else output)
    if output.read() is None:
        check_folder(output.root, force=False)
    elif layout != _home(output):
        raise InputError(f"{output.root}: It has another study. Name a new folder.")
    before, is_lent = layout.read(), layout != output
    kept = before or {"suite": "quick", "seed": 0, "heads": [], "surfaces": False}
    if (name := options.suite or kept["suite"]) not in SUITES:
        raise InputError(f"{layout.root}: Its suite '{name}' is unknown. Upgrade knownbrain.")
    suite, seed = SUITES[name], kept["seed"] if seed is None else int(SEED.read(seed))
    table = options.label_table and _absolute(options.label_table)
    heads = chosen_heads(paths, segs, table, suite.heads)
    record: dict[str, Any] = {"suite": name, "suite_version": suite.version, "seed": seed}
    record["heads"] = [own.record for own in heads] or kept["heads"]
    record["surfaces"] = surfaces or (kept["surfaces"] and not (force and heads))
    differences = [
        key for key in record if before and _meaning(record, key) != _meaning(before, key)
    ]
    if differences and (is_lent or not force):
        what = {"heads": "other heads", "suite_version": "another version of the suite"}
        what["surfaces"] = "no surfaces, which a true thickness needs"
        other = what.get(differences[0], f"another {differences[0]}")
        remedy = f"Name a new folder, or give {spelled('--force')} to replace it."
        if is_lent:
            remedy = "To make a new one, give heads as the baselines, and a new folder."
        raise InputError(f"{layout.root}: Its study has {other}. {remedy}")
    if differences and record["heads"] and not heads:
        raise InputError(f"{layout.root}: To replace its study, give the baselines again.")
    heads = heads or [
        GivenHead(**{role: Path(file["path"]) for role, file in own.items()})
        for own in record["heads"]
    ]
    is_new = not before or bool(differences)
    if is_new and record["surfaces"]:
        if not heads:
            raise InputError(NO_SURFACES)
        for own in heads:
            own.check_surfaces()
    return SuiteStudy(layout, suite, seed, heads, record, is_new)


def _home(layout: BenchmarkLayout) -> BenchmarkLayout:
    """The folder that holds a benchmark's study: its own, or the one that it was lent from."""
    if not (source := (layout.read() or {}).get("source")):
        return layout
    if (home := BenchmarkLayout.at(source)).read() is None:
        raise InputError(f"{layout.root}: Its study in {source} is gone. Name a new folder.")
    return home


def _absolute(path: Any) -> Path:
    return Path(path).expanduser().absolute()


def _meaning(record: dict[str, Any], key: str) -> Any:
    """Heads may have moved."""
    if key != "heads":
        return record[key]
    return [{role: file["sha256"] for role, file in own.items()} for own in record[key]]


def cost_of(design: SuiteStudy) -> str:
    """For adult heads with anatomical labels, to about a factor of two."""
    suite = design.suite
    groups = suite.groups(list(FOCAL_LOSSES))
    series = [1 + len(own["times"]) for own in groups for _ in range(own["count"])]
    scans, volume = sum(series), suite.voxel_mm**3
    minutes = scans * (1 + 7.5 / volume + _SURFACES * design.record["surfaces"]) / 60
    gigabytes = scans * (0.045 / volume + 0.015 * design.record["surfaces"])
    return (
        f"The {suite.name} suite has up to {len(series)} subjects and {scans} scans. Within a "
        f"factor of two, they take {minutes:.0f} core minutes and {gigabytes:.2g} GB of disk. A "
        f"tool then runs on each scan, or on {sum(n * (n - 1) for n in series)} pairs."
    )


def make_study(design: SuiteStudy, cluster: Cluster, threads: int | None) -> dict[str, str]:
    """Or go on with it. Returns what went wrong, by subject."""
    layout, suite = design.layout, design.suite
    if design.is_new:
        layout.begin(design.record)
    if layout.is_finished():
        notify(f"The study in {layout.study} is used again.")
        return {}
    notify(cost_of(design))
    heads = prepared_heads(
        design.heads,
        suite,
        design.seed,
        layout.heads,
        cluster,
        threads,
        surfaces=design.record["surfaces"],
    )
    for n, own in enumerate(heads, 1):
        if own["voxel_mm"] > _COARSER * suite.voxel_mm:
            notify(
                f"Head {n} has voxels of {own['voxel_mm']:.2g} mm, so its scans are blurrier than "
                f"real ones of {suite.voxel_mm:g} mm.",
                routine=False,
            )
    foci = [region for region in FOCAL_LOSSES if all(region in own["foci"] for own in heads)]
    if min(own["wm_ml"] for own in heads) < _ROOM * max(suite.levels["lesions"]) * suite.lesion_ml:
        notify(
            "A head has too little white matter for lesions, so those are left out.", routine=False
        )
        suite = replace(suite, levels={**suite.levels, "lesions": ()})
    text = study_text(suite, [own["baseline"] for own in heads], foci, design.seed)
    # Other heads get the same paths, so the file must tell them apart.
    text += f"\n# Made from the heads {json.dumps(_meaning(design.record, 'heads'))}\n"
    begun = StudyLayout(layout.study).hidden / "study.toml"
    is_another = begun.is_file() and begun.read_text("utf-8") != text
    write_text(layout.study_file, text)
    options: Any = {"cluster": cluster, "threads": threads, "force": is_another}
    log.addFilter(_is_not_routine)  # each subject would repeat what its head was given
    try:
        return dict(run_study(layout.study_file, layout.study, **options).failed)
    finally:
        log.removeFilter(_is_not_routine)


def _is_not_routine(record: logging.LogRecord) -> bool:
    return not getattr(record, "routine", False)
