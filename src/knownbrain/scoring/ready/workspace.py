"""Where a ready tool's steps run. Files there have plain names, which any script can take."""

import os
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path

from knownbrain.core.errors import KnownbrainError
from knownbrain.core.volumes import Image, Labels
from knownbrain.formats.writing import save_volume


@dataclass(frozen=True)
class Workspace:
    place: Path  # the folder of the tool's programs, or the Python that has it
    folder: Path  # for what is not kept
    out: Path

    @property
    def threads(self) -> int:
        return int(os.environ.get("OMP_NUM_THREADS", 1))

    def put(self, **volumes: Image | Labels) -> None:
        """Each as NAME.nii."""
        for name, volume in volumes.items():
            save_volume(volume, self.folder / f"{name}.nii", force=True)

    def keep(self, *names: str) -> None:
        for name in names:
            (self.folder / name).rename(self.out / name)

    def run(self, line: str, *more: object) -> None:
        """One of the tool's programs. ANTs' scripts need the others on PATH."""
        path = os.pathsep.join([str(self.place), *os.get_exec_path()])
        words = [*line.split(), *map(str, more)]
        self._run(words, words[0], os.environ | {"PATH": path})

    def python(self, code: str, *more: object) -> None:
        self._run([str(self.place), "-c", code, *map(str, more)], str(self.place), dict(os.environ))

    def _run(self, words: list[str], name: str, environment: dict[str, str]) -> None:
        print(f"$ {shlex.join(words)}", flush=True)
        try:
            code = subprocess.run(words, cwd=self.folder, env=environment).returncode
        except OSError as error:
            raise KnownbrainError(
                f"{name} could not be started ({error.strerror}). Check its installation."
            ) from error
        if code:
            raise KnownbrainError(f"{name} ended with code {code}. See stdout.txt for its log.")
