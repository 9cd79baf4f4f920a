"""The recipe of `knownbrain atrophy`."""

import os
from collections.abc import Collection
from dataclasses import asdict, replace
from typing import Any, get_args

import numpy as np

from knownbrain.atrophy import biomechanical
from knownbrain.atrophy.biomechanical import Diagnostic, Scheme
from knownbrain.atrophy.exact import faces_touched
from knownbrain.atrophy.medium import Medium, folding_error
from knownbrain.atrophy.prescription import prescribe
from knownbrain.core.errors import require_choice
from knownbrain.core.notices import collect_notices, notify, progress
from knownbrain.core.threads import use_threads
from knownbrain.core.volumes import Field, Image, Labels, embed
from knownbrain.fields.algebra import invert
from knownbrain.fields.jacobian import jacobian, least_corner_jacobian
from knownbrain.fields.warp import voxel_shares, warp
from knownbrain.formats.volumes import VolumeSource
from knownbrain.results.checks import check_deformation
from knownbrain.results.manifest import make_manifest
from knownbrain.results.result import Result, Scan
from knownbrain.results.truth import Truth, volume_losses
from knownbrain.simulate import mechanics as model_options
from knownbrain.simulate.inputs import Subject, load_subject
from knownbrain.simulate.mechanics import Mechanics, build_medium
from knownbrain.simulate.rates import Rates, as_changes, files_of, read_changes


def simulate_atrophy(
    image: VolumeSource,
    *,
    seg: VolumeSource,
    rates: Rates,
    label_table: str | os.PathLike[str] | None = None,
    mask: VolumeSource | None = None,
    rim: float | None = None,
    scheme: Scheme = "exact",
    mechanics: Mechanics | None = None,
    write: Collection[Diagnostic] = (),
    seed: int = 0,
    threads: int | None = None,
) -> Result:
    """Make a follow-up of a scan in which each region has lost a known share of its volume.

    Args:
        image: The baseline: a path, a nibabel image or an `Image`.
        seg: Its labels: FreeSurfer's ids, tissue labels, or any atlas with `label_table`.
        rates: `{"cortex": "4%"}`, or a list of `Rate`, `Sphere`, `RateTable` and `RateMap`.
            A rate is the share lost, and a negative one is growth. The later rate wins.
        label_table: A table of id, name and tissue class.
        mask: The intracranial space. Its unlabelled voxels become CSF.
        rim: Millimetres of CSF to add around the tissue. By default 3, if the labels lack outer
            CSF and there is no mask.
        scheme: `exact` makes the Jacobian 1 - rate. `div6` and `div12` are the paper's.
        mechanics: Materials, boundaries and the solver's limits.
        write: Any of `pressure`, `force` and `residual`, to add to the follow-up's `extras`.
        seed: Recorded in the manifest. This model draws nothing at random.
        threads: By default, all the cores that the process may use.

    Raises:
        InputError: An input cannot be used, or no field can deliver the rates.
        AccuracyError: The solver did not converge, or the field failed a check.
    """
    mechanics, changes = mechanics or Mechanics(), as_changes(rates)
    write = list(write)
    require_choice("scheme", scheme, get_args(Scheme))
    for name in write:
        require_choice("extra output", name, get_args(Diagnostic))

    with use_threads(threads), collect_notices() as notices:
        progress("Reading", 0)
        whole = mechanics.boundary == "walls"
        subject = load_subject(image, seg, label_table=label_table, mask=mask, rim=rim, whole=whole)
        prescription = prescribe(
            read_changes(changes, subject), subject.segmentation, subject.tissues
        )
        medium = build_medium(mechanics, subject, prescription)
        medium = _without_image_edges(medium) if scheme == "exact" else medium
        solution = biomechanical.solve(
            medium,
            scheme=scheme,
            compensate=mechanics.csf == "compensating",
            tolerance=mechanics.tolerance,
            max_iterations=mechanics.max_iterations,
            diagnostics=write,
        )
        progress("Warping and measuring", 0.6)
        follow_up, truth, checks = _follow_up(
            subject, medium, solution, prescription.regions, scheme
        )

    options = {
        "rates": changes,
        "rim": rim,
        "scheme": scheme,
        "mechanics": mechanics,
        "write": write,
    }
    inputs: dict[str, object] = {
        "image": image,
        "seg": seg,
        "label_table": label_table,
        "mask": mask,
    }
    inputs |= files_of(changes) | model_options.files_of(mechanics)
    manifest = make_manifest("atrophy", options=options, inputs=inputs, seed=seed) | {
        "regions": list(prescription.regions),
        "notices": notices,
        "checks": {follow_up.name: checks},
    }
    tissues = Labels(embed(subject.tissues, subject.box, subject.image.grid), subject.image.grid)
    baseline = Scan(
        name="00", image=subject.image, labels=subject.labels, extras={"tissues": tissues}
    )
    return Result(scans=(baseline, follow_up), truth=tuple(truth), manifest=manifest)


def _without_image_edges(medium: Medium) -> Medium:
    """Where two faces of the image meet, no neighbour may move, so no volume can change."""
    edges = faces_touched(medium.grid.shape) > 1
    if not (count := np.count_nonzero(medium.rate[edges])):
        return medium
    notify(
        f"{count:,} voxels with a rate lie on the very edges of the image, and keep their volume."
    )
    return replace(medium, rate=medium.rate * ~edges)


def _follow_up(
    subject: Subject, medium: Medium, solution: biomechanical.Solution, regions: Any, scheme: Scheme
) -> tuple[Scan, list[Truth], dict[str, float]]:
    forward = Field(solution.displacement, subject.grid)
    if not (least_corner := least_corner_jacobian(forward)) > 0:
        raise folding_error(medium.rate)
    backward, volume_ratio = invert(forward), jacobian(forward)
    asked = np.where(medium.free | ~medium.inside, np.float32(np.nan), medium.rate)
    checks = check_deformation(
        forward,
        backward,
        volume_ratio,
        least_corner=least_corner,
        asked=asked,
        fixed=medium.held(0) & medium.held(1),
        exact=scheme == "exact",
    )
    grid, box = subject.image.grid, subject.box

    def whole(values: np.ndarray, fill: float = 0) -> Any:
        return (Field if values.ndim == 4 else Image)(embed(values, box, grid, fill), grid)

    pull = whole(backward.data)
    scan = Scan(
        name="01",
        image=warp(subject.image, pull),
        labels=warp(subject.labels, pull),
        forward=whole(forward.data),
        backward=pull,
        jacobian=whole(volume_ratio.data, fill=1),
        extras={n: whole(v) for n, v in ({"rate": medium.rate} | solution.diagnostics).items()},
    )
    shares = voxel_shares(pull, box)
    truth = volume_losses(
        scan.name,
        subject.segmentation,
        regions,
        asked=asked,
        jacobian=volume_ratio.data,
        shares=shares,
    )
    solver = {"iterations": solution.convergence.steps, "residual": solution.convergence.residual}
    return scan, truth, asdict(checks) | solver
