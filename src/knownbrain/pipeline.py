"""The one pipeline: change the anatomy, measure it, and acquire each scan when it is wanted."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

from knownbrain.acquisition.base import TimePoint
from knownbrain.acquisition.options import DEFAULT_RENDERER, StructuralMri
from knownbrain.anatomy.anatomy import Anatomy
from knownbrain.anatomy.stored import stored
from knownbrain.assembly import Assembly
from knownbrain.changes.base import TIMES, Change
from knownbrain.changes.registry import in_order
from knownbrain.core.options import SEED
from knownbrain.results.result import Result, Scan
from knownbrain.runtime.notices import collect_notices, hushed
from knownbrain.runtime.spool import Spool
from knownbrain.runtime.threads import use_threads
from knownbrain.series import Series
from knownbrain.truth.findings import measured


def simulate(
    anatomy: Anatomy,
    changes: Sequence[Change] | Change,
    *,
    times: Sequence[float] | float = 1,
    scanner: Any = "retest",
    render: Any = DEFAULT_RENDERER,
    intensity_from: Any = (),
    seed: int = 0,
    threads: int | None = None,
) -> Result:
    """Make a baseline and follow-up scans of one head, with the ground truth of all its changes.

    Args:
        anatomy: From `load_anatomy`.
        changes: Such as `Atrophy`, `Thinning`, `Preset`, `Lesions`, or a `Change` of your own.
        times: Increasing times in the rates' unit, one for each follow-up. The baseline is at 0.
        scanner: `"retest"`, `"multisite"`, `"none"`, or a `Scanner` with single effects.
        render: The name of a renderer, as `--render` lists them, or a renderer's options.
        intensity_from: Rescans of the same person, as files or `Rescan`, for follow-ups in turn.
        seed: Decides all that is random.
        threads: By default, all the cores that the process may use.

    Returns:
        A `Result`. Its truth is of each scan's final state, and a loss in it is positive.

    Raises:
        InputError: The changes cannot go together, lack an input, or cannot be delivered.
        AccuracyError: A displacement field or a surface failed its checks.

    Examples:
        >>> changes = [kb.Atrophy({"wm": "2%"}), kb.Thinning({"insula": 0.1})]
        >>> result = kb.simulate(kb.load_anatomy(subject="bert"), changes, times=[1, 2], seed=1)
        >>> [round(row.achieved, 3) for row in result.truth if row.region == "insula"]
        [0.1, 0.2]
    """
    changes, times, seed = in_order(changes), TIMES.read(times), SEED.read(seed)
    mri = StructuralMri(scanner=scanner, render=render, intensity_from=intensity_from)
    series = Series.of(anatomy, changes, mri, times, seed)
    options = {**anatomy.options, "changes": changes, "times": times, **vars(mri)}
    return run("simulate", [series], options, threads)


def run(
    command: str, plan: Sequence[Series], options: Mapping[str, Any], threads: int | None
) -> Result:
    """`command` and `options` are only recorded."""
    assembly, spool = Assembly(sum(len(series.time_points) for series in plan)), Spool()
    set_up = lru_cache(1)(Series.set_up)  # one head at a time is in memory
    with use_threads(threads), collect_notices() as notices:
        for series in plan:
            with series.named():
                baseline, acquisitions = set_up(series)
                for point, anatomy in series.anatomies(baseline, acquisitions):
                    truth = measured(baseline, anatomy, series.measures, point.name, point.record)
                    kept = stored(anatomy, spool), truth.vertex_maps
                    scan = partial(_acquire, partial(set_up, series), series, point, *kept, threads)
                    assembly.add(point, anatomy, acquisitions, truth, scan)
                    del anatomy  # before the next one is solved
                assembly.close(baseline, series, acquisitions)
    return assembly.result(command, options, plan[0].seed, notices)


def _acquire(
    set_up: Callable[[], Any],
    series: Series,
    point: TimePoint,
    restore: Callable[[Anatomy], Anatomy],
    vertex_maps: Mapping[str, Any],
    threads: int | None,
) -> Scan:
    with use_threads(threads), hushed():
        baseline, acquisitions = set_up()
        anatomy, parts, extras = restore(baseline), dict[str, Any](), dict[str, Any]()
        for acquisition in acquisitions:
            parts |= acquisition.scan(anatomy, point)
            extras |= parts.pop("extras", {})
        parts |= {"time": point.record.get("time"), "level": point.record.get("level_mm")}
        return series.finish(Scan(name=point.name, extras=extras, vertex_maps=vertex_maps, **parts))
