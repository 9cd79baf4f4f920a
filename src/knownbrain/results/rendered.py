"""A scan that was drawn from tissue fractions."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from knownbrain.core.volumes import Image
from knownbrain.formats.writing import save_volume
from knownbrain.results.folder import result_folder
from knownbrain.results.manifest import write_manifest


@dataclass(frozen=True, eq=False, kw_only=True)
class Rendered:
    image: Image
    real: Image  # the scan that lent its looks
    manifest: Mapping[str, Any]

    @property
    def notices(self) -> tuple[str, ...]:
        """The choices that knownbrain made for you."""
        return tuple(self.manifest.get("notices", ()))

    def save(
        self, folder: str | os.PathLike[str], *, force: bool = False, report: bool = True
    ) -> Path:
        """Write the folder, whole or not at all. `force` replaces an earlier result."""
        with result_folder(folder, self.manifest, force=force) as draft:
            save_volume(self.image, draft / "image.nii.gz")
            if report:
                from knownbrain.results.reports.rendered import page

                html = page(self.real, self.image, self.manifest)
                (draft / "report.html").write_text(html, "utf-8", "replace")
            files = [*["report.html"] * report, "image.nii.gz"]
            write_manifest({**self.manifest, "files": files}, draft)
        return Path(folder).expanduser().resolve()
