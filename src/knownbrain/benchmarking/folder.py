"""A benchmark's folder: its heads, study and runs, which are kept, and the scores beside them."""

import json
import os
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from knownbrain.core.errors import InputError, blame, require_version
from knownbrain.core.options import is_path
from knownbrain.core.spelling import spelled
from knownbrain.formats.writing import explaining_write_errors
from knownbrain.results.folder import check_folder
from knownbrain.results.manifest import FILE_NAME, read_manifest
from knownbrain.results.studies import StudyLayout, write_json
from knownbrain.runtime.notices import notify
from knownbrain.scoring.scorecard import Scorecard
from knownbrain.study.resuming import is_complete

FORMAT = "knownbrain-benchmark"
FORMAT_VERSION = 1
_KEYS = {"suite": str, "suite_version": int, "seed": int, "heads": list, "format_version": int}
_KEYS |= {"surfaces": bool}


@dataclass(frozen=True)
class BenchmarkLayout:
    root: Path

    @classmethod
    def at(cls, folder: Any) -> "BenchmarkLayout":
        if not is_path(folder):
            raise InputError("Give the benchmark's `folder` as a path.")
        return cls(Path(os.path.realpath(Path(folder).expanduser())))

    @property
    def record(self) -> Path:
        return self.root / "benchmark.json"

    @property
    def heads(self) -> Path:
        return self.root / "heads"

    @property
    def study_file(self) -> Path:
        return self.root / "study.toml"

    @property
    def study(self) -> Path:
        return self.root / "study"

    @property
    def runs(self) -> Path:
        return self.root / "runs"

    def read(self) -> dict[str, Any] | None:
        """None if no benchmark was begun here."""
        try:
            record = json.loads(self.record.read_bytes())
            ours = record["format"] == FORMAT
            ours &= all(isinstance(record[key], kind) for key, kind in _KEYS.items())
            ours &= all(own["image"]["sha256"] for own in record["heads"])
        except OSError:
            return None
        except (ValueError, KeyError, TypeError, RecursionError):
            ours = False
        if not ours:
            raise InputError(f"{self.record}: It is not as knownbrain wrote it. Name a new folder.")
        with blame(self.root):
            require_version(record["format_version"], FORMAT_VERSION)
        return dict(record)

    def begin(self, design: Mapping[str, Any]) -> None:
        """In a new folder, or in place of the heads and scores of another design."""
        if self.read() is None:
            check_folder(self.root, force=False)
        with explaining_write_errors(self.root):
            self.root.mkdir(parents=True, exist_ok=True)
            self._remove_scores()
            self.study_file.unlink(missing_ok=True)
            shutil.rmtree(self.heads, ignore_errors=True)
            write_json(self.record, {"format": FORMAT, "format_version": FORMAT_VERSION, **design})

    def groups(self) -> dict[str, str]:
        """By subject."""
        subjects = StudyLayout(self.study).read()["subjects"]
        return {name: own["group"] for name, own in subjects.items()}

    def is_finished(self) -> bool:
        """Whether the study of its study file is there, whole."""
        study = StudyLayout(self.study)
        with suppress(OSError, InputError):
            is_ours = (study.hidden / "study.toml").read_bytes() == self.study_file.read_bytes()
            return is_ours and all(is_complete(study, name) for name in self.groups())
        return False

    def put_scores(self, card: Scorecard, *, report: bool) -> None:
        """In place of the earlier ones. The manifest, which makes them a result, comes last."""
        with suppress(InputError, KeyError):
            now = {row["tool"] for row in (*card.scores, *card.quality)}
            if gone := [
                own for own in read_manifest(self.root)["options"]["run"] if own not in now
            ]:
                notify(
                    f"These scores replace those of {', '.join(gone)}. Its runs are kept, so to "
                    f"compare the tools, give {spelled('--run')} for each."
                )
        with (
            explaining_write_errors(self.root),
            tempfile.TemporaryDirectory(prefix=".partial-", dir=self.root) as scratch,
        ):
            draft = card.save(Path(scratch) / "scores", report=report)
            self._remove_scores()
            for name in (*read_manifest(draft)["files"], FILE_NAME):
                (self.root / name).parent.mkdir(exist_ok=True)
                (draft / name).replace(self.root / name)

    def _remove_scores(self) -> None:
        with suppress(InputError):
            for name in (FILE_NAME, *read_manifest(self.root)["files"]):
                if (path := self.root / name).resolve().is_relative_to(self.root):
                    path.unlink(missing_ok=True)
