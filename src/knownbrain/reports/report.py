"""The page of a simulation: a table for each measure, and the sections that apply to its scans."""

from collections.abc import Mapping, Sequence
from typing import Any

from knownbrain.reports import pages, tables
from knownbrain.reports.contents import Contents
from knownbrain.reports.contrasts import ContrastSection
from knownbrain.reports.diffusion import TensorSection
from knownbrain.reports.images import ImageSection, JacobianSection
from knownbrain.reports.lesions import LesionSection
from knownbrain.reports.subjects import SubjectSection
from knownbrain.reports.surfaces import SurfaceSection
from knownbrain.truth.table import Truth

#: Each has `applies(contents, first_scan)`, `add(scan)` and the name of its `template`.
_SECTIONS: Any = (
    SubjectSection,
    SurfaceSection,
    ImageSection,
    ContrastSection,
    LesionSection,
    JacobianSection,
    TensorSection,
)
_CHECKS = {
    "worst_voxel_error": ("Worst voxel, |Jacobian determinant - (1 - loss)|", "{:.1e}"),
    "least_jacobian": ("Least Jacobian determinant (a fold is at or under 0)", "{:.3f}"),
    "least_corner_jacobian": ("Least Jacobian determinant at any corner of a cell", "{:.3f}"),
    "round_trip_mm": ("Inverse consistency: worst miss, backward and then forward", "{:.1e} mm"),
    "fixed_motion_mm": ("Largest displacement of a fixed voxel", "{:g} mm"),
    "worst_vertex_mm": ("Worst vertex, against what was asked up to the cap", "{:.1e} mm"),
    "mesh_mm3": ("Volume that the surfaces lost", "{:.1f} mm³"),
    "voxels_mm3": ("Grey matter that the voxels lost", "{:.1f} mm³"),
    "out_of_view": ("Brain outside the field of view", "{:.2%}"),
    "iterations": ("Iterations of the solver", "{}"),
    "rounds": ("Rounds of the sampling loop", "{}"),
    "last_change_mm": ("Change in the last round", "{:.2f} mm"),
    "landmark_mean_mm": ("Landmarks' mean distance from their targets", "{:.2f} mm"),
    "landmark_worst_mm": ("Landmarks' worst distance from their targets", "{:.2f} mm"),
    "least_eigenvalue": ("Least eigenvalue of a tensor", "{:.1e} mm²/s"),
    "capped": ("Percentage of a lesion whose radial diffusivity was capped", "{:.1%}"),
    "variability_bounded": ("Percentage of a brain whose variability was cut short", "{:.1%}"),
    "source": ("Rescan that gave the intensities", "{}"),
    "residual_mm": ("Misalignment left in the rescan, root mean square", "{:.2f} mm"),
    "volume_change": ("Change of volume left in it, which the ground truth omits", "{:+.2%}"),
}


class Report:
    """Give it each scan in order. It keeps only slices and pictures."""

    def __init__(self, truth: Sequence[Truth], manifest: Mapping[str, Any]) -> None:
        self._contents = Contents(truth, manifest)
        self._sections: list[Any] | None = None
        self._page = ""

    def add(self, scan: Any) -> None:
        if self._sections is None:
            kinds = (kind for kind in _SECTIONS if kind.applies(self._contents, scan))
            self._sections = [kind(self._contents, scan) for kind in kinds]
        for section in self._sections:
            section.add(scan)
        if scan.name == list(self._contents.records)[-1]:  # while that scan is being written
            self._page = self._filled()

    def render(self) -> str:
        return self._page or self._filled()

    def _filled(self) -> str:
        contents = self._contents
        return pages.fill(
            "simulation.html",
            contents=contents,
            manifest=contents.manifest,
            measured=[tables.measured(contents, measure) for measure in contents.measures],
            sections=self._sections,
            checks=_checks(contents),
            last=contents.compared[-1] if contents.compared else None,
        )


def _checks(contents: Contents) -> tables.TextTable:
    """Each scan's, or the worst of all where the page shows no single scan."""
    checks, records, rows, scans = contents.manifest["checks"], contents.records, [], []
    rescans = {n: records[n].get("intensities", {}) for n in contents.compared}
    shown = {
        n: checks.get(n, {}) | {key: value for key, value in rescan.items() if key in _CHECKS}
        for n, rescan in rescans.items()
    }
    for scan, values in (shown or {"": _worst(list(checks.values()))}).items():
        for name, value in values.items():
            title, form = _CHECKS.get(name, (name.replace("_", " ").capitalize(), "{:.3g}"))
            rows.append([title, value if isinstance(value, str) else tables.formatted(form, value)])
            scans.append(scan)
    return tables.TextTable([], rows, scans)


def _worst(checks: list[dict[str, float]]) -> dict[str, float]:
    names = checks[0] if checks else ()
    return {n: (min if "least" in n else max)(own[n] for own in checks) for n in names}
