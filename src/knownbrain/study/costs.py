"""What a study will cost, and what can be told of its inputs before any work starts."""

from dataclasses import dataclass

import numpy as np

from knownbrain.anatomy.alignment import grid_around
from knownbrain.anatomy.atlas import TISSUE_LABELS, Atlas
from knownbrain.anatomy.segmentation import Segmentation
from knownbrain.appearance.learned.look import NETWORKS
from knownbrain.core.errors import InputError, blame
from knownbrain.core.grid import Grid
from knownbrain.core.notices import hushed, notify
from knownbrain.formats.raw import read_raw
from knownbrain.formats.volumes import load_labels
from knownbrain.simulate.choices import DEFAULT_WARP
from knownbrain.simulate.inputs import read_label_table
from knownbrain.simulate.looks import as_look
from knownbrain.simulate.variability.model import load_variability
from knownbrain.study.group import Group
from knownbrain.study.options import Baseline, Variability
from knownbrain.study.sessions import scan_and_labels
from knownbrain.study.spec import Spec

_CAVITY_MM3 = 1.7e6
_TRIED = 5  # baselines. One that cannot be read fails later, and alone


@dataclass(frozen=True)
class Costs:
    """Good to about a factor of two. benchmarks/study.py holds them against measurements."""

    subjects: int
    scans: int
    core_seconds: float
    disk_bytes: float
    memory_bytes: float  # of one worker


def costs_of(spec: Spec) -> Costs:
    each = []
    for group in spec.groups:
        with blame(f"The group {group.name}"), hushed():
            each.append(_of_a_subject(spec, group))
    counts = np.array([group.count for group in spec.groups])
    scans, seconds, disk, _ = (counts @ np.array(each)).tolist()
    return Costs(int(counts.sum()), round(scans), seconds, disk, max(own[3] for own in each))


def _of_baselines(baselines: list[Baseline]) -> tuple[Grid | None, Atlas | None]:
    faults = []
    for baseline in baselines[:_TRIED]:
        try:
            image, seg = scan_and_labels(baseline)
            table = read_label_table(baseline.label_table) if baseline.label_table else None
            with blame(seg):
                atlas = Segmentation.of(load_labels(seg), table).atlas if seg else TISSUE_LABELS
            return read_raw(image).grid, atlas
        except InputError as error:
            faults.append(error)
    if len(faults) == len(baselines):  # nobody in the group could be made
        raise faults[0]
    return None, None


def _of_model(own: Variability) -> tuple[Grid | None, Atlas | None]:
    model = load_variability(own.model)
    grid = read_raw(own.image).grid if own.image else model.template.grid
    if own.voxel_size:
        grid = grid_around(grid, own.voxel_size)
    return grid, None if own.seg else model._atlas


def _anatomy(group: Group) -> Grid | None:
    """The grid of its scans. A region or a sphere that they cannot have is refused here."""
    grid, atlas = (
        _of_model(group.variability) if group.variability else _of_baselines(group.baselines)
    )
    if atlas:
        for region in group.rates:
            atlas.find(region)
    for sphere in group.spheres:
        if grid and not grid.contains(grid.to_indices(np.array([sphere.centre])))[0]:
            raise InputError(
                f"The centre {list(sphere.centre)} of a sphere is outside the scan. Give it in "
                "world RAS millimetres, not in voxels."
            )
    return grid


def _of_a_subject(spec: Spec, group: Group) -> tuple[float, float, float, float]:
    """Scans, seconds of one core, bytes on disk and bytes in memory."""
    later = len(group.follow_ups)
    scans, seconds, disk, memory = 0, 0.0, 0.0, 0.0
    if group.is_anatomical:
        grid = _anatomy(group)
        voxels = float(np.prod(grid.shape)) if grid else 256.0**3
        moving = min(_CAVITY_MM3 / (grid.voxel_volume if grid else 1), 0.3 * voxels)
        scanners = [group.scanner.scanner(spec.sites.get(s)) for s in spec.sites_of(group) or [""]]
        noisy, moved = (
            np.mean([getattr(s, n) for s in scanners]) for n in ("alters_intensity", "moves")
        )
        whole = np.mean([s.moves and not s.has_own_space for s in scanners])  # fields, on disk
        shaken = np.mean([any(s.motion) for s in scanners])
        scans, memory = 1 + later, 90 * voxels * (1 + moved)
        seconds = 0.02 + 1e-6 * scans * voxels * (0.05 + 0.06 * noisy)
        disk = scans * voxels * (1.2 + 2.4 * max(noisy, moved))
        anew = np.mean([s.denoises for s in scanners])
        seconds += 1e-6 * voxels * (0.2 * anew + scans * (0.3 * anew + 0.4 * shaken))
        if group.thinning:
            seconds += 1e-6 * moving * (30 + 3 * later)
            disk += scans * 9 * moving
        else:
            seconds += later * 1e-6 * (4 * moving + (0.1 + 0.6 * moved) * voxels)
            disk += spec.fields * later * (24 * moving + 22 * whole * voxels)
            disk += scans * 5 * moving * (group.renderer == DEFAULT_WARP)
        if group.render in NETWORKS:  # they work at 1 mm, whatever the scan's voxels
            as_look(group.renderer)
            seconds += scans * (25 if group.render == "cascade" else 10)
            memory += 1e9
        if group.variability:
            seconds += 4 + 1e-6 * voxels * (0.9 + 0.7 * later)
            disk += spec.fields * voxels * (24 + 22 * later)
            memory += 6e8 + 130 * voxels
        if baselines := group.baselines:
            seconds += 25 * np.mean(
                [len(b.rescans) + 2 * bool(b.like) + (not (b.seg or b.subject)) for b in baselines]
            )
    if own := group.diffusion:
        grid = read_raw(own.tensors).grid
        values = float(np.prod(grid.shape)) * len(own.protocol.tables(grid)[-1][1])
        scans += 1 + later
        seconds += 1e-6 * (
            np.prod(grid.shape) * (1.5 + 0.8 * len(own.population)) + 0.04 * values * (1 + later)
        )
        disk += (1 + later) * values * (3.6 if own.sigma or own.snr else 1.2)
        memory = max(memory, 16 * values)
    return scans, float(seconds), float(disk), 4e8 + float(memory)


def check_blinding(spec: Spec) -> None:
    groups = spec.groups
    shapes = {
        (
            len(g.follow_ups),
            g.thinning is None and tuple(g.follow_ups),
            g.is_anatomical,
            g.diffusion is None,
        )
        for g in groups
    }
    if len(shapes) > 1:
        notify("The groups have different sessions, so those tell them apart.", routine=False)
    still = [
        g
        for g in groups
        if g.is_anatomical and g.follow_ups and not (g.rates or g.spheres or g.thinning)
    ]
    plain = [g for g in still if not any(b.rescans or b.like for b in g.baselines)]
    if (
        len(groups) > 1
        and not spec.sites
        and (same := [g for g in plain if not g.scanner.model_fields_set])
    ):
        notify(
            f"The follow-ups of {same[0].name} are copies of their baselines, which gives that "
            'group away. Give every group scanner = "retest".',
            routine=False,
        )
