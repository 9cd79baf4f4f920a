"""The section of the further contrasts, each in the planes of the T1's pictures."""

from typing import Any

import numpy as np

from knownbrain.reports import pages
from knownbrain.reports.contents import BASELINE, Contents
from knownbrain.reports.images import places, slices_at
from knownbrain.reports.pages import Row, Slices
from knownbrain.truth.poses import recorded_pose


class ContrastSection:
    template = "contrasts.html"

    @staticmethod
    def applies(contents: Contents, first: Any) -> bool:
        return bool(contents.compared and first.contrasts)

    def __init__(self, contents: Contents, first: Any) -> None:
        self._contents, self._planes = contents, places(contents, first)[0]
        self._slices: dict[str, dict[str, Slices]] = {name: {} for name in first.contrasts}

    def add(self, scan: Any) -> None:
        pose = recorded_pose(self._contents.records[scan.name])
        for name, image in scan.contrasts.items():
            matrix = scan.contrast_matrices[name]
            self._slices[name][scan.name] = slices_at(image, [self._planes], pose, matrix)[0]

    def rows(self) -> list[tuple[str, Row]]:
        """For each contrast its baseline, and then each follow-up with its difference."""
        rows, planes = [], self._planes
        for name, scans in self._slices.items():
            first, greys = scans[BASELINE], pages.grey_range(scans[BASELINE])
            rows.append((BASELINE, Row(f"{name}: baseline", planes, first, greys)))
            ways = {s: self._contents.subtraction(s, contrast=name) for s in scans if s != BASELINE}
            changes = {s: how.of_slices(scans[s], first, planes) for s, how in ways.items()}
            swing = float(np.max([pages.spread(own, 99.5) for own in changes.values()]))
            for scan, change in changes.items():
                title = f"{name}: follow-up minus baseline"
                rows.append((scan, Row(f"{name}: follow-up", planes, scans[scan], greys)))
                rows.append((scan, pages.difference_row(title, planes, change, swing)))
        return rows
