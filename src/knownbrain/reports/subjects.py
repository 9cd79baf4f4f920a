"""The section on synthetic subjects."""

from typing import Any

from knownbrain.core.volumes import Field
from knownbrain.fields.jacobian import jacobian
from knownbrain.reports import pages
from knownbrain.reports.contents import BASELINE, Contents
from knownbrain.reports.images import subject_ratio
from knownbrain.reports.pages import Row, Slices
from knownbrain.reports.tables import TextTable, subject_volumes

_IN_GALLERY, _WITH_FOLLOW_UP = 60, 3


class SubjectSection:
    """Many beside their template, or the one that a series starts from."""

    template = "subjects.html"

    @staticmethod
    def applies(contents: Contents, first: Any) -> bool:
        return bool(contents.subjects) or "template_forward" in first.extras

    def __init__(self, contents: Contents, first: Any) -> None:
        self._contents, view = contents, contents.manifest["view"]
        self.gallery: dict[str, Row] = {}
        self.rows: list[Row] = []
        # Each of the first subjects, with its last follow-up.
        later = {name: r for name, r in contents.records.items() if {"focus", "baseline"} <= set(r)}
        pairs = {record["baseline"]: name for name, record in later.items()}
        self._pairs = dict(list(pairs.items())[:_WITH_FOLLOW_UP])
        self._before: dict[str, tuple[Any, Slices]] = {}
        if forward := first.extras.get("template_forward"):
            planes = pages.planes_of(forward.grid, view)
            ratio = jacobian(Field(forward.within(planes[0].box), forward.grid.crop(planes[0].box)))
            self.rows.append(subject_ratio(planes, [plane.of_box(ratio.data) for plane in planes]))
        else:
            self._axial = pages.planes_of(first.image.grid, view)[2:]
            self._greys = pages.grey_range(pages.slices_of(first.image, self._axial))

    def add(self, scan: Any) -> None:
        contents, image = self._contents, scan.image
        if contents.subjects and scan.name in (BASELINE, *contents.subjects[:_IN_GALLERY]):
            slices = pages.slices_of(image, self._axial)
            self.gallery[scan.name] = Row(scan.name, self._axial, slices, self._greys)
        if later := self._pairs.get(scan.name):
            view = {**contents.manifest["view"], "point": contents.records[later]["focus"]}
            planes = pages.planes_of(image.grid, view)
            self._before[later] = planes, pages.slices_of(image, planes)
        if scan.name in self._before:
            planes, before = self._before[scan.name]
            subject = contents.records[scan.name]["baseline"]
            title, after = (
                f"Follow-up {scan.name} minus subject {subject}",
                pages.slices_of(image, planes),
            )
            slices = contents.subtraction(scan.name, subject).of_slices(after, before, planes)
            self.rows.append(pages.difference_row(title, planes, slices))

    def volumes(self) -> list[TextTable]:
        """Of the groups of labels, and of the single ones."""
        groups, volumes = self._contents.manifest["groups"], subject_volumes(self._contents, 2)
        header = ["Region", "Template", "Mean", "SD", "Least", "Most"]
        return [
            TextTable(header, [cells for name, cells in volumes.items() if (name in groups) == own])
            for own in (True, False)
        ]
